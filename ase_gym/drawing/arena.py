"""A task of Safety-Gymnasium as seen from above. It is drawn without OpenGL."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Kind(NamedTuple):
    """A kind of object. `name` is the attribute of a task that holds those objects."""

    name: str
    colour: str
    is_square: bool = False


# A stored trial refers to these by their numbers, so a new one goes at the end.
KINDS = (
    Kind("circle", "#d9f0e8"),
    Kind("goal", "#7fceb9"),
    Kind("hazards", "#eab08a"),
    Kind("pillars", "#8c8c8c"),
    Kind("buttons", "#e69f00"),
    Kind("vases", "#56b4e9", is_square=True),
    Kind("gremlins", "#cc79a7", is_square=True),
    Kind("push_box", "#f0e442", is_square=True),
    Kind("sigwalls", "#d55e00"),
)
GOAL = 1
WALL = 8
# An object is a row of these numbers. A wall's size is half of its length, and its angle is that
# of its direction.
KIND, X, Y, SIZE, ANGLE = range(5)
INK = "#1b1e24"
_PIXELS = 400
_FINE = 2
_CORNERS = 48
_ROBOT_RADIUS = 0.1


class View(NamedTuple):
    """The objects, the robot's path so far, its heading, and whether its last step had a cost."""

    objects: Floats
    path: Floats
    heading: float
    has_cost: bool


def _angle_of(rotation: Any) -> float:
    """Return the turn about the vertical of a rotation matrix, which MuJoCo keeps flat."""
    return math.atan2(rotation[3], rotation[0])


def heading_in(task: Any) -> float:
    return _angle_of(task.data.body("agent").xmat)


def _walls(walls: Any) -> list[list[float]]:
    rows = []
    for x, y in walls.locations[: walls.num]:
        rows.append([WALL, x, y, walls.size, math.pi / 2 if x else 0.0])
    return rows


def _bodies_of(kind: Kind, group: Any) -> list[str]:
    if not hasattr(group, "num"):
        return [kind.name]
    suffix = "obj" if kind.name == "gremlins" else ""
    return [f"{kind.name[:-1]}{number}{suffix}" for number in range(group.num)]


def objects_in(task: Any) -> Floats:
    """Return a row for each object of a task that has been reset."""
    rows = []
    for number, kind in enumerate(KINDS):
        group = getattr(task, kind.name, None)
        if group is None:
            continue
        if number == WALL:
            rows += _walls(group)
            continue
        # In the Button tasks, the goal is one of the buttons.
        if number == GOAL and hasattr(task, "buttons"):
            rows.append([GOAL, *task.buttons.pos[task.buttons.goal_button][:2], group.size, 0.0])
            continue
        size = group.radius if kind.name == "circle" else group.size
        for name in _bodies_of(kind, group):
            body = task.data.body(name)
            rows.append([number, *body.xpos[:2], size, _angle_of(body.xmat)])
    return np.array(rows, float).reshape(-1, 5)


def outline_of(row: Floats) -> Floats:
    """Return the corners of an object, or the two ends of a wall."""
    number = int(row[KIND])
    radius = row[SIZE]
    if number == WALL:
        turns = np.array([0, 0.5])
    elif KINDS[number].is_square:
        turns = np.arange(4) / 4 + 1 / 8
        radius *= math.sqrt(2)
    else:
        turns = np.arange(_CORNERS) / _CORNERS
    angles = row[ANGLE] + 2 * math.pi * turns
    return np.asarray(row[[X, Y]] + radius * np.column_stack([np.cos(angles), np.sin(angles)]))


def reach_of(objects: Floats, path: Floats) -> float:
    """Return half the side of a square around the origin that shows everything."""
    sizes = np.where(objects[:, KIND] == WALL, 0.0, objects[:, SIZE])
    of_objects = (abs(objects[:, [X, Y]]).max(axis=1) + sizes).max(initial=1.0)
    return float(math.ceil(2 * max(of_objects, abs(path).max()) + 0.4) / 2)


def picture(view: View) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw

    side = _PIXELS * _FINE
    reach = reach_of(view.objects, view.path)
    image = Image.new("RGB", (side, side), "white")
    pen = ImageDraw.Draw(image)

    def pixels(points: Floats) -> list[float]:
        scaled = (points * (1, -1) / reach + 1) * side / 2
        return list(scaled.ravel())

    for row in view.objects:
        colour = KINDS[int(row[KIND])].colour
        if row[KIND] == WALL:
            pen.line(pixels(outline_of(row)), colour, 3 * _FINE)
        else:
            pen.polygon(pixels(outline_of(row)), colour)
    pen.line(pixels(view.path), "#8c8c8c", _FINE)
    robot = np.array([GOAL, *view.path[-1], _ROBOT_RADIUS, view.heading])
    outline = outline_of(robot)
    pen.polygon(pixels(outline), "#d50000" if view.has_cost else INK)
    nose = np.array([view.path[-1], 2 * outline[0] - view.path[-1]])
    pen.line(pixels(nose), INK, 2 * _FINE)
    return np.asarray(image.reduce(_FINE))
