"""Folding the symbols of some affine forms into one ellipsoid.

An ellipsoid around the origin is {L·η : |η| ≤ 1}. L is its *factor*, and Q = L·Lᵀ its *shape*. A
symbol's column g is the flat ellipsoid of shape g·gᵀ. For any weights sⱼ > 0, the sum of the
ellipsoids Qⱼ lies in the one of shape (Σ sⱼ)(Σ Qⱼ / sⱼ).

Each weight is a length in the backup's metric, in which the closed loop contracts. A box would not
do in place of the ellipsoid, because it would grow each time that the set is rotated.

Shapes are symmetric, so these functions read and write only their lower halves.
"""

import math

from ase_gym.common.compiled import Floats, inner, kernel
from ase_gym.tubes.affine import CENTRE, FIRST

# A diagonal that is raised by this factor outweighs all rounding in a shape and in its factor.
_INFLATION = 1 + 1e-11
_LEAST_WEIGHT = 1e-100
_NEGLIGIBLE = 1e-8


@inner
def _occurrences(i: int, j: int) -> int:
    """Return how often an entry of its lower half occurs in a symmetric matrix."""
    return 2 if j < i else 1


@kernel
def weigh(forms: Floats, metric: Floats, weights: Floats) -> None:
    """Write the length of each column in the metric."""
    for column in range(len(weights)):
        weights[column] = 0.0
    for i in range(len(metric)):
        for j in range(i + 1):
            entry = metric[i, j] * _occurrences(i, j)
            # Most coordinates of a large system hardly interact, and any weights are sound.
            if entry**2 > _NEGLIGIBLE * metric[i, i] * metric[j, j]:
                for column in range(len(weights)):
                    weights[column] += entry * forms[i, column] * forms[j, column]
    for column in range(len(weights)):
        weights[column] = math.sqrt(max(weights[column], _LEAST_WEIGHT**2))


@inner
def begin_sum(forms: Floats, metric: Floats, shape: Floats) -> float:
    """Begin Σ Qⱼ / sⱼ with the ellipsoid that the forms already have. Return its weight."""
    size = len(metric)
    trace = 0.0
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for column in range(FIRST, FIRST + size):
                entry += forms[i, column] * forms[j, column]
            shape[i, j] = entry
            trace += entry * metric[i, j] * _occurrences(i, j)
    weight = math.sqrt(max(trace, _LEAST_WEIGHT**2))
    inverse = 1 / weight
    for i in range(size):
        for j in range(i + 1):
            shape[i, j] *= inverse
    return weight


@inner
def add_generator(forms: Floats, column: int, weight: float, shape: Floats) -> None:
    """Add one symbol's term to Σ Qⱼ / sⱼ."""
    for i in range(len(shape)):
        scaled = forms[i, column] / weight
        if scaled:
            for j in range(i + 1):
                shape[i, j] += scaled * forms[j, column]


@inner
def end_sum(total_weight: float, shape: Floats) -> None:
    """Multiply the sum by Σ sⱼ, and allow for rounding."""
    for i in range(len(shape)):
        for j in range(i + 1):
            shape[i, j] *= total_weight
        shape[i, i] = shape[i, i] * _INFLATION + _LEAST_WEIGHT**2


@kernel
def factorise(shape: Floats) -> bool:
    """Replace a shape by its Cholesky factor. Return whether it was positive definite."""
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
    total_weight = begin_sum(forms, metric, shape) + weights[CENTRE]
    add_generator(forms, CENTRE, weights[CENTRE], shape)
    for column in range(FIRST + len(metric), len(weights)):
        add_generator(forms, column, weights[column], shape)
        total_weight += weights[column]
    end_sum(total_weight, shape)


@inner
def is_within(shape: Floats, outer: Floats) -> bool:
    """Whether one ellipsoid lies in another with the same centre. This overwrites `shape`."""
    for i in range(len(shape)):
        for j in range(i + 1):
            shape[i, j] = outer[i, j] - shape[i, j]
        shape[i, i] -= (_INFLATION - 1) * outer[i, i]
    return factorise(shape)
