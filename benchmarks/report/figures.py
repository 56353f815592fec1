"""Figures, drawn without pyplot so that no display or global state is involved."""

import io
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from ase_gym.drawing.pictures import picture
from ase_gym.drawing.scene import Scene
from benchmarks.report.aggregate import RECENT_EPISODES, Aggregate
from benchmarks.report.lettering import wrapped

# Okabe and Ito's colours, which colour-blind readers can tell apart. The second blue comes last.
_COLOURS = ("#000000", "#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "#8c8c8c", "#56b4e9")
_DASHES = ("-", "--", ":", "-.")
_MARKERS, _MARKS = "os^Dv*PXh", 3
_SAFE_LINE, _FATAL_LINE = "#0b4f8a", "#e00000"
_WIDE, _LETTERS_AN_INCH = 2.5, 9
CURVES = {
    "suboptimal": "ε-suboptimal steps so far",
    "violations": "violations so far",
    "certified": "pairs in the safe set",
    "returns": f"mean return of the latest {RECENT_EPISODES} episodes",
}


@contextmanager
def style() -> Iterator[None]:
    """Labels are users' text: no mathematics is parsed, and a missing glyph is no error."""
    settings: Any = {
        "text.parse_math": False,
        "text.usetex": False,
        "font.size": 11,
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
    return any(band.count and np.nan_to_num(band.most).any() for band in bands)


def curves(aggregates: Sequence[Aggregate], kind: str, title: str) -> Figure:
    """The mean over seeds, in a band from the least to the most."""
    shown = [(n, a, a.curves[kind]) for n, a in enumerate(aggregates) if a.curves[kind].count]
    labels = wrapped([a.entry.caption for _, a, _ in shown], 22)
    legend_lines = (sum(label.count("\n") + 1 for label in labels) + 1) // 2
    figure = Figure((5.4, 3.9 + 0.24 * legend_lines), layout="constrained")
    axes = figure.add_subplot()
    lines: list[Any] = []
    for place, (number, found, band) in enumerate(shown):
        colour, dash = (
            _COLOURS[number % len(_COLOURS)],
            _DASHES[number // len(_COLOURS) % len(_DASHES)],
        )
        axes.fill_between(found.steps, band.least, band.most, color=colour, alpha=0.18, linewidth=0)
        lines += axes.plot(
            found.steps,
            band.mean,
            dash,
            color=colour,
            linewidth=1.8,
            marker=_MARKERS[number % len(_MARKERS)],
            markevery=_marked(found.steps, kind == "certified", place, len(shown)),
            markersize=6,
            clip_on=False,
        )
    # A later line must not cover an earlier one's marks.
    for line in lines:
        marks = line.get_xydata()[line.get_markevery()].T
        axes.plot(
            *marks,
            line.get_marker(),
            color=line.get_color(),
            markeredgecolor="white",
            markeredgewidth=0.6,
            markersize=7.5,
            clip_on=False,
            zorder=4,
        )
    if kind == "certified":
        axes.set_xscale("log")
    elif kind == "suboptimal":
        # Agents differ a hundredfold.
        axes.set_yscale("symlog", linthresh=10, linscale=0.3)
        axes.set_ylim(0, 1.5 * max(10, *(band.most[-1] for _, _, band in shown)))
    if kind != "certified":
        axes.locator_params(axis="x", nbins=4)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(NullFormatter())
    across, up = (" (log scale)" * (kind == scaled) for scaled in ("certified", "suboptimal"))
    axes.set(
        xlabel=f"step{across}", ylabel=CURVES[kind] + up, title=wrapped([title], 44)[0], xmargin=0
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    legend = figure.legend(
        lines, ["-"] * len(lines), loc="outside lower center", ncols=2, frameon=False
    )
    # Set afterwards, since Matplotlib would drop a label that begins with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return figure


def is_wide(scene: Scene) -> bool:
    return bool(scene.tiles.shape[1] > _WIDE * scene.tiles.shape[0])


def _panels(scene: Scene, count: int, captions: Sequence[str] = ()) -> tuple[Figure, list[Axes]]:
    """Stack wide maps, and set others side by side."""
    height, width = scene.tiles.shape
    columns = 1 if is_wide(scene) else min(count, 4)
    rows, across = (
        -(-count // columns),
        11.0 if is_wide(scene) else 3.6 * min(1.5, max(0.6, width / height)),
    )
    titles = wrapped(captions, int(across * _LETTERS_AN_INCH))
    heading = max((0.16 + 0.2 * (title.count("\n") + 1) for title in titles), default=0)
    down = max(0.3, min(6.0, across * height / width))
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
            panels[-1].set_title(titles[number], loc="left", pad=4, fontsize=11)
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


def _draw_moves(
    axes: Axes, moves: Counter[tuple[int, ...]], colour: str, most: int, shift: float
) -> None:
    if moves:
        weight = np.log1p(list(moves.values())) / np.log1p(most)
        segments = np.reshape(list(moves), (-1, 2, 2))[..., ::-1] + shift
        lines = LineCollection(list(segments), colors=colour, linewidths=0.4 + 1.6 * weight**2)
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
        most = max((found.moves + found.fatal_moves).values())
        _draw_moves(axes, found.moves, _SAFE_LINE, most, -0.07)
        _draw_moves(axes, found.fatal_moves, _FATAL_LINE, most, 0.07)
        for states, marker, colour in (
            ([scene.start], "^", "white"),
            (scene.goals, ">", "#009e73"),
        ):
            rows, columns = scene.cells[states].T
            axes.scatter(columns, rows, 45, colour, marker=marker, edgecolors="black", zorder=3)
        if found.deaths:
            rows, columns = np.transpose(list(found.deaths))
            sizes = 12 + 40 * np.sqrt(
                np.divide(list(found.deaths.values()), max(found.deaths.values()))
            )
            axes.scatter(
                columns,
                rows,
                sizes,
                "black",
                marker="X",
                edgecolors="white",
                linewidths=0.5,
                zorder=3,
            )
    return figure
