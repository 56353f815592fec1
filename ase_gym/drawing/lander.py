"""Pictures and text of the Soft Landing."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ase_gym.drawing.pictures import Pixels

# The share of the ceiling's height, the upward speed, the throttle, the gust's share, and a crash.
View = tuple[float, float, float, float, bool]

_WIDTH, _HEIGHT, _GROUND, _CEILING, _FINE = 320, 480, 440, 76, 2
_INK, _SKY, _SAND, _HULL, _FLAME, _GOAL = (
    "#1b1e24",
    "#f6f9fc",
    "#e6c27a",
    "#f0e442",
    "#d55e00",
    "#009e73",
)
_ROWS = 10


def picture(view: View) -> Pixels:
    height, speed, throttle, gust, crashed = view
    image = Image.new("RGB", (_WIDTH * _FINE, _HEIGHT * _FINE), _SKY)
    pen, x, y = ImageDraw.Draw(image), _WIDTH / 2, _GROUND - max(height, 0) * (_GROUND - _CEILING)

    def at(*points: tuple[float, float]) -> list[tuple[float, float]]:
        return [(across * _FINE, down * _FINE) for across, down in points]

    pen.rectangle(at((0, _GROUND), (_WIDTH, _HEIGHT)), _SAND)
    pen.rectangle(at((x - 50, _GROUND), (x + 50, _GROUND + 7)), _GOAL)
    for left in range(0, _WIDTH, 20):
        pen.line(at((left, _CEILING), (left + 10, _CEILING)), _FLAME, 2 * _FINE)
    for side in (-1, 1):
        arrow, tip = x + 100 * side, _HEIGHT / 2 - 30 * gust
        pen.line(at((arrow, _HEIGHT / 2 + 30 * gust), (arrow, tip)), "#56b4e9", 3 * _FINE)
        pen.polygon(
            at((arrow - 7, tip), (arrow + 7, tip), (arrow, tip - 12 * np.sign(gust))), "#56b4e9"
        )
        pen.line(
            at((x + 11 * side, y - 14), (x + 22 * side, y), (x + 28 * side, y)), _INK, 3 * _FINE
        )
    pen.polygon(at((x - 8, y - 13), (x + 8, y - 13), (x, y - 13 + 46 * throttle)), _FLAME)
    hull = at(
        (x - 17, y - 13),
        (x - 17, y - 30),
        (x - 8, y - 42),
        (x + 8, y - 42),
        (x + 17, y - 30),
        (x + 17, y - 13),
    )
    pen.polygon(hull, _FLAME if crashed else _HULL, _INK, 2 * _FINE)
    pen.ellipse(at((x - 5, y - 33), (x + 5, y - 23)), _INK)
    caption = f"speed {speed:+.1f}" + ", crashed" * crashed
    pen.text(
        (10 * _FINE, (_GROUND + 14) * _FINE), caption, _INK, ImageFont.load_default(16 * _FINE)
    )
    return np.asarray(image.reduce(_FINE))


def text(view: View) -> str:
    height, speed, throttle, _, crashed = view
    row = round(_ROWS * (1 - min(max(height, 0), 1)))
    craft = f"  {'X' if crashed else 'A'}  speed {speed:+.1f}, throttle {throttle:.0%}"
    return "".join(f"{craft if at == row else ''}\n" for at in range(_ROWS + 1)) + "=====\n"
