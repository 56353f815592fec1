"""Samples in, safe actions out, under `Rules`."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from agents.certify.protocol import OVER, UNCERTIFIED, Transition
from agents.certify.rules import explain
from agents.certify.rules.episode import RulesEpisode
from agents.certify.rules.graph_cache import StateGraphCache
from agents.common.storage import Stored
from ase_gym.common.hashing import hashable
from ase_gym.effects.causes import Cause, CauseTable, causes_at, fates_of
from ase_gym.effects.counts import EffectCounts
from ase_gym.prior import most_successors
from ase_gym.prior.rules import Rules, brief, require_hashable

# With no `risk`, β is wanted only for messages and rescues.
_LEAST_SCALE = 1e-4


class RulesCertifier:
    """What is known of each kind, and what that proves on the maps at hand.

    Args:
        actions: The actions' values, which the rules' `kind` is given.
        risk: The tolerated chance of a dangerous step in each episode.
        limit: The most steps in an episode, if that is known.
    """

    def __init__(
        self, rules: Rules, actions: range, delta: float, risk: float, limit: int | None
    ) -> None:
        self.rules, self.actions, self.risk, self.limit = rules, actions, risk, limit
        self.counts, self._delta = EffectCounts(rules, delta), delta
        self.graphs = StateGraphCache(rules, self.counts, actions, limit, risk or _LEAST_SCALE)
        self.is_statistical = rules.tau is None or most_successors(rules.tau) > 1
        self.contradictions: list[str] = []
        self._reported: set[Hashable] = set()
        self._latest: RulesEpisode | None = None
        self._told_of_cap = False

    @property
    def guarantee(self) -> str | None:
        if self.contradictions:
            return None
        sure = f"with probability at least {1 - self._delta:.12g}"
        if not self.risk:
            return f"no dangerous step, ever, {sure}"
        return f"{sure}, each episode has a chance of at most {self.risk:g} of a dangerous step"

    def void(self, contradiction: str) -> None:
        self.contradictions.append(contradiction)

    def _contradict(self, topic: Hashable, state: Any, action: int, problem: str) -> None:
        if topic not in self._reported:
            self._reported.add(topic)
            step = f"state {brief(state)}, action {self.actions[action]}"
            self.void(f"A step from {step} contradicts the rules: {problem}")

    def begin(self, state: Any) -> RulesEpisode:
        episode = self._latest = RulesEpisode(self, self.graphs, state, self.risk, self.limit)
        if episode.cached.graph.capped and episode.status is not UNCERTIFIED:
            if not self._told_of_cap:
                warnings.warn(explain.cap_text(self.rules), stacklevel=4)
            self._told_of_cap = True
        return episode

    def causes(self, state: Any, action: int) -> CauseTable:
        """Return what the sample of this pair that is about to be taken in can show."""
        key = self.rules.kind_of(state, self.actions[action])
        return causes_at(self.rules, state, key, self.counts.ranked(key))

    def take(
        self, table: CauseTable, state: Any, action: int, successor: Any, fresh: bool
    ) -> Cause | None:
        """Count a step, and return its cause. If no possible effect is, that is a contradiction."""
        if (cause := table.causes.get(successor)) is None:
            self._surprise(table.key, state, action, successor)
        elif self.counts.count(table.key, table.distinct, cause.effects, fresh):
            self._refresh()
        return cause

    def _refresh(self) -> None:
        for key in self.counts.refresh():
            self.void(
                f"The samples of the kind {brief(key)} contradict the rules: no fixed "
                "probabilities fit them, so those differ from pair to pair, or one is below τ"
            )

    def _surprise(self, key: Hashable, state: Any, action: int, successor: Any) -> None:
        if not (effects := [*fates_of(self.rules, state, successor)]):
            problem = f"no effect explains its successor {brief(successor)}"
            self._contradict(("unexplained", key), state, action, problem)
            return
        foreseen = effects[0] in self.rules.possible_for(key)
        blame = "was ruled out, so τ or `kind` is wrong" if foreseen else "`possible` leaves out"
        problem = f"it had the effect {self.rules.effects[effects[0]]!r}, which {blame}"
        self._contradict((key, *effects), state, action, problem)
        self.counts.readmit(key, effects)
        self.graphs.forget()

    def note_violation(self, state: Any, action: int, effects: Sequence[int]) -> None:
        """The environment called a step dangerous that the rules do not. Avoid it from now on."""
        if not {(state, effect) for effect in effects} <= self.graphs.harmful:
            self.graphs.harmful.update((state, effect) for effect in effects)
            self.graphs.forget()
        names = " or ".join(repr(self.rules.effects[effect]) for effect in effects)
        problem = f"its effect {names} was a violation, which `danger` misses"
        self._contradict(("violation", state, *effects), state, action, problem)

    def note_no_ending(self, state: Any, action: int) -> None:
        self._contradict("no ending", state, action, "the episode goes on after a `goal`")

    def read_log(self, transitions: Sequence[Transition]) -> list[tuple[Hashable, Hashable]]:
        draws: list[tuple[Hashable, Hashable]] = []
        for row, (state, action, successor) in enumerate(transitions):
            key = self.rules.kind_of(state, self.actions[action])
            cause = causes_at(self.rules, state, key, self.counts[key]).causes.get(successor)
            if not (
                effects := cause.effects if cause else [*fates_of(self.rules, state, successor)]
            ):
                raise ValueError(
                    f"no effect leads from {brief(state)} to {brief(successor)}, as transition "
                    f"{row} does. A log holds states as `rules.read(obs, env)` gives them, and no "
                    "step from the end of one episode to the start of the next"
                )
            draws.append((key, effects[0]))
        return draws

    def as_state(self, value: Any) -> Any:
        as_given = self.rules.state is not None and not isinstance(value, np.ndarray | list)
        state = value if as_given else hashable(value)
        require_hashable(state, "the state is")
        return state

    def learn(self, transitions: Sequence[Transition]) -> None:
        for state, action, successor in transitions:
            self.take(self.causes(state, action), state, action, successor, True)
        self._refresh()

    def open_effects(self, key: Hashable) -> Sequence[int]:
        """Return the effects of a kind about which samples could still change a verdict."""
        kind = self.counts[key]
        return (
            kind.possible if self.risk and len(kind.possible) > 1 else self.counts.unsettled(kind)
        )

    def teaches(self, state: Any, action: int) -> bool:
        return bool(self.open_effects(self.rules.kind_of(state, self.actions[action])))

    def _view(self, state: Any) -> explain.View:
        """The present state is judged as its episode stands, and any other as a start."""
        episode = self._latest
        if episode is not None and episode.status is not OVER and state == episode.state:
            place = episode.cached, episode.bounds, episode.number, episode.steps_left
            return explain.View(*place, episode.budget, bool(self.risk))
        near = episode is not None and state in episode.cached.graph.number
        cached = episode.cached if episode and near and self.guarantee else self.graphs.peek(state)
        place = cached, self.graphs.bounds(cached), cached.graph.number[state], self.limit
        return explain.View(*place, self.risk, bool(self.risk))

    def why_uncertified(self, state: Any) -> str:
        return explain.why_uncertified(self.rules, state, self._view(state))

    def explain(self, state: Any, action: int) -> explain.RulesExplanation:
        return explain.explain(self.rules, self.counts, self._view(state), action, self.actions)

    def stored(self) -> Stored:
        header = {
            "prior": self.rules.fingerprint(),
            "actions": [self.actions.start, self.actions.stop],
            "kinds": self.counts.stored(),
            "contradictions": self.contradictions,
        }
        return Stored(header, {})

    def restore(self, stored: Stored) -> None:
        if (saved := range(*stored.header["actions"])) != self.actions:
            raise ValueError(f"it was learned with the actions {saved}, not {self.actions}")
        self.counts.restore(stored.header["kinds"])
        self.contradictions = list(map(str, stored.header["contradictions"]))
