"""Timing, in yardsticks: the time of one step of Gymnasium's Frozen Lake.

Each figure is the median over rounds, and each round times the yardstick again, so that a
machine whose speed drifts still gives steady ratios.
"""

import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

LAKE, LOOP_STEPS = "FrozenLake8x8-v1", 20_000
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


def step_seconds(env: Env, steps: int = LOOP_STEPS) -> float:
    """Time a step at random, resets included."""
    actions = np.random.default_rng(0).integers(int(env.action_space.n), size=steps).tolist()  # type: ignore[attr-defined]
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
