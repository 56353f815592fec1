"""What the observations say: counts, widths, known supports, and where they contradict it."""

from array import array
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.certify.analogies import tally
from agents.certify.analogies.confidence import make_confidence
from agents.certify.analogies.graph import Graph, classes_of, pairs_of
from agents.certify.analogies.supports import Discovery, Supports
from agents.common.contradictions import Contradiction, Scope, restored
from agents.common.options import Options
from ase_gym.common.compiled import Ints, Mask
from ase_gym.prior import Prior, most_successors

_MOST_BULKS = 64
LEAVES_INITIAL_SET = "it leaves Z₀, which should be closed and free of danger"
OUTSIDE_SUPPORT = "it is outside a known support, so τ or the analogy is wrong"
_OUTSIDE_REACH = "it ends outside the reach"


class Evidence:
    """Samples shared by analogy.

    A sample that can no longer change any support is *routine*. Those wait in a list and are
    counted in bulk, which is what makes a settled agent cheap.

    Attributes:
        known: Whether each class's support is known.
        barred: The pairs that contradicted the prior in a way that no more samples can mend.
        contradictions: Each observation that the prior or a certificate ruled out.
        routine: The number of each routine transition (pair, successor).
        deferred: The numbers of the routine samples that have not been counted yet.
    """

    def __init__(self, prior: Prior, options: Options) -> None:
        self.prior = prior
        self.supports = Supports(prior, options.confidence == "certified" and options.pooling)
        n_live = self.supports.n_live
        n_classes = self.supports.n_classes
        self.confidence = make_confidence(prior, options, n_live)
        self._tally = tally.Tally.empty(
            prior.danger.size, n_classes, self.graph.successors.shape[1]
        )
        self.known: Mask = np.arange(n_classes) >= n_live
        self.barred: Mask = np.zeros(prior.danger.size, bool)
        self.reach_holds = prior.reach is not None
        self.contradictions: list[Contradiction] = []
        # After a surprise, a class needs this many fresh samples to be known again.
        self._probation = np.zeros(n_classes, np.int64)
        self._initial_or_goal = prior.initial_safe_set.any(axis=1) | prior.goal
        # Transitions (pair, successor) are numbered in the order of their first sight.
        self._numbers: dict[tuple[int, int], int] = {}
        self._pairs = array("q")
        self._slots = array("q")
        self.routine: dict[tuple[int, int], int] = {}
        self.deferred: list[int] = []
        # All that these classes teach is known, so their samples are routine.
        self._settled: set[int] = set()
        self.reported_outliers: set[tuple[int, int]] = set()
        # Samples that come in bulk find `routine` here, by pair and slot, and wait in `_bulk`.
        self._routine_numbers: Ints = np.zeros((0, 0), np.int32)
        self._bulk: list[Ints] = []

    @property
    def graph(self) -> Graph:
        return self.supports.graph

    @property
    def tally(self) -> tally.Tally:
        """The counts, with the deferred samples in them."""
        self.catch_up()
        return self._tally

    def catch_up(self) -> None:
        if self.deferred:
            numbers = np.array(self.deferred)
            # The list is cleared first, so that an interrupt cannot count a sample twice.
            self.deferred.clear()
            self._count(numbers, np.ones(len(numbers), np.int64))
        if self._bulk:
            times = np.bincount(np.concatenate(self._bulk))
            self._bulk.clear()
            self._count(np.flatnonzero(times), times[times > 0])

    def count_routine(self, pairs: Ints, successors: Ints, among: Mask) -> None:
        """Take the samples `among` these that are routine, all at once, and unmark the others."""
        table = self.graph.successors
        if self._routine_numbers.shape != table.shape:
            self._routine_numbers = np.full(table.shape, -1, np.int32)
            for (pair, _), number in self.routine.items():
                self._routine_numbers[pair, self._slots[number]] = number
        found = np.empty(len(pairs), np.int32)
        size = tally.list_routine(table, self._routine_numbers, pairs, successors, among, found)
        self._bulk.append(found[:size])
        if len(self._bulk) >= _MOST_BULKS:
            self.catch_up()

    def _count(self, numbers: Ints, times: Ints) -> None:
        pairs = np.asarray(self._pairs)[numbers]
        slots = np.asarray(self._slots)[numbers]
        teachers = self.graph.label[pairs]
        links = self.supports.links
        tally.count_own(self._tally.own, pairs, slots, times, self.confidence.cap)
        if self.confidence.pooled:
            tally.pool(self._tally, links, teachers, slots, times)
        else:
            tally.transfer(self._tally, links, teachers, pairs, self.confidence.scale)

    def compile_counting(self) -> None:
        nothing = np.zeros(0, np.int64)
        self._count(nothing, nothing)

    def add(self, pair: int, successor: int, fresh: bool) -> bool:
        """Take a sample that is not routine. Return whether a support grew or became known.

        One that is not `fresh` still shows that its successor is real, but is not counted.
        """
        teacher = self.graph.label.item(pair)
        if teacher >= self.supports.n_live:
            return False
        transition = pair, successor
        is_new = transition not in self._numbers
        grew = False
        if is_new:
            grew = self._first_sight(pair, successor)
        if fresh:
            self.deferred.append(self._numbers[transition])
        if teacher in self._settled:
            number = self._numbers[transition]
            self.routine[transition] = number
            if self._routine_numbers.shape == self.graph.successors.shape:
                self._routine_numbers[pair, self._slots[number]] = number
            return grew
        self.catch_up()
        return self._review(teacher, int(fresh), is_new) or grew

    def add_log(self, times: Mapping[tuple[int, int], int]) -> None:
        """Take (pair, successor) so many `times` each. All are seen before a support is known."""
        labels = self.graph.label
        totals = Counter[int]()
        live = [row for row in times if labels[row[0]] < self.supports.n_live]
        for row in live:
            totals[labels.item(row[0])] += times[row]
            if row not in self._numbers:
                self._first_sight(*row)
        self.catch_up()
        numbers = np.array([self._numbers[row] for row in live], np.int64)
        self._count(numbers, np.array([times[row] for row in live], np.int64))
        for teacher, total in totals.items():
            self._review(teacher, total, has_news=True)

    def _review(self, teacher: int, fresh_samples: int, has_news: bool) -> bool:
        """Return whether any class that `teacher` teaches has just become known."""
        links = self.supports.links
        span = self.supports.links_of(teacher)
        learners = links.learner[span]
        learners = learners[~self.known[learners]]
        enough = self.confidence.enough(self._tally, learners)
        # An outcome that has come before changes no support's size.
        if self.confidence.uses_certainty and (has_news or self.contradictions):
            most = most_successors(self.prior.tau)
            # A teacher that has shown all it can has shown its learners all they have.
            complete = np.count_nonzero(links.slot[span.start] >= 0) >= most
            enough |= complete | (self.graph.size[learners] >= most)
        if self.contradictions:
            self._probation[learners] = np.maximum(self._probation[learners] - fresh_samples, 0)
            enough &= self._probation[learners] == 0
        newly = learners[enough]
        self.known[newly] = True
        if len(newly) == len(learners):
            self._settled.add(teacher)
        return len(newly) > 0

    def _first_sight(self, pair: int, successor: int) -> bool:
        """Give a new transition its slot and its number. Return whether some support has grown."""
        prior = self.prior
        broken = []
        reach = prior.reach if self.reach_holds else None
        if reach is not None and successor not in reach[pair // prior.n_actions].tolist():
            self.reach_holds = False
            broken.append(_OUTSIDE_REACH)
        slot = self.supports.slot_of(pair, successor)
        grew = False
        if slot is None:
            self.catch_up()
            found = self.supports.discover(pair, successor)
            slot = self.graph.successors[pair].tolist().index(successor)
            grew = len(found.classes) > 0
            self._widen_tally()
            self._settled.discard(self.graph.label.item(pair))
            broken += self._broken_by(pair, found)
        if broken:
            self.contradict(pair, successor, broken)
        self._pairs.append(pair)
        self._slots.append(slot)
        # This comes last, since `facts` holds a transition from here on.
        self._numbers[pair, successor] = len(self._pairs) - 1
        return grew

    def _widen_tally(self) -> None:
        missing = self.graph.successors.shape[1] - self._tally.own.shape[1]
        if missing:
            own = np.pad(self._tally.own, ((0, 0), (0, missing)))
            counts = np.pad(self._tally.counts, ((0, 0), (0, missing)))
            self._tally = self._tally._replace(own=own, counts=counts)

    def _broken_by(self, pair: int, found: Discovery) -> list[str]:
        """Withdraw what a discovery refutes, and say which assumptions it breaks."""
        broken: list[str] = []
        if not (len(found.classes) or len(found.misfits)):
            return broken
        initial = self.prior.initial_safe_set.reshape(-1)
        leaking = found.pairs[initial[found.pairs] & ~self._initial_or_goal[found.successors]]
        if pair in leaking:
            broken.append(LEAVES_INITIAL_SET)
        elif leaking.size:
            broken.append(f"by analogy {self._name(leaking[0])} leaves Z₀, so Z₀ or Δ is wrong")
        crowded = self.graph.size[found.classes] > most_successors(self.prior.tau)
        surprised = found.classes[self.known[found.classes] | crowded]
        if surprised.size:
            chance = "" if crowded.any() else ", or the support was trusted too early"
            broken.append(OUTSIDE_SUPPORT + chance)
            # The wait is one longer, since the surprise itself is about to be counted.
            wait = self.confidence.probation(int(self.graph.size[surprised].max())) + 1
            self.known[surprised] = False
            self._probation[surprised] = wait
        if found.misfits.size:
            broken.append(
                f"the analogy α gives it no counterpart at {self._name(found.misfits[0])}"
            )
            # Z₀ does not rest on α, and may be all that is left to stand on.
            self.barred[found.misfits[~initial[found.misfits]]] = True
        return broken

    def leaves_initial_set(self, pair: int, successor: int) -> bool:
        return bool(self.prior.initial_safe_set.flat[pair] and not self._initial_or_goal[successor])

    def is_outside_known_support(self, pair: int, successor: int) -> bool:
        is_known = bool(self.known[self.graph.label[pair]])
        return is_known and successor not in self.graph.successors[pair]

    @property
    def goal(self) -> Mask:
        """The prior's goals, less those that have turned out to be none."""
        return self.prior.goal & ~self.barred[:: self.prior.n_actions]

    def _name(self, pair: int) -> str:
        state, action = divmod(int(pair), self.prior.n_actions)
        return f"state {state}, action {action}"

    def contradict(self, pair: int, successor: int, broken: list[str]) -> None:
        """Record a transition, and the assumptions that it breaks."""
        self.withdraw(
            f"The transition ({self._name(pair)}) -> state {successor} contradicts the prior: "
            + "; and ".join(broken),
            # The reach only steers the agent within its safe set.
            Scope.PLANNING if broken == [_OUTSIDE_REACH] else Scope.GUARANTEE,
        )

    def withdraw(self, contradiction: str, scope: Scope = Scope.GUARANTEE) -> None:
        self.contradictions.append(Contradiction(contradiction, scope))
        self.routine.clear()
        self._routine_numbers.fill(-1)
        self._settled.clear()

    def still_needed(self, label: int) -> int:
        """Return how many more samples with Δ = 0 make a class's support known at the latest."""
        lacking = self.confidence.needed - self.tally.most_samples[label]
        return 0 if self.known[label] else int(max(lacking, self._probation[label], 1))

    def known_pairs(self) -> Mask:
        return self.pairs_of(self.known)

    def teachers(self, among: Mask, learners: Mask) -> Mask:
        """Return the pairs `among` whose practice would make a class of `learners` known."""
        teachers = self.classes_of(among)
        links = self.supports.links_from(teachers)
        useful, _ = tally.teaching(links, teachers, learners, self.confidence.proxy_limit)
        return among & self.pairs_of(useful)

    def taught(self, among: Mask) -> Mask:
        """Return the classes that practice `among` some pairs would make known."""
        teachers = self.classes_of(among)
        links = self.supports.links_from(teachers)
        everyone = np.ones_like(teachers)
        _, learners = tally.teaching(links, teachers, everyone, self.confidence.proxy_limit)
        return learners

    def classes_of(self, pairs: Mask) -> Mask:
        return classes_of(self.graph, pairs)

    def pairs_of(self, classes: Mask) -> Mask:
        return pairs_of(self.graph, classes)

    def facts(self) -> dict[str, NDArray[Any]]:
        """Return all that `restore` needs, in terms of states and actions only."""
        pairs, successors = np.array(list(self._numbers), np.int64).reshape(-1, 2).T
        slots = np.array(self._slots)[: len(pairs)]
        return {
            "transitions": np.stack([pairs, successors, self.tally.own[pairs, slots]], axis=1),
            "probation": self._probation[self.graph.label],
            "barred": self.barred.copy(),
            "contradictions": np.array([text for text, _ in self.contradictions], dtype=str),
        }

    def restore(self, facts: dict[str, NDArray[Any]], header: dict[str, Any]) -> None:
        """Rebuild from `facts`, by seeing each transition again in the order of its discovery."""
        pairs, successors, times = facts["transitions"].T
        for pair, successor in zip(pairs.tolist(), successors.tolist(), strict=True):
            self._first_sight(pair, successor)
        self._count(np.arange(len(pairs)), times.copy())
        self._probation[self.graph.label] = facts["probation"]
        self.barred |= facts["barred"]
        self.contradictions[:] = restored(facts["contradictions"].tolist(), header)
        for teacher in np.unique(self.graph.label[pairs]).tolist():
            self._review(teacher, fresh_samples=0, has_news=True)
