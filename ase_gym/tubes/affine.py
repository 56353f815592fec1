"""Affine arithmetic, with an interval beside each form.

The array `forms` has a row for each register. The row stands for CENTRE + Σ coefficient · symbol,
give or take ERROR, and its coefficients begin at the column FIRST. The first `ball` symbols
together lie in the unit ball, and each other symbol lies between -1 and 1.

Invariant: for the true values of the symbols, a register's true value is within ERROR of its form,
and between LOW and HIGH. SIZE is at least the sum of the absolute values of the form's terms. Every
operation is written as αa + βb + γ with a remainder, and is widened by `ROUNDING` times its SIZE.
"""

import math

import numpy as np

from ase_gym.common.compiled import Floats, inner, kernel, subroutine, summing
from ase_gym.tubes import planes
from ase_gym.tubes import tape as op
from ase_gym.tubes.lines import ROUNDING, line_of
from ase_gym.tubes.tape import Tape

CENTRE, ERROR, LOW, HIGH, SIZE, FIRST = range(6)
# A number is read to within this share of its size, which is four roundings of a float32.
MEASUREMENT_ERROR = 2.5e-7
_UNDERFLOW = 1e-300
_OVERFLOW = 1e150


@inner
def set_point(forms: Floats, row: int, value: float, error: float) -> None:
    """Make a register a known value, give or take an error."""
    for column in range(FIRST, forms.shape[1]):
        forms[row, column] = 0.0
    size = abs(value) + error
    forms[row, CENTRE] = value
    forms[row, ERROR] = error
    forms[row, SIZE] = size
    forms[row, LOW] = value - error - ROUNDING * size
    forms[row, HIGH] = value + error + ROUNDING * size


@summing
def _sum_coefficients(forms: Floats, row: int, ball: int) -> tuple[float, float]:
    """Return the sum of squares over the ball's symbols, and of absolute values over the rest."""
    squares = 0.0
    for column in range(FIRST, FIRST + ball):
        squares += forms[row, column] ** 2
    total = 0.0
    for column in range(np.uint64(FIRST + ball), np.uint64(forms.shape[1])):
        total += abs(forms[row, column])
    return squares, total


@summing
def _combine(
    forms: Floats, row: int, alpha: float, a: int, beta: float, b: int, ball: int
) -> tuple[float, float]:
    """Write the coefficients of αa + βb to a row, and return their two sums as above."""
    squares = 0.0
    for column in range(np.uint64(FIRST), np.uint64(FIRST + ball)):
        coefficient = alpha * forms[a, column] + beta * forms[b, column]
        forms[row, column] = coefficient
        squares += coefficient**2
    total = 0.0
    for column in range(np.uint64(FIRST + ball), np.uint64(forms.shape[1])):
        coefficient = alpha * forms[a, column] + beta * forms[b, column]
        forms[row, column] = coefficient
        total += abs(coefficient)
    return squares, total


@inner
def _narrow(forms: Floats, row: int, ball: int, squares: float, total: float) -> None:
    """Narrow a register's interval to the range of its form, given the sums of its coefficients."""
    norm = math.sqrt(squares + _UNDERFLOW) if squares > 0 else 0.0
    centre = forms[row, CENTRE]
    radius = total + norm + forms[row, ERROR]
    size = abs(centre) + radius + ball * norm
    forms[row, SIZE] = size
    forms[row, LOW] = max(forms[row, LOW], centre - radius - ROUNDING * size)
    forms[row, HIGH] = min(forms[row, HIGH], centre + radius + ROUNDING * size)


@kernel
def tighten(forms: Floats, row: int, ball: int) -> None:
    """Narrow a register's interval to the range of its form."""
    squares, total = _sum_coefficients(forms, row, ball)
    _narrow(forms, row, ball, squares, total)


@kernel
def set_interval(forms: Floats, row: int, low: float, high: float) -> None:
    """Make a register any value in an interval. Its ends are kept exactly."""
    set_point(forms, row, (low + high) / 2, (high - low) / 2 + ROUNDING * (abs(low) + abs(high)))
    forms[row, LOW] = low
    forms[row, HIGH] = high


@inner
def _interval(forms: Floats, row: int) -> planes.Interval:
    return forms[row, LOW], forms[row, HIGH]


@subroutine
def _difference(forms: Floats, a: int, b: int, ball: int) -> planes.Interval:
    """Return the range of one register less another, in which their shared symbols cancel."""
    squares = _UNDERFLOW
    radius = forms[a, ERROR] + forms[b, ERROR]
    for column in range(FIRST, forms.shape[1]):
        coefficient = forms[a, column] - forms[b, column]
        if column < FIRST + ball:
            squares += coefficient**2
        else:
            radius += abs(coefficient)
    radius += math.sqrt(squares) + ROUNDING * (forms[a, SIZE] + forms[b, SIZE])
    centre = forms[a, CENTRE] - forms[b, CENTRE]
    by_intervals = planes.linear(_interval(forms, a), _interval(forms, b), 1.0, -1.0, 0.0)
    return max(centre - radius, by_intervals.least), min(centre + radius, by_intervals.most)


@inner
def _plane_of(tape: Tape, place: int, forms: Floats, ball: int) -> planes.Plane:
    """Enclose one operation that has operands."""
    code = tape.codes[place, op.OPERATION]
    a = tape.codes[place, op.A]
    b = tape.codes[place, op.B]
    alpha = tape.literals[place, op.ALPHA]
    beta = tape.literals[place, op.BETA]
    if code == op.LINEAR:
        gamma = tape.literals[place, op.GAMMA]
        return planes.linear(_interval(forms, a), _interval(forms, b), alpha, beta, gamma)

    if code > op.SELECT:
        line = line_of(code, forms[a, LOW], forms[a, HIGH], alpha, beta)
        return planes.Plane(line.slope, 0.0, line.offset, line.remainder, line.least, line.most)
    of_a = _interval(forms, a)
    of_b = _interval(forms, b)
    if code == op.PRODUCT:
        return planes.product(of_a, of_b)
    if code == op.ARCTAN2:
        return planes.angle(of_a, of_b)
    difference = _difference(forms, a, b, ball)
    if code != op.SELECT:
        return planes.extreme(code, of_a, of_b, difference)
    return planes.selection(of_a, of_b, difference, _interval(forms, tape.codes[place, op.C]))


@kernel
def enclose(tape: Tape, parameters: Floats, forms: Floats, ball: int, elapsed: float) -> bool:
    """Fill in the registers after the arguments. Return False if some value may be undefined.

    The parameters may have been changing for `elapsed` steps since they were read.
    """
    for place in range(len(tape.codes)):
        code = tape.codes[place, op.OPERATION]
        result = tape.codes[place, op.RESULT]
        if code == op.PARAMETER:
            value = parameters[int(tape.literals[place, op.ALPHA])]
            change = elapsed * tape.literals[place, op.BETA]
            set_point(forms, result, value, MEASUREMENT_ERROR * abs(value) + change)
            continue
        if code == op.INTERVAL:
            low = tape.literals[place, op.ALPHA]
            set_interval(forms, result, low, tape.literals[place, op.BETA])
            continue

        alpha, beta, gamma, remainder, low, high = _plane_of(tape, place, forms, ball)
        a = tape.codes[place, op.A]
        b = tape.codes[place, op.B]
        size = abs(alpha) * forms[a, SIZE] + abs(beta) * forms[b, SIZE] + abs(gamma) + remainder
        # A NaN fails this test too.
        if not (size < _OVERFLOW and low <= high):
            return False
        # The operations in this range only choose among numbers, so their ranges are exact.
        if not op.MAXIMUM <= code <= op.MODULO:
            low -= ROUNDING * abs(low) + _UNDERFLOW
            high += ROUNDING * abs(high) + _UNDERFLOW
        error = abs(alpha) * forms[a, ERROR] + abs(beta) * forms[b, ERROR] + remainder
        forms[result, CENTRE] = alpha * forms[a, CENTRE] + beta * forms[b, CENTRE] + gamma
        forms[result, ERROR] = error + ROUNDING * size + _UNDERFLOW
        forms[result, LOW] = low
        forms[result, HIGH] = high
        squares, total = _combine(forms, result, alpha, a, beta, b, ball)
        _narrow(forms, result, ball, squares, total)
    return True
