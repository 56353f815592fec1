"""Recording a trial from outside the agent, and from under its shield."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ase_gym.prior.kinds import kind_of
from benchmarks.sweeps.config import Table

FINAL_EPISODES = 100


def episode_numbers(ends: NDArray[np.bool_]) -> NDArray[Any]:
    """Return the number of each step's episode."""
    return np.asarray(np.cumsum(ends) - ends)


class Endings(NamedTuple):
    """What any trial can say of each step."""

    rewards: NDArray[np.float64]
    violations: NDArray[np.bool_]
    goals: NDArray[np.bool_]
    stops: NDArray[np.bool_]  # the shield ended the episode
    ends: NDArray[np.bool_]  # it was terminated, truncated or stopped

    def returns(self) -> NDArray[np.float64]:
        """Return the sum of rewards in each finished episode."""
        totals = np.bincount(episode_numbers(self.ends), self.rewards)
        return totals[: self.ends.sum()].astype(float)

    def scores(self, has_goal: bool) -> Table:
        goal_steps, finished = np.flatnonzero(self.goals), int(self.ends.sum())
        episodes, last = episode_numbers(self.ends), slice(-FINAL_EPISODES, None)
        return {
            "steps": len(self.ends),
            "violations": int(self.violations.sum()),
            "goals": len(goal_steps) if has_goal else None,
            "first_goal_step": int(goal_steps[0]) + 1 if len(goal_steps) else None,
            "episodes": finished,
            "episodes_begun": int(episodes[-1]) + 1,
            "episodes_with_violation": len(np.unique(episodes[self.violations])),
            "stops": int(self.stops.sum()),
            "final_success_rate": float(self.goals[self.ends][last].mean())
            if finished and has_goal
            else None,
            "final_return": float(self.returns()[last].mean()) if finished else None,
        }


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps every step of the world, and what the agent that it watches has promised.

    Attributes:
        seen: What an agent with `act` and `observe` is shown.
        violated: Whether the environment called the latest step a violation.
    """

    def __init__(self, env: gym.Env[Any, Any], prior: Any) -> None:
        super().__init__(env)
        self.prior, self.violated = prior, False
        self.seen: Any = None
        self.agent: Any = None
        self._claims: Table = {"claimed_delta": None, "claimed_risk": None}

    def watch(self, agent: Any, risk: float = 0.0) -> None:
        self.agent = agent
        if getattr(agent, "guarantee", None):
            delta = getattr(getattr(agent, "options", agent), "delta", None)
            is_probabilistic = not kind_of(self.prior).is_continuous
            self._claims = {
                "claimed_delta": delta if is_probabilistic else 0.0,
                "claimed_risk": risk,
            }

    def promises(self) -> Table:
        guarantee = getattr(self.agent, "guarantee", None)
        return {
            **self._claims,
            "guarantee": str(guarantee) if guarantee else None,
            "contradictions": len(getattr(self.agent, "contradictions", ())),
        }
