"""A tube's limits as linear constraints on its first input, and the nearest input that meets them.

No guarantee rests on this. It only proposes an action, which a tube then judges like any other.

The last symbols of a tube stand for the error of each part of a `Box` input. So their coefficients
are the slopes in that input. A constraint is a row (d, n₁, n₂, ...) with a unit vector n. It says
that a change v of the input, in units of the action space's widths, must keep d + n·v ≥ 0.

The first row of a table of constraints holds their number, and then for each part the factor that
turns a coefficient into a slope. The constraints follow it.
"""

import math

import numpy as np

from ase_gym.common.compiled import Floats, inner, kernel, subroutine
from ase_gym.tubes.inputs import Inputs

_MOST_CONSTRAINTS = 64
_ROUNDS = 60
_TOLERANCE = 1e-5


def empty_table(inputs: Inputs) -> Floats:
    table = np.zeros((1 + _MOST_CONSTRAINTS, 1 + len(inputs.low)))
    np.divide(inputs.high - inputs.low, inputs.error, out=table[0, 1:], where=inputs.error > 0)
    return table


@inner
def _furthest(table: Floats) -> int:
    furthest = 1
    for row in range(2, len(table)):
        if table[row, 0] > table[furthest, 0]:
            furthest = row
    return furthest


@inner
def _slope(forms: Floats, register: int, part: int, table: Floats) -> float:
    parts = table.shape[1] - 1
    return float(forms[register, forms.shape[1] - parts + part] * table[0, 1 + part])


@subroutine
def record(forms: Floats, register: int, sign: float, slack: float, table: Floats) -> None:
    """Record that `slack` must be at least 0, and that it moves as `sign` times a register does."""
    parts = table.shape[1] - 1
    squares = 0.0
    for part in range(parts):
        squares += _slope(forms, register, part, table) ** 2
    # No input in the space can reach a limit that is further off than this, or mend one.
    if not slack**2 < squares * parts:
        return
    norm = math.sqrt(squares)
    row = int(table[0, 0]) + 1
    if row < len(table):
        table[0, 0] = row
    else:
        row = _furthest(table)
        if table[row, 0] < slack / norm:
            return
    table[row, 0] = slack / norm
    for part in range(parts):
        table[row, 1 + part] = sign * _slope(forms, register, part, table) / norm


@kernel
def project(rows: Floats, wanted: Floats, multipliers: Floats, found: Floats) -> bool:
    """Find the point of the unit cube nearest to `wanted` with d + n·point ≥ 0 in each row.

    This is coordinate ascent on the dual of that quadratic program. `multipliers` has one entry for
    each row and for each part, and must be 0. Return whether the constraints could all be met.
    """
    count = len(rows)
    for _ in range(_ROUNDS):
        for part in range(len(wanted)):
            found[part] = min(max(wanted[part] + multipliers[count + part], 0.0), 1.0)
        chosen = -1
        change = _TOLERANCE
        for row in range(count):
            slack = rows[row, 0]
            for part in range(len(wanted)):
                slack += rows[row, 1 + part] * found[part]
            step = max(-slack, -multipliers[row])
            if abs(step) > abs(change):
                chosen = row
                change = step
        if chosen < 0:
            return True

        # A part that is held at a side of the cube does not move, so the others must move further.
        share = 0.0
        for part in range(len(wanted)):
            unclipped = wanted[part] + multipliers[count + part]
            push = change * rows[chosen, 1 + part]
            is_held = (unclipped <= 0 and push < 0) or (unclipped >= 1 and push > 0)
            if not is_held:
                share += rows[chosen, 1 + part] ** 2
        change = max(change / max(share, _TOLERANCE), -multipliers[chosen])
        multipliers[chosen] += change
        for part in range(len(wanted)):
            multipliers[count + part] += change * rows[chosen, 1 + part]
    return False
