"""How large each coordinate of some `Equations` is, as far as their box tells."""

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.equations import Equations

# A side that is so many times as far out as the rest point, and as 1, stands for no limit at all.
_HUGE = 1e5
# A periodic coordinate may be misread as if it were so many periods large.
_PERIODS_OF_ERROR = 16


def _rest_or_nearest_to_zero(equations: Equations) -> Floats:
    nearest = np.clip(0, equations.low, equations.high)
    rest = equations.rest_point
    return np.array([nearest[i] if value is None else value for i, value in enumerate(rest)])


def without_huge_sides(equations: Equations) -> Box:
    """Return the box, with each side such as 1e6 made infinite. Such a side tells no scale."""
    huge = _HUGE * np.maximum(abs(_rest_or_nearest_to_zero(equations)), 1)
    low = np.where(equations.low <= -huge, -np.inf, equations.low)
    high = np.where(equations.high >= huge, np.inf, equations.high)
    return Box(low, high)


def scale_of(equations: Equations) -> Floats:
    """Return the size of each coordinate, by its sides, its rest point or its period, or else 1."""
    sizes = np.abs([*without_huge_sides(equations), _rest_or_nearest_to_zero(equations)])
    largest = np.where(np.isfinite(sizes), sizes, 0).max(axis=0)
    for i, period in equations.periodic.items():
        largest[i] = max(largest[i], period / 2)
    return np.where(largest > 0, largest, 1.0)


def error_scale_of(equations: Equations) -> Floats:
    """Return the size of which the measurement error is a share, unless a value is larger."""
    scale = scale_of(equations)
    for i, period in equations.periodic.items():
        scale[i] = max(scale[i], _PERIODS_OF_ERROR * period)
    return scale
