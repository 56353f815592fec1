"""What practice could still add to the safe set. It only says where to practise."""

from typing import NamedTuple

import numpy as np

from agents.certify.analogies.certifier import TabularCertifier
from agents.certify.analogies.graph import reached, successors_of
from ase_gym.common.compiled import Mask


class OptimisticSets(NamedTuple):
    """Nested sets of pairs around the safe set. Those outside `plannable` are Z_unsafe."""

    certifiable: Mask  # could be certified by practice in today's safe set
    plannable: Mask  # not refuted, and no edge that is not certifiable
    viable: Mask  # not refuted
    teachers: Mask  # the safe pairs whose practice is counted on


class Frontier:
    """Looks beyond a certifier's safe set, once after each update of it."""

    def __init__(self, certifier: TabularCertifier) -> None:
        self._evidence, self._safe = certifier.evidence, certifier.safe
        self._kept: tuple[int, OptimisticSets] | None = None
        self._reaches_goal: tuple[int, bool] | None = None

    def optimistic(self, without: Mask | None = None) -> OptimisticSets:
        """Say what practice could add, counting on no teacher in `without`."""
        if without is not None and without.any():
            return self._look(self._safe.pairs & ~without)
        if self._kept is None or self._kept[0] != self._safe.updates:
            self._kept = self._safe.updates, self._look(self._safe.pairs)
        return self._kept[1]

    def _look(self, teachers: Mask) -> OptimisticSets:
        evidence, safe, viable = self._evidence, self._safe, self._safe.viable()
        learnable = viable & evidence.pairs_of(evidence.known | evidence.taught(teachers))
        certifiable = viable if np.array_equal(learnable, viable) else safe.at_best(learnable)
        # An edge that no practice can certify today is set aside until the safe set grows.
        blocked = self.edge() & viable & ~certifiable
        plannable = safe.at_best(viable & ~blocked) if blocked.any() else viable
        return OptimisticSets(certifiable, plannable, viable, teachers)

    def edge(self) -> Mask:
        """Return the uncertified pairs of the certified states."""
        return np.repeat(self._safe.states, self._evidence.prior.n_actions) & ~self._safe.pairs

    def informative_pairs(self, optimistic: OptimisticSets) -> Mask:
        """Return the pairs by which the set could yet grow, or turn out to reach a goal.

        Growth needs a way out from the set. Its first unknown pair lies behind successors that
        have been seen, so if there is no such pair, the set is final. No reward or reach is used.
        """
        graph, inside = self._evidence.graph, self._safe.states
        near = reached(graph, optimistic.certifiable, inside, np.full(len(inside), -1))
        return (
            optimistic.certifiable
            & np.repeat(near, graph.n_actions)
            & ~self._evidence.known_pairs()
        )

    def reaches_goal(self) -> bool:
        if self._reaches_goal is None or self._reaches_goal[0] != self._safe.updates:
            ends = successors_of(self._evidence.graph, self._safe.pairs)
            self._reaches_goal = self._safe.updates, bool((ends & self._evidence.goal).any())
        return self._reaches_goal[1]

    def may_reach_goal(self) -> bool:
        """Whether a way to a goal is certified, or any practice could still bring one."""
        return (
            self.reaches_goal()
            or bool((self._safe.pairs & ~self._evidence.known_pairs()).any())
            or bool(self.informative_pairs(self.optimistic()).any())
        )
