"""The states that can be reached from where the agent is, found by asking the rules."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from ase_gym.common.compiled import Ints, Mask
from ase_gym.common.hashing import require_hashable
from ase_gym.common.waits import waiting
from ase_gym.effects.counts import EffectCounts
from ase_gym.effects.kind_table import KindTable
from ase_gym.effects.memories import Automata
from ase_gym.prior.rules import DANGER, ONWARD, Rules


class StateGraph:
    """States by number, closed under the effects that were possible when each was searched.

    With constraints, each is a state of the product: a plain state and a memory.

    Attributes:
        successors: (S, E): a state's number, GOAL or DANGER. An effect that no action there could
            have, or one that leads past the cap, stands as DANGER.
        kind_of: (S, A), as places in `kind_keys`, which are the rows of `kinds`.
        stops: (S,) where the episode may be ended.
        capped: Whether some states were left out.
    """

    def __init__(
        self,
        rules: Rules,
        automata: Automata,
        counts: EffectCounts,
        actions: range,
        harmful: set[tuple[Any, int]],
    ) -> None:
        self._rules = rules
        self._counts = counts
        self._actions = actions
        self._harmful = harmful
        self.states: list[Any] = []
        self.number: dict[Any, int] = {}
        self.kind_keys: list[Hashable] = []
        self._kind_numbers: dict[Hashable, int] = {}
        self.kinds = KindTable(counts, self._kind_numbers, len(rules.effects))
        self.automata = automata
        self._checked_at = counts.support_version
        self._effects_for: dict[tuple[int, ...], list[int]] = {}
        self.successors: Ints = np.zeros((0, len(rules.effects)), np.int32)
        self.kind_of: Ints = np.zeros((0, len(actions)), np.int32)
        self.stops: Mask = np.zeros(0, bool)
        self.capped = False

    def _kinds_at(self, state: Any) -> tuple[int, ...]:
        keys = [self._rules.kind_of(state, action) for action in self._actions]
        for key in keys:
            if key not in self._kind_numbers:
                self._counts.require_shared(self._rules, key)
                self._kind_numbers[key] = len(self.kind_keys)
                self.kind_keys.append(key)
        return tuple(map(self._kind_numbers.__getitem__, keys))

    def _possible_now(self, kinds: tuple[int, ...]) -> list[int]:
        possible: set[int] = set()
        for kind in kinds:
            possible.update(self._counts[self.kind_keys[kind]].possible)
        return sorted(possible)

    def _effects_of(self, kinds: tuple[int, ...]) -> list[int]:
        if kinds not in self._effects_for:
            self._effects_for[kinds] = self._possible_now(kinds)
        return self._effects_for[kinds]

    def is_outdated(self) -> bool:
        """Whether it was cut, and has gone by some effect that is no longer possible there."""
        if not self.capped or self._checked_at == self._counts.support_version:
            return False
        if any(self._possible_now(kinds) != old for kinds, old in self._effects_for.items()):
            return True
        self._checked_at = self._counts.support_version
        return False

    @property
    def is_complete(self) -> bool:
        """Whether every state that was found has been searched."""
        return len(self.stops) == len(self.number)

    def add(self, state: Any) -> None:
        if state not in self.number:
            self.number[state] = len(self.states)
            self.states.append(state)

    def search(self, most: int | None = None) -> bool:
        """Go on, breadth first, through at most `most` more states. Return whether it is done."""
        if len(self.stops) < len(self.states):
            with waiting("searching the states that the rules lead to on this map"):
                self._search(most)
        return len(self.stops) == len(self.states)

    def _search(self, most: int | None) -> None:
        rules = self._rules
        states = self.states
        number = self.number
        cap = rules.max_states
        has_constraints = bool(self.automata.start)
        blank_row = [DANGER] * len(rules.effects)
        rows = []
        kinds_rows = []
        stops = []
        # If the rules have no `kind`, every state has the same kinds as the first.
        kinds = self._kinds_at(self.automata.state_of(states[0]))
        effects = self._effects_of(kinds)
        first = len(self.stops)
        # The list of states grows while it is gone through.
        for node in itertools.islice(states, first, None if most is None else first + most):
            state = node[0] if has_constraints else node
            if rules.kind is not None:
                kinds = self._kinds_at(state)
                effects = self._effects_of(kinds)
            outcomes = rules.outcomes(state, effects)
            if has_constraints:
                outcomes = self.automata.in_product(node, outcomes)
            row = blank_row.copy()
            for effect, (successor, fate) in zip(effects, outcomes, strict=True):
                if self._harmful and (state, effect) in self._harmful:
                    continue
                if fate != ONWARD:
                    row[effect] = fate
                    continue
                try:
                    found = number.get(successor)
                except TypeError:
                    require_hashable(self.automata.state_of(successor), "the rules' move gives")
                    raise
                if found is None and len(states) < cap:
                    found = len(states)
                    number[successor] = found
                    states.append(successor)
                if found is None:
                    self.capped = True
                else:
                    row[effect] = found
            rows.append(row)
            kinds_rows.append(kinds)
            stops.append(rules.stop is not None and rules.stops_at(state))
        if rows:
            self.successors = np.concatenate([self.successors, np.array(rows, np.int32)])
            self.kind_of = np.concatenate([self.kind_of, np.array(kinds_rows, np.int32)])
            self.stops = np.concatenate([self.stops, stops])
