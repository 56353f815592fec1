"""The NumPy functions that are no operations of a tape, written in terms of those that are."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ase_gym.common import limits
from ase_gym.tubes.operations import Untraceable

# Where a formula uses its argument twice, both terms rise with it. So its interval is exact.
OF_ONE_NUMBER: dict[str, Callable[[Any], Any]] = {
    "expm1": lambda value: np.exp(value) - 1,
    "log2": lambda value: np.log(value) / math.log(2),
    "log10": lambda value: np.log(value) / math.log(10),
    "log1p": lambda value: np.log(1 + value),
    "arccos": lambda value: math.pi / 2 - np.arcsin(value),
    "sinh": lambda value: (np.exp(value) - np.exp(-value)) / 2,
    "cosh": lambda value: 1 + 2 * np.sinh(value / 2) ** 2,
    "arctanh": lambda value: (np.log(1 + value) - np.log(1 - value)) / 2,
    **dict.fromkeys(("deg2rad", "radians"), lambda value: value * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda value: value * (180 / math.pi)),
}


def interpolate(knots: Any, values: Any, x: Any) -> Any:
    """Do what `np.interp` does, as a sum of one clipped ramp for each pair of knots."""
    knots = np.asarray(knots, float)
    values = np.asarray(values).astype(object)
    if knots.ndim != 1 or knots.shape != values.shape or not (np.diff(knots) > 0).all():
        raise Untraceable("np.interp needs an xp that rises strictly, and as many values in fp")
    total = values[0]
    for k in range(len(knots) - 1):
        slope = (values[k + 1] - values[k]) / (knots[k + 1] - knots[k])
        total = total + slope * (np.clip(x, knots[k], knots[k + 1]) - knots[k])
    return total


def _square(matrix: Any) -> Any:
    entries = np.asarray(matrix).astype(object)
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise Untraceable(f"np.linalg needs one square matrix, and not the shape {entries.shape}")
    limits.require("its matrix", len(entries), "rows", limits.MATRIX_ROWS)
    return entries


def determinant(matrix: Any) -> Any:
    """Expand along the rows. Elimination would need pivots, which depend on the values."""
    entries = _square(matrix)

    @cache
    def minor(columns: tuple[int, ...]) -> Any:
        """Return the determinant of some columns, in as many of the last rows."""
        row = entries[-len(columns)]
        if len(columns) == 1:
            return row[columns[0]]
        total = 0.0
        for place, column in enumerate(columns):
            is_zero = isinstance(row[column], int | float) and row[column] == 0
            if not is_zero:
                rest = minor(columns[:place] + columns[place + 1 :])
                total = total + (-1) ** place * (row[column] * rest)
        return total

    return minor(tuple(range(len(entries)))) if len(entries) else 1.0


def solve(a: Any, b: Any) -> Any:
    """Use Cramer's rule. It divides by the determinant alone, and so fails only if `a` is singular.

    The arguments have NumPy's names, since callers may give them by keyword.
    """
    entries = _square(a)
    size = len(entries)
    adjugate = np.empty((size, size), object)
    for row, column in np.ndindex(size, size):
        rest = np.delete(np.delete(entries, row, axis=0), column, axis=1)
        adjugate[column, row] = (-1) ** (row + column) * determinant(rest)
    divisor = determinant(entries)
    if isinstance(divisor, int | float) and divisor == 0:
        raise Untraceable("it solves with a singular matrix")
    products = adjugate @ np.asarray(b).astype(object)
    return products * (1 / divisor)


def inverse(a: Any) -> Any:
    return solve(a, np.eye(len(a)))
