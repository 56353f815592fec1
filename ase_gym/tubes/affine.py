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

from ase_gym.common.compiled import Floats, inner, kernel, summing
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


@kernel
def tighten(forms: Floats, row: int, ball: int) -> None:
    """Narrow a register's interval to the range of its form."""
    squares, total = _sum_coefficients(forms, row, ball)
    if squares > 0:
        squares += _UNDERFLOW
    norm = math.sqrt(squares)
    centre = forms[row, CENTRE]
    radius = total + norm + forms[row, ERROR]
    size = abs(centre) + radius + ball * norm
    forms[row, SIZE] = size
    forms[row, LOW] = max(forms[row, LOW], centre - radius - ROUNDING * size)
    forms[row, HIGH] = min(forms[row, HIGH], centre + radius + ROUNDING * size)


@inner
def _scaled(factor: float, low: float, high: float) -> tuple[float, float]:
    """Return the ends of an interval that has been multiplied by a factor."""
    return min(factor * low, factor * high), max(factor * low, factor * high)


@kernel
def enclose(tape: Tape, parameters: Floats, forms: Floats, ball: int) -> bool:
    """Fill in the registers after the arguments. Return False if some value may be undefined."""
    for place in range(len(tape.codes)):
        code = tape.codes[place, op.OPERATION]
        a = tape.codes[place, op.A]
        b = tape.codes[place, op.B]
        result = tape.codes[place, op.RESULT]
        alpha = tape.literals[place, op.ALPHA]
        beta = tape.literals[place, op.BETA]
        gamma = tape.literals[place, op.GAMMA]
        if code == op.PARAMETER:
            value = parameters[int(alpha)]
            set_point(forms, result, value, MEASUREMENT_ERROR * abs(value))
            continue

        # The remainder of a nonlinear operation grows with its operands' intervals.
        if code != op.LINEAR:
            tighten(forms, a, ball)
        if code == op.PRODUCT:
            tighten(forms, b, ball)
        a_low = forms[a, LOW]
        a_high = forms[a, HIGH]
        b_low = forms[b, LOW]
        b_high = forms[b, HIGH]

        if code == op.LINEAR:
            a_least, a_most = _scaled(alpha, a_low, a_high)
            b_least, b_most = _scaled(beta, b_low, b_high)
            low = a_least + b_least + gamma - ROUNDING * (abs(a_least) + abs(b_least))
            high = a_most + b_most + gamma + ROUNDING * (abs(a_most) + abs(b_most))
            remainder = 0.0
        elif code == op.PRODUCT:
            # This is the tangent plane at the middle of the two intervals.
            alpha = (b_low + b_high) / 2
            beta = (a_low + a_high) / 2
            gamma = -alpha * beta
            remainder = (a_high - a_low) * (b_high - b_low) / 4
            corners = (a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high)
            low = min(corners)
            high = max(corners)
        else:
            alpha, gamma, remainder, low, high = line_of(code, a_low, a_high, alpha, beta)
            beta = 0.0

        size = abs(alpha) * forms[a, SIZE] + abs(beta) * forms[b, SIZE] + abs(gamma) + remainder
        # A NaN fails this test too.
        if not (size < _OVERFLOW and low <= high):
            return False
        error = abs(alpha) * forms[a, ERROR] + abs(beta) * forms[b, ERROR] + remainder
        forms[result, CENTRE] = alpha * forms[a, CENTRE] + beta * forms[b, CENTRE] + gamma
        forms[result, ERROR] = error + ROUNDING * size + _UNDERFLOW
        forms[result, SIZE] = size
        forms[result, LOW] = low - ROUNDING * abs(low) - _UNDERFLOW
        forms[result, HIGH] = high + ROUNDING * abs(high) + _UNDERFLOW
        for column in range(FIRST, forms.shape[1]):
            forms[result, column] = alpha * forms[a, column] + beta * forms[b, column]
    for output in tape.outputs:
        tighten(forms, output, ball)
    return True
