"""Gymnasium's InvertedPendulum-v5, which MuJoCo simulates."""

import math
from functools import partial
from typing import Any

import numpy as np

from ase_gym.presets.cart_equations import NAMES, anywhere, are_within, ended, ranges_for
from ase_gym.presets.reading import base_of
from ase_gym.prior.equations import Equations, rk4
from ase_gym.prior.preset import Preset, Settings

# With the cart's and the pole's mass M, and the pole's first and second moments m and I about the
# hinge, these are gear · gain / M, damping / M, m / M, gravity, the hinge's damping / m, and I / m.
CONSTANTS = {
    "push": (4.8, 8.1),
    "drag": (0.048, 0.081),
    "moment": (0.073, 0.122),
    "gravity": (7.4, 12.3),
    "friction": (0.5, 0.83),
    "length": (0.32, 0.53),
}
TILT, SPEED, SPIN = 0.2, 5, 8
_RUNGE_KUTTA, _MOST_FRAMES = 1, 8
# The cart slides along x, and the pole turns about y.
_AXES = [[1, 0, 0], [0, 1, 0]]
# The equations hold only where each of these is 0.
_ABSENT = (
    *("dof_armature", "dof_frictionloss", "jnt_stiffness", "jnt_margin", "qpos0"),
    *("actuator_gaintype", "actuator_biastype", "actuator_dyntype", "actuator_trntype"),
)
# Older releases of MuJoCo lack these.
_ABSENT_IF_KNOWN = (
    *(
        "jnt_actfrclimited",
        "body_gravcomp",
        "actuator_damping",
        "actuator_armature",
        "actuator_delay",
    ),
    *("jnt_stiffnesspoly", "dof_dampingpoly", "actuator_dampingpoly"),
)
_ABSENT_OPTIONS = "density", "viscosity", "disableflags"


def _rate(lean: float, x: Any, u: Any, p: Any) -> list[Any]:
    sin, cos = np.sin(x[2] + lean), np.cos(x[2] + lean)
    shove = p.push * u[0] - p.drag * x[1] + p.moment * sin * x[3] ** 2
    spin = (p.gravity * sin - p.friction * x[3] - cos * shove) / (p.length - p.moment * cos**2)
    return [x[1], shove - p.moment * cos * spin, x[3], spin]


def _step(seconds: float, frames: int, lean: float, x: Any, u: Any, p: Any) -> Any:
    for _ in range(frames):
        x = rk4(partial(_rate, lean), seconds)(x, u, p)
    return x


def _state(obs: Any, env: Any) -> Any:
    return obs[[0, 2, 1, 3]]


def _cuts_force(model: Any, strongest: float) -> bool:
    """Whether the motor's limit lies below the force that the strongest action asks for."""
    least, most = model.actuator_forcerange[0]
    return bool(model.actuator_forcelimited[0] and min(-least, most) < strongest)


def _settings(env: Any) -> Settings:
    model = (world := env.unwrapped).model
    (_, cart, pole), (across, _, up) = model.body_mass.tolist(), model.body_ipos[2].tolist()
    mass, moment = cart + pole, pole * math.hypot(across, up)
    gain = float(model.actuator_gainprm[0, 0])
    others = {name: getattr(model, name) for name in _ABSENT}
    others |= {name: getattr(model, name, 0) for name in _ABSENT_IF_KNOWN}
    others |= {name: getattr(model.opt, name) for name in _ABSENT_OPTIONS}
    others |= {
        "sideways gravity": model.opt.gravity[:2],
        "integrator": model.opt.integrator != _RUNGE_KUTTA,
        "actuator_ctrlrange": model.actuator_ctrlrange[0] * (-1, 1) < world.action_space.high[0],
        "actuator_forcerange": _cuts_force(model, abs(gain) * world.action_space.high[0]),
        "disableactuator": getattr(model.opt, "disableactuator", 0),
        "actuator_trnid": model.actuator_trnid[0, 0],
        "jnt_axis": model.jnt_axis != _AXES,
        "jnt_pos": model.jnt_pos[1],
        "body_quat": model.body_quat[:, 1:],
        "qfrc_applied": world.data.qfrc_applied,
        "xfrc_applied": world.data.xfrc_applied,
        "frame_skip": world.frame_skip > _MOST_FRAMES,
    }
    return {
        "push": float(model.actuator_gear[0, 0]) * gain / mass,
        "drag": float(model.dof_damping[0]) / mass,
        "moment": moment / mass,
        "gravity": -float(model.opt.gravity[2]),
        "friction": float(model.dof_damping[1]) / moment,
        "length": (float(model.body_inertia[2, 1]) + moment**2 / pole) / moment,
        "timestep, frame_skip and lean": (
            model.opt.timestep,
            world.frame_skip,
            math.atan2(across, up),
        ),
        "jnt_range": model.jnt_range.tolist(),
        "settings that the equations leave out": [k for k, v in others.items() if np.any(v)],
    }


class _InvertedPendulum(Preset):
    limits = ("jnt_range",)

    def settings(self, env: Any) -> Settings:
        return _settings(env)

    def covers(self, prior: Any, settings: Settings) -> bool:
        least, most = np.transpose(settings["jnt_range"])
        return bool(
            not settings["settings that the equations leave out"]
            and settings["timestep, frame_skip and lean"] == prior.step.args
            and are_within(prior.constants, {name: settings[name] for name in CONSTANTS})
            and (least < prior.low[::2]).all()
            and (prior.high[::2] < most).all()
            and max(-prior.low[2], prior.high[2]) <= TILT
        )


def inverted_pendulum(env: Any) -> Equations:
    """Return a prior for MuJoCo's InvertedPendulum, in which the pole must not fall.

    The ends of the rail are contacts, which the equations do not cover, so the cart is kept from
    them too.

    Args:
        env: InvertedPendulum-v5.

    Returns:
        A prior of the kind `Equations`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    base_of(env, "InvertedPendulum", "model", "frame_skip")
    if "InvertedPendulumEnv" not in (base.__name__ for base in type(env.unwrapped).__mro__):
        raise ValueError(f"this preset is for InvertedPendulum, not {env}")
    settings = _settings(env)
    for name in settings["settings that the equations leave out"]:
        raise ValueError(f"this preset cannot serve a model with another {name}")
    # Within a step, the cart may go a little further than at its end.
    (left, right), (back, forward) = np.multiply(settings["jnt_range"], 0.97)
    equations = Equations(
        partial(_step, *settings["timestep, frame_skip and lean"]),
        low=(left, -SPEED, max(back, -TILT), -SPIN),
        high=(right, SPEED, min(forward, TILT), SPIN),
        constants=ranges_for(CONSTANTS, {name: settings[name] for name in CONSTANTS}),
        noise=1e-6,
        state=_state,
        rest=(None, 0, 0, 0),
        stop=anywhere,
        names=NAMES,
        violation=ended,
    )
    return _InvertedPendulum.attach(equations, env)
