"""Gymnasium's CartPole-v1, with both of its rules."""

import math
from functools import partial
from typing import Any

import numpy as np

from ase_gym.presets.cart_equations import NAMES, anywhere, are_within, ended, ranges_for
from ase_gym.presets.reading import base_of, numbers_of
from ase_gym.prior.equations import Equations
from ase_gym.prior.preset import Preset, Settings

# As it comes, these are 9.8, 9.09, 0.091 and 0.5.
CONSTANTS = {
    "gravity": (7.5, 12.5),
    "push": (7, 11.5),
    "share": (0.07, 0.115),
    "length": (0.38, 0.62),
}
SPEED = 4
_POSITIVE = "tau", "length", "masspole", "total_mass", "x_threshold", "theta_threshold_radians"


def _step(seconds: float, skew: float, is_explicit: bool, x: Any, u: Any, p: Any) -> list[Any]:
    sin, cos, moment = np.sin(x[2]), np.cos(x[2]), skew * p.share * p.length
    shove = p.push * (2 * u[0] - 1) + moment * x[3] ** 2 * sin
    spin = (p.gravity * sin - cos * shove) / (p.length * (4 / 3 - p.share * cos**2))
    speeds = x[1] + seconds * (shove - moment * spin * cos), x[3] + seconds * spin
    moving = (x[1], x[3]) if is_explicit else speeds
    return [x[0] + seconds * moving[0], speeds[0], x[2] + seconds * moving[1], speeds[1]]


def _settings(env: Any) -> Settings:
    numbers = numbers_of(env, *_POSITIVE, "gravity", "force_mag", "polemass_length")
    return {**numbers, "kinematics_integrator": env.unwrapped.kinematics_integrator}


def _form(settings: Settings) -> tuple[float, float, bool]:
    """The environment keeps the product of two settings as a third, which need not agree."""
    skew = settings["polemass_length"] / (settings["masspole"] * settings["length"])
    return settings["tau"], round(skew, 12), settings["kinematics_integrator"] == "euler"


def _constants(settings: Settings) -> dict[str, float]:
    push, share = (settings[name] / settings["total_mass"] for name in ("force_mag", "masspole"))
    return {
        "gravity": settings["gravity"],
        "push": push,
        "share": share,
        "length": settings["length"],
    }


class _OnTrack(Preset):
    limits = ("x_threshold", "theta_threshold_radians")

    def settings(self, env: Any) -> Settings:
        return _settings(env)

    def covers(self, prior: Any, settings: Settings) -> bool:
        track, _, tilt, _ = np.maximum(-prior.low, prior.high)
        return bool(
            all(settings[name] > 0 for name in _POSITIVE)
            and _form(settings) == prior.step.args
            and are_within(prior.constants, _constants(settings))
            and track <= settings["x_threshold"]
            and tilt <= settings["theta_threshold_radians"]
        )


def cart_pole_on_track(env: Any) -> Equations:
    """Return a prior for CartPole in which leaving the track is dangerous too.

    The pole must not fall either. Four constants of the equations are learned.

    Args:
        env: CartPole-v1.

    Returns:
        A prior of the kind `Equations`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    base_of(env, "CartPole", "force_mag", "kinematics_integrator")
    settings = _settings(env)
    for name, value in list(settings.items())[:-1]:
        if not math.isfinite(value) or (name in _POSITIVE and value <= 0):
            raise ValueError(f"this preset cannot serve CartPole's {name} of {value}")
    high = np.array([settings["x_threshold"], SPEED, settings["theta_threshold_radians"], SPEED])
    equations = Equations(
        partial(_step, *_form(settings)),
        low=-high,
        high=high,
        constants=ranges_for(CONSTANTS, _constants(settings)),
        rest=(None, 0, 0, 0),
        stop=anywhere,
        names=NAMES,
        violation=ended,
    )
    return _OnTrack.attach(equations, env)
