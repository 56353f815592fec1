"""Checks of the arguments of `Equations` that describe its sensors and its delay."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ase_gym.common import limits
from ase_gym.common.arrays import Floats, frozen
from ase_gym.common.legible import brief
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import counted, numbers, vector

# `measure` is tried at so many points, with an infinite side brought in to this distance.
_POINTS = 4
_REACH = 10.0


def _finite(box: Box) -> Box:
    low = np.where(np.isfinite(box.low), box.low, np.minimum(box.high, 0) - _REACH)
    high = np.where(np.isfinite(box.high), box.high, np.maximum(box.low, 0) + _REACH)
    return Box(low, high)


def slopes_of_measure(
    measure: Callable[..., Any], box: Box, constants: dict[str, tuple[float, float]]
) -> list[Floats]:
    """Return the slopes of the readings in the coordinates at a few points, in the box's units."""
    p = SimpleNamespace(**{name: (low + high) / 2 for name, (low, high) in constants.items()})
    low, high = _finite(box)

    def readings_at(x: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                parts = np.array(measure(x.copy(), p), object).flat
                return np.array([value for part in parts for value in np.ravel(part)], float)
        except Exception as error:
            raise ValueError(
                f"measure(x, p) raised {type(error).__name__}: {error}. It must return numbers, "
                "and may read the state and the constants, but no disturbance or scene"
            ) from error

    found: list[Floats] = []
    for x in np.random.default_rng(0).uniform(low, high, (_POINTS, len(low))):
        steps = np.diag(1e-4 * (high - low))
        columns = [readings_at(x + step) - readings_at(x - step) for step in steps]
        found.append(np.nan_to_num(np.transpose(columns) / 2e-4, posinf=0.0, neginf=0.0))
    if not len(found[0]):
        raise ValueError("`measure` must give at least one reading")
    limits.require("`measure`", len(found[0]), "readings", limits.READINGS)
    return found


def names_of_readings(slopes: list[Floats], box: Box, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the name of the coordinate that each reading is, or "" if it is none of them."""
    found = []
    for rows in np.transpose(slopes / _finite(box).widths, (1, 0, 2)):
        i = int(rows[0].argmax())
        is_direct = np.allclose(rows, np.eye(len(names))[i]) and names[i] not in found
        found.append(names[i] if is_direct else "")
    return tuple(found)


def hidden_coordinates(slopes: list[Floats]) -> list[int]:
    """Return the coordinates that the readings of one instant cannot tell."""
    fewest: list[int] = list(range(slopes[0].shape[1]))
    for matrix in slopes:
        rows = matrix / abs(matrix).max(axis=1, keepdims=True).clip(1e-300)
        seen = np.diag(np.linalg.pinv(rows, rcond=1e-6) @ rows)
        fewest = min(fewest, np.flatnonzero(seen < 1 - 1e-6).tolist(), key=len)
    return fewest


def checked_sensor_noise(given: Any, count: int) -> Floats:
    form = f"one number, or {counted(count, 'number')}, one for each reading"
    bounds = numbers("sensor_noise", given, form)
    if bounds.shape not in ((), (count,)):
        raise ValueError(f"sensor_noise must be {form}, not {brief(given)}")
    bounds = np.broadcast_to(bounds, count)
    for j in np.flatnonzero(bounds < 0).tolist():
        raise ValueError(
            "sensor_noise is a bound on the size of an error, and so must be at least 0, but for "
            f"reading {j} it is {bounds[j]:g}"
        )
    return frozen(bounds, float)


def checked_start(given: Any, box: Box, names: tuple[str, ...]) -> Box:
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ValueError(
            f"start must be (low, high), the two corners of a box, not {brief(given)}"
        ) from None
    size = box.dimension
    corners: list[Any] = [
        vector(f"start[{k}]", one, size, True) for k, one in enumerate((low, high))
    ]
    start = Box(*corners)
    for i, name in enumerate(names):
        ends = f"{start.low[i]:g} to {start.high[i]:g}"
        if start.low[i] > start.high[i]:
            raise ValueError(f"start has {name} from {ends}; give (low, high), in that order")
        if start.low[i] > box.high[i] or start.high[i] < box.low[i]:
            raise ValueError(f"start has {name} from {ends}, which is outside the box")
    return start
