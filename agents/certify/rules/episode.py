"""One episode under `Rules`: its mask, its stops, and the budget of risk."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np

from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Transition
from agents.certify.rules import explain
from agents.certify.rules.graph_cache import StateGraphCache
from agents.common.contradictions import Contradiction
from ase_gym.effects.causes import CauseTable
from ase_gym.effects.counts import EffectCounts
from ase_gym.prior.rules import DANGER, Rules


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    counts: EffectCounts
    contradictions: list[Contradiction]

    def causes(self, rules: Rules, state: Any, action: int) -> CauseTable: ...

    def refresh(self) -> None: ...

    def note_surprise(self, rules: Rules, key: Hashable, row: Transition) -> None: ...

    def note_violation(self, state: Any, action: int, effects: Sequence[int]) -> None: ...

    def note_no_ending(self, state: Any, action: int) -> None: ...


class RulesEpisode:
    """An episode's place on its map, and with `risk` its budget.

    Attributes:
        budget: b, the chance of danger that the rest of the episode may still run.
        risks: With `risk`, Q of each action at the present state.
    """

    mask: ActionMask

    def __init__(
        self,
        certifier: SampleSink,
        graphs: StateGraphCache,
        state: Any,
        risk: float,
        limit: int | None,
    ) -> None:
        self._certifier, self._graphs, self._risk = certifier, graphs, risk
        self.state, self.steps_left, self.budget = state, limit, risk
        self.rules = graphs.rules
        self.info: dict[str, Any] = {}
        self._locate()
        self._judge()

    def _locate(self) -> None:
        self.cached = self._graphs.containing(self.state)
        self.number = self.cached.graph.number[self.state]
        self._adopt_bounds()

    def _adopt_bounds(self) -> None:
        self.bounds = self._graphs.bounds(self.cached)
        self._version = self._certifier.counts.version

    def _judge(self) -> None:
        bounds, number = self.bounds, self.number
        if not self._risk:
            self.mask, certified = bounds.safe[number], bounds.certified.item(number)
        elif self.steps_left == 0:
            # The budget was for so many steps and no more.
            self.mask, self.status = np.zeros_like(self.mask), STOP
            return
        else:
            self.mask, self.risks = bounds.within(number, self.steps_left, self.budget)
            certified, self.info = 1 in self.mask.tobytes(), {"budget": self.budget}
        if certified:
            self.status = CERTIFIED
        else:
            self.status = STOP if bounds.transitions.stops[number] else UNCERTIFIED

    def view(self) -> explain.View:
        place = self.cached, self.bounds, self.number, self.steps_left
        return explain.View(*place, self.budget, bool(self._risk))

    def safest(self) -> int:
        return int(np.argmin(self.risks) if self._risk else self.mask.argmax())

    def why_uncertified(self) -> str:
        return explain.why_uncertified(self.rules, self.state, self.view())

    def fallback(self) -> ActionMask:
        graph, found = self.cached.graph, []
        for place in graph.kind_of[self.number]:
            kind = self._certifier.counts[graph.kind_keys[place]]
            weights = np.take(kind.hits, kind.possible) + 1 / len(kind.possible)
            falls = graph.successors[self.number, kind.possible] == DANGER
            found.append(weights @ falls <= weights.sum() / 2)
        return np.array(found, np.int8)

    def refresh(self) -> None:
        """With `risk`, new bounds wait for the next episode.

        An episode with no time limit may have none, and so takes them up wherever β is 0.
        """
        certifier = self._certifier
        if self._version == certifier.counts.version or self.status is OVER:
            return
        if certifier.contradictions:
            self._locate()
        elif not self._risk or (self.steps_left is None and self.bounds.sure[self.number]):
            self._adopt_bounds()
        self._judge()

    def advance(
        self,
        action: int,
        successor: Any,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        certifier, state, counts = self._certifier, self.state, self._certifier.counts
        version, table = counts.version, self.cached.tables.get((self.number, action))
        if table is None or table.possible is not table.kind.possible:
            table = certifier.causes(self.rules, state, action)
            self.cached.tables[self.number, action] = table
        if (cause := table.causes.get(successor)) is None:
            certifier.note_surprise(self.rules, table.key, (state, action, successor))
        elif counts.count(table.key, table.distinct, cause.effects, fresh):
            certifier.refresh()
        if cause and violated and not cause.dangerous:
            self._graphs.avoid(state, cause.effects)
            certifier.note_violation(state, action, cause.effects)
        self.state = successor
        if terminated or truncated:
            self.status = OVER
        else:
            if cause and cause.ends:
                certifier.note_no_ending(state, action)
            self._move_on(action, cause.onward if cause and not violated else None)
        return counts.version != version

    def _move_on(self, action: int, effect: int | None) -> None:
        """`effect` is None after a fall or a surprise, from which the episode begins anew."""
        bounds, risk = self.bounds, self._risk
        number = (
            DANGER if effect is None else bounds.transitions.successors.item(self.number, effect)
        )
        if risk and self.steps_left is not None:
            self.steps_left -= 1
        if number < 0:
            self._locate()
            if risk:
                # The promise for this episode is spent. Let it go on as safely as it can.
                self.budget = max(risk, self.bounds.beta(self.steps_left).item(self.number))
        else:
            self.number = number
            if risk:
                unspent = max(self.budget - self.risks[action], 0.0)
                self.budget = bounds.beta(self.steps_left).item(number) + unspent
        self._judge()
        if self._version != self._certifier.counts.version:
            self.refresh()
