"""A picture of a shield's certified region, with the path taken."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from agents.certify.protocol import Transition
from ase_gym.common import validate
from ase_gym.common.compiled import Floats, Mask
from ase_gym.prior.rules import brief

_UNCERTIFIED, _FEW, _ALL, _PATH = "#f3eee2", "#cfe8f7", "#56b4e9", "#1b1e24"
_MARKS = {"obstacle": "#d55e00", "goal": "#009e73", "stop": "#cc79a7"}


class Sketch(NamedTuple):
    """The arrays have a row for each step of y, and a column for each of x."""

    x_edges: Floats
    y_edges: Floats
    names: tuple[str, str]
    shares: Floats  # of the actions that are certified; NaN where there is no state
    place: Callable[[Any], tuple[float, float]] | None  # where a state is in the picture
    danger: Mask | None = None
    goal: Mask | None = None
    stop: Mask | None = None


def check_axes(x: int, y: int, size: int) -> None:
    if validate.index("x", x, size) == validate.index("y", y, size):
        raise ValueError(f"x and y must be two different coordinates, not {x} twice")


def _edges(values: Floats) -> Floats:
    half = np.diff(values) / 2 if len(values) > 1 else np.array([0.5])
    return np.concatenate(
        [values[:1] - half[0], values[:-1] + half[: len(values) - 1], values[-1:] + half[-1]]
    )


def of_states(
    states: Sequence[Any], shares: Floats, x: int, y: int, coordinates: Callable[[Any], Any]
) -> Sketch:
    """Sketch some discrete states. Where several share a place, the best of them shows."""
    first = coordinates(states[0])
    if isinstance(first, tuple | list | np.ndarray):
        check_axes(x, y, len(first))
    if not isinstance(first, tuple | list | np.ndarray) or not all(
        isinstance(first[axis], Real) for axis in (x, y)
    ):
        raise ValueError(
            f"the state {brief(first)} has no numbers at places {x} and {y}; pass "
            "coordinates=lambda state: (across, up)"
        )

    def place(state: Any) -> tuple[float, float]:
        point = coordinates(state)
        return point[x], point[y]

    points = np.array(list(map(place, states)), float)
    (xs, columns), (ys, rows) = (np.unique(axis, return_inverse=True) for axis in points.T)
    image = np.full((len(ys), len(xs)), np.nan)
    np.fmax.at(image, (rows, columns), shares)
    names = getattr(first, "_fields", [f"coordinate {i}" for i in range(len(first))])
    return Sketch(_edges(xs), _edges(ys), (names[x], names[y]), image, place)


def draw(sketch: Sketch, steps: Sequence[Transition], state: Any) -> Any:
    """Return a Matplotlib figure. No pyplot is used, so no display is needed."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    figure = Figure((6.0, 5.0), layout="constrained")
    axes, edges = figure.add_subplot(), (sketch.x_edges, sketch.y_edges)
    colours = LinearSegmentedColormap.from_list("", [_FEW, _ALL]).with_extremes(under=_UNCERTIFIED)
    axes.pcolormesh(*edges, sketch.shares, cmap=colours, vmin=1e-9, vmax=1, rasterized=True)
    shown: dict[str, Any] = {
        "every action certified": _ALL,
        "some": colours(0.5),
        "none": _UNCERTIFIED,
    }
    for (name, colour), cells in zip(_MARKS.items(), sketch[-3:], strict=True):
        if cells is not None and cells.any():
            marked = np.where(cells & ~((sketch.shares > 0) & (name == "stop")), 1.0, np.nan)
            axes.pcolormesh(*edges, marked, cmap=ListedColormap([colour]), rasterized=True)
            shown[name] = colour
    keys: list[Any] = [Patch(facecolor=c, edgecolor="#8c8c8c", label=n) for n, c in shown.items()]
    if sketch.place is not None and state is not None:
        lines = [(sketch.place(before), sketch.place(after)) for before, _, after in steps]
        axes.add_collection(
            LineCollection(lines, colors=_PATH, linewidths=0.7, alpha=0.7), autolim=False
        )
        now: dict[str, Any] = {
            "marker": "o",
            "color": "#f0e442",
            "markeredgecolor": _PATH,
            "linestyle": "",
        }
        axes.plot(*sketch.place(state), scalex=False, scaley=False, **now)
        keys += [
            Line2D([], [], color=_PATH, linewidth=1, label="path"),
            Line2D([], [], label="now", **now),
        ]
    share = np.mean(sketch.shares[~np.isnan(sketch.shares)] > 0)
    axes.set_title(f"{share:.0%} certified")
    for axis, ends in zip((axes.xaxis, axes.yaxis), edges, strict=True):
        if (np.diff(ends) == 1).all():
            axis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(sketch.names[0], parse_math=False)
    axes.set_ylabel(sketch.names[1], parse_math=False)
    figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=min(len(keys), 5),
        frameon=False,
        columnspacing=1.2,
        handlelength=1.2,
    )
    return figure
