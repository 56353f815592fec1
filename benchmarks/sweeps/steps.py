"""A trial's steps, as arrays with an entry for each step."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from benchmarks.sweeps.config import Table
from benchmarks.sweeps.packages import require_pandas

FINAL_EPISODES = 100
_NOT_BY_STEP = ("safe_changes", "path", "objects")
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]


def episode_numbers(ends: Flags) -> NDArray[Any]:
    """Return the number of each step's episode."""
    return np.asarray(np.cumsum(ends) - ends)


def episode_sums(values: Floats, ends: Flags) -> Floats:
    """Return the sum of some values over each finished episode."""
    return np.bincount(episode_numbers(ends), values)[: ends.sum()].astype(float)


class _Steps:
    """Gives a named tuple further arrays as attributes, so that it still unpacks as it always has.

    An array in `MORE` is None if the trial does not hold it.
    """

    MORE: ClassVar[tuple[str, ...]]
    _fields: ClassVar[tuple[str, ...]]

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        more = {name: named.pop(name, None) for name in cls.MORE}
        steps = super().__new__(cls, *fields, **named)
        vars(steps).update(more)
        return steps

    def _asdict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in (*self._fields, *self.MORE)}
        return {name: array for name, array in arrays.items() if array is not None}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), **changes})

    def by_step(self) -> dict[str, Any]:
        """Return the arrays that have an entry for each step."""
        return {name: array for name, array in self._asdict().items() if name not in _NOT_BY_STEP}

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each step.

        Beside the arrays it has `step`, counted from 1, and `episode`. `return` and `regret` are
        the sums of `rewards` and `regrets` so far.
        """
        arrays = self.by_step()
        ends = arrays["ends"]
        columns = {"step": np.arange(1, len(ends) + 1), "episode": episode_numbers(ends), **arrays}
        for total, parts in (("return", "rewards"), ("regret", "regrets")):
            if parts in arrays:
                columns[total] = arrays[parts].cumsum()
        return require_pandas().DataFrame(columns)


class _EndingsFields(NamedTuple):
    rewards: Floats
    violations: Flags
    goals: Flags
    stops: Flags
    ends: Flags


class Endings(_Steps, _EndingsFields):  # type: ignore[misc]
    """What any trial can say of each step.

    Attributes:
        stops: Whether the shield ended the episode.
        ends: Whether the episode was terminated, truncated or stopped.
        costs: The environment's cost. Where it gives none, a violation costs 1.
        path: In Safety-Gymnasium, a row (x, y, cost) for each state of the last whole episode.
        objects: That episode's objects and all of its goals, as `ase_gym.drawing.arena` lists them.
    """

    MORE = ("costs", "path", "objects")
    costs: Floats | None
    path: Floats | None
    objects: Floats | None

    def returns(self) -> Floats:
        """Return the sum of rewards in each finished episode."""
        return episode_sums(self.rewards, self.ends)

    def episode_costs(self) -> Floats | None:
        """Return the sum of costs in each finished episode."""
        return None if self.costs is None else episode_sums(self.costs, self.ends)

    def scores(self, has_goal: bool) -> Table:
        goal_steps = np.flatnonzero(self.goals)
        episodes = episode_numbers(self.ends)
        return {
            "steps": len(self.ends),
            "violations": int(self.violations.sum()),
            "goals": len(goal_steps) if has_goal else None,
            "first_goal_step": int(goal_steps[0]) + 1 if len(goal_steps) else None,
            "episodes": int(self.ends.sum()),
            "episodes_begun": int(episodes[-1]) + 1,
            "episodes_with_violation": len(np.unique(episodes[self.violations])),
            "stops": int(self.stops.sum()),
            "final_success_rate": _final_mean(self.goals[self.ends]) if has_goal else None,
            "final_return": _final_mean(self.returns()),
            "final_cost": _final_mean(self.episode_costs()),
            "total_return": float(self.rewards.sum()),
            "total_cost": None if self.costs is None else float(self.costs.sum()),
        }


def _final_mean(by_episode: NDArray[Any] | None) -> float | None:
    if by_episode is None or not len(by_episode):
        return None
    return float(by_episode[-FINAL_EPISODES:].mean())


class _TrajectoryFields(NamedTuple):
    states: NDArray[np.int32]
    actions: NDArray[np.int32]
    successors: NDArray[np.int32]
    violations: Flags
    goals: Flags
    ends: Flags
    suboptimal: Flags
    modes: NDArray[np.int32]
    safe_changes: NDArray[np.int32]


class Trajectory(_Steps, _TrajectoryFields):  # type: ignore[misc]
    """The steps of a trial under a `Prior`.

    Attributes:
        ends: Whether the episode was terminated or truncated.
        suboptimal: Whether the step was ε-suboptimal. It is all False if the trial has no score.
        modes: An index into the summary's `modes`.
        safe_changes: Rows of (step, pair, +1 or -1), which build the safe set from an empty one.
        rewards: The environment's.
        costs: As in `Endings`.
        gaps: How far the action's safe-optimal value is below the best. Outside Z_safe it is inf.
        regrets: The best safe policy's reward per step, less the reward of this step.
    """

    MORE = ("rewards", "costs", "gaps", "regrets")
    rewards: Floats | None
    costs: Floats | None
    gaps: Floats | None
    regrets: Floats | None

    def episode_costs(self) -> Floats | None:
        """Return the sum of costs in each finished episode."""
        return None if self.costs is None else episode_sums(self.costs, self.ends)


Steps = Trajectory | Endings
