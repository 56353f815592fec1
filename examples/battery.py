"""A battery keeps to its limits on voltage and power, though it is asked for the most current.

Both limits depend on the current itself, so the margins read the input.
"""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from agents import SafetyFilter
from ase_gym import Equations


def step(x, u, p):
    charge, polarisation = x
    return [
        charge + 10 * u[0] / (3600 * p.capacity),
        0.8 * polarisation + 0.2 * p.resistance * u[0],
    ]


def voltage(x, u, p):
    return np.interp(x[0], [0, 0.1, 0.8, 1], [3.0, 3.5, 3.95, 4.25]) + x[1] + p.resistance * u[0]


def margins(x, u, p):
    return [4.2 - voltage(x, u, p), voltage(x, u, p) - 3.2, 30 - abs(u[0]) * voltage(x, u, p)]


battery = Equations(
    step,
    low=(0, -0.5),
    high=(1, 0.5),
    constants={"capacity": (4, 6), "resistance": (0.01, 0.02)},
    margins=margins,
    rest=(None, 0),
    names=("charge", "polarisation"),
)
safety = SafetyFilter(battery, gym.spaces.Box(-10, 10, (1,)))

truth = SimpleNamespace(capacity=4.4, resistance=0.017)
state = [0.5, 0.0]
safety.reset(state)
volts, watts = [], []
for number in range(900):
    current = safety.filter([10.0 if number < 300 else -10.0]).action
    volts.append(voltage(state, current, truth))
    watts.append(abs(current[0]) * volts[-1])
    state = step(state, current.astype(float), truth)
    safety.observe(state)
print(f"It ran from {min(volts):.3f} to {max(volts):.3f} V, at up to {max(watts):.2f} W.")
print("Guarantee:", safety.guarantee)
