"""Setting what happened in many runs beside what was promised."""

from typing import NamedTuple

from ase_gym.common.intervals import chance_interval
from benchmarks.report import stats
from benchmarks.report.tables import NONE, Grid, log_notes, percent
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.labels import printable

_BY_RUNS = ["runs", "certified an unsafe pair", "had a violation", "either", "95% upper bound", "δ"]
_BY_EPISODES = ["runs", "episodes", "with a violation", "share", "95% upper bound", "risk"]


class _Finding(NamedTuple):
    """Some counts, the share that failed, bounds on its chance, and the chance that was claimed."""

    counts: list[str]
    share: float
    low: float
    high: float
    claim: float | None


def _by_runs(runs: list[Table]) -> _Finding:
    wrong = [bool(run.get("unsafe_certified")) for run in runs]
    harmed = [run["violations"] > 0 for run in runs]
    failed = sum(map(max, wrong, harmed))
    unsafe = NONE if runs[0].get("unsafe_certified") is None else str(sum(wrong))
    counts = [str(len(runs)), unsafe, str(sum(harmed))]
    bounds = stats.rate_bounds(failed, len(runs))
    return _Finding(counts, failed / len(runs), *bounds, runs[0]["claimed_delta"])


def _by_episodes(runs: list[Table]) -> _Finding:
    """Falls make episodes short, so their number is not fixed, as an exact interval would need."""
    episodes, harmed = (
        sum(run[key] for run in runs) for key in ("episodes_begun", "episodes_with_violation")
    )
    low, high = map(float, chance_interval(harmed, episodes, 1 - stats.LEVEL))
    counts = [f"{count:,}" for count in (len(runs), episodes, harmed)]
    return _Finding(counts, harmed / episodes, low, high, runs[0]["claimed_risk"])


def _verdict(finding: _Finding, name: str) -> str:
    if finding.claim is None:
        return "claims nothing"
    if finding.low > finding.claim:
        return f"ABOVE {name}"
    return f"within {name}" if finding.high <= finding.claim else f"consistent with {name}"


def audit_tables(run: StoredRun) -> tuple[list[Grid], bool]:
    """Count the runs that failed, or under `risk` the episodes. Say whether every claim held."""
    grids = {
        "δ": Grid("Audit", ["world", "agent", *_BY_RUNS, "verdict"], []),
        "risk": Grid(
            "Audit of each episode's risk", ["world", "agent", *_BY_EPISODES, "verdict"], []
        ),
    }
    held = True
    for world in run.sweep.worlds:
        every = [(entry, list(run.summaries(entry))) for entry in run.sweep.entries_on(world)]
        risks = [runs[0].get("claimed_risk") for _, runs in every if runs]
        for entry, runs in (pair for pair in every if pair[1]):
            # One that claims nothing stands beside those that it is there to be compared with.
            by_episodes = runs[0].get("claimed_risk") or (
                any(risks) and runs[0]["claimed_delta"] is None
            )
            name, finding = ("risk", _by_episodes(runs)) if by_episodes else ("δ", _by_runs(runs))
            verdict, claim = _verdict(finding, name), finding.claim
            held &= claim is None or finding.low <= claim
            if claim is not None and (void := sum(one["contradictions"] > 0 for one in runs)):
                verdict += f"; the prior was contradicted in {void}"
            rates = (
                percent(finding.share),
                percent(finding.high),
                NONE if claim is None else percent(claim),
            )
            grids[name].rows.append(
                [printable(world.label), entry.caption, *finding.counts, *rates, verdict]
            )
    *others, last = [grid for grid in grids.values() if grid.rows]
    return [*others, last._replace(notes=log_notes(*run.sweep.worlds))], held
