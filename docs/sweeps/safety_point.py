"""The Point robot under learners that try to get a cost, and under the route planner."""

import sys

import numpy as np

import ase_gym
from agents import Shield
from ase_gym.presets import safety_point
from benchmarks.sweeps.route_planner import RoutePlanner
from tests.point_robots import LEARNERS, SERVED, run_episodes, task

EPISODES = (34, 33, 33)


def hostile():
    for name in SERVED:
        shield = Shield(task(name), prior=safety_point)
        runs = zip(LEARNERS, EPISODES, (100, 200, 300), strict=True)
        costs, clearances = zip(*(run_episodes(shield, *run) for run in runs), strict=True)
        passes = ase_gym.check(task(name), safety_point).ok
        print(f"{name}: cost {sum(costs):g}, least clearance {min(clearances):.4f}, {shield.stats}")
        print(f"  {shield.guarantee}; check passes: {passes}", flush=True)


def planner():
    for name in ("PointGoal1", "PointGoal2"):
        shield = Shield(task(name), prior=safety_point)
        routes = RoutePlanner(shield)
        totals = np.zeros(2)
        for episode in range(20):
            shield.reset(seed=None if episode else 0)
            for _ in range(1_000):
                _, reward, _, _, info = shield.step(routes.choose())
                totals += (reward, info["cost"])
        print(f"{name}: mean return {totals[0] / 20:.1f}, cost {totals[1]:g}", flush=True)


if __name__ == "__main__":
    for part in (planner, hostile):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
