"""Keeping a plan: when to make it again, the way back to it, and when to give up on it.

All of that depends only on the steps that were noted. `propose` may work out a plan early, but
only one that `prepare` would work out anyway, so asking changes nothing.
"""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from agents.certify.analogies.certifier import TabularCertifier
from agents.certify.analogies.graph import reached, within
from agents.common import storage
from agents.planning.backoff import Backoff
from ase_gym.common.compiled import Ints, Mask

# Left to itself, an agent plans again when some class has this many times the samples it had.
_MATERIAL_GROWTH = 1.5
# It looks for that at gaps of one part in so many of its age, up to a limit.
_AGE_SHARE, _LONGEST_GAP = 24, 8192
# An agent that is not eager lets changes of support gather. A larger world takes longer to plan
# for, so there it waits one step for so many pairs, within these limits.
_PAIRS_A_STEP, _SHORTEST_GATHERING, _LONGEST_GATHERING = 500, 30, 60
_SHORTEST_TRY = 50


class Mode(StrEnum):
    """What an agent is doing."""

    PRACTISING = "practising"
    RETURNING = "returning"
    PURSUING = "pursuing the goal"
    NO_WAY = "no certifiable way to the goal"


class Course(NamedTuple):
    """What an agent means to do."""

    intent: Mode
    policy: Ints  # (S,) with -1 for the states that are off the course
    practice: Mask | None = None  # (P,) the pairs that it is going to practise
    arrives: bool = False  # whether it is known to head for a goal


class Strategy(NamedTuple):
    """How an agent plans."""

    plan: Callable[[], Course | tuple[Mode, Ints]]
    way_back: Callable[[], Ints]  # a policy for the certified states that are off the course
    rescue: Callable[[], Ints]  # and one for the states that are not certified
    eager: bool  # whether it plans the moment a support changes


class PlanExecutor:
    """Attributes:
    policy: The action at each state, or -1 where `propose` must be asked.
    patience: What has been set aside, which the strategy's plans must leave out.
    copies: How many episodes run at once, and so take a step each while one takes one.
    """

    def __init__(self, certifier: TabularCertifier, strategy: Strategy) -> None:
        self._certifier, self._strategy = certifier, strategy
        self._evidence, self._safe = certifier.evidence, certifier.safe
        prior, now = certifier.prior, certifier.steps
        self._prior, self._interval = prior, certifier.options.replan_every
        gathering = prior.danger.size // _PAIRS_A_STEP
        self._gathering = min(max(gathering, _SHORTEST_GATHERING), _LONGEST_GATHERING)
        self._terminal: list[bool] = prior.terminal.tolist()
        nothing = np.zeros(prior.danger.size, bool)
        self.backoff = Backoff(nothing, nothing, now, now)
        self.policy: Ints = np.full(prior.n_states, -1, np.int32)
        self.arrives, self.copies = False, 1
        self._intent = Mode.PURSUING
        self._on_course: Mask = np.zeros(prior.n_states, bool)
        self._practice: Mask | None = None
        self._planned_samples: Ints = np.zeros_like(self._evidence.tally.samples)
        self._outdated, self._supports_changed = True, False
        self._n_known = np.count_nonzero(self._evidence.known)
        self._next_look = now + self._gap()
        # What has been worked out since the last step, by whether the state is certified.
        self._detours: dict[bool, Ints] = {}

    def propose(self, state: int) -> int:
        """Return the plan's action at `state`. It has yet to pass the gate."""
        if self._outdated:
            self.replan()
        action: int = self.policy.item(state)
        return action if action >= 0 else int(self._detour_from(state)[state])

    def prepare(self, state: int, rescued: bool) -> None:
        """Call before a step from `state` is learned from, if the policy has no action there.

        The way back is then kept until the next plan; so is a rescue, if it was followed.
        """
        if self._outdated:
            self.replan()
        if self.policy.item(state) < 0 and (rescued or self._certifier.covers(state)):
            self.policy = np.where(self.policy < 0, self._detour_from(state), self.policy)

    def record(
        self, pair: int, successor: int, ended: bool, fresh: bool, changed: bool, leads: bool = True
    ) -> None:
        """Call after the certifier has taken a step, with whether that `changed` anything.

        Of many copies, only the one that `leads` says how long an episode is.
        """
        now = self._certifier.steps
        if self._detours:
            self._detours = {}
        is_practice = self._practice is not None and self._practice.item(pair)
        if changed and not (ended or is_practice) and self._is_off_the_way(pair, successor):
            self.backoff.succeed(now)
        elif changed:
            self.react()
        elif is_practice and fresh:
            self.backoff.succeed(now)
        if leads and (ended or self._terminal[successor]):
            self._end_episode(successor)
        if now >= self._next_look:
            self._look()

    @property
    def _hurries_to_practise(self) -> bool:
        """On its way an eager agent tries many a pair for the first time, and plans for few."""
        return self._strategy.eager and self._interval is None and self._practice is not None

    def _is_off_the_way(self, pair: int, successor: int) -> bool:
        """Whether all that has been tried since the plan lies off its way on from `successor`."""
        evidence, graph = self._evidence, self._evidence.graph
        if self._outdated or not self._hurries_to_practise or evidence.contradictions:
            return False
        news = (self._planned_samples == 0) & (graph.size > 0) & ~evidence.known
        is_first_try = news[graph.label[pair]] and np.count_nonzero(evidence.known) == self._n_known
        if not is_first_try or not self._on_course.item(successor):
            return False
        taken, here = np.zeros(len(graph.label), bool), np.arange(len(self.policy)) == successor
        taken[course := self.course()] = True
        way = reached(graph, taken, here, np.full(len(here), -1))
        return not news[graph.label[course[way[self._on_course]]]].any()

    def react(self) -> None:
        """A support has changed. Once the prior is in doubt, that can shrink the safe set."""
        now, self._supports_changed = self._certifier.steps, True
        self._n_known = np.count_nonzero(self._evidence.known)
        self.backoff.succeed(now)
        if self._evidence.contradictions or (self._strategy.eager and self._interval is None):
            self._drop_plan()
        else:
            self._look_by(now + self._gathering)

    def replan(self) -> None:
        self._planned_samples = self._evidence.tally.samples.copy()
        was_practising = self._practice is not None
        self._intent, self.policy, self._practice, self.arrives = Course(*self._strategy.plan())
        if self._practice is not None and not was_practising:
            self.backoff.try_began = self._certifier.steps
            self._look_by(self._certifier.steps + self.longest_try)
        self._on_course = self.policy >= 0
        self._outdated = self._supports_changed = False

    def _drop_plan(self) -> None:
        # On a fixed schedule the safe set grows only now, as in the paper.
        self._certifier.refresh()
        if not self._outdated:
            self._outdated, self._detours = True, {}
            self.policy.fill(-1)

    def _detour_from(self, state: int) -> Ints:
        """Return a policy for the certified states, or for the others, as `state` is."""
        inside = self._certifier.covers(state)
        if inside not in self._detours:
            policy = self._strategy.way_back() if inside else self._strategy.rescue()
            self._detours[inside] = np.where(self._safe.states == inside, policy, -1)
        return self._detours[inside]

    def _gap(self) -> int:
        shortest = 1 if self._strategy.eager else self._gathering
        return self._interval or min(shortest + self._certifier.steps // _AGE_SHARE, _LONGEST_GAP)

    def _look_by(self, step: int) -> None:
        if self._interval is None:
            self._next_look = min(self._next_look, step)

    def _look(self) -> None:
        """Drop the plan if the evidence since then could change it."""
        backoff, now = self.backoff, self._certifier.steps
        self._next_look = now + self._gap()
        growth = _MATERIAL_GROWTH if self._interval is None else 1
        least = np.maximum(growth * self._planned_samples, self._hurries_to_practise)
        grown = self._evidence.tally.samples > least
        if backoff.expire(now) or self._supports_changed or grown.any():
            self._drop_plan()
        if self._certifier.certifies and self._practice is not None:
            self._look_by(now + self.longest_try)
            if now - backoff.try_began >= self.longest_try:
                self._back_off(limit=now - backoff.try_began)

    def _end_episode(self, last: int) -> None:
        backoff, now = self.backoff, self._certifier.steps
        began, backoff.episode_began = backoff.episode_began, now
        if backoff.try_began > began or not self._certifier.certifies:
            return
        if not self._prior.terminal.item(last):
            backoff.try_began = began
            self._back_off(limit=now - began)
        elif self._practice is None and not backoff.rest_ends:
            backoff.succeed(now)

    def _back_off(self, limit: int) -> None:
        """A try brought nothing. Blame what `limit` steps cannot reach, or else the practice."""
        prior, backoff, now = self._prior, self.backoff, self._certifier.steps
        limit = max(limit // self.copies, 1)
        route = (self._evidence.graph, self._safe.pairs, prior.start)
        in_time = np.where(prior.terminal, within(*route, limit), within(*route, limit - 1))
        beyond = np.repeat(~in_time, prior.n_actions)
        if self._practice is not None:
            teachers = self._practice & ~backoff.teachers
            if (teachers & beyond).any():
                teachers &= beyond
            gives_up = teachers.any() and backoff.fail(now, teachers=teachers)
        else:
            # What no certified way leads to keeps its promise: a short cut may yet be found.
            certified = np.repeat(within(*route, prior.n_states), prior.n_actions)
            late = beyond & certified & ~backoff.late
            gives_up = late.any() and backoff.fail(now, late=late)
        if gives_up:
            self._drop_plan()
            self._next_look = min(self._next_look, backoff.rest_ends)

    @property
    def longest_try(self) -> int:
        """The steps after which a walk through the safe set should have got somewhere."""
        walk = _SHORTEST_TRY + int(2 * np.count_nonzero(self._safe.states) / self._prior.tau)
        return walk * self.copies

    @property
    def is_practising(self) -> bool:
        """Whether the plan is for practice that has not proved too hard to get to."""
        practice, backoff = self._practice, self.backoff
        if practice is None or not backoff.rest_ends:
            return practice is not None
        return bool((practice & ~backoff.teachers).any())

    def course(self) -> Ints:
        """Return the pairs that the plan takes on its course."""
        states = np.flatnonzero(self._on_course)
        return np.asarray(states * self._prior.n_actions + self.policy[states])

    def mode_at(self, state: int) -> Mode:
        if self._outdated and not self._on_course.any():
            self.replan()
        return self._intent if self._on_course.item(state) else Mode.RETURNING

    def stored(self) -> storage.Stored:
        backoff = vars(self.backoff).copy()
        arrays = {
            "policy": self.policy,
            "on_course": self._on_course,
            "planned_samples": self._planned_samples[self._evidence.graph.label],
            "set_aside": backoff.pop("teachers"),
            "late": backoff.pop("late"),
            **({} if self._practice is None else {"practice": self._practice}),
        }
        header = {
            "next_look": self._next_look,
            "intent": self._intent.value,
            "arrives": self.arrives,
            "outdated": self._outdated,
            "supports_changed": self._supports_changed,
            "patience": backoff,
        }
        return storage.Stored(header, arrays)

    def restore(self, stored: storage.Stored) -> None:
        """The gate stands behind the plan, so a stored plan needs no proof."""
        (header, arrays), prior = stored, self._prior
        expected = {
            "planned_samples": storage.counts(prior.danger.size),
            "policy": storage.Shape((prior.n_states,), "i", -1, prior.n_actions),
            "on_course": storage.flags(prior.n_states),
        }
        for name in arrays.keys() & {"practice", "set_aside", "late"}:
            expected[name] = storage.flags(prior.danger.size)
        storage.check(arrays, expected)
        self._next_look = int(header["next_look"])
        self._intent, self._outdated = Mode(header["intent"]), bool(header["outdated"])
        self._supports_changed = bool(header["supports_changed"])
        self.policy, self._on_course = arrays["policy"].astype(np.int32), arrays["on_course"]
        self._planned_samples[self._evidence.graph.label] = arrays["planned_samples"]
        self._n_known = np.count_nonzero(self._evidence.known)
        if header["version"] > 1:
            self._practice, self.arrives = arrays.get("practice"), bool(header["arrives"])
            counts = {name: int(count) for name, count in header["patience"].items()}
            self.backoff = Backoff(arrays["set_aside"], arrays["late"], **counts)
        elif self._intent is not Mode.PURSUING:
            # Version 1 did not keep what its practice was for, and said "no way" too soon.
            self._drop_plan()
