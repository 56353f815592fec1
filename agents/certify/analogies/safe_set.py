"""The certified safe set (Algorithm 2), and what could still join it."""

from typing import NamedTuple

import numpy as np

from agents.certify.analogies.evidence import Evidence
from agents.certify.analogies.graph import Graph, reached, returnable, states_of, successors_of
from agents.common.compiled import Mask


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
    teachers: Mask  # the safe pairs whose practice is counted on


class SafeSet:
    """The pairs that are certified. `pairs` is replaced, never edited, when the set changes."""

    def __init__(self, evidence: Evidence) -> None:
        prior = evidence.prior
        self._evidence = evidence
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

    def resume(self, pairs: Mask) -> None:
        """Go back to a proven part of the set, from which the next `update` grows again."""
        if not np.array_equal(pairs, self.pairs):
            self._n_known = -1
            self.assign(pairs)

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
            base = returnable(evidence.graph, initial, evidence.goal, doubtful=initial)
        grown = grow(evidence.graph, base, self._known() & self._unbarred(), evidence.goal)
        if not np.array_equal(grown, self.pairs):
            self.assign(grown)

    def _returnable(self, candidates: Mask) -> Mask:
        """Add to the safe set those candidates that it could take if all unknowns turn out well."""
        home, unknown = self.states | self._evidence.goal, ~self._known()
        return self.pairs | returnable(
            self._evidence.graph, candidates & ~self.pairs, home, unknown
        )

    def viable(self) -> Mask:
        """Return the pairs that are not refuted. One sight of a doomed successor is enough."""
        return self._returnable(self._unbarred())

    def outlook(self, without: Mask | None = None) -> Outlook:
        """Say what practice could add, counting on no teacher in `without`."""
        if without is not None and without.any():
            return self._look_out(self.pairs & ~without)
        if self._outlook is None:
            self._outlook = self._look_out(self.pairs)
        return self._outlook

    def _look_out(self, teachers: Mask) -> Outlook:
        evidence, viable = self._evidence, self.viable()
        learnable = viable & evidence.pairs_of(evidence.known | evidence.taught(teachers))
        hopeful = viable if np.array_equal(learnable, viable) else self._returnable(learnable)
        # An edge that no practice can certify today is set aside until the safe set grows.
        blocked = self.edge() & viable & ~hopeful
        plannable = self._returnable(viable & ~blocked) if blocked.any() else viable
        return Outlook(hopeful, plannable, viable, teachers)

    def open_questions(self, outlook: Outlook) -> Mask:
        """Return the pairs by which the set could yet grow, or turn out to reach a goal.

        Growth needs a way out from the set. Its first unknown pair lies behind successors that
        have been seen, so if there is no such pair, the set is final. No reward or reach is used.
        """
        graph = self._evidence.graph
        near = reached(graph, outlook.hopeful, self.states, np.full(len(self.states), -1))
        return outlook.hopeful & np.repeat(near, graph.n_actions) & ~self._known()

    def reaches_goal(self) -> bool:
        return bool((successors_of(self._evidence.graph, self.pairs) & self._evidence.goal).any())

    def may_reach_goal(self) -> bool:
        """Whether a way to a goal is certified, or any practice could still bring one."""
        return (
            bool((self.pairs & ~self._known()).any())
            or self.reaches_goal()
            or bool(self.open_questions(self.outlook()).any())
        )

    def edge(self) -> Mask:
        """Return the uncertified pairs of the certified states."""
        return np.repeat(self.states, self._evidence.prior.n_actions) & ~self.pairs
