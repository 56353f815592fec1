"""Whether a set of states lies in the box and within the margins.

A scene may hold hundreds of obstacles, most of them far away. So a long tape of margins is first
enclosed on a whole region around the present state. What holds on all of that region is left out,
for as long as the sets stay inside it.
"""

import math

from ase_gym.common.compiled import Floats, Ints, inner, kernel, subroutine
from ase_gym.tubes import constraints
from ase_gym.tubes import tape as op
from ase_gym.tubes.affine import ERROR, FIRST, HIGH, LOW, SIZE, enclose, set_interval
from ase_gym.tubes.lines import ALMOST_ZERO
from ase_gym.tubes.system import (
    LEAST,
    LONGEST_TUBE,
    MOST,
    PRECISION,
    SCALE,
    Nearby,
)
from ase_gym.tubes.tape import Tape

# These are the rows of `Nearby.marks`.
ALIASES, IS_NEEDED, COUNTS = range(3)
# Its counts are those of the operations and outputs in use, the most steps for which the scene may
# have moved (-1 while there is no region), and whether the scene moves at all.
OPERATIONS, OUTPUTS, VALID_STEPS, SCENE_MOVES = range(4)
# A region reaches at least this share of a coordinate's scale past the set that it is made for.
_LEAST_PADDING = 0.02
_LEAST_VALID_STEPS = 32


@inner
def allow_for_measurement(coordinates: Floats, forms: Floats, i: int) -> None:
    """Widen a coordinate's form, so that it holds both the true value and its reading."""
    below = coordinates[PRECISION, i] * max(coordinates[SCALE, i], abs(forms[i, LOW]))
    above = coordinates[PRECISION, i] * max(coordinates[SCALE, i], abs(forms[i, HIGH]))
    forms[i, LOW] -= below
    forms[i, HIGH] += above
    forms[i, ERROR] += max(below, above)
    forms[i, SIZE] += max(below, above)


@subroutine
def sides_hold(coordinates: Floats, forms: Floats, table: Floats) -> bool:
    """Whether the states in `forms` lie in the box. A `table` with rows gets the constraints."""
    found = True
    for i in range(coordinates.shape[1]):
        above_least = forms[i, LOW] - coordinates[LEAST, i]
        below_most = coordinates[MOST, i] - forms[i, HIGH]
        if not (above_least >= 0 and below_most >= 0):
            found = False
        if len(table):
            constraints.record(forms, i, 1.0, above_least, table)
            constraints.record(forms, i, -1.0, below_most, table)
    return found


@kernel
def holds(
    tape: Tape, parameters: Floats, forms: Floats, ball: int, elapsed: float, table: Floats
) -> bool:
    """Whether each of a function's outputs is at least 0 on all of the set in `forms`."""
    if not enclose(tape, parameters, forms, ball, elapsed):
        return False
    found = True
    for output in tape.outputs:
        if not forms[output, LOW] >= -ALMOST_ZERO:
            found = False
        if len(table):
            constraints.record(forms, output, 1.0, forms[output, LOW], table)
    return found


@inner
def _find_aliases(tape: Tape, intervals: Floats, aliases: Ints) -> None:
    """A minimum or a maximum that is the same operand on the whole region stands for that one."""
    for place in range(len(tape.codes)):
        code = tape.codes[place, op.OPERATION]
        if code in (op.MINIMUM, op.MAXIMUM):
            a = tape.codes[place, op.A]
            b = tape.codes[place, op.B]
            result = tape.codes[place, op.RESULT]
            if intervals[a, HIGH] <= intervals[b, LOW]:
                aliases[result] = aliases[a if code == op.MINIMUM else b]
            elif intervals[b, HIGH] <= intervals[a, LOW]:
                aliases[result] = aliases[b if code == op.MINIMUM else a]


@subroutine
def _keep_what_may_fail(tape: Tape, is_enclosed: bool, nearby: Nearby) -> None:
    """Copy the outputs that may be below 0 on the region, with the operations that they need."""
    aliases = nearby.marks[ALIASES]
    is_needed = nearby.marks[IS_NEEDED]
    for register in range(len(aliases)):
        aliases[register] = register
        is_needed[register] = 0
    if is_enclosed:
        _find_aliases(tape, nearby.region, aliases)
    count = 0
    for output in tape.outputs:
        if not (is_enclosed and nearby.region[output, LOW] >= 0):
            nearby.tape.outputs[count] = aliases[output]
            is_needed[aliases[output]] = 1
            count += 1
    nearby.marks[COUNTS, OUTPUTS] = count

    for place in range(len(tape.codes) - 1, -1, -1):
        if is_needed[tape.codes[place, op.RESULT]]:
            for column in (op.A, op.B, op.C):
                is_needed[aliases[tape.codes[place, column]]] = 1
    count = 0
    for place in range(len(tape.codes)):
        if is_needed[tape.codes[place, op.RESULT]]:
            nearby.tape.codes[count, op.OPERATION] = tape.codes[place, op.OPERATION]
            for column in (op.A, op.B, op.C, op.RESULT):
                nearby.tape.codes[count, column] = aliases[tape.codes[place, column]]
            for column in (op.ALPHA, op.BETA, op.GAMMA):
                nearby.tape.literals[count, column] = tape.literals[place, column]
            count += 1
    nearby.marks[COUNTS, OPERATIONS] = count


@inner
def _is_in_region(nearby: Nearby, forms: Floats, elapsed: float) -> bool:
    for i in range(len(nearby.anchor)):
        is_inside = (
            nearby.region[i, LOW] <= forms[i, LOW] <= forms[i, HIGH] <= nearby.region[i, HIGH]
        )
        if not (is_inside or math.isnan(nearby.anchor[i])):
            return False
    return bool(elapsed <= nearby.marks[COUNTS, VALID_STEPS])


@inner
def _move_region(coordinates: Floats, forms: Floats, elapsed: float, nearby: Nearby) -> bool:
    """Lay the region around a set and the present state. Return False if the set is too large."""
    if elapsed > LONGEST_TUBE:
        return False
    for i in range(len(nearby.anchor)):
        is_wide = forms[i, HIGH] - forms[i, LOW] > coordinates[SCALE, i]
        if is_wide and not math.isnan(nearby.anchor[i]):
            return False
    for i in range(len(nearby.anchor)):
        if not math.isnan(nearby.anchor[i]):
            low = min(forms[i, LOW], nearby.anchor[i])
            high = max(forms[i, HIGH], nearby.anchor[i])
            padding = max((high - low) / 2, _LEAST_PADDING * coordinates[SCALE, i])
            set_interval(nearby.region, i, low - padding, high + padding)
    nearby.marks[COUNTS, VALID_STEPS] = max(int(2 * elapsed), _LEAST_VALID_STEPS)
    return True


@subroutine
def margins_hold(
    tape: Tape,
    coordinates: Floats,
    parameters: Floats,
    forms: Floats,
    elapsed: float,
    nearby: Nearby,
    table: Floats,
) -> bool:
    """Whether the margins on the state hold on all of the set in `forms`."""
    counts = nearby.marks[COUNTS]
    if len(nearby.anchor):
        if not counts[SCENE_MOVES]:
            elapsed = 0.0
        is_covered = _is_in_region(nearby, forms, elapsed)
        if not is_covered and _move_region(coordinates, forms, elapsed, nearby):
            no_symbols = nearby.region.shape[1] - FIRST
            steps = float(counts[VALID_STEPS])
            is_enclosed = enclose(tape, parameters, nearby.region, no_symbols, steps)
            _keep_what_may_fail(tape, is_enclosed, nearby)
            is_covered = True
        if is_covered:
            codes = nearby.tape.codes[: counts[OPERATIONS]]
            tape = Tape(codes, nearby.tape.literals, nearby.tape.outputs[: counts[OUTPUTS]])
    return holds(tape, parameters, forms, coordinates.shape[1], elapsed, table)
