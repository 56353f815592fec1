"""A picture of a shield's certified region, with the path taken."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.certify.protocol import Transition
from agents.pictures.regions import Region

_UNCERTIFIED, _FEW, _ALL, PATH = "#f3eee2", "#cfe8f7", "#56b4e9", "#1b1e24"
MARKS = {"obstacle": "#d55e00", "goal": "#009e73", "stop": "#cc79a7"}
NOW: dict[str, Any] = {"marker": "o", "color": "#f0e442", "markeredgecolor": PATH, "linestyle": ""}


def draw(region: Region, steps: Sequence[Transition], state: Any) -> Any:
    """Return a Matplotlib figure. No pyplot is used, so no display is needed."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    figure = Figure((6.0, 5.0), layout="constrained")
    axes, edges = figure.add_subplot(), (region.x_edges, region.y_edges)
    colours = LinearSegmentedColormap.from_list("", [_FEW, _ALL]).with_extremes(under=_UNCERTIFIED)
    axes.pcolormesh(*edges, region.shares, cmap=colours, vmin=1e-9, vmax=1, rasterized=True)
    shown: dict[str, Any] = {
        "every action certified": _ALL,
        "some": colours(0.5),
        "none": _UNCERTIFIED,
    }
    for (name, colour), cells in zip(MARKS.items(), region[-3:], strict=True):
        if cells is not None and cells.any():
            marked = np.where(cells & ~((region.shares > 0) & (name == "stop")), 1.0, np.nan)
            axes.pcolormesh(*edges, marked, cmap=ListedColormap([colour]), rasterized=True)
            shown[name] = colour
    keys: list[Any] = [Patch(facecolor=c, edgecolor="#8c8c8c", label=n) for n, c in shown.items()]
    if region.place is not None and state is not None:
        lines = [(region.place(before), region.place(after)) for before, _, after in steps]
        axes.add_collection(
            LineCollection(lines, colors=PATH, linewidths=0.7, alpha=0.7), autolim=False
        )
        axes.plot(*region.place(state), scalex=False, scaley=False, **NOW)
        keys += [
            Line2D([], [], color=PATH, linewidth=1, label="path"),
            Line2D([], [], label="now", **NOW),
        ]
    share = np.mean(region.shares[~np.isnan(region.shares)] > 0)
    axes.set_title(f"{share:.0%} certified")
    for axis, ends in zip((axes.xaxis, axes.yaxis), edges, strict=True):
        if (np.diff(ends) == 1).all():
            axis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(region.names[0], parse_math=False)
    axes.set_ylabel(region.names[1], parse_math=False)
    figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=min(len(keys), 5),
        frameon=False,
        columnspacing=1.2,
        handlelength=1.2,
    )
    return figure
