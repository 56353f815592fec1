"""Ready-made priors for the environments of other packages.

Each preset is a function that takes the environment and returns a prior. No preset imports the
package that it serves, so you need to install only the one that you use.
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
