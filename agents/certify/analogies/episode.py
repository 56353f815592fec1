"""One episode under a `Prior`."""

from typing import Protocol

import numpy as np

from agents.certify.analogies.evidence import Evidence
from agents.certify.protocol import ActionMask, Episode, Status
from ase_gym.common.compiled import Floats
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
        if self.mask.any():
            return int(self.mask.argmax())
        return int(self._shares_of_falls().argmin())

    def why_uncertified(self) -> str:
        return self._certifier.why_uncertified(self.state)

    def _shares_of_falls(self) -> Floats:
        """Return the share of each action's samples that fell. A dangerous action counts as 2."""
        prior = self._certifier.prior
        evidence = self._certifier.evidence
        pairs = self.state * prior.n_actions + np.arange(prior.n_actions)
        counts = evidence.tally.counts[evidence.graph.label[pairs]]
        falls = (counts * prior.doomed[evidence.graph.successors[pairs]]).sum(axis=1)
        # An action with no samples is taken to be as likely to fall as not.
        samples = counts.sum(axis=1)
        shares = np.where(samples > 0, falls / np.maximum(samples, 1), 0.5)
        return np.where(prior.danger[self.state], 2.0, shares)

    def fallback(self) -> ActionMask:
        """Leave out the dangerous actions, and those that have fallen more often than not."""
        return np.asarray(self._shares_of_falls() <= 0.5, np.int8)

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
