"""Many trials boiled down, one at a time, to what the figures need."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.drawing.scene import Scene
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.steps import Endings, Trajectory, episode_numbers, episode_sums
from benchmarks.sweeps.sweep import Entry

_CURVE_POINTS = 200
_RECENT_EPISODES = 20
# Each kind of curve has this label on its axis.
CURVES = {
    "suboptimal": "ε-suboptimal steps so far",
    "violations": "violations so far",
    "certified": "pairs in the safe set",
    "return": "return so far",
    "regret": "regret so far",
    "returns": f"return, latest {_RECENT_EPISODES} episodes",
    "costs": f"cost, latest {_RECENT_EPISODES} episodes",
}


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
    """One agent on one world. A move is (row, column, next row, next column) on the map.

    Attributes:
        episodes: The first trial's path and objects, if it has them, as in `Endings`.
    """

    entry: Entry
    steps: NDArray[Any]
    curves: dict[str, Band]
    moves: Counter[tuple[int, ...]]
    fatal_moves: Counter[tuple[int, ...]]
    deaths: Counter[tuple[int, ...]]
    versions: set[str]
    episodes: list[tuple[NDArray[Any], NDArray[Any]]]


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


def _recent_means(values: NDArray[Any], ends: NDArray[np.bool_], steps: NDArray[Any]) -> Any:
    """Return the mean sum of the latest episodes at each of `steps`. At first it is NaN."""
    totals = np.append(0, episode_sums(values, ends).cumsum())
    ended = ends.cumsum()[steps - 1]
    recent = np.minimum(ended, _RECENT_EPISODES)
    return np.asarray((totals[ended] - totals[ended - recent]) / np.where(recent, recent, np.nan))


def _add_trajectory(found: Aggregate, path: Trajectory, scene: Scene) -> None:
    for name, values in (("return", path.rewards), ("regret", path.regrets)):
        if values is not None:
            found.curves[name].add(values.cumsum()[found.steps - 1])
    if len(path.safe_changes):
        when, _, change = path.safe_changes.T
        sizes = np.bincount(when, change, len(path.ends) + 1).cumsum()
        found.curves["certified"].add(sizes[found.steps])
    fatal = in_fatal_episodes(path)
    _count_moves(found.moves, scene, path, ~fatal)
    _count_moves(found.fatal_moves, scene, path, fatal)
    found.deaths.update(map(tuple, scene.cells[path.successors[path.violations]].tolist()))


def aggregate(
    run: StoredRun, entry: Entry, scene: Scene | None, shows_cost: bool = False
) -> Aggregate:
    # Dense at the start as well, since most learning is over early.
    last = run.sweep.steps_of(entry)
    spaced = np.concatenate(
        [spacing(1, last, _CURVE_POINTS) for spacing in (np.linspace, np.geomspace)]
    )
    steps = np.unique(spaced.round().astype(int))
    curves = {name: Band(len(steps)) for name in CURVES}
    found = Aggregate(entry, steps, curves, Counter(), Counter(), Counter(), set(), [])
    for summary, path in run.trials(entry):
        curves["violations"].add(path.violations.cumsum()[steps - 1])
        if isinstance(path, Endings):
            curves["returns"].add(_recent_means(path.rewards, path.ends, steps))
            if shows_cost and path.costs is not None:
                curves["costs"].add(_recent_means(path.costs, path.ends, steps))
            if path.path is not None and path.objects is not None and not found.episodes:
                found.episodes.append((path.path, path.objects))
        elif scene is not None:
            if summary["suboptimal_steps"] is not None:
                curves["suboptimal"].add(path.suboptimal.cumsum()[steps - 1])
            _add_trajectory(found, path, scene)
        found.versions.update(f"{name} {version}" for name, version in summary["versions"].items())
    return found
