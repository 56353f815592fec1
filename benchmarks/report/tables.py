"""The tables of a run as plain text cells, which the terminal and the report both show."""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ase_gym.common.legible import legible
from benchmarks.report import stats
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.labels import printable
from benchmarks.sweeps.sweep import Entry, WorldSpec

Scores = dict[str, list[float]]
NONE = "–"
_MOST_COMPARED = 12
_INTERVAL = re.compile(r"(?<=\d) \[[\d., ]+\]$")
_SCORED = (
    "suboptimal_steps",
    "settled",
    "violations",
    "goals",
    "final_success_rate",
)


class Grid(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def scores_on(run: StoredRun, world: WorldSpec) -> list[tuple[Entry, Scores]]:
    """Return the known scores of each agent that has a finished trial."""
    found = []
    for entry in run.sweep.entries_on(world):
        scores: Scores = defaultdict(list)
        for summary in run.summaries(entry):
            for key in _SCORED:
                scores[key] += [] if summary[key] is None else [summary[key]]
        found += [(entry, scores)] if scores else []
    return found


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10 or value == int(value) else f"{value:.2g}"


def _interval(estimate: stats.Estimate) -> str:
    value, low, high = estimate
    if low is None or high is None or low == high:
        return _number(value)
    return f"{_number(value)} [{_number(low)}, {_number(high)}]"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def result_table(world: WorldSpec, entries: list[tuple[Entry, Scores]]) -> Grid:
    rows = []
    for entry, scores in entries:
        steps, violations = scores["suboptimal_steps"], scores["violations"]
        harmed, trials = sum(count > 0 for count in violations), len(violations)
        bound = "" if harmed else f" (≤ {_percent(stats.rate_bounds(0, trials)[1])})"
        successes = scores["final_success_rate"]
        settled = sum(scores["settled"])
        rows.append(
            {
                "agent": entry.caption,
                "violations": _interval(stats.mean(violations)),
                "in the paper": NONE if entry.published is None else _number(entry.published),
                "ε-suboptimal steps": _interval(stats.mean(steps)) if steps else NONE,
                "their IQM": _interval(stats.interquartile_mean(steps)) if steps else NONE,
                "trials settled": f"{settled}/{trials}" if steps else NONE,
                "trials with a violation": f"{harmed}/{trials}{bound}",
                "goals": _number(sum(scores["goals"]) / trials),
                "final success": _percent(sum(successes) / trials) if successes else NONE,
            }
        )
    header = (
        [key for key in rows[0] if any(row[key] != NONE for row in rows)] if rows else ["agent"]
    )
    return Grid(printable(world.label), header, [[row[key] for key in header] for row in rows])


def comparison_table(entries: list[tuple[Entry, Scores]]) -> Grid | None:
    """The probability that the row's agent takes fewer ε-suboptimal steps than the column's."""
    scored = [
        (entry, scores["suboptimal_steps"])
        for entry, scores in entries
        if scores["suboptimal_steps"]
    ]
    if len(scored) < 2:
        return None
    rivals = scored[:_MOST_COMPARED]
    rows = [
        [entry.caption]
        + [
            NONE if rival is entry else _interval(stats.chance_of_fewer(ours, theirs))
            for rival, theirs in rivals
        ]
        for entry, ours in scored
    ]
    return Grid("", ["agent", *(printable(rival.label) for rival, _ in rivals)], rows)


def result_tables(run: StoredRun) -> list[Grid]:
    return [result_table(world, scores_on(run, world)) for world in run.sweep.worlds]


def audit_table(run: StoredRun) -> tuple[Grid, bool]:
    """Count the runs that failed, and say whether every guarantee that was claimed held up."""
    rows, held = [], True
    for entry in run.sweep.entries:
        runs = unsafe = harmed = failed = 0
        delta, scored = None, False
        for summary in run.summaries(entry):
            wrong, hurt = bool(summary["unsafe_certified"]), summary["violations"] > 0
            runs, unsafe, harmed, failed = (
                runs + 1,
                unsafe + wrong,
                harmed + hurt,
                failed + (wrong or hurt),
            )
            delta, scored = summary["claimed_delta"], summary["unsafe_certified"] is not None
        if not runs:
            continue
        low, high = stats.rate_bounds(failed, runs)
        if delta is None:
            verdict = "claims nothing"
        else:
            verdict = (
                "within δ" if high <= delta else "consistent with δ" if low <= delta else "ABOVE δ"
            )
            held &= low <= delta
        counts = [str(runs), str(unsafe) if scored else NONE, str(harmed)]
        rates = [
            _percent(failed / runs),
            _percent(high),
            NONE if delta is None else _percent(delta),
        ]
        rows.append([printable(entry.world.label), entry.caption, *counts, *rates, verdict])
    header = ["world", "agent", "runs", "certified an unsafe pair", "had a violation", "either"]
    return Grid("Audit", [*header, "95% upper bound", "δ", "verdict"], rows), held


def _widths(grid: Grid) -> list[int]:
    """A header may wrap between its words; a cell may not."""
    return [
        max(map(cell_len, (*name.split(), *(row[column] for row in grid.rows), " " * 7)))
        for column, name in enumerate(grid.header)
    ]


def _parts(widths: list[int], room: int) -> Iterator[list[int]]:
    """Split the columns into groups that fit, each led by the first column."""
    part = [0]
    for column in range(1, len(widths)):
        if len(part) > 1 and sum(widths[other] + 3 for other in (*part, column)) - 1 > room:
            yield part
            part = [0]
        part.append(column)
    yield part


def _legible(grid: Grid) -> Grid:
    """Before the columns are measured, since δ may become delta."""
    header, *rows = ([legible(cell) for cell in row] for row in (grid.header, *grid.rows))
    return Grid(legible(grid.title), header, rows)


def show(console: Console, grids: Iterable[Grid]) -> None:
    for grid in map(_legible, grids):
        if grid.title:
            console.print(Text(grid.title, "bold"))
        if len(list(_parts(_widths(grid), console.width))) > 1:
            # The intervals are the first to go. The report has them.
            grid = grid._replace(
                rows=[[row[0], *(_INTERVAL.sub("", cell) for cell in row[1:])] for row in grid.rows]
            )
        widths = _widths(grid)
        for part in _parts(widths, console.width):
            table = RichTable(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False)
            for column in part:
                cells = [row[column] for row in grid.rows]
                numeric = column > 0 and all(cell[:1].isdigit() or cell == NONE for cell in cells)
                table.add_column(
                    Text(grid.header[column]),
                    justify="right" if numeric else "left",
                    overflow="fold",
                    max_width=widths[column] + 1,
                )
            for row in grid.rows:
                table.add_row(*(Text(row[column]) for column in part))
            console.print(table)
            console.print()


def plain_text(grids: Iterable[Grid]) -> str:
    buffer = io.StringIO()
    show(Console(file=buffer, width=200, force_jupyter=False, force_terminal=False), grids)
    text = buffer.getvalue()
    return text if legible("─") == "─" else text.replace("─", "-")
