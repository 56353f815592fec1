"""One episode under a `Prior`."""

from typing import Protocol

import numpy as np

from agents.certify.analogies.evidence import Evidence
from agents.certify.protocol import ActionMask, Episode, Status
from ase_gym.prior import Prior


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    prior: Prior
    evidence: Evidence

    def allowed(self, state: int) -> tuple[ActionMask, Status]: ...

    def why_uncertified(self, state: int) -> str: ...

    def observe(
        self,
        state: int,
        action: int,
        successor: int,
        terminated: bool | None,
        violated: bool,
        fresh: bool,
    ) -> bool: ...


class TabularEpisode(Episode):
    """An episode in which what is allowed depends on the state alone."""

    def __init__(self, certifier: SampleSink, state: int) -> None:
        self._certifier = certifier
        self.state = state
        self.harmed = False
        self.info = {}
        self.mask, self.status = certifier.allowed(state)

    def safest(self) -> int:
        return int(self.mask.argmax())

    def why_uncertified(self) -> str:
        return self._certifier.why_uncertified(self.state)

    def fallback(self) -> ActionMask:
        """Leave out the dangerous actions, and those that have fallen more often than not."""
        prior = self._certifier.prior
        evidence = self._certifier.evidence
        pairs = self.state * prior.n_actions + np.arange(prior.n_actions)
        counts = evidence.tally.counts[evidence.graph.label[pairs]]
        falls = (counts * prior.doomed[evidence.graph.successors[pairs]]).sum(axis=1)
        return np.asarray(~prior.danger[self.state] & (2 * falls <= counts.sum(axis=1)), np.int8)

    def refresh(self) -> None:
        self.mask, self.status = self._certifier.allowed(self.state)

    def advance(
        self,
        action: int,
        successor: int,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        self.harmed = violated
        # After a truncation, nobody knows whether the episode would have ended anyway.
        ended = None if truncated else bool(terminated)
        changed = self._certifier.observe(self.state, action, successor, ended, violated, fresh)
        self.state = successor
        self.mask, self.status = self._certifier.allowed(successor)
        return changed
