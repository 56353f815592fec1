"""Gymnasium worlds for safe exploration, the four kinds of prior, and `check` to test one."""

from ase_gym import presets, registry
from ase_gym.checks.dispatch import check
from ase_gym.checks.findings import CheckReport
from ase_gym.common.version import __version__
from ase_gym.engine.env import SafeEnv
from ase_gym.prior import Prior
from ase_gym.prior.analogy import Analogy, Classes, Functions, NoAnalogy
from ase_gym.prior.constraint import Constraint
from ase_gym.prior.equations import Equations, rk4
from ase_gym.prior.physics import Physics
from ase_gym.prior.reach import Reach
from ase_gym.prior.rules import Rules
from ase_gym.prior.translation import Translation
from ase_gym.worlds.generate import generate_grid, generate_platformer
from ase_gym.worlds.layout import LayoutError
from ase_gym.worlds.toy_text_table import from_toy_text
from ase_gym.wrappers import CostInInfo, SafetyGymnasiumStep

__all__ = [
    "Analogy",
    "CheckReport",
    "Classes",
    "Constraint",
    "CostInInfo",
    "Equations",
    "Functions",
    "LayoutError",
    "NoAnalogy",
    "Physics",
    "Prior",
    "Reach",
    "Rules",
    "SafeEnv",
    "SafetyGymnasiumStep",
    "Translation",
    "__version__",
    "check",
    "from_toy_text",
    "generate_grid",
    "generate_platformer",
    "presets",
    "rk4",
]

registry.register()
