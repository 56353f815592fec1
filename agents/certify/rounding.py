"""How far the numbers of a log may have been rounded on export, judged by their digits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.certify.protocol import Transition
from ase_gym.common.compiled import Floats

# This share of a coordinate's range is well within the measurement error that is always allowed.
_NEGLIGIBLE, _MOST_DIGITS = 2e-7, 12


def _last_digit(values: Floats) -> float:
    """Return the unit of the last digit of the largest value, if all have only so many digits.

    Whether decimals or significant digits were kept, no value is further off than that. Whole
    numbers are taken to be exact.
    """
    if (values == values.round()).all():
        return 0.0
    values = abs(values[abs(values) > 1e-250])
    decades = 10.0 ** np.floor(np.log10(values))
    for digits in range(_MOST_DIGITS):
        short = (values / decades).round(digits) * decades
        with np.errstate(over="ignore"):
            if ((abs(short - values) <= 1e-15 * values) | (short.astype("f4") == values)).all():
                return float(decades.max(initial=0) / 10**digits)
    return 0.0


class Rounding(NamedTuple):
    """The most that each part of a state, and of a `Box` action, may be off."""

    state: Floats
    action: Floats

    @classmethod
    def of(cls, rows: Sequence[Transition], box: Any) -> "Rounding":
        states = np.array([state for row in rows for state in row[::2]], float)
        state = np.array([_last_digit(column) for column in states.T])
        state *= state > _NEGLIGIBLE * np.maximum(abs(box.low), abs(box.high))
        actions = np.array([row[1] if isinstance(row[1], tuple) else () for row in rows], float)
        # Short actions beside states in full are set points, and exact.
        return cls(state, np.array([_last_digit(part) * state.any() for part in actions.T]))

    def may_cross(self, state: Sequence[float], box: Any) -> bool:
        """Whether the true state may lie on the other side of a face of the box."""
        return bool((abs(np.subtract([box.low, box.high], state)) < self.state).any())
