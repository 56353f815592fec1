"""One episode under `Rules`: its mask, its stops, and the budget of risk."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np

from agents.certify.protocol import (
    CERTIFIED,
    OVER,
    STOP,
    UNCERTIFIED,
    ActionMask,
    Episode,
    Transition,
)
from agents.certify.rules import remedies
from agents.certify.rules.graph_cache import StateGraphCache
from agents.certify.rules.view import View
from agents.common.contradictions import Contradiction
from ase_gym.common.arrays import Floats, Ints
from ase_gym.effects.causes import CauseTable
from ase_gym.effects.counts import EffectCounts
from ase_gym.effects.memories import ConstraintMonitor
from ase_gym.prior.rules import DANGER, Rules

# Where nothing is certified, a state that is not surely safe counts as this share of a fall.
_HARM_OF_UNSURE_STATE = 0.5


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    defers: bool
    counts: EffectCounts
    contradictions: list[Contradiction]

    def causes(self, rules: Rules, state: Any, action: int) -> CauseTable: ...

    def refresh(self) -> None: ...

    def record_surprise(self, rules: Rules, key: Hashable, row: Transition) -> None: ...

    def record_violation(self, state: Any, action: int, effects: Sequence[int]) -> None: ...

    def record_no_ending(self, state: Any, action: int) -> None: ...


class RulesEpisode(Episode):
    """An episode's place on its map, and with `risk` its budget.

    Attributes:
        number: That of the present state in its graph.
        budget: b, the chance of danger that the rest of the episode may still run.
        risks: With `risk`, Q of each action at the present state.
    """

    def __init__(
        self,
        certifier: SampleSink,
        graphs: StateGraphCache,
        state: Any,
        risk: float,
        limit: int | None,
    ) -> None:
        self._certifier = certifier
        self._graphs = graphs
        self._risk = risk
        self.state = state
        self.steps_left = limit
        self.budget = risk
        self.rules = graphs.rules
        self._monitor = ConstraintMonitor(graphs.automata) if self.rules.constraints else None
        self.harmed = False
        self.info = {}
        if self._monitor:
            self._monitor.describe(self.info)
        self._locate()
        self._judge()

    @property
    def _node(self) -> Any:
        """The present state of the graph, which includes the constraints' memory."""
        memory = self._monitor.memory if self._monitor else ()
        return self._graphs.automata.node(self.state, memory)

    def _locate(self) -> None:
        node = self._node
        self.cached = self._graphs.containing(node)
        self.number = self.cached.graph.number[node]
        self._adopt_bounds()

    def _search_again(self) -> None:
        """A new search is cut elsewhere, so it is taken up only if it leaves no risk here."""
        node = self._node
        cached = self._graphs.containing(node)
        number = cached.graph.number[node]
        if self._graphs.bounds(cached).certified[number]:
            self.cached = cached
            self.number = number

    def _adopt_bounds(self) -> None:
        self.bounds = self._graphs.bounds(self.cached)
        self._version = self._certifier.counts.version

    def _judge(self) -> None:
        bounds = self.bounds
        number = self.number
        if not self._risk:
            self.mask = bounds.safe[number]
            certified = bounds.certified.item(number)
        elif self.steps_left == 0:
            # The budget was for so many steps and no more.
            self.mask = np.zeros_like(self.mask)
            self.status = STOP
            return
        else:
            self.mask, self.risks = bounds.within(number, self.steps_left, self.budget)
            self.info["budget"] = self.budget
            # For so few actions, this is much quicker than `mask.any()`.
            certified = 1 in self.mask.tobytes()
        if certified:
            self.status = CERTIFIED
        else:
            self.status = STOP if bounds.transitions.stops[number] else UNCERTIFIED

    def view(self) -> View:
        return View(
            graphs=self._graphs,
            cached=self.cached,
            bounds=self.bounds,
            number=self.number,
            steps_left=self.steps_left,
            budget=self.budget,
            risk=self._risk,
        )

    def safest(self) -> int:
        if self.mask.any():
            return int(np.argmin(self.risks) if self._risk else self.mask.argmax())
        if self.bounds.certified[self.number]:
            # The time limit has come, at a state that has a surely safe action.
            return int(self.bounds.safe[self.number].argmax())
        successors, chances = self._estimated_outcomes()
        is_unsure = (successors >= 0) & ~self.bounds.sure[successors.clip(0)]
        harm = np.where(successors == DANGER, 1.0, _HARM_OF_UNSURE_STATE * is_unsure)
        return int((chances * harm).sum(axis=1).argmin())

    def _estimated_outcomes(self) -> tuple[Ints, Floats]:
        """Return where each effect of each action leads, and its estimated chance."""
        graph = self.cached.graph
        estimates = graph.kinds.now().estimates(pseudo_count=1.0)
        kinds = graph.kind_of[self.number]
        return graph.successors[self.number, estimates.effects[kinds]], estimates.low[kinds]

    def why_uncertified(self) -> str:
        return remedies.why_uncertified(self.view())

    def fallback(self) -> ActionMask:
        """Leave out the actions that are estimated to fall more often than not."""
        successors, chances = self._estimated_outcomes()
        chances_of_falling = (chances * (successors == DANGER)).sum(axis=1)
        return np.array(chances_of_falling <= 0.5 + 1e-9, np.int8)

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
            if self.cached.graph.is_outdated():
                self._search_again()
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
        certifier = self._certifier
        counts = certifier.counts
        state = self.state
        version = counts.version
        table = self.cached.tables.get((self.number, action))
        if table is None or table.possible is not table.kind.possible:
            table = certifier.causes(self.rules, state, action)
            self.cached.tables[self.number, action] = table
        cause = table.causes.get(successor)
        if cause is None:
            certifier.record_surprise(self.rules, table.key, (state, action, successor))
        elif counts.count(table.key, table.distinct, cause.effects, fresh) and not certifier.defers:
            certifier.refresh()

        if cause is None or cause.onward is None:
            number = DANGER
        else:
            number = self.bounds.transitions.successors.item(self.number, cause.onward)
        monitor = self._monitor
        if monitor is not None:
            memory = None
            if number >= 0:
                _, memory = self.cached.graph.states[number]
            violated = monitor.step(state, successor, violated, memory)
            monitor.describe(self.info)

        # Where a harmless effect explains the step too, only the environment can tell.
        is_fall = cause is not None and cause.surely_dangerous
        self.harmed = violated or is_fall or (monitor is not None and monitor.broke)
        if cause and violated and not cause.dangerous:
            self._graphs.avoid(state, cause.effects)
            certifier.record_violation(state, action, cause.effects)
        self.state = successor
        if terminated or truncated:
            self.status = OVER
        else:
            if cause and cause.ends:
                certifier.record_no_ending(state, action)
            self._move_on(action, DANGER if violated else number)
        return counts.version != version

    def _move_on(self, action: int, number: int) -> None:
        """Move to a state of the graph. After a fall or a surprise, `number` is below 0."""
        bounds = self.bounds
        risk = self._risk
        if risk and self.steps_left:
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
        if self._version != self._certifier.counts.version and not self._certifier.defers:
            self.refresh()
