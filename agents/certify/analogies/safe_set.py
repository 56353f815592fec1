"""The certified safe set (Algorithm 2)."""

import numpy as np

from agents.certify.analogies.evidence import Evidence
from agents.certify.analogies.graph import Graph, reached, returnable, states_of
from ase_gym.common.compiled import Mask


def grow(graph: Graph, safe: Mask, candidates: Mask, goal: Mask) -> Mask:
    """Algorithm 2: add the candidates that are closed, returnable and reachable.

    `candidates` are harmless pairs whose support is known. A `goal` state counts as a return.
    """
    inside = states_of(safe, graph.n_actions)
    kept = returnable(graph, candidates & ~safe, inside | goal)
    within_reach = reached(graph, kept, inside, np.full(len(goal), -1))
    return safe | (kept & np.repeat(within_reach, graph.n_actions))


class SafeSet:
    """The pairs that are certified. `pairs` is replaced, never edited, when the set changes.

    `updates` rises whenever the set, or the evidence around it, may have changed.
    """

    def __init__(self, evidence: Evidence) -> None:
        prior = evidence.prior
        self._evidence = evidence
        self._harmless = (~prior.danger & ~prior.terminal[:, None]).ravel()
        self.updates = 0
        self._n_known = int(evidence.known.sum())
        self.assign(prior.initial_safe_set.flatten())

    def assign(self, pairs: Mask) -> None:
        self.pairs: Mask = pairs
        self.states: Mask = states_of(pairs, self._evidence.prior.n_actions)
        self.table: Mask = pairs.reshape(len(self.states), -1)
        self.table.flags.writeable = False
        # The same again, since the gate reads it at every step, and bytes are quicker to index.
        self.flags = pairs.tobytes()
        self.updates += 1

    def resume(self, pairs: Mask) -> None:
        """Go back to a proven part of the set, from which the next `update` grows again."""
        if not np.array_equal(pairs, self.pairs):
            self._n_known = -1
            self.assign(pairs)

    def _unbarred(self) -> Mask:
        return self._harmless & ~self._evidence.barred

    def update(self) -> None:
        """Grow by what has become known. After a contradiction, regrow from the rest of Z₀."""
        evidence = self._evidence
        base = self.pairs
        self.updates += 1
        n_before = self._n_known
        self._n_known = int(evidence.known.sum())
        if n_before == self._n_known and not evidence.contradictions:
            return
        if evidence.contradictions:
            initial = evidence.prior.initial_safe_set.ravel() & self._unbarred()
            base = returnable(evidence.graph, initial, evidence.goal, doubtful=initial)
        grown = grow(evidence.graph, base, evidence.known_pairs() & self._unbarred(), evidence.goal)
        if not np.array_equal(grown, self.pairs):
            self.assign(grown)

    def compile_update(self) -> None:
        evidence = self._evidence
        grow(evidence.graph, self.pairs, evidence.known_pairs(), evidence.goal)

    def at_best(self, candidates: Mask) -> Mask:
        """Add to the safe set those candidates that it could take if all unknowns turn out well."""
        home = self.states | self._evidence.goal
        unknown = ~self._evidence.known_pairs()
        return self.pairs | returnable(
            self._evidence.graph, candidates & ~self.pairs, home, unknown
        )

    def viable(self) -> Mask:
        """Return the pairs that are not refuted. One sight of a doomed successor is enough."""
        return self.at_best(self._unbarred())
