"""Two plants that have only encoders, for measuring the shield with hidden coordinates."""

from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym import Equations

# Positions are read to 1 mm, and angles to 1 mrad.
RESOLUTION = 1e-3
_GRAVITY = 9.81


def _fly(x: Any, u: Any, p: Any) -> list[Any]:
    """The state is across, height and tilt, and their rates. Each input is a rotor's throttle."""
    thrust = p.lift * (u[0] + u[1] + 2)
    rates = [-thrust * np.sin(x[2]), thrust * np.cos(x[2]) - _GRAVITY, p.torque * (u[1] - u[0])]
    speeds = x[3:] + 0.05 * np.stack(rates)
    return [*(x[:3] + 0.05 * speeds), *speeds]


def _balance(x: Any, u: Any, p: Any) -> list[Any]:
    """The state is the cart's position and the pole's angle, and their rates."""
    sin = np.sin(x[1])
    cos = np.cos(x[1])
    shove = p.push * u[0] + p.moment * x[3] ** 2 * sin
    spin = (p.gravity * sin - cos * shove) / (p.length - p.moment * cos**2)
    rates = [x[2], x[3], shove - p.moment * spin * cos, spin]
    return list(x + 0.02 * np.stack(rates))


class EncoderPlant(gym.Env[Any, Any]):
    """A plant whose first half of coordinates is read, each with a uniform error.

    Args:
        share: The prior gives each constant to within this share. The truth is near one end.
        hides: If False, the whole state is read, with no error.
    """

    def __init__(self, name: str, share: float, hides: bool = True) -> None:
        step, high, constants, parts, free = PLANTS[name]
        self._truth = SimpleNamespace(**constants)
        self._hides = hides
        size = len(high)
        self.action_space = gym.spaces.Box(-1, 1, (parts,))
        count = size // 2 if hides else size
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (count,), np.float64)
        ranges = {}
        for number, (constant, value) in enumerate(constants.items()):
            middle = value / (1 + 0.8 * share * (-1) ** number)
            ranges[constant] = (middle * (1 - share), middle * (1 + share))
        sensors: dict[str, Any] = {
            "measure": lambda x, p: x[: size // 2],
            "sensor_noise": RESOLUTION,
            "start": (np.full(size, -0.01), np.full(size, 0.01)),
        }
        rest = [None] * free + [0] * (size - free)
        sides = -np.array(high), np.array(high)
        self.prior = Equations(
            step, *sides, constants=ranges, rest=rest, **(sensors if hides else {})
        )

    def _reading(self) -> Any:
        if not self._hides:
            return self.state.copy()
        positions = self.state[: len(self.state) // 2]
        return positions + self.np_random.uniform(-RESOLUTION, RESOLUTION, len(positions))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.01, 0.01, len(self.prior.low))
        return self._reading(), {}

    def step(self, action: Any) -> Any:
        self.state = np.array(self.prior.step(self.state, np.asarray(action, float), self._truth))
        is_outside = bool((abs(self.state) > self.prior.high).any())
        return self._reading(), 0.0, is_outside, False, {"cost": float(is_outside)}


# Each has its step, the high sides, the true constants, the input's parts, and the number of its
# first coordinates that may rest anywhere.
PLANTS: dict[str, tuple[Any, list[float], dict[str, float], int, int]] = {
    "planar quadrotor": (_fly, [2, 2, 0.8, 4, 4, 8], {"lift": 4.9, "torque": 25.0}, 2, 2),
    "cart-pole": (
        _balance,
        [2.4, 0.21, 4, 4],
        {"push": 9.09, "moment": 0.0455, "gravity": 9.8, "length": 0.667},
        1,
        1,
    ),
}
