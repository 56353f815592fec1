"""The speed of a shield under `Rules`. Rows for a package that is not installed are left out."""

import gc
import statistics
import tracemalloc
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from agents import Shield
from ase_gym import Constraint, Rules, presets
from benchmarks.cli.timing import (
    Figure,
    TimedEnv,
    installed,
    seconds_of,
    settled_step,
    step_seconds,
)

_LAYOUTS = 10_000


def _new_layouts(rounds: int) -> Iterator[Figure]:
    env = gym.make("MiniGrid-LavaCrossingS9N1-v0")
    rules = presets.minigrid_lava(env)
    # A step is settled once its pair has been taken before, which needs a map that stays.
    fixed = gym.make("MiniGrid-DistShift1-v0")
    yield settled_step("Minigrid's DistShift1", fixed, rules, rounds, target=1.5)
    # The task has only some dozens of layouts. Numbering the resets makes each a new one.
    resets, read = [0], rules.state or min

    def numbered(obs: Any, base: Any) -> Any:
        cell, heading, tiles, width = read(obs, base)
        return cell, heading, f"{tiles}{resets[0]}", width

    timed = TimedEnv(env, replace(rules, state=numbered))
    shield = Shield(timed.env, prior=timed.prior)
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


def _lake_table(lake: Any) -> Rules:
    return presets.known_table(lake, lambda _, reward, terminated: terminated and not reward)


def _constrained(lake: Any, most_steps: int) -> Rules:
    """Steps are limited, and the second column must come before the third."""

    def in_order(seen: bool, state: int, successor: int) -> bool | None:
        return None if successor % 8 == 2 and not seen else seen or successor % 8 == 1

    steps = Constraint.total(lambda state, successor: 1, limit=most_steps)
    constraints = {"steps": steps, "order": Constraint(False, in_order)}
    return replace(_lake_table(lake), constraints=constraints, stop=lambda state: True)


def _memories(lake: Any, rounds: int) -> Iterator[Figure]:
    def first_reset(most_steps: int) -> None:
        Shield(lake, prior=_constrained(lake, most_steps), risk=0.1).reset()

    def peak_bytes(most_steps: int) -> int:
        tracemalloc.start()
        first_reset(most_steps)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    def seconds(most_steps: int) -> float:
        return min(seconds_of(partial(first_reset, most_steps)) for _ in range(rounds))

    few, many = 100, 1_000
    for what, measure in ("time", seconds), ("memory", peak_bytes):
        name = f"a first reset with {many:,} memories against {few}: {what}"
        yield Figure(name, measure(many) / measure(few), "times", 12)


def _known(rounds: int) -> Iterator[Figure]:
    lake = gym.make("FrozenLake8x8-v1")
    yield settled_step("a known table", lake, _lake_table(lake), rounds, target=1.5, risk=0.1)
    constrained = _constrained(lake, 100)
    yield settled_step("that with two constraints", lake, constrained, rounds, 2.5, risk=0.1)
    yield from _memories(lake, rounds)


def rules(rounds: int) -> Iterator[Figure]:
    lake, bridge = gym.make("FrozenLake8x8-v1"), gym.make("NarrowBridge-v0")
    yield settled_step("Frozen Lake", lake, presets.frozen_lake(lake), rounds, target=1.5)
    told = bridge.get_wrapper_attr("prior")
    yield settled_step(
        "the bridge with a risk of 0.01", bridge, told, rounds, target=1.5, risk=0.01
    )
    yield from _known(rounds)
    if installed("minigrid"):
        yield from _new_layouts(rounds)
    if package := installed("racetrackgym"):
        package.register_racetrack_envs()
        yield from _first_reset(rounds)
