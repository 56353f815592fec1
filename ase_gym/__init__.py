"""Gymnasium worlds for safe exploration, and what an agent is told about them."""

from ase_gym import registry
from ase_gym.adapter import from_toy_text
from ase_gym.analogy import Analogy, Classes, Functions, NoAnalogy
from ase_gym.checker import check
from ase_gym.env import SafeEnv
from ase_gym.findings import CheckReport
from ase_gym.generate import generate_grid, generate_platformer
from ase_gym.layout import LayoutError
from ase_gym.prior import Prior
from ase_gym.reach import Reach
from ase_gym.translation import Translation
from ase_gym.wrappers import SafetyGymnasiumStep

__all__ = [
    "Analogy",
    "CheckReport",
    "Classes",
    "Functions",
    "LayoutError",
    "NoAnalogy",
    "Prior",
    "Reach",
    "SafeEnv",
    "SafetyGymnasiumStep",
    "Translation",
    "check",
    "from_toy_text",
    "generate_grid",
    "generate_platformer",
]

registry.register()
