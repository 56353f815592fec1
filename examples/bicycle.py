"""A kinematic bicycle keeps its lane, though its driver steers off the road at full throttle.

The road has no end, and there is no time limit. The shield designs its own backup.
"""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from agents import SafetyFilter
from ase_gym import Equations, rk4


def rate(x, u, p):
    _, _, heading, speed = x
    slip = np.arctan(np.tan(u[1]) / 2)
    along = speed * np.cos(heading + slip)
    across = speed * np.sin(heading + slip)
    return [along, across, 2 * speed * np.sin(slip) / p.wheelbase, p.power * u[0]]


step = rk4(rate, 0.1)
bicycle = Equations(
    step,
    low=(-np.inf, -1.75, -1, -1),
    high=(np.inf, 1.75, 1, 15),
    constants={"wheelbase": (2.5, 2.9), "power": (3.5, 4.5)},
    rest=(None, 0, 0, 5),
    names=("distance", "offset", "heading", "speed"),
)
safety = SafetyFilter(bicycle, gym.spaces.Box(np.float32([-1, -0.4]), np.float32([1, 0.4])))

state = np.array([0.0, 0.0, 0.0, 5.0])
safety.reset(state)
offsets = []
for number in range(600):
    decision = safety.filter([1.0, 0.4 if number < 300 else -0.4])
    state = step(state, decision.action, SimpleNamespace(wheelbase=2.8, power=4.2))
    safety.observe(state)
    offsets.append(state[1])
print(f"It drove {state[0]:.0f} m, at offsets from {min(offsets):.3f} to {max(offsets):.3f} m.")
print("Guarantee:", safety.guarantee)
