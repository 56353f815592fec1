"""The frames of a replay: a map with its safe set, a world's own pictures, or its states' path."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ase_gym.drawing.pictures import picture, tile_size
from benchmarks.report.lettering import drawable, font_file, wrapped
from benchmarks.sweeps.filming import Film
from benchmarks.sweeps.steps import Endings, Trajectory
from benchmarks.sweeps.world_views import Map

_LEAST_WIDTH, _MOST_HEIGHT, _PLOT_HEIGHT, _MARGIN = 460, 480, 300, 14
_LINE_HEIGHT, _LETTERS = 19, 50
_INK, _BLUE, _RED, _GREY = "#1b1e24", "#0072b2", "#e00000", "#c4c8cf"


def _captioned(view: Image.Image, name: str, remark: str, facts: list[str]) -> Image.Image:
    lines = [(line, _INK) for line in wrapped([name], _LETTERS, most_lines=2)[0].split("\n")]
    lines += [(drawable(remark), _BLUE), ("   ".join(facts), _INK)]
    top = 8 + _LINE_HEIGHT * len(lines)
    frame = Image.new("RGB", (max(view.width, _LEAST_WIDTH), view.height + top), "white")
    frame.paste(view, ((frame.width - view.width) // 2, top))
    pen, font = ImageDraw.Draw(frame), ImageFont.truetype(font_file(), 14)
    for number, (line, colour) in enumerate(lines):
        pen.text((8, 4 + _LINE_HEIGHT * number), line, colour, font)
    return frame


def _counts(path: Trajectory | Endings, moment: int) -> list[str]:
    return [f"goals {path.goals[:moment].sum()}", f"violations {path.violations[:moment].sum()}"]


def of_map(
    world: Map, path: Trajectory, modes: list[str], name: str, moments: Sequence[int]
) -> Iterator[Image.Image]:
    """A moment is the number of steps taken. The agent is drawn where the last of them ended."""
    scene, n_actions = world
    size = max(2, min(tile_size(scene), _MOST_HEIGHT // scene.tiles.shape[0]))
    for moment in moments:
        _, pairs, changes = path.safe_changes[path.safe_changes[:, 0] <= moment].T
        safe = np.bincount(pairs // n_actions, changes, len(scene.cells))
        state = path.successors[moment - 1] if moment else path.states[0]
        view = Image.fromarray(picture(scene, int(state), safe > 0, size))
        facts = [f"step {moment:,}", *([f"{int(safe.sum()):,} safe pairs"] if len(pairs) else [])]
        mode = modes[path.modes[max(moment - 1, 0)]]
        yield _captioned(view, name, mode, facts + _counts(path, moment))


def _places(states: list[Any]) -> tuple[Any, str]:
    """Return where each state is plotted, and what the axes are."""
    parts = [
        [p for p in s if isinstance(p, Real)][:2] if isinstance(s, tuple) else [] for s in states
    ]
    if all(len(two) == 2 for two in parts):
        points, axes = np.array(parts, float), "the state's first number across, its second up"
    else:
        order = {state: number for number, state in enumerate(dict.fromkeys(states))}
        points = np.array([(step, order[state]) for step, state in enumerate(states)], float)
        axes = "steps across; states up, in the order of first visits"
    shares = (points - points.min(axis=0)) / np.ptp(points, axis=0).clip(1e-300)
    room = _LEAST_WIDTH - 2 * _MARGIN, 2 * _MARGIN - _PLOT_HEIGHT
    return shares * room + (_MARGIN, _PLOT_HEIGHT - _MARGIN), axes


def _plot(places: Any, endings: Endings, moment: int) -> Image.Image:
    """Earlier steps are grey, the present episode is blue, and violations are red."""
    pen = ImageDraw.Draw(view := Image.new("RGB", (_LEAST_WIDTH, _PLOT_HEIGHT), "white"))
    pen.rectangle((0, 0, view.width - 1, view.height - 1), outline=_GREY)
    for x, y in np.unique(places[: moment + 1].round(), axis=0).tolist():
        pen.rectangle((x - 1, y - 1, x + 1, y + 1), _GREY)
    begin = 2 + np.flatnonzero(endings.ends[: max(moment - 1, 0)]).max(initial=-2)
    pen.line(places[begin : moment + 1].ravel().tolist(), _BLUE, 2)
    for place in places[1 : moment + 1][endings.violations[:moment]]:
        pen.ellipse([*place - 3, *place + 3], _RED)
    pen.ellipse([*places[moment] - 5, *places[moment] + 5], outline=_INK, width=2)
    return view


def of_film(film: Film, name: str, moments: Sequence[int]) -> Iterator[Image.Image]:
    endings, (places, axes) = film.endings, _places(film.states)
    for moment in moments:
        facts = [f"step {moment:,}", f"stops {endings.stops[:moment].sum()}"]
        remark = f"episode {endings.ends[: max(moment - 1, 0)].sum() + 1:,}"
        if film.pictures:
            view = Image.fromarray(film.pictures[moment])
        else:
            view, remark = _plot(places, endings, moment), axes
        yield _captioned(view, name, remark, facts + _counts(endings, moment))
