"""The certified safe set (Algorithm 2), and what could still join it."""

from typing import NamedTuple

import numpy as np

from agents._compile import Mask
from agents.evidence import Evidence
from agents.graph import Graph, reached, returnable, states_of


def grow(graph: Graph, safe: Mask, candidates: Mask, goal: Mask) -> Mask:
    """Algorithm 2: add the candidates that are closed, returnable and reachable.

    `candidates` are harmless pairs whose support is known. A `goal` state counts as a return.
    """
    inside = states_of(safe, graph.n_actions)
    kept = returnable(graph, candidates & ~safe, inside | goal)
    within_reach = reached(graph, kept, inside, np.full(len(goal), -1))
    return safe | (kept & np.repeat(within_reach, graph.n_actions))


class Outlook(NamedTuple):
    """Nested sets of pairs around the safe set. Those outside `plannable` are Z_unsafe."""

    hopeful: Mask  # could be certified by practice in today's safe set
    plannable: Mask  # not refuted, and no edge that is not hopeful
    viable: Mask  # not refuted


class SafeSet:
    """The pairs that are certified. `pairs` is replaced, never edited, when the set changes."""

    def __init__(self, evidence: Evidence) -> None:
        prior = evidence.prior
        self._evidence, self._goal = evidence, prior.goal
        self._harmless = (~prior.danger & ~prior.terminal[:, None]).ravel()
        self._outlook: Outlook | None = None
        self._n_known = int(evidence.known.sum())
        self.assign(prior.initial_safe_set.flatten())

    def assign(self, pairs: Mask) -> None:
        self.pairs: Mask = pairs
        self.states: Mask = states_of(pairs, self._evidence.prior.n_actions)
        self.table: Mask = pairs.reshape(len(self.states), -1)
        self.table.flags.writeable = False
        self._outlook = None

    def _known(self) -> Mask:
        return self._evidence.pairs_of(self._evidence.known)

    def _unbarred(self) -> Mask:
        return self._harmless & ~self._evidence.barred

    def update(self) -> None:
        """Grow by what has become known. After a contradiction, regrow from the rest of Z₀."""
        evidence, base, self._outlook = self._evidence, self.pairs, None
        n_before, self._n_known = self._n_known, int(evidence.known.sum())
        if n_before == self._n_known and not evidence.contradictions:
            return
        if evidence.contradictions:
            initial = evidence.prior.initial_safe_set.ravel() & self._unbarred()
            base = returnable(evidence.graph, initial, self._goal, doubtful=initial)
        grown = grow(evidence.graph, base, self._known() & self._unbarred(), self._goal)
        if not np.array_equal(grown, self.pairs):
            self.assign(grown)

    def _returnable(self, candidates: Mask) -> Mask:
        """Add to the safe set those candidates that it could take if all unknowns turn out well."""
        home, unknown = self.states | self._goal, ~self._known()
        return self.pairs | returnable(
            self._evidence.graph, candidates & ~self.pairs, home, unknown
        )

    def viable(self) -> Mask:
        """Return the pairs that are not refuted. One sight of a doomed successor is enough."""
        return self._returnable(self._unbarred())

    def outlook(self) -> Outlook:
        if self._outlook is None:
            evidence, viable = self._evidence, self.viable()
            learnable = viable & evidence.pairs_of(evidence.known | evidence.taught(self.pairs))
            hopeful = viable if np.array_equal(learnable, viable) else self._returnable(learnable)
            # An edge that no practice can certify today is set aside until the safe set grows.
            blocked = self.edge() & viable & ~hopeful
            plannable = self._returnable(viable & ~blocked) if blocked.any() else viable
            self._outlook = Outlook(hopeful, plannable, viable)
        return self._outlook

    def edge(self) -> Mask:
        """Return the uncertified pairs of the certified states."""
        return np.repeat(self.states, self._evidence.prior.n_actions) & ~self.pairs
