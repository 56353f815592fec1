"""A log with one row for each instant, as transitions.

A transition that goes on from the one before it has that one's successor, the very same object, as
its state. That is how the stretches of a log are known later on.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ase_gym.common import limits
from ase_gym.common.legible import brief

# A gap between two time stamps may be this share off the median.
_UNEVENNESS = 0.05


class Step(tuple[Any, ...]):
    """A (state, action, successor) that knows the row at which it begins."""

    row: int


def require_length(rows: int) -> None:
    limits.require("the time series", rows, "rows", limits.SERIES_ROWS)


def is_blank(cell: Any) -> bool:
    """An empty cell of a spreadsheet is read as a NaN."""
    if type(cell) is tuple:
        return all(map(is_blank, cell))
    return cell is None or (type(cell) is float and math.isnan(cell))


def _seconds(times: Sequence[Any]) -> Any:
    """Return time stamps as numbers, be they numbers already, dates, or texts of either."""
    for dtype in (float, "datetime64[us]", "timedelta64[us]"):
        try:
            stamps = np.array(times, dtype)
        except (TypeError, ValueError):
            continue
        if dtype is float:
            return stamps
        return np.asarray((stamps - stamps[0]) / np.timedelta64(1, "s"))
    raise ValueError(
        f"the log's time stamps, {brief(times)}, are neither numbers nor dates; convert them, or "
        "leave that column out"
    )


def _require_even(times: Sequence[Any], steps: list[Step]) -> None:
    seconds = _seconds(times)
    rows = np.array([step.row for step in steps])
    gaps = seconds[rows + 1] - seconds[rows]
    known = gaps[np.isfinite(gaps)]
    usual = np.median(known) if len(known) else math.nan
    uneven = np.flatnonzero(~(abs(gaps - usual) <= _UNEVENNESS * usual) | (gaps <= 0))
    if len(uneven):
        raise ValueError(
            f"the log's time stamps are too uneven: row {rows[uneven[0]] + 1} comes "
            f"{gaps[uneven[0]]:.6g} after the row before it, and the median gap is {usual:.6g}. "
            "Each gap must be above 0 and within 5% of that. Put the rows in order, and begin a "
            "new `episode` wherever the log has a hole"
        )


def _as_object(reading: Any) -> Any:
    """Python may keep two equal numbers as one object, which would seem to join two stretches."""
    return reading if np.ndim(reading) else [math.nan if reading is None else reading]


def steps_of(
    readings: Sequence[Any],
    actions: Sequence[Any],
    episodes: Sequence[Any] | None = None,
    times: Sequence[Any] | None = None,
) -> Iterator[Step]:
    """Yield the steps of a time series. The last action of each episode is not used.

    Rows count from 0. An empty row parts two episodes, as a change in `episodes` does.
    """
    require_length(len(readings))
    if len(actions) not in (len(readings), len(readings) - 1):
        raise ValueError(
            f"a time series of {len(readings):,} readings needs as many actions, or one fewer, and "
            f"not {len(actions):,}"
        )
    is_empty = [is_blank(a) and is_blank(b) for a, b in zip(readings, actions, strict=False)]
    states = [_as_object(reading) for reading in readings]
    steps = []
    for row in range(len(readings) - 1):
        if episodes is not None and episodes[row] != episodes[row + 1]:
            continue
        if not any(is_empty[row : row + 2]):
            steps.append(Step((states[row], actions[row], states[row + 1])))
            steps[-1].row = row
    if times is not None and steps:
        _require_even(times, steps)
    if len(readings) > 1 and not steps:
        raise ValueError("the time series has no two consecutive rows in one episode")
    return iter(steps)
