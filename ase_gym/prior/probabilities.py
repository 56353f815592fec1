"""The probabilities that a user gives for one kind of `Rules`, checked."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

from ase_gym.common.hashing import hashable
from ase_gym.common.legible import brief
from ase_gym.common.suggest import hint

# This holds the least and the most chance of each effect, by its number.
Given = dict[int, tuple[float, float]]
# A table in float32 misses a sum of 1 by less than this.
_ROUNDING = 1e-6


def _interval(place: str, value: Any) -> tuple[float, float]:
    ends: Any = hashable(value)
    if not isinstance(ends, tuple):
        ends = (ends, ends)
    if not (
        len(ends) == 2
        and all(isinstance(end, Real) for end in ends)
        and 0 <= ends[0] <= ends[1] <= 1 + _ROUNDING
    ):
        raise ValueError(
            f"{place} must be a chance from 0 to 1, or (least, most) of two, not {brief(value)}"
        )
    return float(ends[0]), float(ends[1])


def checked_probabilities(
    place: str, chances: Any, effects: Sequence[Hashable], numbers: Mapping[Hashable, int]
) -> Given:
    """Leave out the effects that cannot happen. Bounds are widened to make up for rounding."""
    if not isinstance(chances, Mapping):
        raise ValueError(
            f"{place} must be a dict {{effect: chance or (least, most)}}, not {brief(chances)}"
        )
    given = {}
    for effect, value in chances.items():
        if effect not in numbers:
            raise ValueError(
                f"{place} names the unknown effect {effect!r}{hint(effect, effects)}; add it to "
                f"`effects`, or choose from {brief(effects)}"
            )
        given[numbers[effect]] = _interval(f"{place}[{effect!r}]", value)
    least = math.fsum(low for low, _ in given.values())
    most = math.fsum(high for _, high in given.values())
    if least > 1 + _ROUNDING or most < 1 - _ROUNDING:
        total = f"at least {least:.7g}" if least > 1 else f"at most {most:.7g}"
        raise ValueError(
            f"{place} cannot sum to 1, but to {total}; list every effect that can happen, and "
            "give a rounded chance as (least, most)"
        )
    return {
        number: (low / max(least, 1), min(high / min(most, 1), 1))
        for number, (low, high) in sorted(given.items())
        if high > 0
    }
