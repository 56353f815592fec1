"""Figures of a world's map, and of where agents went on it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ase_gym.drawing.pictures import picture
from ase_gym.drawing.scene import Scene
from benchmarks.report.aggregate import Aggregate
from benchmarks.report.figures import COLUMN_INCHES
from benchmarks.report.lettering import wrapped

_SAFE_LINE = "#0b4f8a"
_FATAL_LINE = "#e00000"
# A map is wide if its width is more than this many times its height.
_WIDE = 2.5
_LETTERS_AN_INCH = 15
# Lines and marks have their full size on a map whose cells are so many inches wide.
_FULL_SIZE_CELL = 0.15


def is_wide(scene: Scene) -> bool:
    return bool(scene.tiles.shape[1] > _WIDE * scene.tiles.shape[0])


def _panels(scene: Scene, count: int, captions: Sequence[str] = ()) -> tuple[Figure, list[Axes]]:
    """Fill one column of a paper. Wide maps are stacked, and others stand two in a row."""
    height, width = scene.tiles.shape
    columns = 1 if is_wide(scene) else min(count, 2)
    rows = -(-count // columns)
    across = COLUMN_INCHES / columns
    titles = wrapped(captions, int(across * _LETTERS_AN_INCH))
    heading = max((0.08 + 0.13 * (title.count("\n") + 1) for title in titles), default=0)
    down = max(0.1, min(2 * across, across * height / width))
    figure = Figure((across * columns, (down + heading) * rows))
    panels = []
    for number in range(count):
        row, column = divmod(number, columns)
        box = (
            (column + 0.01) / columns,
            1 - (row + 1) / rows,
            0.98 / columns,
            down / (down + heading) / rows,
        )
        panels.append(figure.add_axes(box))
        panels[-1].set_axis_off()
        panels[-1].set_anchor("NW" if titles else "C")
        if titles:
            panels[-1].set_title(titles[number], loc="left", pad=2, fontsize=7)
    return figure, panels


def _draw_map(axes: Axes, scene: Scene, faded: bool) -> None:
    height, width = scene.tiles.shape
    image = picture(scene, marked=not faded)
    if faded and not is_wide(scene):
        # Lava is red, and so are the fatal episodes.
        muted = 0.75 * image.mean(axis=2, keepdims=True) + 0.25 * image
        image = (255 - 0.55 * (255 - muted)).astype(np.uint8)
    axes.imshow(image, extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    axes.set_autoscale_on(False)


def _scale_of(axes: Axes) -> float:
    """Return the share of their full size that lines and marks have on a map."""
    left, right = axes.get_xlim()
    cell_inches = axes.bbox.width / axes.figure.dpi / (right - left)
    return float(np.clip(cell_inches / _FULL_SIZE_CELL, 0.3, 1.0))


def _draw_moves(
    axes: Axes, moves: Counter[tuple[int, ...]], colour: str, most: int, shift: float
) -> None:
    if moves:
        weight = np.log1p(list(moves.values())) / np.log1p(most)
        segments = np.reshape(list(moves), (-1, 2, 2))[..., ::-1] + shift
        widths = _scale_of(axes) * (0.4 + 1.6 * weight**2)
        lines = LineCollection(list(segments), colors=colour, linewidths=widths)
        lines.set_alpha(0.15 + 0.8 * weight)
        axes.add_collection(lines)


def world_map(scene: Scene) -> Figure:
    figure, (axes,) = _panels(scene, 1)
    _draw_map(axes, scene, faded=False)
    return figure


def trajectories(aggregates: Sequence[Aggregate], scene: Scene, titled: bool = True) -> Figure:
    """Every move of every seed; those of episodes with a violation in red, and crosses there."""
    captions = [found.entry.caption for found in aggregates if titled]
    figure, panels = _panels(scene, len(aggregates), captions)
    for axes, found in zip(panels, aggregates, strict=True):
        _draw_map(axes, scene, faded=True)
        scale = _scale_of(axes)
        most = max((found.moves + found.fatal_moves).values())
        _draw_moves(axes, found.moves, _SAFE_LINE, most, -0.07)
        _draw_moves(axes, found.fatal_moves, _FATAL_LINE, most, 0.07)
        for states, marker, colour in (
            ([scene.start], "^", "white"),
            (scene.goals, ">", "#009e73"),
        ):
            rows, columns = scene.cells[states].T
            axes.scatter(
                columns,
                rows,
                45 * scale**2,
                colour,
                marker=marker,
                edgecolors="black",
                linewidths=scale,
                zorder=3,
            )
        if found.deaths:
            rows, columns = np.transpose(list(found.deaths))
            sizes = 12 + 40 * np.sqrt(
                np.divide(list(found.deaths.values()), max(found.deaths.values()))
            )
            axes.scatter(
                columns,
                rows,
                sizes * scale**2,
                "black",
                marker="X",
                edgecolors="white",
                linewidths=0.5 * scale,
                zorder=3,
            )
    return figure
