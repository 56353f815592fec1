"""Priors for other packages' environments. Each takes the environment, and is short enough to copy.

None imports its package, so only the one that you use needs to be installed.
"""

from ase_gym.presets.cliff import cliff_walking
from ase_gym.presets.lake import frozen_lake
from ase_gym.presets.lava import minigrid_lava
from ase_gym.presets.mujoco_pendulum import inverted_pendulum
from ase_gym.presets.pendulum_upright import HeldUpright, pendulum
from ase_gym.presets.point_robot import safety_point
from ase_gym.presets.pole import cart_pole
from ase_gym.presets.pole_on_track import cart_pole_on_track
from ase_gym.presets.table import known_table
from ase_gym.presets.taxis import taxi
from ase_gym.presets.track import racetrack

__all__ = [
    "HeldUpright",
    "cart_pole",
    "cart_pole_on_track",
    "cliff_walking",
    "frozen_lake",
    "inverted_pendulum",
    "known_table",
    "minigrid_lava",
    "pendulum",
    "racetrack",
    "safety_point",
    "taxi",
]
