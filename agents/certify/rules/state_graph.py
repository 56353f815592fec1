"""The states that can be reached from where the agent is, found by asking the rules."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from ase_gym.common.compiled import Ints, Mask
from ase_gym.common.waits import waiting
from ase_gym.effects.counts import EffectCounts
from ase_gym.prior.rules import DANGER, ONWARD, Rules, require_hashable


class StateGraph:
    """States by number, closed under the effects that were possible when each was searched.

    Attributes:
        successors: (S, E): a state's number, GOAL or DANGER. An effect that no action there could
            have, or one that leads past the cap, stands as DANGER.
        kind_of: (S, A), as places in `kind_keys`.
        stops: (S,) where the episode may be ended.
        capped: Whether some states were left out.
    """

    def __init__(
        self, rules: Rules, counts: EffectCounts, actions: range, harmful: set[tuple[Any, int]]
    ) -> None:
        self._rules, self._counts, self._actions, self._harmful = rules, counts, actions, harmful
        self.states: list[Any] = []
        self.number: dict[Any, int] = {}
        self.kind_keys: list[Hashable] = []
        self._kind_numbers: dict[Hashable, int] = {}
        self._effects_for: dict[tuple[int, ...], list[int]] = {}
        self.successors: Ints = np.zeros((0, len(rules.effects)), np.int32)
        self.kind_of: Ints = np.zeros((0, len(actions)), np.int32)
        self.stops: Mask = np.zeros(0, bool)
        self.capped = False

    def _kinds_at(self, state: Any) -> tuple[int, ...]:
        keys = [self._rules.kind_of(state, action) for action in self._actions]
        for key in keys:
            if key not in self._kind_numbers:
                self._kind_numbers[key] = len(self.kind_keys)
                self.kind_keys.append(key)
        return tuple(map(self._kind_numbers.__getitem__, keys))

    def _effects_of(self, kinds: tuple[int, ...]) -> list[int]:
        if kinds not in self._effects_for:
            possible = (self._counts[self.kind_keys[kind]].possible for kind in kinds)
            self._effects_for[kinds] = sorted(set().union(*possible))
        return self._effects_for[kinds]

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
        rules, states, number = self._rules, self.states, self.number
        first, cap, blank = len(self.stops), rules.max_states, [DANGER] * len(rules.effects)
        rows, kinds_rows, stops = [], [], []
        kinds = self._kinds_at(states[0])
        effects = self._effects_of(kinds)
        # The list grows as it is gone through.
        for state in itertools.islice(states, first, None if most is None else first + most):
            if rules.kind is not None:
                effects = self._effects_of(kinds := self._kinds_at(state))
            row = blank.copy()
            for effect, (successor, fate) in zip(
                effects, rules.outcomes(state, effects), strict=True
            ):
                if self._harmful and (state, effect) in self._harmful:
                    continue
                if fate != ONWARD:
                    row[effect] = fate
                    continue
                try:
                    found = number.get(successor)
                except TypeError:
                    require_hashable(successor, "the rules' move gives")
                    raise
                if found is None and len(states) < cap:
                    found = number[successor] = len(states)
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
