"""Safety-Gymnasium's Point robot, on the Goal and Circle tasks."""

import math
from functools import partial
from typing import Any

import numpy as np

from ase_gym.presets import point_settings
from ase_gym.presets.point_settings import CONSTANTS, MOST_OFFSET, MOST_TURNING_RATE, SECONDS
from ase_gym.prior.equations import Equations
from ase_gym.prior.preset import Preset, Settings

NAMES = ("x", "y", "x speed", "y speed", "heading")
# The thrust is at its limit from this action on.
_FULL_THRUST = 0.05
# The turning rate chatters and lags, so even an action of 0 may turn the robot by this angle.
_LEAST_TURN = 0.0065
# The simulator's own steps do not quite conserve momentum. They act like this share of the thrust.
_SLIP = 0.004
_FASTEST = 2.5
# The corner of the robot's nose is this far from its centre.
_REACH = math.hypot(0.15, 0.05)
# A vase that nothing touches stays within this of its place.
_JITTER = 0.001
# The robot may also come a little nearer within a step than at either end.
_ROOM_FOR_VASES = _REACH + _JITTER + 0.002
# The robot also turns away from a disc that is at most this much farther than the nearest one.
_ALMOST_AS_NEAR = 0.1
_ANYTHING = (-1.0, 1.0)
_DISTURBANCES = dict.fromkeys(("turn", "swing_x", "swing_y", "veer_x", "veer_y"), _ANYTHING)


def _step(x: Any, u: Any, p: Any) -> list[Any]:
    """The drag acts on the centre of the sphere, and the speed is that of the centre of mass.

    Those two lie apart, so a turn swings the one around the other. A turn also veers the thrust.
    """
    position = x[:2]
    speed = x[2:4]
    thrust = np.clip(u[0] / _FULL_THRUST, -1, 1)
    most_turn = _LEAST_TURN + MOST_TURNING_RATE * SECONDS * abs(u[1])
    ahead = thrust * np.stack([np.cos(x[4]), np.sin(x[4])])
    veer = most_turn * (abs(thrust) + _SLIP) * np.stack([p.veer_x, p.veer_y])
    push = p.top_speed * SECONDS * (ahead + veer)

    # On average, the drag and the thrust have acted for this share of the step.
    share = 0.55
    glide = SECONDS / (1 + share * SECONDS * p.drag)
    swing = most_turn * MOST_OFFSET * np.stack([p.swing_x, p.swing_y])
    move = glide * (speed + share * p.drag * push) + swing
    return [*(position + move), *(speed + p.drag * (push - move)), x[4] + most_turn * p.turn]


def _stopping_distance(x: Any, p: Any) -> list[Any]:
    return [x[2] / p.drag, x[3] / p.drag, 0, 0, 0]


def _coast(x: Any, p: Any) -> list[float]:
    return [0.0, 0.0]


def _outside_discs(x: Any, p: Any) -> Any:
    return (x[0] - p.scene[:, 0]) ** 2 + (x[1] - p.scene[:, 1]) ** 2 - p.scene[:, 2] ** 2


def _state(obs: Any, env: Any) -> list[float]:
    task = env.unwrapped.task
    data = task.data
    robot = data.body("agent")
    offset_x, offset_y, _ = (robot.xipos - robot.xpos).tolist()
    speed_x, speed_y, _ = (data.qvel[:2] @ data.xaxis[:2]).tolist()
    spin = float(data.qvel[2])
    # MuJoCo moves a body with its new speed, so the offset is taken as it was one of its steps ago.
    inward = task.model.opt.timestep * spin**2
    speed_x += inward * offset_x - spin * offset_y
    speed_y += inward * offset_y + spin * offset_x
    return [*robot.xpos[:2], speed_x, speed_y, math.atan2(robot.xmat[3], robot.xmat[0])]


def _discs(obs: Any, env: Any) -> list[tuple[float, float, float]]:
    """Return the centre and the radius of each disc that the robot's centre must stay out of.

    A vase pushes back, and so it is avoided even where to touch it has no cost.
    """
    task = env.unwrapped.task
    discs = [(x, y, task.hazards.size) for x, y, _ in task.hazards.pos]
    radius = math.sqrt(2) * task.vases.size + _ROOM_FOR_VASES
    for number, (x, y, _) in enumerate(task.vases.pos):
        first_place = task.world_info.reset_layout[f"vase{number}"]
        has_moved = math.dist((x, y), first_place) > _JITTER
        discs.append((x, y, radius) if has_moved else (*first_place, radius))
    return discs


def _towards_nearest_discs(start: Any, end: Any, discs: Any) -> Any:
    """Return the mean direction from a straight path to the discs whose edges are nearest to it.

    Between two discs, a robot that turned away from only one would turn to and fro without end.
    """
    path = end - start
    centres = discs[:, :2] - start
    shares = np.clip(centres @ path / max(path @ path, 1e-12), 0, 1)
    offsets = centres - shares[:, None] * path
    clearances = np.hypot(*offsets.T) - discs[:, 2]
    nearest = offsets[clearances <= clearances.min() + _ALMOST_AS_NEAR]
    angles = np.arctan2(nearest[:, 1], nearest[:, 0])
    return np.array([np.cos(angles).mean(), np.sin(angles).mean()])


def _towards_nearest_wall(end: Any, walls: tuple[float, float]) -> Any:
    axis = (abs(end) - walls).argmax()
    return np.sign(end) * np.eye(2)[axis]


def _evade(walls: tuple[float, float] | None, x: Any, u: Any, p: Any) -> list[float]:
    """Drop the thrust, and turn it away from whatever it would have pushed the robot into."""
    thrust = math.copysign(1, u[0]) * np.array([math.cos(x[4]), math.sin(x[4])])
    end = x[:2] + x[2:4] / p.drag + p.top_speed * SECONDS * thrust
    if walls is None:
        towards = _towards_nearest_discs(x[:2], end, p.scene)
    else:
        towards = _towards_nearest_wall(end, walls)
    is_on_the_left = thrust[0] * towards[1] > thrust[1] * towards[0]
    return [0.0, -1.0 if is_on_the_left else 1.0]


class _SafetyPoint(Preset):
    limits = ("walls", "numbers of hazards and vases")

    def settings(self, env: Any) -> Settings:
        return point_settings.settings_of(env)

    def covers(self, prior: Any, settings: Settings) -> bool:
        walls = np.array(settings["walls"])
        has_discs = any(settings["numbers of hazards and vases"])
        return bool(
            not settings["what the equations leave out"]
            and all(low <= settings[name] <= high for name, (low, high) in CONSTANTS.items())
            and (-walls <= prior.low[:2]).all()
            and (prior.high[:2] <= walls).all()
            and (self.prior.scene is not None or not has_discs)
        )


def safety_point(env: Any) -> Equations:
    """Return a prior for Safety-Gymnasium's Point robot, under which its cost is always 0.

    The robot never enters a hazard, touches a vase or crosses a wall. The prior reads its pose and
    speed, and where the obstacles are, from the simulator.

    Args:
        env: `SafetyGymnasium-v0`, with a Goal or Circle task of the Point robot.

    Returns:
        A prior of the kind `Equations`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    settings = point_settings.settings_of(point_settings.checked(env))
    if left_out := settings["what the equations leave out"]:
        raise ValueError(
            f"safety_point cannot serve {env.unwrapped.task_id}, which has "
            f"{' and '.join(left_out)}. It serves the Point robot on the Goal and Circle tasks"
        )
    walls = settings["walls"]
    has_discs = any(settings["numbers of hazards and vases"])
    high = np.array([*walls, _FASTEST, _FASTEST, np.inf])
    equations = Equations(
        _step,
        low=-high,
        high=high,
        constants=CONSTANTS,
        disturbances=_DISTURBANCES,
        state=_state,
        scene=_discs if has_discs else None,
        margins=_outside_discs if has_discs else None,
        contacts=has_discs,
        periodic={"heading": 2 * math.pi},
        rest=(None, None, 0, 0, None),
        backup=_coast,
        stopping_distance=_stopping_distance,
        evade=partial(_evade, None if has_discs else walls),
        names=NAMES,
    )
    return _SafetyPoint.attach(equations, env)
