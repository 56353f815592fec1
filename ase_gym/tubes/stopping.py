"""Tubes for a plant that coasts, by way of its *stopping points*.

A coordinate's stopping point is its value plus its `stopping_distance`. Whatever jolts a coasting
plant's position, drag takes back from its speed, so that point may stand still where the position
alone would seem to drift without end. A tube therefore carries the stopping point from step to
step, and takes the distance off again for the position. That is sound for any distance.

Invariant: where a coordinate COASTS, the step's output is the change of its stopping point, and
that point's true value is within ERROR of its form in `work.stopping_points`.
"""

from ase_gym.common.compiled import Floats, inner, subroutine
from ase_gym.tubes.affine import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    SIZE,
    enclose,
    tighten,
)
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.system import COASTS, System, Work


@inner
def add(forms: Floats, row: int, sign: float, others: Floats, other: int, ball: int) -> None:
    """Add `sign` times a row of `others` to a row of `forms`."""
    rounding = ROUNDING * (forms[row, SIZE] + others[other, SIZE])
    forms[row, CENTRE] += sign * others[other, CENTRE]
    forms[row, ERROR] += others[other, ERROR] + rounding
    forms[row, LOW] += min(sign * others[other, LOW], sign * others[other, HIGH]) - rounding
    forms[row, HIGH] += max(sign * others[other, LOW], sign * others[other, HIGH]) + rounding
    for column in range(FIRST, forms.shape[1]):
        forms[row, column] += sign * others[other, column]
    tighten(forms, row, ball)


@inner
def copy_row(source: Floats, row: int, target: Floats) -> None:
    for column in range(source.shape[1]):
        target[row, column] = source[row, column]


@subroutine
def begin(system: System, parameters: Floats, work: Work) -> bool:
    """Work out the stopping points of the set that has been loaded. Return whether they exist."""
    size = len(work.ahead)
    distances = system.stopping_distance
    if not enclose(distances, parameters, work.forms, size, 0.0):
        return False
    for i, distance in enumerate(distances.outputs):
        if system.coordinates[COASTS, i]:
            copy_row(work.forms, i, work.stopping_points)
            add(work.stopping_points, i, 1.0, work.forms, distance, size)
    return True


@subroutine
def to_positions(system: System, parameters: Floats, forms: Floats) -> bool:
    """Turn the stopping points in `forms` into positions. Return whether those exist."""
    size = system.coordinates.shape[1]
    distances = system.stopping_distance
    if not enclose(distances, parameters, forms, size, 0.0):
        return False
    for i, distance in enumerate(distances.outputs):
        if system.coordinates[COASTS, i]:
            add(forms, i, -1.0, forms, distance, size)
    return True
