"""Pictures and text of the planar quadrotor."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ase_gym.drawing.pictures import Pixels

# The room's corners, the state, the goal and the discs, the path, the throttles, the gust's share,
# and a crash.
View = tuple[Any, Any, Any, list[Any], Any, Any, bool]

_METRE, _FINE, _COLUMNS, _ROWS = 64, 2, 48, 15
_INK, _SKY, _DISC, _GOAL, _WIND, _HULL = (
    "#1b1e24",
    "#f6f9fc",
    "#d55e00",
    "#009e73",
    "#56b4e9",
    "#f0e442",
)


def picture(view: View) -> Pixels:
    (low, high), state, scene, path, throttles, gust, crashed = view
    unit = _METRE * _FINE
    width, height = ((high - low) * unit).astype(int).tolist()
    image = Image.new("RGB", (width, height), _SKY)
    pen = ImageDraw.Draw(image)

    def at(*points: Any) -> list[tuple[float, float]]:
        return [((x - low[0]) * unit, (high[1] - y) * unit) for x, y in points]

    def disc(centre: Any, radius: float, **style: Any) -> None:
        pen.ellipse(
            at(centre + radius * np.array([-1, 1]), centre + radius * np.array([1, -1])), **style
        )

    pen.rectangle((0, 0, width - 1, height - 1), outline=_DISC, width=3 * _FINE)
    for share in (1, 0.55):
        disc(scene[0, :2], share * scene[0, 2], outline=_GOAL, width=5 * _FINE)
    for row in scene[1:]:
        disc(row[:2], row[2], fill=_DISC)
    pen.line(at(*path), "#8c8c8c", _FINE)
    vane = np.array([low[0] + 0.5, high[1] - 0.5])
    pen.line(at(vane, vane + 0.3 * gust), _WIND, 3 * _FINE)
    disc(vane, 0.06, fill=_WIND)
    along, up = np.array(
        [[np.cos(state[2]), np.sin(state[2])], [-np.sin(state[2]), np.cos(state[2])]]
    )
    for side, throttle in zip((-1, 1), throttles, strict=True):
        rotor = state[:2] + 0.2 * side * along
        pen.line(at(rotor, rotor - 0.12 * (throttle + 1) * up), _WIND, 4 * _FINE)
        pen.line(at(state[:2], rotor, rotor + 0.07 * up), _INK, 2 * _FINE)
        pen.line(
            at(rotor + 0.07 * up - 0.1 * along, rotor + 0.07 * up + 0.1 * along), _INK, 2 * _FINE
        )
    disc(state[:2], 0.07, fill=_INK if crashed else _HULL, outline=_INK, width=_FINE)
    return np.asarray(image.reduce(_FINE))


def text(view: View) -> str:
    (low, high), state, scene, *_, crashed = view
    sizes = np.array([_COLUMNS, _ROWS])
    centres = (
        low + (np.stack(np.meshgrid(*map(np.arange, sizes)), axis=-1) + 0.5) * (high - low) / sizes
    )
    cells = np.full(centres.shape[:2], ".")
    for number, row in enumerate(scene):
        cells[np.linalg.norm(centres - row[:2], axis=-1) <= row[2]] = "#" if number else "G"
    column, row = ((state[:2] - low) / (high - low) * sizes).astype(int).clip(0, sizes - 1)
    cells[row, column] = "X" if crashed else "Q"
    return "".join("".join(line) + "\n" for line in cells[::-1])
