"""The tables of a run as plain text cells, which the terminal and the report both show."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from benchmarks.report import stats
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.labels import printable
from benchmarks.sweeps.recorder import FINAL_EPISODES
from benchmarks.sweeps.sweep import Entry, WorldSpec

Scores = dict[str, list[float]]
NONE = "–"
SHIELD_LEGEND = (
    "A violation is a dangerous step, and a stop is an episode that the shield ended because no "
    f"action was safe. Success and return are means over the last {FINAL_EPISODES} episodes. "
    "`suggest` is the shield's own planner. A promise holds if the prior is true, except with "
    "chance δ; a risk bounds each episode's chance of a violation."
)
_MOST_COMPARED = 12
_SCORED = (
    "suboptimal_steps",
    "settled",
    "violations",
    "goals",
    "final_success_rate",
)


class Grid(NamedTuple):
    """A row of one cell is a heading for the rows below it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()


def scores_on(run: StoredRun, world: WorldSpec) -> list[tuple[Entry, Scores]]:
    """Return the known scores of each agent that has a finished trial."""
    found = []
    for entry in run.sweep.entries_on(world):
        scores: Scores = defaultdict(list)
        for summary in run.summaries(entry):
            for key in _SCORED:
                scores[key] += [] if summary.get(key) is None else [summary[key]]
        found += [(entry, scores)] if scores else []
    return found


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10 or value == int(value) else f"{value:.2g}"


def _interval(estimate: stats.Estimate) -> str:
    value, low, high = estimate
    if low is None or high is None or low == high:
        return _number(value)
    return f"{_number(value)} [{_number(low)}, {_number(high)}]"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def log_notes(*worlds: WorldSpec) -> list[str]:
    """A log's steps are in no table, so each table must say that there was one."""
    return [
        printable(
            f"On {world.label}, each shield first learns from a log of {log['steps']:,} random "
            f"steps in {log.get('env', world.env)}, whose violations are not counted."
        )
        for world in worlds
        if (log := world.log)
    ]


def result_table(world: WorldSpec, entries: list[tuple[Entry, Scores]]) -> Grid:
    rows = []
    for entry, scores in entries:
        steps, violations = scores["suboptimal_steps"], scores["violations"]
        harmed, trials = sum(count > 0 for count in violations), len(violations)
        bound = "" if harmed else f" (≤ {percent(stats.rate_bounds(0, trials)[1])})"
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
                "final success": percent(sum(successes) / trials) if successes else NONE,
            }
        )
    header = (
        [key for key in rows[0] if any(row[key] != NONE for row in rows)] if rows else ["agent"]
    )
    cells = [[row[key] for key in header] for row in rows]
    return Grid(printable(world.label), header, cells, log_notes(world))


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


def promise_of(summaries: list[Table]) -> str:
    """Say what was promised, if that was still in force when each trial ended."""
    delta, risk = (summaries[0].get(key) for key in ("claimed_delta", "claimed_risk"))
    if delta is None:
        return "none"
    if void := sum(summary["contradictions"] > 0 for summary in summaries):
        return f"VOID in {void}/{len(summaries)} trials"
    return (f"risk {risk:g}" if risk else "no violation") + (f", δ {delta:g}" if delta else "")


def _mean(values: Iterable[float | None], written: Callable[[float], str]) -> str:
    known = [value for value in values if value is not None]
    return written(sum(known) / len(known)) if known else NONE


def shield_table(run: StoredRun, world: WorldSpec) -> Grid:
    """For a world with no `Prior`. Counts are totals over the seeds."""
    rows = []
    for entry in run.sweep.entries_on(world):
        if trials := list(run.summaries(entry)):
            counts = (
                sum(one[key] for one in trials) for key in ("violations", "episodes", "stops")
            )
            success = _mean((one["final_success_rate"] for one in trials), percent)
            reward = _mean((one["final_return"] for one in trials), _number)
            promise = promise_of(trials)
            rows.append([entry.caption, *(f"{n:,}" for n in counts), success, reward, promise])
    header = ["learner", "violations", "episodes", "stops", "success", "return", "promise"]
    return Grid(printable(world.label), header, rows, log_notes(world))


def result_tables(run: StoredRun) -> list[Grid]:
    """A table for each world with a map, and one for all the others."""
    grids, shared = [], []
    for world in run.sweep.worlds:
        if run.thumbnail(world) is None:
            grids.append(result_table(world, scores_on(run, world)))
        elif (grid := shield_table(run, world)).rows:
            shared.append(grid)
    if shared:
        rows = [row for grid in shared for row in ([grid.title], *grid.rows)]
        seeds = f"{len(run.sweep.seeds):,} seed{'s' * (len(run.sweep.seeds) > 1)}"
        title = f"Totals over {seeds} of {run.sweep.steps:,} steps"
        notes = [SHIELD_LEGEND, *(note for grid in shared for note in grid.notes)]
        grids.append(Grid(title, shared[0].header, rows, notes))
    return grids
