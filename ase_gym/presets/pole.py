"""Gymnasium's CartPole-v1."""

import math
from functools import partial
from typing import Any

import numpy as np

from ase_gym.presets.reading import base_of, holds, loosened, numbers_of
from ase_gym.prior.physics import Physics
from ase_gym.prior.preset import Preset, Settings
from ase_gym.prior.violation import StepResult

# Just inside the 12° at which the environment calls it a fall.
TILT, SPEED = 0.2094, 3
_DYNAMICS = ("tau", "gravity", "force_mag", "length", "masspole", "total_mass", "polemass_length")


def _state(obs: Any, env: Any) -> Any:
    return obs[2:]


def _fell(tilt: float, obs: Any, reward: Any, terminated: bool, *_: Any) -> bool:
    return terminated and abs(obs[2]) > tilt


def _settings(env: Any) -> Settings:
    integrator = {"kinematics_integrator": env.unwrapped.kinematics_integrator}
    return {**numbers_of(env, *_DYNAMICS, "theta_threshold_radians"), **integrator}


def _true_bounds(settings: Settings, low: Any, high: Any) -> tuple[Any, float]:
    """Return the slopes of the change in angular speed, and that change under a push from rest."""
    seconds, gravity, force, length, pole, mass, moment = (settings[name] for name in _DYNAMICS)

    def change(angle: Any, speed: Any, push: Any) -> Any:
        shove = (push + moment * speed**2 * np.sin(angle)) / mass
        inertia = length * (4 / 3 - pole * np.cos(angle) ** 2 / mass)
        return seconds * (gravity * np.sin(angle) - np.cos(angle) * shove) / inertia

    angle, speed, push = np.meshgrid(*map(np.linspace, low, high, (41, 41)), (-force, force))
    # Derivatives by the complex step. The margin is for what lies between the grid's points.
    slopes = np.imag([change(angle + 1e-20j, speed, push), change(angle, speed + 1e-20j, push)])
    least, most = 1e20 * slopes.min(axis=(1, 2, 3)), 1e20 * slopes.max(axis=(1, 2, 3))
    margin = (most - least) / 100
    return np.transpose([least - margin, most + margin]), float(change(0.0, 0.0, -force))


class _CartPole(Preset):
    limits = ("theta_threshold_radians",)

    def settings(self, env: Any) -> Settings:
        return _settings(env)

    def source(self, env: Any) -> Any:
        return [getattr(env.unwrapped, name) for name in self._made_for]

    def covers(self, prior: Any, settings: Settings) -> bool:
        slopes, push = _true_bounds(settings, prior.low, prior.high)
        left = prior.anchors[0]
        return (
            (settings["kinematics_integrator"], settings["tau"]) == ("euler", prior.slopes[0, 1, 0])
            and max(-prior.low[0], prior.high[0]) <= settings["theta_threshold_radians"]
            and holds(prior.slopes[1], slopes)
            and left.least[1] <= push <= left.most[1]
        )

    def violated(self, world: Any, step: StepResult) -> bool:
        return step[2] and abs(world.state[2]) > world.theta_threshold_radians


def cart_pole(env: Any) -> Physics:
    """Return a prior for CartPole in which only the fall of the pole is dangerous.

    Running off the track is an ordinary end. The bounds stay true if the force and gravity are each
    a third off, and for settings that are further off they are made anew. A lower limit on the
    angle narrows the box.

    Args:
        env: CartPole-v1.

    Returns:
        A prior of the kind `Physics`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    base_of(env, "CartPole", "force_mag", "kinematics_integrator")
    settings = _settings(env)
    if settings["kinematics_integrator"] != "euler":
        raise ValueError("this preset is for CartPole's own kinematics_integrator, 'euler'")
    for name in (*_DYNAMICS, "theta_threshold_radians"):
        is_signed = name in ("gravity", "force_mag", "masspole", "polemass_length")
        if not (math.isfinite(settings[name]) and (is_signed or settings[name] > 0)):
            raise ValueError(f"this preset cannot serve CartPole's {name} of {settings[name]}")
    tilt = min(TILT, 0.9999 * settings["theta_threshold_radians"])
    low, high = (-tilt, -SPEED), (tilt, SPEED)
    true_slopes, true_push = _true_bounds(settings, low, high)
    # At rest and upright, a push truly changes the angular speed by 0.29.
    slopes, (least, most) = [(0.0, 0.6), (-0.02, 0.02)], (0.15, 0.5)
    if not (holds(slopes, true_slopes) and least <= true_push <= most):
        slopes, (least, most) = [loosened(*s) for s in true_slopes], loosened(true_push, true_push)
    physics = Physics(
        low=low,
        high=high,
        names=("angle", "angular speed"),
        state=_state,
        slopes=[[0, settings["tau"]], slopes],
        anchors=[((0, 0), 0, (0, least), (0, most)), ((0, 0), 1, (0, -most), (0, -least))],
        violation=partial(_fell, tilt),
    )
    return _CartPole.attach(physics, env)
