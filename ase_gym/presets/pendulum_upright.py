"""Gymnasium's Pendulum-v1, held upright."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from ase_gym.common.cost import COSTS
from ase_gym.presets.reading import base_of
from ase_gym.prior.physics import Physics

TILT, SPEED, SECONDS = 0.8, 3.0, 0.05


def _state(obs: Any, env: Any) -> tuple[float, float]:
    return math.atan2(obs[1], obs[0]), obs[2]


class HeldUpright(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Pendulum-v1 begins at any angle, and has no danger. Here it begins near the top.

    A tilt beyond 0.8 is a fall: it has `info["cost"]`, and ends the episode.
    """

    __module__ = "ase_gym.presets"

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        near_top = {"x_init": 0.1, "y_init": 0.2}
        obs, info = self.env.reset(seed=seed, options={**near_top, **(options or {})})
        return obs, {**info, "cost": COSTS[False]}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        fell = abs(_state(obs, self.env.unwrapped)[0]) > TILT
        # Every step has a negative reward, so a fall must cost more than holding on could.
        reward = float(reward) - 200 * fell
        return obs, reward, terminated or fell, truncated, {**info, "cost": COSTS[bool(fell)]}


def pendulum(env: Any) -> Physics:
    """For use under `HeldUpright`. The bounds stay true if gravity and torque are a third off."""
    if base_of(env, "Pendulum", "max_torque", "dt").dt != SECONDS:
        raise ValueError(f"this preset is for the pendulum's own steps of {SECONDS} s")
    # A step truly adds 0.75 sin(angle) + 0.15 torque to the speed, and then moves at the new speed.
    gravity, torque = (0.34, 1.01), (0.099, 0.226)
    return Physics(
        low=(-TILT, -SPEED),
        high=(TILT, SPEED),
        names=("angle", "angular speed"),
        state=_state,
        slopes=[[[SECONDS * end for end in gravity], SECONDS], [gravity, 0]],
        action_slopes=[[[SECONDS * end for end in torque]], [torque]],
        anchors=[((0, 0), [0], (0, 0), (0, 0))],
    )
