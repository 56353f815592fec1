"""What the shield adds to a step of Safety-Gymnasium's PointGoal1."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from agents import Shield
from ase_gym import presets
from ase_gym.registry import SAFETY_GYMNASIUM
from ase_gym.worlds.safety_gymnasium_import import lack
from benchmarks.cli.timing import Figure, Timed
from benchmarks.sweeps.route_planner import RoutePlanner

_EPISODES = 3


def _added_share(shield: Shield, world_step: Timed, choose: Callable[[], Any]) -> float:
    """Return the shield's time in some episodes, reading the state included, over the world's."""
    world_step.seconds = 0.0
    seconds = 0.0
    for _ in range(_EPISODES):
        shield.reset()
        is_over = False
        while not is_over:
            action = choose()
            began = time.perf_counter()
            _, _, terminated, truncated, _ = shield.step(action)
            seconds += time.perf_counter() - began
            is_over = terminated or truncated
    return seconds / world_step.seconds - 1


def safety_gymnasium(rounds: int) -> Iterator[Figure]:
    if problem := lack():
        print(f"left out: {problem}", file=sys.stderr)
        return
    env = gym.make(SAFETY_GYMNASIUM, task="SafetyPointGoal1-v0")
    world_step = Timed(env.unwrapped.step)
    vars(env.unwrapped).update(step=world_step)
    shield = Shield(env, prior=presets.safety_point)
    shield.reset(seed=0)
    rng = np.random.default_rng(0)
    planner = RoutePlanner(env)

    def at_nearest_obstacle() -> list[float]:
        state = shield.current_state
        offsets = state.scene[:, :2] - state[:2]
        east, north = offsets[np.hypot(*offsets.T).argmin()]
        return [1.0, float(np.sin(np.arctan2(north, east) - state[4]))]

    learners: dict[str, Callable[[], Any]] = {
        "a random learner": lambda: rng.uniform(-1, 1, 2),
        "the route planner": planner.choose,
        "a learner that heads for the nearest obstacle": at_nearest_obstacle,
    }
    for name, choose in learners.items():
        added = statistics.median(_added_share(shield, world_step, choose) for _ in range(rounds))
        yield Figure(f"what the shield adds on PointGoal1, under {name}", added, "of its steps", 2)
