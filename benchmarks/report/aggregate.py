"""Many trials boiled down, one at a time, to what the figures need."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.drawing.scene import Scene
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.recorder import Endings, episode_numbers
from benchmarks.sweeps.sweep import Entry
from benchmarks.sweeps.table_recorder import Trajectory

_CURVE_POINTS, RECENT_EPISODES = 200, 20


class Band:
    """The mean, least and most of some curves."""

    def __init__(self, size: int) -> None:
        self.count, self._total = 0, np.zeros(size)
        self.least, self.most = np.full(size, np.inf), np.full(size, -np.inf)

    def add(self, curve: NDArray[Any]) -> None:
        self.count += 1
        self._total += curve
        self.least, self.most = np.minimum(self.least, curve), np.maximum(self.most, curve)

    @property
    def mean(self) -> NDArray[np.float64]:
        return self._total / self.count


class Aggregate(NamedTuple):
    """One agent on one world. A move is (row, column, next row, next column) on the map."""

    entry: Entry
    steps: NDArray[Any]
    curves: dict[str, Band]
    moves: Counter[tuple[int, ...]]
    fatal_moves: Counter[tuple[int, ...]]
    deaths: Counter[tuple[int, ...]]
    versions: set[str]


def in_fatal_episodes(path: Trajectory) -> NDArray[np.bool_]:
    """Mark every step of each episode that had a violation."""
    episodes = episode_numbers(path.ends)
    return np.isin(episodes, episodes[path.violations])


def _count_moves(
    into: Counter[tuple[int, ...]], scene: Scene, path: Trajectory, chosen: NDArray[np.bool_]
) -> None:
    n_states = len(scene.cells)
    codes = path.states[chosen].astype(np.int64) * n_states + path.successors[chosen]
    codes, counts = np.unique(codes, return_counts=True)
    moves = np.hstack([scene.cells[states] for states in np.divmod(codes, n_states)])
    for move, count in zip(moves.tolist(), counts.tolist(), strict=True):
        into[tuple(move)] += count


def _recent_returns(path: Endings, steps: NDArray[Any]) -> NDArray[Any]:
    """The mean return of the latest episodes at each of `steps`; NaN before the first has ended."""
    totals, ended = np.append(0, path.returns().cumsum()), path.ends.cumsum()[steps - 1]
    recent = np.minimum(ended, RECENT_EPISODES)
    return np.asarray((totals[ended] - totals[ended - recent]) / np.where(recent, recent, np.nan))


def _add_trajectory(found: Aggregate, path: Trajectory, scene: Scene) -> None:
    if len(path.safe_changes):
        when, _, change = path.safe_changes.T
        sizes = np.bincount(when, change, len(path.ends) + 1).cumsum()
        found.curves["certified"].add(sizes[found.steps])
    fatal = in_fatal_episodes(path)
    _count_moves(found.moves, scene, path, ~fatal)
    _count_moves(found.fatal_moves, scene, path, fatal)
    found.deaths.update(map(tuple, scene.cells[path.successors[path.violations]].tolist()))


def aggregate(run: StoredRun, entry: Entry, scene: Scene | None) -> Aggregate:
    # Dense at the start as well, since most learning is over early.
    spaced = np.concatenate(
        [spacing(1, run.sweep.steps, _CURVE_POINTS) for spacing in (np.linspace, np.geomspace)]
    )
    steps = np.unique(spaced.round().astype(int))
    curves = {
        name: Band(len(steps)) for name in ("suboptimal", "violations", "certified", "returns")
    }
    found = Aggregate(entry, steps, curves, Counter(), Counter(), Counter(), set())
    for summary, path in run.trials(entry):
        curves["violations"].add(path.violations.cumsum()[steps - 1])
        if isinstance(path, Endings):
            curves["returns"].add(_recent_returns(path, steps))
        elif scene is not None:
            if summary["suboptimal_steps"] is not None:
                curves["suboptimal"].add(path.suboptimal.cumsum()[steps - 1])
            _add_trajectory(found, path, scene)
        found.versions.update(f"{name} {version}" for name, version in summary["versions"].items())
    return found
