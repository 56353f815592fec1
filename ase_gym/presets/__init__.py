"""Priors for other packages' environments. Each takes the environment, and is short enough to copy.

None imports its package, so only the one that you use needs to be installed.
"""

from ase_gym.presets.cliff import cliff_walking
from ase_gym.presets.lake import frozen_lake
from ase_gym.presets.lava import minigrid_lava
from ase_gym.presets.pendulum_upright import HeldUpright, pendulum
from ase_gym.presets.pole import cart_pole
from ase_gym.presets.taxis import taxi
from ase_gym.presets.track import racetrack

__all__ = [
    "HeldUpright",
    "cart_pole",
    "cliff_walking",
    "frozen_lake",
    "minigrid_lava",
    "pendulum",
    "racetrack",
    "taxi",
]
