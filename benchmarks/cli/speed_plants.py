"""Under `Equations`: what a replaced action, many obstacles and a refusal cost."""

import statistics
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from agents import SafetyFilter, Shield
from ase_gym import Equations, presets
from benchmarks.cli.speed_equations import QUADROTOR
from benchmarks.cli.timing import Figure, seconds_of, step_seconds

_STEPS = 2_000
_ROOM = 25.0


def _replaced_against_kept(shield: Shield) -> float:
    """Return the mean time of the steps whose action is replaced, over that of the others."""
    times: dict[bool, list[float]] = {False: [], True: []}
    shield.reset()
    for action in np.random.default_rng(0).uniform(-1, 1, (_STEPS, 2)).astype(np.float32):
        began = time.perf_counter()
        *_, terminated, truncated, info = shield.step(action)
        times[info["replaced"]].append(time.perf_counter() - began)
        if terminated or truncated:
            shield.reset()
    return statistics.mean(times[True]) / statistics.mean(times[False])


def _glide(x: Any, u: Any, gain: Any) -> Any:
    return np.concatenate([x[:2] + 0.1 * x[2:], x[2:] + 0.1 * gain * u])


def _outside_discs(x: Any, discs: Any) -> Any:
    return (x[0] - discs[:, 0]) ** 2 + (x[1] - discs[:, 1]) ** 2 - 0.3**2


class _Field(gym.Env[Any, Any]):
    """A robot among ten discs that are near its start, and others that lie all over the field."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,))
    prior = Equations(
        lambda x, u, p: _glide(x, u, p.gain),
        low=(-_ROOM, -_ROOM, -2, -2),
        high=(_ROOM, _ROOM, 2, 2),
        constants={"gain": (2.7, 3.3)},
        scene=lambda obs, env: env.discs,
        margins=lambda x, p: _outside_discs(x, p.scene),
        rest=(None, None, 0, 0),
    )

    def __init__(self, count: int) -> None:
        rng = np.random.default_rng(0)
        distances = np.append(
            rng.uniform(1, 4, 10), _ROOM * rng.uniform(0.03, 1, count - 10) ** 0.5
        )
        angles = np.random.default_rng(1).uniform(0, 2 * np.pi, count)
        self.discs = np.column_stack([distances * np.cos(angles), distances * np.sin(angles)])

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self._x = np.zeros(4)
        return self._x, {}

    def step(self, action: Any) -> Any:
        self._x = _glide(self._x, action, 3.0)
        crashed = bool(_outside_discs(self._x, self.discs).min() < 0)
        return self._x, 0.0, crashed, False, {"cost": float(crashed)}


def _many_against_few(rounds: int) -> float:
    few, many = (Shield(gym.wrappers.TimeLimit(_Field(count), 500)) for count in (10, 600))
    for shield in (few, many):
        step_seconds(shield, _STEPS // 4)
    ratios = (step_seconds(many, _STEPS) / step_seconds(few, _STEPS) for _ in range(rounds))
    return statistics.median(ratios)


def _be_refused(prior: Equations, space: gym.Space[Any], start: list[float]) -> None:
    with suppress(ValueError):
        SafetyFilter(prior, space).reset(start)
        raise RuntimeError("a start that was meant to be refused has been certified")


def plants(rounds: int) -> Iterator[Figure]:
    flier = Shield(gym.make("ase_gym:PlanarQuadrotor-v0"))
    step_seconds(flier, _STEPS // 4)
    ratio = statistics.median(_replaced_against_kept(flier) for _ in range(rounds))
    yield Figure(
        "a replaced step of the planar quadrotor, against one that is not", ratio, "times", 4
    )
    name = "a step among 600 obstacles, against one among 10, resets included"
    yield Figure(name, _many_against_few(rounds), "times", 4)

    pole = gym.make("CartPole-v1")
    refusals = {
        "CartPole with wide ranges and no stop": (
            replace(presets.cart_pole_on_track(pole), stop=None),
            pole.action_space,
            [0.01] * 4,
        ),
        "a quadrotor in 12 coordinates with too much noise": (
            replace(QUADROTOR, stop=None, noise=0.1),
            gym.spaces.Box(-1, 1, (4,)),
            [0.01] * 12,
        ),
    }
    for name, problem in refusals.items():
        seconds = statistics.median(
            seconds_of(partial(_be_refused, *problem)) for _ in range(rounds)
        )
        yield Figure(f"a refusal with its diagnosis, for {name}", seconds, "s", 10)
