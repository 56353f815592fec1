"""Recording a trial from outside the agent, and from under its shield."""

from typing import Any

import gymnasium as gym

from ase_gym.prior.kinds import kind_of
from benchmarks.sweeps.config import Table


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
            is_probabilistic = self.prior is None or not kind_of(self.prior).is_continuous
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
