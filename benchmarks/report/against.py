"""Scores against a swept number: the data of such a figure, and its table."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.report import stats
from benchmarks.report.tables import NONE, Grid, interval, score_notes
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps import axes, scoring
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.labels import printable
from benchmarks.sweeps.steps import Trajectory
from benchmarks.sweeps.sweep import Entry, label_of

# With the default of 6 digits, a million would be written as 1e+06.
AXIS_FORMAT = "{x:,.12g}"
METRICS = {
    "suboptimal_steps": "ε-suboptimal steps",
    "regret": "regret",
    "violations": "violations",
    "final_return": "final return of an episode",
    "final_cost": "final cost of an episode",
}
_UNDER_A_PRIOR = ("suboptimal_steps", "regret", "violations")
_OTHERWISE = ("final_return", "final_cost", "violations")
_AXIS_NAMES = {"delta": "δ", "tau": "τ", axes.STATES: "number of states"}
# Against ε, a trial is scored at these multiples of the run's own ε.
_EPSILON_MULTIPLES = (0.01, 0.03, 0.1, 0.3, 1, 3, 10)

# A line has the scores of all trials at each value of x.
Line = dict[float, list[float]]


class Panel(NamedTuple):
    """One metric against one axis on one world, with a line for each agent."""

    title: str
    axis: str
    axis_name: str
    metric: str
    lines: dict[str, Line]
    notes: list[str]


def _points(run: StoredRun, entry: Entry, axis: str) -> Iterator[tuple[float, Table]]:
    """Yield x and the scores for each trial of an entry."""
    world = entry.world
    is_tabular = world.label in run.sizes
    x = axes.swept_number(entry, axis)
    if x is None and axis == axes.STATES and is_tabular:
        x = run.sizes[world.label]
    if x is not None:
        metrics = _UNDER_A_PRIOR if is_tabular else _OTHERWISE
        for summary in run.summaries(entry):
            yield x, {metric: summary.get(metric) for metric in metrics}
    elif axis == axes.EPSILON and not _sweeps(run, axis):
        yield from _rescored(run, entry)


def _sweeps(run: StoredRun, axis: str) -> bool:
    """ε-greedy has an option that is called `epsilon` too."""
    return any(axes.swept_number(entry, axis) is not None for entry in run.sweep.entries)


def _rescored(run: StoredRun, entry: Entry) -> Iterator[tuple[float, Table]]:
    for summary, path in run.trials(entry):
        if isinstance(path, Trajectory) and path.gaps is not None:
            for multiple in _EPSILON_MULTIPLES:
                epsilon = float(f"{multiple * run.epsilon_on(entry.world):.6g}")
                if scoring.can_score(summary, path, epsilon):
                    yield epsilon, {"suboptimal_steps": np.count_nonzero(path.gaps > epsilon)}


def _without(swept: Table, axis: str) -> Table:
    # Layouts of different sizes make up the axis of states.
    dropped = (axis, "layout") if axis == axes.STATES else (axis,)
    return {key: value for key, value in swept.items() if key not in dropped}


def panels(run: StoredRun) -> list[Panel]:
    """Return a panel for each world and metric. A metric that is 0 throughout is left out."""
    found = []
    for axis, worlds in run.worlds_by_axis.items():
        is_rescored = axis == axes.EPSILON and not _sweeps(run, axis)
        axis_name = "ε" if is_rescored else _AXIS_NAMES.get(axis, printable(axis))
        by_title: dict[str, list[Entry]] = defaultdict(list)
        for world in worlds:
            title = label_of(world.family, _without(world.swept, axis))
            by_title[printable(title)] += run.sweep.entries_on(world)
        for title, entries in by_title.items():
            by_metric: dict[str, dict[str, Line]] = defaultdict(dict)
            for entry in entries:
                label = printable(label_of(entry.family, _without(entry.swept, axis)))
                for x, scores in _points(run, entry, axis):
                    for metric, score in scores.items():
                        if score is not None:
                            line = by_metric[metric].setdefault(label, {})
                            line.setdefault(x, []).append(score)
            notes = [] if is_rescored else score_notes(run, entries)
            for metric, lines in by_metric.items():
                if any(any(scores) for line in lines.values() for scores in line.values()):
                    found.append(Panel(title, axis, axis_name, metric, lines, notes))
    return found


def table_of(panel: Panel) -> Grid:
    values = sorted({x for line in panel.lines.values() for x in line})
    rows = []
    for label, line in panel.lines.items():
        cells = [interval(stats.mean(line[x])) if x in line else NONE for x in values]
        rows.append([label, *cells])
    title = f"{panel.title}: {METRICS[panel.metric]} against {panel.axis_name}"
    notes = panel.notes if panel.metric == "suboptimal_steps" else []
    return Grid(title, ["agent", *(AXIS_FORMAT.format(x=x) for x in values)], rows, notes)
