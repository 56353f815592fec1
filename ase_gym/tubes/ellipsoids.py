"""Folding an affine form's symbols into one ellipsoid, {y : y = L·η, |η| ≤ 1} with shape Q = L·Lᵀ.

For any weights sⱼ > 0, the sum of the ellipsoids Qⱼ lies in the one of shape (Σ sⱼ)(Σ Qⱼ / sⱼ). A
symbol's generator g is the ellipsoid g·gᵀ. Each weight is a size in the backup's metric, in which
the closed loop contracts. Folding into a box would grow with every turn of the set.
"""

import math

from ase_gym.common.compiled import Floats, inner, kernel
from ase_gym.tubes.affine import CENTRE, FIRST

# A diagonal that is raised by this share outweighs the rounding in all of a shape and its factor.
_INFLATION, _LEAST_WEIGHT = 1 + 1e-11, 1e-100


@kernel
def weigh(forms: Floats, metric: Floats, weights: Floats) -> None:
    """Write the length of each column in the metric."""
    for column in range(len(weights)):
        weights[column] = 0.0
    for i in range(len(metric)):
        for j in range(i + 1):
            entry = metric[i, j] * (1 + (j < i))
            for column in range(len(weights)):
                weights[column] += entry * forms[i, column] * forms[j, column]
    for column in range(len(weights)):
        weights[column] = math.sqrt(max(weights[column], _LEAST_WEIGHT**2))


@inner
def begin_sum(forms: Floats, metric: Floats, shape: Floats) -> float:
    """Put the forms' own ellipsoid, over its weight, in the lower half of `shape`. Return that."""
    size, trace = len(metric), 0.0
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for column in range(FIRST, FIRST + size):
                entry += forms[i, column] * forms[j, column]
            shape[i, j] = entry
            trace += entry * metric[i, j] * (1 + (j < i))
    weight = math.sqrt(max(trace, _LEAST_WEIGHT**2))
    inverse = 1 / weight
    for i in range(size):
        for j in range(i + 1):
            shape[i, j] *= inverse
    return weight


@inner
def add_generator(forms: Floats, column: int, weight: float, shape: Floats) -> None:
    for i in range(len(shape)):
        scaled = forms[i, column] / weight
        for j in range(i + 1 if scaled else 0):
            shape[i, j] += scaled * forms[j, column]


@inner
def end_sum(total: float, shape: Floats) -> None:
    for i in range(len(shape)):
        for j in range(i + 1):
            shape[i, j] *= total
        shape[i, i] = shape[i, i] * _INFLATION + _LEAST_WEIGHT**2


@kernel
def factorise(shape: Floats) -> bool:
    """Cholesky's method, in the lower half. Return whether the shape is positive definite."""
    for i in range(len(shape)):
        for j in range(i + 1):
            entry = shape[i, j]
            for k in range(j):
                entry -= shape[i, k] * shape[j, k]
            if j < i:
                shape[i, j] = entry / shape[j, j]
            elif entry > 0:
                shape[i, i] = math.sqrt(entry)
            else:
                return False
    return True


@kernel
def shape_around(forms: Floats, metric: Floats, weights: Floats, shape: Floats) -> None:
    """Fold all symbols, and the CENTRE too, into one shape around the origin."""
    weigh(forms, metric, weights)
    total = begin_sum(forms, metric, shape) + weights[CENTRE]
    add_generator(forms, CENTRE, weights[CENTRE], shape)
    for column in range(FIRST + len(metric), len(weights)):
        add_generator(forms, column, weights[column], shape)
        total += weights[column]
    end_sum(total, shape)


@inner
def is_within(shape: Floats, outer: Floats) -> bool:
    """Whether one ellipsoid lies in another with the same centre. It overwrites `shape`."""
    for i in range(len(shape)):
        for j in range(i + 1):
            shape[i, j] = outer[i, j] - shape[i, j]
        shape[i, i] -= (_INFLATION - 1) * outer[i, i]
    return factorise(shape)
