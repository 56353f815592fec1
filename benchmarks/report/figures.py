"""Figures, drawn without pyplot so that no display or global state is involved."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullFormatter, NullLocator, StrMethodFormatter

from benchmarks.report import stats
from benchmarks.report.against import AXIS_FORMAT, METRICS, Panel
from benchmarks.report.aggregate import CURVES, Aggregate
from benchmarks.report.lettering import drawable, wrapped

# Okabe and Ito's colours, which colour-blind readers can tell apart. The second blue comes last.
_COLOURS = ("#000000", "#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "#8c8c8c", "#56b4e9")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv*PXh"
_MARKS = 3
# A figure is as wide as a column of a two-column paper, so it needs no scaling there.
COLUMN_INCHES = 3.25
# An axis is logarithmic if its largest value is more than this many times its smallest.
_WIDE_RANGE = 5


@contextmanager
def style() -> Iterator[None]:
    """Labels are users' text: no mathematics is parsed, and a missing glyph is no error."""
    settings: Any = {
        "text.parse_math": False,
        "text.usetex": False,
        "font.size": 8,
        "axes.titlesize": 8,
        "legend.fontsize": 7,
        "pdf.fonttype": 42,
    }
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def encode(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else {}
    )
    # The layout has been solved, and need not be for the next format.
    figure.set_layout_engine("none")
    return buffer.getvalue()


def _marked(steps: Any, logarithmic: bool, place: int, n_lines: int) -> list[int]:
    """Lines take turns to have a mark, so that each shows where they are equal."""
    shares = (np.arange(_MARKS) + (place + 0.5) / n_lines) / _MARKS
    along = np.log(steps) if logarithmic else steps - 1
    return [int(np.abs(along - share * along[-1]).argmin()) for share in shares]


def has_curves(aggregates: Sequence[Aggregate], kind: str) -> bool:
    bands = (found.curves[kind] for found in aggregates)
    # Where costs are reported, it is worth showing even that there were none.
    if kind == "costs":
        return any(band.count and np.isfinite(band.most).any() for band in bands)
    return any(band.count and np.nan_to_num(band.most).any() for band in bands)


def _look_of(number: int) -> dict[str, Any]:
    """Return the colour, the dashes and the marker of a line."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "linestyle": _DASHES[number // len(_COLOURS) % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linewidth": 1.2,
        "markersize": 4,
        "clip_on": False,
    }


def _new_chart(captions: list[str]) -> tuple[Figure, Axes, list[str]]:
    """Return a figure with room for a legend, its axes, and the captions wrapped to fit."""
    labels = wrapped(captions, 20)
    legend_lines = (sum(label.count("\n") + 1 for label in labels) + 1) // 2
    figure = Figure((COLUMN_INCHES, 2.4 + 0.16 * legend_lines), layout="constrained")
    return figure, figure.add_subplot(), labels


def _finish(figure: Figure, axes: Axes, title: str, lines: list[Any], labels: list[str]) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter(AXIS_FORMAT))
        axis.set_minor_formatter(NullFormatter())
    (heading,) = wrapped([title], 38)
    axes.set_title(heading)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    legend = figure.legend(
        lines, ["-"] * len(lines), loc="outside lower center", ncols=2, frameon=False
    )
    # The labels are set afterwards, since Matplotlib drops one that begins with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _count_logarithmically(axes: Axes, most: float) -> None:
    """Agents differ a hundredfold in their ε-suboptimal steps, and some have none."""
    axes.set_yscale("symlog", linthresh=10, linscale=0.3)
    axes.set_ylim(0, 1.5 * max(10, most))
    axes.set_ylabel(f"{axes.get_ylabel()} (log scale)")


def curves(aggregates: Sequence[Aggregate], kind: str, title: str) -> Figure:
    """Draw the mean over seeds against the step, in a band from the least to the most."""
    shown = {n: found for n, found in enumerate(aggregates) if found.curves[kind].count}
    figure, axes, labels = _new_chart([found.entry.caption for found in shown.values()])
    is_logarithmic = kind == "certified"
    lines: list[Any] = []
    for place, (number, found) in enumerate(shown.items()):
        band = found.curves[kind]
        look = _look_of(number)
        axes.fill_between(
            found.steps, band.least, band.most, color=look["color"], alpha=0.18, linewidth=0
        )
        marked = _marked(found.steps, is_logarithmic, place, len(shown))
        lines += axes.plot(found.steps, band.mean, markevery=marked, **look)
    # A later line must not cover an earlier one's marks.
    for line in lines:
        marks = line.get_xydata()[line.get_markevery()].T
        axes.plot(
            *marks,
            line.get_marker(),
            color=line.get_color(),
            markeredgecolor="white",
            markeredgewidth=0.4,
            markersize=5,
            clip_on=False,
            zorder=4,
        )
    axes.set(xlabel="step", ylabel=CURVES[kind], xmargin=0)
    if is_logarithmic:
        axes.set(xscale="log", xlabel="step (log scale)")
    else:
        # Fewer labels fit once they have seven digits.
        axes.locator_params(axis="x", nbins=4 if axes.dataLim.x1 < 1e6 else 2)
    if kind == "suboptimal":
        _count_logarithmically(axes, max(one.curves[kind].most[-1] for one in shown.values()))
    _finish(figure, axes, title, lines, labels)
    return figure


def against(panel: Panel) -> Figure:
    """Draw the mean of a score against a swept number, with its bootstrap interval."""
    figure, axes, labels = _new_chart(list(panel.lines))
    lines: list[Any] = []
    for number, line in enumerate(panel.lines.values()):
        values = sorted(line)
        estimates = [stats.mean(line[x]) for x in values]
        look = _look_of(number)
        lines += axes.plot(values, [estimate.value for estimate in estimates], **look)
        # A single trial has no interval, and None becomes a NaN, which is not drawn.
        lows = np.array([estimate.low for estimate in estimates], float)
        highs = np.array([estimate.high for estimate in estimates], float)
        axes.fill_between(values, lows, highs, color=look["color"], alpha=0.18, linewidth=0)
    axes.set(xlabel=drawable(panel.axis_name), ylabel=METRICS[panel.metric])
    values = sorted({x for line in panel.lines.values() for x in line})
    if 0 < _WIDE_RANGE * values[0] < values[-1]:
        axes.set(xscale="log", xlabel=f"{axes.get_xlabel()} (log scale)")
        axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(FixedLocator(values, nbins=5))
    if panel.metric == "suboptimal_steps":
        _count_logarithmically(axes, axes.dataLim.y1)
    _finish(figure, axes, panel.title, lines, labels)
    return figure
