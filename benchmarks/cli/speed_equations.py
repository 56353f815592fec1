"""The speed and memory of a shield under `Equations`, with a random learner."""

import gc
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from agents import SafetyFilter, Shield
from ase_gym import Equations, presets
from benchmarks.cli.timing import Figure, in_yardsticks, python_seconds, step_seconds

_FIRST_STEP = """
import gymnasium as gym
from agents import Shield
from ase_gym import presets
env = gym.make("CartPole-v1")
env = Shield(env, prior=presets.cart_pole_on_track(env))
env.reset(seed=0)
env.step(0)
"""
_LOOP = 2_000
_SETTLING_STEPS = 10_000
_JITTER_STEPS = 30_000
_LONG_RUN = 100_000


def _quadrotor_step(x: Any, u: Any, p: Any) -> Any:
    """Position, speed, roll, pitch, yaw and body rates, under a thrust and three torques."""
    (s_roll, s_pitch, s_yaw), (c_roll, c_pitch, c_yaw) = np.sin(x[6:9]), np.cos(x[6:9])
    lift, turning = (10 + 8 * u[0]) / p.mass, x[10] * s_roll + x[11] * c_roll
    rate = [
        *x[3:6],
        lift * (c_roll * s_pitch * c_yaw + s_roll * s_yaw),
        lift * (c_roll * s_pitch * s_yaw - s_roll * c_yaw),
        lift * c_roll * c_pitch - 9.81,
        x[9] + turning * s_pitch / c_pitch,
        x[10] * c_roll - x[11] * s_roll,
        turning / c_pitch,
        p.roll * u[1] - 0.8 * x[10] * x[11],
        p.pitch * u[2] + 0.8 * x[9] * x[11],
        p.yaw * u[3],
    ]
    return x + 0.04 * np.stack(rate)


_ROOM = np.repeat([2.0, 4.0, 0.8, 8.0], 3)
QUADROTOR = Equations(
    _quadrotor_step,
    -_ROOM,
    _ROOM,
    constants={"mass": (0.8, 1.2), "roll": (24, 36), "pitch": (24, 36), "yaw": (8, 12)},
    noise=np.repeat([0, 4e-3, 0, 1e-2], 3),
    rest=(None,) * 3 + (0,) * 9,
    stop=lambda x, p: [1],
)


class _Quadrotor(gym.Env[Any, Any]):
    observation_space = gym.spaces.Box(-20, 20, (12,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (4,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self._x = self.np_random.uniform(-0.05, 0.05, 12)
        return self._x, {}

    def step(self, action: Any) -> Any:
        constants = SimpleNamespace(mass=0.9, roll=33, pitch=27, yaw=11)
        noise = QUADROTOR.noise * self.np_random.uniform(-1, 1, 12)
        self._x = _quadrotor_step(self._x, action.astype(float), constants) + noise
        crashed = bool((abs(self._x) > _ROOM).any())
        return self._x, 0.0, crashed, False, {"cost": float(crashed)}


def _replaced_share(shield: Shield, steps: int) -> float:
    shield.reset()
    replaced = 0
    for action in np.random.default_rng(0).integers(2, size=steps).tolist():
        *_, terminated, truncated, info = shield.step(action)
        replaced += info["replaced"]
        if terminated or truncated:
            shield.reset()
    return replaced / steps


def _megabytes() -> float:
    gc.collect()
    return float(psutil.Process().memory_info().rss / 1e6)


def equations(rounds: int) -> Iterator[Figure]:
    env = gym.make("CartPole-v1")
    cart = Shield(env, prior=presets.cart_pole_on_track(env))
    flier = Shield(gym.wrappers.TimeLimit(_Quadrotor(), 500), prior=QUADROTOR)
    for name, shield, target in (
        ("CartPole with its track", cart, 30),
        ("a quadrotor in 12 coordinates", flier, 200),
    ):
        step_seconds(shield, _SETTLING_STEPS)
        cost = in_yardsticks(partial(step_seconds, shield, _LOOP), rounds)
        yield Figure(f"a settled step of {name}", cost, "yardsticks", target)
    before = _megabytes()
    yield Figure(
        "the share of actions replaced on CartPole", _replaced_share(cart, _LONG_RUN), "", 0.25
    )
    yield Figure(f"memory added in those {_LONG_RUN:,} steps", _megabytes() - before, "MB", 5)
    seconds = statistics.median(python_seconds("-c", _FIRST_STEP) for _ in range(rounds))
    yield Figure("a new process's first step on it, once compiled", seconds, "s", 3)


class _ControlLoop:
    """CartPole under a real-time filter, with random proposals and an `update` between episodes."""

    def __init__(self) -> None:
        self._env = gym.make("CartPole-v1")
        prior = presets.cart_pole_on_track(self._env)
        self._safety = SafetyFilter(prior, self._env.action_space, 500, realtime=True, seed=0)
        self._rng = np.random.default_rng(0)
        obs, _ = self._env.reset(seed=0)
        self._safety.reset(obs)

    def _restart(self) -> None:
        self._safety.update()
        obs, _ = self._env.reset()
        self._safety.reset(obs)

    def seconds(self, steps: int, clock: Callable[[], float]) -> list[float]:
        """Return the time that `filter` and `observe` take together, for each step."""
        safety = self._safety
        times: list[float] = []
        while len(times) < steps:
            proposal = int(self._rng.integers(2))
            before_filter = clock()
            decision = safety.filter(proposal)
            after_filter = clock()
            if decision.stop:
                self._restart()
                continue
            obs, _, terminated, truncated, _ = self._env.step(decision.action)
            before_observe = clock()
            safety.observe(obs, terminated, truncated, violation=terminated)
            times.append(clock() - before_observe + after_filter - before_filter)
            if terminated or truncated:
                self._restart()
        return times


def safety_filter(rounds: int) -> Iterator[Figure]:
    """The slowest steps are taken from the very start, while the constants are still learned."""
    loop = _ControlLoop()
    times = sorted(loop.seconds(_JITTER_STEPS, time.thread_time))

    def mean_seconds() -> float:
        return statistics.mean(loop.seconds(_LOOP, time.perf_counter))

    name = "filter + observe of a real-time SafetyFilter on CartPole with its track"
    yield Figure(name, in_yardsticks(mean_seconds, rounds), "yardsticks", 12)
    name = f"the third slowest of its first {_JITTER_STEPS:,} steps, against the median"
    yield Figure(name, times[-3] / statistics.median(times), "times", 20)
