"""A two-link arm keeps its hand from a wall, though its motors swing it there with all their power.

The arm moves in a level plane, and is written with its mass matrix. Its load is known only to 10%.
"""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from agents import SafetyFilter
from ase_gym import Equations


def step(x, u, p):
    coupling = p.load * np.cos(x[1])
    first_row = np.stack([1 + 2 * p.load + 2 * coupling, p.load + coupling])
    second_row = np.stack([p.load + coupling, p.load + 0.2])
    coriolis = p.load * np.sin(x[1]) * np.stack([-x[3] * (2 * x[2] + x[3]), x[2] ** 2])
    speeds = x[2:] + 0.05 * np.linalg.solve(np.stack([first_row, second_row]), u - coriolis)
    return np.concatenate([x[:2] + 0.05 * speeds, speeds])


def gap_to_wall(x, p):
    return 1.5 - np.sin(x[0]) - np.sin(x[0] + x[1])


arm = Equations(
    step,
    low=(-2.5, -2.5, -2, -2),
    high=(2.5, 2.5, 2, 2),
    constants={"load": (0.45, 0.55)},
    margins=gap_to_wall,
    rest=(None, None, 0, 0),
    names=("shoulder", "elbow", "shoulder speed", "elbow speed"),
)
safety = SafetyFilter(arm, gym.spaces.Box(-5, 5, (2,)))

state = np.zeros(4)
safety.reset(state)
gaps = []
for _ in range(400):
    decision = safety.filter(20 * (np.array([np.pi / 2, 0]) - state[:2]) - 2 * state[2:])
    state = step(state, decision.action, SimpleNamespace(load=0.53))
    safety.observe(state)
    gaps.append(gap_to_wall(state, None))
print(f"The hand came within {min(gaps):.4f} m of the wall.")
print("Guarantee:", safety.guarantee)
