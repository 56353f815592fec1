"""Timing, in yardsticks: the time of one step of Gymnasium's Frozen Lake.

Each figure is the median over rounds, and each round times the yardstick again, so that a
machine whose speed drifts still gives steady ratios.
"""

import copy
import importlib
import itertools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from agents import Shield

GRID, PLATFORMER = "UnsafeGridWorld-v0", "DiscretePlatformer-v0"
LAKE, LOOP_STEPS = "FrozenLake8x8-v1", 20_000
_SETTLING_STEPS, _SHORT_LOOP = 30_000, 4_000
_SEEDS = itertools.count()

Env = gym.Env[Any, Any]


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    target: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.value >= self.target if self.at_least else self.value <= self.target


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def python_seconds(*arguments: str, env: dict[str, str] | None = None) -> float:
    command = [sys.executable, *arguments]
    return seconds_of(lambda: subprocess.run(command, check=True, capture_output=True, env=env))


def step_seconds(env: Env, steps: int = LOOP_STEPS) -> float:
    """Time a step at random, resets included."""
    space: Any = env.action_space
    rng = np.random.default_rng(0)
    if isinstance(space, gym.spaces.Box):
        actions = list(
            rng.uniform(space.low, space.high, (steps, *space.shape)).astype(space.dtype)
        )
    else:
        actions = rng.integers(space.n, size=steps).tolist()
    # A shield would not count the draws of a seed that it has had before.
    env.reset(seed=next(_SEEDS))
    began = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
    return (time.perf_counter() - began) / steps


def yardstick() -> float:
    return step_seconds(gym.make(LAKE))


def in_yardsticks(seconds: Callable[[], float], rounds: int) -> float:
    return statistics.median(seconds() / yardstick() for _ in range(rounds))


def installed(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        print(f"left out: the rows that need {package}; pip install {package}", file=sys.stderr)
        return None


class Timed:
    """A function that adds up the time spent in it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.seconds = function, 0.0

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        began = time.perf_counter()
        result = self._function(*arguments, **named)
        self.seconds += time.perf_counter() - began
        return result


class TimedEnv:
    """Clocks the environment, and the `state` of `prior`.

    It adds no wrapper, since a shield does more work under one that it does not know.
    """

    def __init__(self, env: Env, prior: Any) -> None:
        self._parts = Timed(env.step), Timed(env.reset), Timed(prior.state or min)
        self.env: Any = copy.copy(env)
        vars(self.env).update(step=self._parts[0], reset=self._parts[1])
        self.prior = replace(prior, state=self._parts[2]) if prior.state else prior

    def shields_share(self, work: Callable[[], object]) -> float:
        """Return the seconds of `work` that are neither the environment's nor in `state`."""
        before = sum(part.seconds for part in self._parts)
        return seconds_of(work) - sum(part.seconds for part in self._parts) + before


class _Reading(gym.Wrapper[Any, Any, Any, Any]):
    """Reads the state at each step and does nothing else, to show what the clocks cost."""

    def __init__(self, timed: TimedEnv) -> None:
        super().__init__(timed.env)
        self._read: Any = timed.prior.state
        self._base = timed.env.unwrapped

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._read(result[0], self._base)
        return result


def settled_step(
    name: str, env: Env, prior: Any, rounds: int, target: float, risk: float = 0.0
) -> Figure:
    timed = TimedEnv(env, prior)
    shield = Shield(timed.env, prior=timed.prior, risk=risk)
    step_seconds(shield, _SETTLING_STEPS)

    def added() -> float:
        with_it, without = (
            timed.shields_share(partial(step_seconds, wrapper, _SHORT_LOOP))
            for wrapper in (shield, _Reading(timed))
        )
        return (with_it - without) / _SHORT_LOOP

    what = f"a settled step on {name}, beyond the environment and `state`"
    return Figure(what, in_yardsticks(added, rounds), "yardsticks", target)
