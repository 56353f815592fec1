"""The speed of a shield under `Rules`. Rows for a package that is not installed are left out."""

import gc
import importlib
import statistics
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from agents import Shield
from ase_gym import Rules, presets
from benchmarks.cli.timing import Env, Figure, in_yardsticks, seconds_of, step_seconds

_SETTLING_STEPS, _LOOP_STEPS, _LAYOUTS = 10_000, 4_000, 10_000


def _installed(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        print(f"left out: the rows that need {package}; pip install {package}", file=sys.stderr)
        return None


class _Timed:
    """A function that adds up the time spent in it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.seconds = function, 0.0

    def __call__(self, *arguments: Any) -> Any:
        began = time.perf_counter()
        result = self._function(*arguments)
        self.seconds += time.perf_counter() - began
        return result


class _TimedEnv(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Env, rules: Rules) -> None:
        super().__init__(env)
        self._parts = (
            _Timed(env.step),
            _Timed(lambda given: env.reset(**given)),
            _Timed(rules.state or min),
        )
        self.rules = replace(rules, state=self._parts[2]) if rules.state else rules

    def step(self, action: Any) -> Any:
        return self._parts[0](action)

    def reset(self, **given: Any) -> Any:
        return self._parts[1](given)

    def shields_share(self, work: Callable[[], object]) -> float:
        """Return the seconds of `work` that are neither the environment's nor in `state`."""
        before = sum(part.seconds for part in self._parts)
        return seconds_of(work) - sum(part.seconds for part in self._parts) + before


class _Reading(gym.Wrapper[Any, Any, Any, Any]):
    """Reads the state at each step and does nothing else, to show what the clocks cost."""

    def __init__(self, env: _TimedEnv) -> None:
        super().__init__(env)
        self._read: Any = env.rules.state
        self._base = env.unwrapped

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._read(result[0], self._base)
        return result


def _settled_step(name: str, env: Env, rules: Rules, risk: float, rounds: int) -> Figure:
    timed = _TimedEnv(env, rules)
    shield = Shield(timed, prior=timed.rules, risk=risk)
    step_seconds(shield, _SETTLING_STEPS)

    def added() -> float:
        with_it, without = (
            timed.shields_share(partial(step_seconds, wrapper, _LOOP_STEPS))
            for wrapper in (shield, _Reading(timed))
        )
        return (with_it - without) / _LOOP_STEPS

    what = f"a settled step on {name}, beyond the environment and `state`"
    return Figure(what, in_yardsticks(added, rounds), "yardsticks", 1.5)


def _new_layouts(rounds: int) -> Iterator[Figure]:
    env = gym.make("MiniGrid-LavaCrossingS9N1-v0")
    rules = presets.minigrid_lava(env)
    # A step is settled once its pair has been taken before, which needs a map that stays.
    fixed = gym.make("MiniGrid-DistShift1-v0")
    yield _settled_step("Minigrid's DistShift1", fixed, rules, 0.0, rounds)
    # The task has only some dozens of layouts. Numbering the resets makes each a new one.
    resets, read = [0], rules.state or min

    def numbered(obs: Any, base: Any) -> Any:
        cell, heading, tiles, width = read(obs, base)
        return cell, heading, f"{tiles}{resets[0]}", width

    timed = _TimedEnv(env, replace(rules, state=numbered))
    shield = Shield(timed, prior=timed.rules)
    step_seconds(shield, 100)

    def layouts(count: int) -> None:
        for _ in range(count):
            resets[0] += 1
            shield.reset()
            shield.step(0)

    ratios = (
        timed.shields_share(partial(layouts, 30)) / 30 / step_seconds(env, 500)
        for _ in range(3 * rounds)
    )
    yield Figure("a new 9 × 9 Minigrid layout", statistics.median(ratios), "of its own steps", 20)
    layouts(_LAYOUTS // 5)
    gc.collect()
    before = _allocated_megabytes()
    layouts(_LAYOUTS - _LAYOUTS // 5)
    gc.collect()
    what = f"memory added from layout {_LAYOUTS // 5:,} to {_LAYOUTS:,}"
    yield Figure(what, _allocated_megabytes() - before, "MB", 5)


def _allocated_megabytes() -> float:
    return float(psutil.Process().memory_info().rss / 1e6)


def _first_reset(rounds: int) -> Iterator[Figure]:
    env = gym.make("racetrack-barto_big-v0", rt_args="--noise", max_episode_steps=200)
    rules, log = presets.racetrack(env), []
    state = rules.read(env.reset(seed=10**6)[0], env)
    for action in np.random.default_rng(0).integers(9, size=5_000).tolist():
        obs, _, terminated, truncated, _ = env.step(action)
        log.append((state, action, state := rules.read(obs, env)))
        state = rules.read(env.reset()[0], env) if terminated or truncated else state

    def first_reset(told: Rules) -> float:
        shield = Shield(env, prior=told, risk=0.01)
        shield.learn(log)
        return seconds_of(shield.reset)

    # The same calls again, alone, since a clock around each would cost as much as the call.
    calls: list[tuple[Any, ...]] = []

    def noted(function: Any) -> Any:
        return lambda *arguments: calls.append((function, arguments)) or function(*arguments)  # type: ignore[func-returns-value]

    shield = Shield(
        env,
        prior=replace(
            rules, move=noted(rules.move), danger=noted(rules.danger), goal=noted(rules.goal)
        ),
        risk=0.01,
    )
    shield.learn(log)
    calls.clear()
    shield.reset()
    own = statistics.median(
        seconds_of(lambda: deque((function(*arguments) for function, arguments in calls), 0))
        for _ in range(rounds)
    )
    calls.clear()
    taken = statistics.median(first_reset(rules) for _ in range(rounds))
    yield Figure(
        f"the first reset on barto-big, whose rules take {own:.2g} s", taken, "s", 2 * own + 1
    )


def rules(rounds: int) -> Iterator[Figure]:
    lake, bridge = gym.make("FrozenLake8x8-v1"), gym.make("NarrowBridge-v0")
    yield _settled_step("Frozen Lake", lake, presets.frozen_lake(lake), 0.0, rounds)
    told = bridge.get_wrapper_attr("prior")
    yield _settled_step("the bridge with a risk of 0.01", bridge, told, 0.01, rounds)
    if _installed("minigrid"):
        yield from _new_layouts(rounds)
    if package := _installed("racetrackgym"):
        package.register_racetrack_envs()
        yield from _first_reset(rounds)
