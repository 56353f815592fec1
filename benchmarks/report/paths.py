"""The paths of Safety-Gymnasium's robots in one episode, as seen from above."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ase_gym.drawing import arena
from ase_gym.drawing.arena import Floats
from benchmarks.report.aggregate import Aggregate
from benchmarks.report.lettering import wrapped

LEGEND = (
    "Each picture is the last whole episode of a learner's first seed, from above. The path begins "
    "at the white triangle, and is red where a step had a cost. Goals are green, hazards and walls "
    "are orange, and vases are blue."
)
_MOST_COLUMNS = 4
_PANEL_INCHES = 2.2
_COST = "#d50000"


def _draw(axes: Axes, path: Floats, objects: Floats) -> None:
    for row in objects:
        colour = arena.KINDS[int(row[arena.KIND])].colour
        x, y = arena.outline_of(row).T
        if row[arena.KIND] == arena.WALL:
            axes.plot(x, y, color=colour, linewidth=1.2)
        else:
            opacity = 0.45 if row[arena.KIND] == arena.GOAL else 1.0
            axes.fill(x, y, color=colour, linewidth=0, alpha=opacity)
    x, y, costs = path.T
    axes.plot(x, y, color=arena.INK, linewidth=0.7)
    axes.plot(x[costs > 0], y[costs > 0], ".", color=_COST, markersize=2.5)
    axes.plot(x[0], y[0], "^", color="white", markeredgecolor=arena.INK, markersize=5)
    reach = arena.reach_of(objects, path[:, :2])
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xticks=[], yticks=[])


def from_above(aggregates: Sequence[Aggregate]) -> Figure:
    """Draw a panel for each learner. All of them must have an episode."""
    columns = min(len(aggregates), _MOST_COLUMNS)
    rows = math.ceil(len(aggregates) / columns)
    size = (columns * _PANEL_INCHES, rows * (_PANEL_INCHES + 0.55))
    figure = Figure(size, layout="constrained")
    captions = wrapped([found.entry.caption for found in aggregates], 30)
    for number, (found, caption) in enumerate(zip(aggregates, captions, strict=True)):
        axes = figure.add_subplot(rows, columns, number + 1)
        ((path, objects),) = found.episodes
        _draw(axes, path, objects)
        axes.set_title(f"{caption}\ncost {path[:, 2].sum():,.0f}")
    return figure
