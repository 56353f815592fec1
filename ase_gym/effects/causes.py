"""What a step from one state can show, worked out before its draw is looked at."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ase_gym.common.hashing import require_hashable
from ase_gym.effects.kind_counts import KindCounts
from ase_gym.prior.rules import DANGER, GOAL, ONWARD, Rules


# Slots are quicker to read than the fields of a named tuple, and each step reads several.
@dataclass(frozen=True, slots=True)
class Cause:
    """The possible effects that lead to one successor.

    Attributes:
        onward: One of them by which the episode goes on harmlessly, if there is one.
        dangerous: Whether any of them is dangerous.
        surely_dangerous: Whether all of them are.
        ends: Whether all of them are goals.
    """

    effects: list[int]
    onward: int | None
    dangerous: bool
    surely_dangerous: bool
    ends: bool


_NO_CAUSE = Cause([], None, dangerous=False, surely_dangerous=True, ends=True)


@dataclass(frozen=True, slots=True)
class CauseTable:
    """The cause of each successor that one pair can have.

    It holds for as long as `possible` is the very tuple that its kind has.

    Attributes:
        distinct: The effects that share their successor with no other.
    """

    key: Hashable
    kind: KindCounts
    possible: tuple[int, ...]
    causes: dict[Any, Cause]
    distinct: list[int]


def causes_at(rules: Rules, state: Any, key: Hashable, kind: KindCounts) -> CauseTable:
    causes: dict[Any, Cause] = {}
    outcomes = rules.outcomes(state, kind.possible)
    for effect, (successor, fate) in zip(kind.possible, outcomes, strict=True):
        require_hashable(successor, "the rules' move gives")
        others = causes.get(successor, _NO_CAUSE)
        causes[successor] = Cause(
            [*others.effects, effect],
            effect if fate == ONWARD else others.onward,
            others.dangerous or fate == DANGER,
            others.surely_dangerous and fate == DANGER,
            others.ends and fate == GOAL,
        )
    distinct = [cause.effects[0] for cause in causes.values() if len(cause.effects) == 1]
    return CauseTable(key, kind, kind.possible, causes, distinct)


def fates_of(rules: Rules, state: Any, successor: Any) -> dict[int, int]:
    """Return ONWARD, DANGER or GOAL for each effect that leads to `successor`, possible or not."""
    fates = {}
    for effect in range(len(rules.effects)):
        # The rules need not answer for an effect that they call impossible.
        with suppress(ValueError):
            ((end, fate),) = rules.outcomes(state, [effect])
            if end == successor:
                fates[effect] = fate
    return fates
