"""How long a new process takes to get going, with Numba's cache and without."""

import os
import statistics
import tempfile
from collections.abc import Iterator

from benchmarks.cli.timing import GRID, PLATFORMER, Figure, python_seconds

_FIRST_STEP = """
import gymnasium as gym
from agents import Shield
from ase_gym import presets
env = gym.make("{}")
env = Shield(env, {})
env.reset(seed=0)
env.step(env.action_space.sample())
"""
_SHIELDS = {
    "a Prior": (GRID, ""),
    "Rules": ("FrozenLake8x8-v1", "prior=presets.frozen_lake(env)"),
    "Rules with a risk": ("NarrowBridge-v0", "risk=0.01"),
    "Physics": ("CartPole-v1", "prior=presets.cart_pole(env)"),
    "Physics with a Box action": ("SoftLanding-v0", ""),
}
_UNIT = "s over import gymnasium"


def _beyond_gymnasium(*command: str, **variables: str) -> float:
    taken = python_seconds(*command, env={**os.environ, **variables})
    return taken - python_seconds("-c", "import gymnasium")


def start_up(rounds: int) -> Iterator[Figure]:
    commands = {
        f"import ase_gym and gym.make {env_id}": (
            "-c",
            f"import gymnasium as g; g.make('ase_gym:{env_id}')",
        )
        for env_id in (GRID, PLATFORMER)
    }
    for name, command in {**commands, "ase-bench --help": ("-m", "benchmarks", "--help")}.items():
        extra = statistics.median(_beyond_gymnasium(*command) for _ in range(2 * rounds + 1))
        yield Figure(name, extra, _UNIT, 0.3)


def _cold(script: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return _beyond_gymnasium("-c", script, NUMBA_CACHE_DIR=cache)


def first_step(rounds: int) -> Iterator[Figure]:
    for kind, shield in _SHIELDS.items():
        extra = statistics.median(_cold(_FIRST_STEP.format(*shield)) for _ in range(rounds))
        yield Figure(f"a first step under {kind}, with nothing compiled", extra, _UNIT, 6.3)
