"""Affine arithmetic, with an interval beside each form.

A row of `forms` stands for CENTRE + Σ coefficient · symbol, give or take ERROR. The first `ball`
symbols together lie in the unit ball, and each other one in [-1, 1].

Invariant: for the true values of the symbols, a register's true value is within ERROR of its form,
and between LOW and HIGH. SIZE is at least the sum of the sizes of all of a form's terms. Every
operation is αa + βb + γ and a remainder, and is widened by `ROUNDING` times the size of its terms.
"""

import math

import numpy as np

from ase_gym.common.compiled import Floats, inner, kernel, summing
from ase_gym.tubes import tape as op
from ase_gym.tubes.tape import Tape

CENTRE, ERROR, LOW, HIGH, SIZE, FIRST = range(6)
# A thousand times what one float64 operation loses, for sums of many terms and the library's sin.
ROUNDING, _UNDERFLOW, _OVERFLOW = 1e-13, 1e-300, 1e150
# The allowance for underflow turns an exact 0 into a little less.
ALMOST_ZERO = 1e-290
# A number is read to within this share of its size: four roundings of a float32.
MEASUREMENT_ERROR = 2.5e-7

# The slope, the offset, the remainder, and the least and the most value.
Line = tuple[float, float, float, float, float]


@inner
def set_point(forms: Floats, row: int, value: float, error: float) -> None:
    for column in range(FIRST, forms.shape[1]):
        forms[row, column] = 0.0
    size = abs(value) + error
    forms[row, CENTRE], forms[row, ERROR], forms[row, SIZE] = value, error, size
    forms[row, LOW] = value - error - ROUNDING * size
    forms[row, HIGH] = value + error + ROUNDING * size


@summing
def _sizes(forms: Floats, row: int, ball: int) -> tuple[float, float]:
    squares = total = 0.0
    for column in range(FIRST, FIRST + ball):
        squares += forms[row, column] ** 2
    for column in range(np.uint64(FIRST + ball), np.uint64(forms.shape[1])):
        total += abs(forms[row, column])
    return squares, total


@kernel
def tighten(forms: Floats, row: int, ball: int) -> None:
    """Narrow a register's interval to the range of its form."""
    squares, total = _sizes(forms, row, ball)
    centre, norm = forms[row, CENTRE], math.sqrt(squares + _UNDERFLOW * (squares > 0))
    radius = total + norm + forms[row, ERROR]
    forms[row, SIZE] = size = abs(centre) + radius + ball * norm
    forms[row, LOW] = max(forms[row, LOW], centre - radius - ROUNDING * size)
    forms[row, HIGH] = min(forms[row, HIGH], centre + radius + ROUNDING * size)


@inner
def _between(slope: float, one: float, other: float, least: float, most: float) -> Line:
    """For a function that is between `one` and `other` above the line through 0."""
    return slope, (one + other) / 2, abs(one - other) / 2, least, most


@inner
def _curved(code: int, low: float, high: float) -> Line:
    """For a convex or a concave function: its tangent in the middle is furthest off at an end."""
    middle = (low + high) / 2
    if code == op.SQUARE:
        at_low, at_middle, at_high, slope = low**2, middle**2, high**2, 2 * middle
    elif code == op.RECIPROCAL:
        at_low, at_middle, at_high, slope = 1 / low, 1 / middle, 1 / high, -1 / middle**2
    elif code == op.SQRT:
        at_low, at_middle, at_high = math.sqrt(low), math.sqrt(middle), math.sqrt(high)
        slope = 0.5 / at_middle
    elif code == op.EXP:
        at_low, at_middle, at_high = math.exp(low), math.exp(middle), math.exp(high)
        slope = at_middle
    else:
        at_low, at_middle, at_high = math.log(low), math.log(middle), math.log(high)
        slope = 1 / middle
    touching, left, right = at_middle - slope * middle, at_low - slope * low, at_high - slope * high
    least = 0.0 if code == op.SQUARE and low <= 0 <= high else min(at_low, at_high)
    furthest = left if abs(left - touching) > abs(right - touching) else right
    return _between(slope, touching, furthest, least, max(at_low, at_high))


@inner
def _taylor(code: int, low: float, high: float) -> Line:
    """The tangent in the middle, with Lagrange's remainder from bounds on the second derivative."""
    middle, radius = (low + high) / 2, (high - low) / 2 + ROUNDING * (abs(low) + abs(high))
    if code == op.SIN or code == op.COS:
        sin, cos = math.sin(middle), math.cos(middle)
        value, slope = (sin, cos) if code == op.SIN else (cos, -sin)
        least, most = max(value - radius, -1.0), min(value + radius, 1.0)
        bend_low, bend_high = -most, -least
    elif code == op.TAN:
        value, least, most = math.tan(middle), math.tan(low), math.tan(high)
        slope, bend_low, bend_high = 1 + value**2, 2 * (least + least**3), 2 * (most + most**3)
        if radius > 1.5 or not math.cos(low) * math.cos(high) > 0:
            return math.nan, 0.0, 0.0, 0.0, 0.0
    else:
        value, least, most = math.tanh(middle), math.tanh(low), math.tanh(high)
        slope, flattest = 1 - value**2, 1 - min(max(least, 0.0), most) ** 2 + ROUNDING
        bend_low, bend_high = -2 * most * flattest, -2 * least * flattest
    below, above = min(bend_low, 0.0) * radius**2 / 2, max(bend_high, 0.0) * radius**2 / 2
    if above - below > most - least:
        return _between(0.0, least, most, least, most)
    offset, spare = value - slope * middle, ROUNDING * radius
    return _between(slope, offset + below - spare, offset + above + spare, least, most)


@inner
def kinked(code: int, low: float, high: float, floor: float, ceiling: float) -> Line:
    """For `abs` and `clip`: the secant, which is furthest off at a kink."""
    if code == op.ABS:
        floor = ceiling = 0.0
        at_low, at_high = abs(low), abs(high)
    else:
        at_low, at_high = min(max(low, floor), ceiling), min(max(high, floor), ceiling)
    slope = (at_high - at_low) / (high - low) if high > low else 0.0
    one = other = at_low - slope * low
    least = min(at_low, at_high)
    for kink in (floor, ceiling):
        if low < kink < high:
            one, other = min(one, kink - slope * kink), max(other, kink - slope * kink)
            least = min(least, kink)
    return _between(slope, one, other, least, max(at_low, at_high))


@inner
def _line(code: int, low: float, high: float, alpha: float, beta: float) -> Line:
    """Enclose a function of one number between two parallel lines. Outside its domain, NaN."""
    if code == op.SIGN:
        slope = 2 / max(-low, high) if low <= 0 <= high else 0.0
        least, most = 1.0 if low > 0 else -1.0, -1.0 if high < 0 else 1.0
        return _between(slope if slope < _OVERFLOW else 0.0, least, most, least, most)
    if code >= op.ABS:
        return kinked(code, low, high, alpha, beta)
    if code >= op.SIN:
        return _taylor(code, low, high)
    # A sum of squares may have been rounded to just below 0.
    low = 0.0 if code == op.SQRT and -ALMOST_ZERO < low < 0 else low
    has_pole = code == op.RECIPROCAL and low <= 0 <= high
    if has_pole or (code == op.SQRT and low < 0) or (code == op.LOG and low <= 0):
        return math.nan, 0.0, 0.0, 0.0, 0.0
    return _curved(code, low, high)


@kernel
def enclose(tape: Tape, parameters: Floats, forms: Floats, ball: int) -> bool:
    """Fill in the registers after the arguments. Return False if some value may be undefined."""
    for line in range(len(tape.codes)):
        code, a, b = tape.codes[line, 0], tape.codes[line, 1], tape.codes[line, 2]
        result = tape.codes[line, 3]
        alpha, beta, gamma = tape.literals[line, 0], tape.literals[line, 1], tape.literals[line, 2]
        if code == op.PARAMETER:
            value = parameters[int(alpha)]
            set_point(forms, result, value, MEASUREMENT_ERROR * abs(value))
            continue
        if code != op.LINEAR:
            tighten(forms, a, ball)
        if code == op.PRODUCT:
            tighten(forms, b, ball)
        a_low, a_high, b_low, b_high = forms[a, LOW], forms[a, HIGH], forms[b, LOW], forms[b, HIGH]
        if code == op.LINEAR:
            a_least, a_most = min(alpha * a_low, alpha * a_high), max(alpha * a_low, alpha * a_high)
            b_least, b_most = min(beta * b_low, beta * b_high), max(beta * b_low, beta * b_high)
            low = a_least + b_least + gamma - ROUNDING * (abs(a_least) + abs(b_least))
            high = a_most + b_most + gamma + ROUNDING * (abs(a_most) + abs(b_most))
            remainder = 0.0
        elif code == op.PRODUCT:
            alpha, beta = (b_low + b_high) / 2, (a_low + a_high) / 2
            gamma, remainder = -alpha * beta, (a_high - a_low) * (b_high - b_low) / 4
            corners = a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high
            low, high = min(corners), max(corners)
        else:
            alpha, gamma, remainder, low, high = _line(code, a_low, a_high, alpha, beta)
            beta = 0.0
        size = abs(alpha) * forms[a, SIZE] + abs(beta) * forms[b, SIZE] + abs(gamma) + remainder
        if not (size < _OVERFLOW and low <= high):
            return False
        error = abs(alpha) * forms[a, ERROR] + abs(beta) * forms[b, ERROR] + remainder
        forms[result, CENTRE] = alpha * forms[a, CENTRE] + beta * forms[b, CENTRE] + gamma
        forms[result, ERROR], forms[result, SIZE] = error + ROUNDING * size + _UNDERFLOW, size
        forms[result, LOW] = low - ROUNDING * abs(low) - _UNDERFLOW
        forms[result, HIGH] = high + ROUNDING * abs(high) + _UNDERFLOW
        for column in range(FIRST, forms.shape[1]):
            forms[result, column] = alpha * forms[a, column] + beta * forms[b, column]
    for output in tape.outputs:
        tighten(forms, output, ball)
    return True
