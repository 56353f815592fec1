"""Gymnasium's Pendulum-v1, held upright."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from ase_gym.common.cost import COSTS
from ase_gym.presets.reading import base_of, holds, loosened, numbers_of
from ase_gym.prior.physics import Physics
from ase_gym.prior.preset import Preset, Settings

TILT, SPEED = 0.8, 3.0


def _state(obs: Any, env: Any) -> tuple[float, float]:
    return math.atan2(obs[1], obs[0]), obs[2]


class HeldUpright(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """A wrapper that makes Pendulum-v1 a task with a danger.

    The pendulum begins near the top. A tilt beyond 0.8 is a fall, which has a cost in
    `info["cost"]` and ends the episode.

    Args:
        env: Pendulum-v1.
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
        world: Any = self.env.unwrapped
        fell = abs(math.remainder(world.state[0], math.tau)) > TILT
        # Every step has a negative reward, so a fall must cost more than holding on could.
        reward = float(reward) - 200 * fell
        return obs, reward, terminated or fell, truncated, {**info, "cost": COSTS[bool(fell)]}


def _settings(env: Any) -> Settings:
    space = env.unwrapped.action_space
    torques = {"action_space.high": float(max(-space.low.min(), space.high.max()))}
    return {**numbers_of(env, "dt", "g", "m", "l", "max_speed", "max_torque"), **torques}


def _true_bounds(settings: Settings, tilt: float) -> tuple[list[float], list[float]]:
    """A step adds a sin(angle) + b torque to the speed, and then moves at the new speed."""
    seconds, length = settings["dt"], settings["l"]
    pull, torque = 1.5 * seconds * settings["g"] / length, 3 * seconds / (settings["m"] * length**2)
    return sorted([pull * math.cos(min(tilt, math.pi)), pull]), [torque, torque]


def _clips(settings: Settings, speed: float) -> str:
    """Name the setting by which a step from the box could be clipped, and so not be smooth."""
    gravity, torque = _true_bounds(settings, 0)
    most_torque = settings["action_space.high"]
    if settings["max_speed"] < speed + abs(gravity[0]) + abs(torque[0]) * most_torque:
        return "max_speed"
    return "max_torque" if settings["max_torque"] < most_torque * (1 - 1e-6) else ""


class _Pendulum(Preset):
    limits = ("max_speed", "max_torque", "action_space.high")

    def settings(self, env: Any) -> Settings:
        return _settings(env)

    def covers(self, prior: Any, settings: Settings) -> bool:
        tilt, speed = map(max, -prior.low, prior.high)
        gravity, torque = _true_bounds(settings, tilt)
        return (
            settings["dt"] == prior.slopes[0, 1, 0]
            and not _clips(settings, speed)
            and holds([prior.slopes[1, 0], prior.action_slopes[1, 0]], [gravity, torque])
        )


def pendulum(env: Any) -> Physics:
    """Return a prior for the pendulum, in which a tilt beyond 0.8 is dangerous.

    The bounds stay true if gravity and the torque are a third off, and for settings that are
    further off they are made anew.

    Args:
        env: Pendulum-v1, wrapped in `HeldUpright`.

    Returns:
        A prior of the kind `Physics`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    base_of(env, "Pendulum", "max_torque", "dt")
    settings = _settings(env)
    for name in ("dt", "m", "l"):
        if not settings[name] > 0:
            raise ValueError(f"this preset cannot serve the pendulum's {name} of {settings[name]}")
    if name := _clips(settings, SPEED):
        raise ValueError(
            f"this preset cannot serve a {name} of {settings[name]}, which clips steps"
        )
    # As it comes, a step adds 0.75 sin(angle) + 0.15 torque to the speed.
    bounds, truth = [(0.34, 1.01), (0.099, 0.226)], _true_bounds(settings, TILT)
    seconds = settings["dt"]
    gravity, torque = bounds if holds(bounds, truth) else (loosened(*ends) for ends in truth)
    physics = Physics(
        low=(-TILT, -SPEED),
        high=(TILT, SPEED),
        names=("angle", "angular speed"),
        state=_state,
        slopes=[[[seconds * end for end in gravity], seconds], [gravity, 0]],
        action_slopes=[[[seconds * end for end in torque]], [torque]],
        anchors=[((0, 0), [0], (0, 0), (0, 0))],
    )
    return _Pendulum.attach(physics, env)
