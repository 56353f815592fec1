"""The states that `Rules` can reach without danger, and how far each is from a goal."""

from collections import defaultdict, deque
from collections.abc import Hashable
from typing import Any, NamedTuple

from ase_gym.common.hashing import require_hashable
from ase_gym.prior.rules import GOAL, ONWARD, Rules


class Answers(NamedTuple):
    """All that the rules say of one state."""

    kinds: list[Hashable]
    outcomes: dict[int, tuple[Any, int]]  # for each effect that some action may have
    stop: bool

    @classmethod
    def at(cls, state: Any, rules: Rules, actions: range) -> "Answers":
        kinds = [rules.kind_of(state, action) for action in actions]
        effects = sorted({effect for kind in set(kinds) for effect in rules.possible_for(kind)})
        outcomes = dict(zip(effects, rules.outcomes(state, effects), strict=True))
        for successor, _ in outcomes.values():
            require_hashable(successor, "the rules' move gives")
        return cls(kinds, outcomes, rules.stops_at(state))


class Search:
    """Grows from each start that it is given, up to `most` states in all.

    Attributes:
        steps_to_goal: For each state that was found, the fewest steps by any effects, or None.
        kinds: Those of the states that were found, in that order.
    """

    def __init__(self, rules: Rules, actions: range, most: int) -> None:
        self._rules, self._actions, self._most = rules, actions, most
        self.steps_to_goal: dict[Any, int | None] = {}
        self.kinds: dict[Hashable, None] = {}
        self._sources: dict[Any, list[Any]] = defaultdict(list)

    @property
    def is_cut(self) -> bool:
        return len(self.steps_to_goal) >= self._most

    def extend(self, start: Any) -> None:
        steps, ahead, back = self.steps_to_goal, deque([start]), deque[tuple[Any, int]]()
        while ahead and not self.is_cut:
            if (state := ahead.popleft()) in steps:
                continue
            steps[state], answers = None, Answers.at(state, self._rules, self._actions)
            self.kinds.update(dict.fromkeys(answers.kinds))
            for successor, fate in answers.outcomes.values():
                if fate == ONWARD:
                    self._sources[successor].append(state)
                    ahead.append(successor)
                if (left := 0 if fate == GOAL else steps.get(successor)) is not None:
                    back.append((state, left + 1))
        while back:
            state, left = back.popleft()
            if left < (steps[state] or left + 1):
                steps[state] = left
                back += [(source, left + 1) for source in self._sources[state]]
