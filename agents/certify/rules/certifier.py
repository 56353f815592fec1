"""Samples in, safe actions out, under `Rules`."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from agents.certify.outliers import Outliers
from agents.certify.protocol import OVER, UNCERTIFIED, Transition
from agents.certify.rules import explain, remedies
from agents.certify.rules.episode import RulesEpisode
from agents.certify.rules.graph_cache import StateGraphCache
from agents.certify.rules.view import View
from agents.common.contradictions import Contradiction, Scope, restored, stored_scopes, withdraws
from agents.common.snapshot import Snapshot
from agents.common.storage import Stored
from ase_gym.common.hashing import hashable, require_hashable
from ase_gym.common.legible import brief
from ase_gym.common.warn import warn_user
from ase_gym.effects.causes import Cause, CauseTable, causes_at, fates_of
from ase_gym.effects.counts import EffectCounts, LoggedDraw
from ase_gym.prior.rules import DANGER, Rules
from ase_gym.prior.violation import Violation

# With no `risk`, β is wanted only for messages and for advice.
_LEAST_SCALE = 1e-4


class RulesCertifier:
    """What is known of each kind, and what that proves on the maps at hand.

    Args:
        actions: The actions' values, which the rules' `kind` is given.
        risk: The tolerated chance of a dangerous step in each episode.
        limit: The most steps in an episode, if that is known.
        violation: The user's test of harm, if one was given apart from the rules.
    """

    def __init__(
        self,
        rules: Rules,
        actions: range,
        delta: float,
        risk: float,
        limit: int | None,
        violation: Violation | None = None,
    ) -> None:
        self._violation = violation
        self.rules = rules
        self.actions = actions
        self.risk = risk
        self.limit = limit
        self.counts = EffectCounts(rules, delta)
        self._delta = delta
        self._variants: list[StateGraphCache] = []
        self.graphs = self._variants[self.add_variant(rules)]
        self.contradictions: list[Contradiction] = []
        self._reported: set[Hashable] = set()
        self._outliers = Outliers()
        self._latest: RulesEpisode | None = None
        self._told_of_cap = False
        self.defers = False
        # While counts change in several steps, this holds what an interrupt must go back to.
        self._before_change: Snapshot | None = None

    @property
    def guarantee(self) -> str | None:
        if withdraws(self.contradictions, self.risk):
            return None
        sure = f"with probability at least {1 - self._delta:.12g}"
        if not self.risk:
            return f"no dangerous step, ever, {sure}"
        return f"{sure}, each episode has a chance of at most {self.risk:g} of a dangerous step"

    @property
    def certified_share(self) -> float:
        """The share of the pairs on the latest map that an episode could begin with."""
        return 0.0 if self._latest is None else self._latest.bounds.share_within(self.risk)

    def withdraw(self, contradiction: str, scope: Scope = Scope.GUARANTEE) -> None:
        self.contradictions.append(Contradiction(contradiction, scope))

    def _contradict(self, topic: Hashable, state: Any, action: int, problem: str) -> None:
        if topic not in self._reported:
            step = f"state {brief(state)}, action {self.actions[action]}"
            self.withdraw(f"A step from {step} contradicts the rules: {problem}")
            self._reported.add(topic)

    def add_variant(self, rules: Rules) -> int:
        """Rules with other functions get graphs of their own, and share the counts."""
        scale = self.risk or _LEAST_SCALE
        graphs = StateGraphCache(
            rules, self.counts, self.actions, self.limit, scale, self._violation
        )
        self._variants.append(graphs)
        return len(self._variants) - 1

    def begin(self, state: Any, variant: int = 0) -> RulesEpisode:
        episode = RulesEpisode(self, self._variants[variant], state, self.risk, self.limit)
        if variant == 0:
            self._latest = episode
        # The refusal of an uncertified start tells of the cap itself.
        if episode.cached.graph.capped and episode.status is not UNCERTIFIED:
            if not self._told_of_cap:
                warn_user(remedies.cap_text(episode.rules))
            self._told_of_cap = True
        return episode

    def causes(self, rules: Rules, state: Any, action: int) -> CauseTable:
        """Return what the sample of this pair that is about to be taken in can show."""
        key = rules.kind_of(state, self.actions[action])
        return causes_at(rules, state, key, self.counts.ranked(key))

    def refresh(self) -> None:
        self._before_change = Snapshot(self.counts, *self.counts.kinds(only_grown=True))
        for refuted in self.counts.refresh():
            if refuted not in self._reported:
                self.withdraw(str(refuted), Scope.GUARANTEE if refuted.relied_on else Scope.RISK)
                self._reported.add(refuted)
        self._before_change = None

    def catch_up(self) -> None:
        self.refresh()
        if self._latest is not None:
            # The episode may take up these bounds only in its next step, which must not wait.
            bounds = self.graphs.bounds(self._latest.cached)
            if self.risk:
                bounds.beta(self.limit)

    def compile_step(self, episode: RulesEpisode) -> None:
        """To begin an episode has needed the same kernels already."""

    def record_surprise(self, rules: Rules, key: Hashable, row: Transition) -> None:
        """Record that no possible effect explains a step. If it recurs, readmit its effect."""
        state, action, successor = row
        fates = fates_of(rules, state, successor)
        if not fates:
            problem = f"no effect explains its successor {brief(successor)}"
            self._contradict(("unexplained", key), state, action, problem)
            return
        effects = list(fates)
        foreseen = effects[0] in rules.possible_for(key)
        blame = "was ruled out, so τ or `kind` is wrong" if foreseen else "`possible` leaves out"
        problem = f"it had the effect {rules.effects[effects[0]]!r}, which {blame}"
        self._contradict((key, *effects), state, action, problem)
        counted = self.counts[key].samples
        harmful = DANGER in fates.values()
        if self._outliers.is_the_rule(key, effects[0], counted, harmful):
            self._before_change = Snapshot(self.counts, self.counts[key])
            self.counts.readmit(key, effects)
            self._before_change = None
            for graphs in self._variants:
                graphs.forget()

    def record_violation(self, state: Any, action: int, effects: Sequence[int]) -> None:
        names = " or ".join(repr(self.rules.effects[effect]) for effect in effects)
        problem = f"its effect {names} was a violation, which `danger` misses"
        if self.rules.constraints:
            problem += (
                "; if a constraint allows for such costs, say in `violation` which steps are "
                "dangerous"
            )
        self._contradict(("violation", state, *effects), state, action, problem)

    def record_no_ending(self, state: Any, action: int) -> None:
        self._contradict("no ending", state, action, "the episode goes on after a `goal`")

    def _look_up(self, row: Transition) -> tuple[CauseTable, Cause | None]:
        state, action, successor = row
        key = self.rules.kind_of(state, self.actions[action])
        table = causes_at(self.rules, state, key, self.counts[key])
        return table, table.causes.get(successor)

    def draw_of(self, row: Transition, number: int) -> tuple[Hashable, Hashable]:
        state, _, successor = row
        table, cause = self._look_up(row)
        effects = cause.effects if cause else list(fates_of(self.rules, state, successor))
        if not effects:
            raise ValueError(
                f"no effect leads from {brief(state)} to {brief(successor)}, as transition "
                f"{number} does. A log holds states as `rules.read(obs, env)` gives them, and no "
                "step from the end of one episode to the start of the next"
            )
        return table.key, effects[0]

    def as_state(self, value: Any) -> Any:
        as_given = self.rules.state is not None and not isinstance(value, np.ndarray | list)
        state = value if as_given else hashable(value)
        require_hashable(state, "the state is")
        return state

    def learn(self, rows: Sequence[Transition], exact: bool = False) -> None:
        """Which effects a row counts for is settled by what was possible before the log."""
        times = Counter(rows)
        looked_up = {row: self._look_up(row) for row in times}
        explained = [
            LoggedDraw(table.key, table.distinct, cause.effects, times[row])
            for row, (table, cause) in looked_up.items()
            if cause is not None
        ]
        self.counts.count_log(explained)
        for row, (table, cause) in looked_up.items():
            if cause is None:
                for _ in range(times[row]):
                    self.record_surprise(self.rules, table.key, row)
        self.refresh()

    def prepare_undo(self) -> Callable[[], None]:
        return Snapshot(self, self._outliers, self.counts, *self.counts.kinds()).restore

    def recover(self) -> None:
        if self._before_change is not None:
            self._before_change.restore()
            self._before_change = None
        self.counts.recover()
        for graphs in self._variants:
            graphs.forget()
        if self._latest is not None and not self._latest.cached.graph.is_complete:
            self._latest = None

    def teaches(self, state: Any, action: int) -> bool:
        kind = self.counts[self.rules.kind_of(state, self.actions[action])]
        narrows = self.risk and kind.is_learned and len(kind.possible) > 1
        return bool(narrows or self.counts.unsettled(kind))

    def _view(self, state: Any) -> View:
        """The present state is judged as its episode stands, and any other as a start."""
        episode = self._latest
        graphs = self.graphs
        if episode is not None and episode.status is not OVER and state == episode.state:
            return episode.view()
        node = graphs.automata.node(state, graphs.automata.start)
        if episode is not None and node in episode.cached.graph.number and self.guarantee:
            cached = episode.cached
        else:
            cached = graphs.peek(node)
        return View(
            graphs=graphs,
            cached=cached,
            bounds=graphs.bounds(cached),
            number=cached.graph.number[node],
            steps_left=self.limit,
            budget=self.risk,
            risk=self.risk,
        )

    def explain(self, state: Any, action: int) -> explain.RulesExplanation:
        return explain.explain(self._view(state), action)

    def stored(self) -> Stored:
        header = {
            "prior": self.rules.fingerprint(),
            "actions": [self.actions.start, self.actions.stop],
            "kinds": self.counts.stored(),
            "trusts_tau": self.counts.trusts_tau,
            "contradictions": [text for text, _ in self.contradictions],
            **stored_scopes(self.contradictions),
        }
        return Stored(header, {})

    def restore(self, stored: Stored) -> None:
        saved = range(*stored.header["actions"])
        if saved != self.actions:
            raise ValueError(f"it was learned with the actions {saved}, not {self.actions}")
        self.counts.restore(stored.header["kinds"])
        self.counts.trusts_tau = bool(stored.header.get("trusts_tau", True))
        self.contradictions[:] = restored(stored.header["contradictions"], stored.header)
