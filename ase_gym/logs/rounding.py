"""How far the numbers of a log may have been rounded on export, judged by their digits.

Each number is judged by itself, since a log may join exports of different precision. No decimal
export is further off than the last digit that it shows. A whole number shows no such digit, so it
is taken to be as coarse as the coarsest other number in its column or among its row's states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.common.arrays import Floats

Mask = NDArray[np.bool_]
Transition = tuple[Any, Any, Any]
# A number with more significant digits is well within the measurement error that is always allowed.
_MOST_DIGITS = 7
# So is this share of the largest value that a coordinate's box holds.
_NEGLIGIBLE = 2e-7
# Actions that are multiples of this are taken for set points, as whole numbers are.
_SET_POINT_STEP = 0.25


def _decades(values: Floats) -> Floats:
    """Return the power of ten of each value's first digit."""
    return np.asarray(10.0 ** np.floor(np.log10(np.maximum(abs(values), 1e-250))))


def _last_digits(values: Floats) -> Floats:
    """Return the unit of each value's last digit, or 0 if it has many."""
    decades = _decades(values)
    units = np.zeros_like(values)
    with np.errstate(over="ignore", invalid="ignore"):
        for decimals in reversed(range(_MOST_DIGITS)):
            short = (values / decades).round(decimals) * decades
            is_short = abs(short - values) <= 1e-15 * abs(values)
            # The export may have been read into a smaller type of float.
            is_short |= (short.astype(np.float32) == values) | (short.astype(np.float16) == values)
            units = np.where(is_short, decades / 10**decimals, units)
        halves = values.astype(np.float16)
        return np.where(halves == values, np.fmax(units, np.spacing(abs(halves))), units)


def _errors(values: Floats, is_plain: Mask, negligible: Floats | float) -> Floats:
    """Bound the error of each of some columns' values. A plain one is judged by the others."""
    units = _last_digits(values)
    units[is_plain | (units <= negligible)] = 0.0
    decades = _decades(values)
    # The export may have kept some decimals, or some significant digits.
    by_decimals = units.max(axis=0)
    by_significant_digits = (units / decades).max(axis=0) * decades
    return np.where(is_plain, np.maximum(by_decimals, by_significant_digits), units)


class Rounding(NamedTuple):
    """The most that each part of one row's states, and of its `Box` action, may be off."""

    state: Floats
    action: Floats

    @classmethod
    def of_rows(cls, rows: Sequence[Transition], box: Any, exact: bool = False) -> list["Rounding"]:
        """Return one for each row. If the log is said to be `exact`, they are all 0."""
        states = np.array([row[0] for row in rows] + [row[2] for row in rows], float)
        # A missing reading has no digits to judge.
        states = np.nan_to_num(states)
        actions = np.array([row[1] if isinstance(row[1], tuple) else () for row in rows], float)
        if exact:
            return [cls(np.zeros(states.shape[1]), np.zeros(actions.shape[1]))] * len(rows)

        largest = np.maximum(abs(box.low), abs(box.high))
        negligible = _NEGLIGIBLE * np.where(np.isfinite(largest), largest, 0.0)
        is_whole = states == states.round()
        errors = _errors(states, is_whole, negligible)
        # From here on, the first axis tells a row's state from its successor.
        errors = errors.reshape(2, len(rows), -1)
        is_whole = is_whole.reshape(errors.shape)
        coarsest_in_row = np.where(is_whole, 0.0, errors).max(axis=(0, 2))[:, None]
        errors = np.maximum(errors, is_whole * coarsest_in_row)

        is_set_point = actions % _SET_POINT_STEP == 0
        action_errors = _errors(actions, is_set_point, 0.0)
        action_errors = np.maximum(action_errors, is_set_point * coarsest_in_row)
        return list(map(cls, errors.max(axis=0), action_errors))

    def may_cross(self, state: Sequence[float], box: Any) -> bool:
        """Whether the true state may lie on the other side of a face of the box."""
        return bool((abs(np.subtract([box.low, box.high], state)) < self.state).any())
