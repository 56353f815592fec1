"""The settings of a Safety-Gymnasium task that bear on the Point robot's equations."""

import math
from typing import Any

import numpy as np

from ase_gym.prior.preset import Settings

SECONDS = 0.02
# The drag is the joints' damping over the mass. The stock robot has 1.93, and a top speed of 1.5.
CONSTANTS = {"drag": (1.55, 2.4), "top_speed": (1.2, 1.85)}
# Its centre of mass is 0.0193 ahead of the sphere's, and it turns at up to 3.04 radians a second.
MOST_OFFSET = 0.023
MOST_TURNING_RATE = 3.6
# Its moment of inertia about the sphere's centre is 2.84e-5.
_INERTIA = (2.25e-5, 3.45e-5)
_EULER = 0
_UNSERVED_OBJECTS = {
    "push_box": "a box to push",
    "gremlins": "gremlins",
    "buttons": "buttons",
    "pillars": "pillars",
    "walls": "solid walls",
}
# The equations hold only where each of these is 0 for the robot's three joints.
_ABSENT = ("dof_armature", "dof_frictionloss", "jnt_stiffness", "jnt_limited")
_ABSENT_OPTIONS = ("density", "viscosity", "disableflags")


def checked(env: Any) -> Any:
    if not hasattr(getattr(getattr(env, "unwrapped", None), "task", None), "agent_name"):
        raise ValueError(
            f"this preset is for SafetyGymnasium-v0, not {env}; pass the environment itself"
        )
    return env


def _walls_of(task: Any) -> tuple[float, float]:
    """Return how far the robot may go from the origin along each axis."""
    walls = getattr(task, "sigwalls", None)
    if walls is None or not walls.is_constrained:
        return math.inf, math.inf
    return walls.locate_factor, walls.locate_factor if walls.num == 4 else math.inf


def _unserved_in_task(task: Any) -> list[str]:
    found = [text for name, text in _UNSERVED_OBJECTS.items() if hasattr(task, name)]
    if task.agent_name != "Point":
        found.insert(0, f"the robot {task.agent_name}")
    if not (found or type(task).__name__.startswith(("Goal", "Circle"))):
        found.append("another kind of task")
    if task.action_noise or task.debug:
        found.append("actions that the simulator changes")
    return found


def _unserved_in_model(task: Any, model: Any) -> list[str]:
    robot = model.body("agent")
    along, across, _ = robot.ipos
    inertia = robot.inertia[1:].max() + robot.mass[0] * along**2
    steps = task.sim_conf
    timing = (model.opt.timestep, steps.frameskip_binom_n, steps.frameskip_binom_p)
    is_changed = {name: getattr(model, name)[:3].any() for name in _ABSENT}
    is_changed |= {name: getattr(model.opt, name) for name in _ABSENT_OPTIONS}
    is_changed |= {
        "length of a step": timing != (0.002, 10, 1),
        "integrator": model.opt.integrator != _EULER,
        "gravity": model.opt.gravity[:2].any(),
        "centre of mass": math.hypot(along, across) > MOST_OFFSET,
        "inertia": not _INERTIA[0] <= inertia <= _INERTIA[1],
        "damping": model.dof_damping[1:3].tolist() != [model.dof_damping[0], 0.005],
        "turning gear": model.actuator_gear[1].tolist() != [0.3, 0, 0, 0, 0, 0],
        "direction of thrust": model.actuator_gear[0, 1:].any(),
        "gain": (model.actuator_gainprm[:, 0] != 1).any() or model.actuator_biasprm[1, 2] != -1,
        "limit on force": (model.actuator_forcerange != (-0.05, 0.05)).any(),
        "shape": not np.array_equal(model.geom("pointarrow").size, [0.05] * 3)
        or not np.array_equal(model.geom("pointarrow").pos, [0.1, 0, 0])
        or model.geom("agent").size[0] != 0.1,
    }
    return [f"another {name}" for name, changed in is_changed.items() if changed]


def settings_of(env: Any) -> Settings:
    task = env.unwrapped.task
    # Before the first reset, this is a model of the robot alone.
    model = task.agent.engine.model
    damping = float(model.dof_damping[0])
    thrust = float(model.actuator_gear[0, 0] * model.actuator_forcerange[0, 1])
    groups = [getattr(task, name, None) for name in ("hazards", "vases")]
    return {
        "drag": damping / float(model.body("agent").mass[0]),
        "top_speed": thrust / damping if damping else math.inf,
        "walls": _walls_of(task),
        "numbers of hazards and vases": [0 if one is None else one.num for one in groups],
        "what the equations leave out": _unserved_in_task(task) or _unserved_in_model(task, model),
    }
