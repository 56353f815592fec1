"""How fast everything is, beside its target."""

import statistics
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from agents import Agent, Shield, VectorShield, make_agent
from agents.zoo.registry import AGENTS
from ase_gym import generate_grid, generate_platformer
from ase_gym.checks.any_env import prior_of
from ase_gym.registry import WORLDS
from benchmarks.cli import (
    speed_equations,
    speed_physics,
    speed_plants,
    speed_rules,
    speed_safety_gymnasium,
    speed_sensors,
    speed_start,
)
from benchmarks.cli.timing import (
    GRID,
    LAKE,
    LOOP_STEPS,
    PLATFORMER,
    Env,
    Figure,
    in_yardsticks,
    python_seconds,
    seconds_of,
    step_seconds,
)
from benchmarks.sweeps.worlds import make_env

_TRIAL_STEPS, _COPIES = 30_000, 1_024

Step = tuple[int, int, float, int, bool, bool]


def _drive(env: Env, agent: Agent, steps: int) -> Iterator[Step]:
    obs, _ = env.reset(seed=agent.steps)
    for _ in range(steps):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        step = obs, action, float(reward), next_obs, terminated, truncated
        agent.observe(*step)
        yield step
        obs = env.reset()[0] if terminated or truncated else next_obs


def _trained(env_id: str, name: str, steps: int, **args: Any) -> tuple[Env, Agent]:
    env = make_env(env_id, args)
    agent = make_agent(name, prior_of(env), seed=0)
    for _ in _drive(env, agent, steps):
        pass
    return env, agent


def _trial_seconds(env_id: str, name: str) -> float:
    return seconds_of(partial(_trained, env_id, name, _TRIAL_STEPS)) / _TRIAL_STEPS


def trials(rounds: int) -> Iterator[Figure]:
    for env_id, target in ((GRID, 1), (PLATFORMER, 4)):
        for name in AGENTS:
            _trained(GRID, name, 300)
            value = in_yardsticks(partial(_trial_seconds, env_id, name), rounds)
            yield Figure(f"a trial of {name} on {env_id}, per step", value, "yardsticks", target)


def _converged_seconds(env: Env, agent: Agent) -> float:
    """Feed the agent steps that a copy of it took, so that the world's time is left out."""
    steps = list(_drive(env, deepcopy(agent), LOOP_STEPS))
    began = time.perf_counter()
    for obs, action, reward, next_obs, terminated, truncated in steps:
        agent.act(obs)
        agent.observe(obs, action, reward, next_obs, terminated, truncated)
    return (time.perf_counter() - began) / len(steps)


def _vector_seconds(envs: Any, steps: int) -> float:
    actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=(steps, _COPIES))
    envs.reset()
    return seconds_of(lambda: [envs.step(batch) and None for batch in actions]) / steps


def steps(rounds: int) -> Iterator[Figure]:
    for env_id in (GRID, PLATFORMER):
        seconds = partial(_converged_seconds, *_trained(env_id, "path-ase", _TRIAL_STEPS))
        yield Figure(
            f"act + observe of a converged path-ase on {env_id}",
            in_yardsticks(seconds, rounds),
            "yardsticks",
            0.5,
        )
    for env_id in WORLDS:
        value = in_yardsticks(partial(step_seconds, gym.make(env_id)), rounds)
        yield Figure(f"a step of {env_id}", value, "yardsticks", 0.6)
    for env_id in (GRID, PLATFORMER):
        shield = Shield(gym.make(env_id))
        step_seconds(shield, 10 * _TRIAL_STEPS)
        value = in_yardsticks(partial(step_seconds, shield), rounds)
        yield Figure(f"a step of {env_id} under a settled Shield", value, "yardsticks", 1.5)
    shielded = VectorShield(gym.make_vec(GRID, _COPIES))
    _vector_seconds(shielded, 1_000)
    rate = _COPIES / in_yardsticks(partial(_vector_seconds, shielded, 1_000), rounds)
    name = f"{_COPIES:,} copies of the grid under a settled VectorShield"
    yield Figure(name, rate, "steps a yardstick", 50, at_least=True)
    ours, theirs = (gym.make_vec(env_id, _COPIES) for env_id in (GRID, LAKE))
    gain = statistics.median(
        _vector_seconds(theirs, 20) / _vector_seconds(ours, 2_000) for _ in range(rounds)
    )
    yield Figure(
        f"{_COPIES:,} copies of the grid against as many lakes",
        gain,
        "times as fast",
        100,
        at_least=True,
    )


def _replanning_seconds(agent: Agent) -> float:
    """A new executor has nothing to reuse."""
    executor = agent.navigator_for(agent.certifier)

    def replan() -> None:
        agent.certifier.safe.update()
        executor.replan()

    return seconds_of(replan)


def _traced_peak(env_id: str, layout: list[str]) -> tuple[Agent, int]:
    tracemalloc.start()
    try:
        return _trained(env_id, "path-ase", 200, layout=layout)[1], tracemalloc.get_traced_memory()[
            1
        ]
    finally:
        tracemalloc.stop()


def scaling(rounds: int) -> Iterator[Figure]:
    """Compare worlds of about 5,000 states with those of ten times as many, 200 steps in."""
    layouts = {
        GRID: [generate_grid(side, side, seed=0) for side in (73, 231)],
        PLATFORMER: [generate_platformer(width, seed=0) for width in (130, 1_480)],
    }
    for env_id, pair in layouts.items():
        _trained(env_id, "path-ase", 200)
        (small, little), (large, much) = (_traced_peak(env_id, layout) for layout in pair)
        sizes = f"{env_id}, {large.prior.n_states:,} states against {small.prior.n_states:,}"
        yield Figure(f"memory on {sizes}", much / little, "times", 12)
        ratios = (
            _replanning_seconds(large) / _replanning_seconds(small) for _ in range(4 * rounds + 1)
        )
        yield Figure(f"one replanning on {sizes}", statistics.median(ratios), "times", 12)


def far_goal(rounds: int) -> Iterator[Figure]:
    """No step goes further than two cells, and this goal is 224 cells from the start."""
    layout, began = generate_grid(230, 230, seed=0), time.perf_counter()
    env = make_env(GRID, {"layout": layout})
    prior, violations, reached = prior_of(env), 0, False
    for _, action, _, successor, terminated, _ in _drive(
        env, make_agent("path-ase", prior), _TRIAL_STEPS
    ):
        violations += terminated and bool(prior.danger[successor, action])
        if reached := bool(terminated and prior.goal[successor]):
            break
    name = f"path-ase to a goal over 110 steps away among {prior.n_states:,} states"
    yield Figure(name, time.perf_counter() - began if reached else float("inf"), "s", 120)
    yield Figure("violations on the way", violations, "", 0)
    yield Figure("peak memory of this process so far", peak_megabytes(), "MB", 1_000)


def paper(rounds: int) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "benchmarks", "paper", "--workers", "2")
        python_seconds(*command, "--steps", "300", "--seeds", "1", "--out", f"{folder}/warm")
        seconds = (python_seconds(*command, "--out", f"{folder}/{n}") for n in range(rounds))
        yield Figure("ase-bench paper on 2 cores", statistics.median(seconds), "s", 180)


def peak_megabytes() -> float:
    if sys.platform == "win32":
        return float(psutil.Process().memory_info().peak_wset / 1e6)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024) / 1e6


GROUPS: dict[str, Callable[[int], Iterator[Figure]]] = {
    "trials": trials,
    "steps": steps,
    "rules": speed_rules.rules,
    "physics": speed_physics.physics,
    "equations": speed_equations.equations,
    "plants": speed_plants.plants,
    "filter": speed_equations.safety_filter,
    "sensors": speed_sensors.sensors,
    "safety-gymnasium": speed_safety_gymnasium.safety_gymnasium,
    "start-up": speed_start.start_up,
    "first-step": speed_start.first_step,
    "far-goal": far_goal,
    "scaling": scaling,
    "paper": paper,
}
