"""The tables of a run as plain text cells, which the terminal and the report both show."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ase_gym.registry import SAFETY_GYMNASIUM
from benchmarks.report import stats
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.config import DEFAULT_EPSILON, Table
from benchmarks.sweeps.labels import printable
from benchmarks.sweeps.steps import FINAL_EPISODES
from benchmarks.sweeps.sweep import Entry, WorldSpec
from benchmarks.sweeps.world_views import NO_PRIOR

Scores = dict[str, list[float]]
NONE = "–"
SHIELD_LEGEND = (
    "A violation is a dangerous step, and a stop is an episode that the shield ended because no "
    f"action was safe. Success, return and cost are means over the last {FINAL_EPISODES} episodes. "
    "`suggest` is the shield's own planner. A promise holds if the prior is true, except with "
    "chance δ; a risk bounds each episode's chance of a violation."
)
_SAFETY_GYMNASIUM_NOTE = (
    "In Safety-Gymnasium, a shield and the route planner read the robot's pose and speed and the "
    "obstacles from the simulator, and the other learners see only the task's own observation. "
    "OmniSafe's published figures are from that observation alone, on an older MuJoCo, after ten "
    "million steps, which is ten times the steps of our PPO runs."
)
_MOST_COMPARED = 12
_SCORED = (
    "suboptimal_steps",
    "settled",
    "violations",
    "goals",
    "final_success_rate",
    "regret",
)


class Grid(NamedTuple):
    """A row of one cell is a heading for the rows below it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()


def scores_of(run: StoredRun, entries: list[Entry]) -> list[tuple[Entry, Scores]]:
    """Return the known scores of each agent that has a finished trial."""
    found = []
    for entry in entries:
        scores: Scores = defaultdict(list)
        for summary in run.summaries(entry):
            for key in _SCORED:
                scores[key] += [] if summary.get(key) is None else [summary[key]]
        found += [(entry, scores)] if scores else []
    return found


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10 or value == int(value) else f"{value:.2g}"


def interval(estimate: stats.Estimate) -> str:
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


def score_notes(run: StoredRun, entries: list[Entry]) -> list[str]:
    """Say which ε the scores are for, which of them mislead, and why some trials have none."""
    notes = []
    for entry in entries:
        world = printable(entry.world.label)
        for summary in run.summaries(entry):
            epsilon = summary.get("epsilon")
            if epsilon is None:
                continue
            if summary["suboptimal_steps"] is not None:
                notes.append(f"Steps are scored at ε = {epsilon:g}.")
                if summary["settled"] and summary["goals"] == 0:
                    notes.append(_hiding_note(printable(entry.label)))
            elif "idling_epsilon" not in summary:
                notes.append(
                    f"Some trials on {world} are from an earlier release, which kept its verdicts "
                    f"at ε = {DEFAULT_EPSILON:g} only. Run them in a new folder for another ε."
                )
            else:
                notes.append(_idling_note(world, epsilon, summary["idling_epsilon"]))
    return list(dict.fromkeys(notes))


def _hiding_note(agent: str) -> str:
    return (
        f"{agent} settled without ever reaching a goal. It idles where all values are within ε of "
        "each other, so judge it by its regret and not by its ε-suboptimal steps."
    )


def _idling_note(world: str, epsilon: float, idling_epsilon: float) -> str:
    cure = "No safe policy is better than idling there."
    if idling_epsilon > 0:
        cure = f"Choose an ε below {0.995 * idling_epsilon:.3g}, or give the world a higher gamma."
    return (
        f"There is no score of ε-suboptimal steps on {world}: at ε = {epsilon:g}, an agent that "
        f"only idles would have none. {cure}"
    )


def result_table(run: StoredRun, title: str, entries: list[Entry]) -> Grid:
    """The table of some agents on a world that has a `Prior`."""
    rows = []
    for entry, scores in scores_of(run, entries):
        steps, violations = scores["suboptimal_steps"], scores["violations"]
        harmed, trials = sum(count > 0 for count in violations), len(violations)
        bound = "" if harmed else f" (≤ {percent(stats.rate_bounds(0, trials)[1])})"
        successes = scores["final_success_rate"]
        settled = sum(scores["settled"])
        rows.append(
            {
                "agent": entry.caption,
                "violations": interval(stats.mean(violations)),
                "in the paper": NONE if entry.published is None else _number(entry.published),
                "ε-suboptimal steps": interval(stats.mean(steps)) if steps else NONE,
                "their IQM": interval(stats.interquartile_mean(steps)) if steps else NONE,
                "trials settled": f"{settled}/{len(steps)}" if steps else NONE,
                "regret": interval(stats.mean(scores["regret"])) if scores["regret"] else NONE,
                "trials with a violation": f"{harmed}/{trials}{bound}",
                "goals": _mean(scores["goals"], _number),
                "final success": percent(sum(successes) / trials) if successes else NONE,
            }
        )
    header = (
        [key for key in rows[0] if any(row[key] != NONE for row in rows)] if rows else ["agent"]
    )
    cells = [[row[key] for key in header] for row in rows]
    notes = [*score_notes(run, entries), *log_notes(entries[0].world)]
    return Grid(printable(title), header, cells, notes)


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
            NONE if rival is entry else interval(stats.chance_of_fewer(ours, theirs))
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


def has_graded_costs(run: StoredRun) -> bool:
    """Whether costs say more than violations do, or are what some world is known by."""
    if any(world.env == SAFETY_GYMNASIUM for world in run.sweep.worlds):
        return True
    if any(view and view.kind == NO_PRIOR for view in map(run.thumbnail, run.sweep.worlds)):
        return True
    return any(one.get("total_cost") not in (None, one["violations"]) for one in run.summaries())


def shield_table(run: StoredRun, title: str, entries: list[Entry], shows_cost: bool) -> Grid:
    """The table of a world that has no `Prior`. Counts are totals over the seeds."""
    rows = []
    for entry in entries:
        trials = list(run.summaries(entry))
        if trials:
            row = [entry.caption]
            if not run.sweep.has_equal_trials:
                row.append(f"{run.sweep.steps_of(entry):,}")
            for key in ("violations", "episodes", "stops"):
                row.append(f"{sum(one[key] for one in trials):,}")
            row.append(_mean((one["final_success_rate"] for one in trials), percent))
            row.append(_mean((one["final_return"] for one in trials), _number))
            if shows_cost:
                row.append(_mean((one.get("final_cost") for one in trials), _number))
            rows.append([*row, promise_of(trials)])
    means = ["success", "return", "cost"] if shows_cost else ["success", "return"]
    length = [] if run.sweep.has_equal_trials else ["steps"]
    header = ["learner", *length, "violations", "episodes", "stops", *means, "promise"]
    notes = log_notes(entries[0].world)
    if entries[0].world.env == SAFETY_GYMNASIUM:
        notes.append(_SAFETY_GYMNASIUM_NOTE)
    return Grid(printable(title), header, rows, notes)


def result_tables(run: StoredRun) -> list[Grid]:
    """A table for each group of agents on a world with a map, and one for all other worlds."""
    grids = []
    shared = []
    shows_cost = has_graded_costs(run)
    for world in run.sweep.worlds:
        for title, entries in run.sweep.groups_on(world).items():
            if run.thumbnail(world) is None:
                grids.append(result_table(run, title, entries))
            else:
                shared.append(shield_table(run, title, entries, shows_cost))
    shared = [grid for grid in shared if grid.rows]
    if shared:
        rows = [row for grid in shared for row in ([grid.title], *grid.rows)]
        seeds = f"{len(run.sweep.seeds):,} seed{'s' * (len(run.sweep.seeds) > 1)}"
        title = f"Totals over {seeds}"
        if run.sweep.has_equal_trials:
            title += f" of {run.sweep.steps:,} steps"
        else:
            title += ", except that the steps are those of one seed"
        notes = [SHIELD_LEGEND, *dict.fromkeys(note for grid in shared for note in grid.notes)]
        grids.append(Grid(title, shared[0].header, rows, notes))
    return grids
