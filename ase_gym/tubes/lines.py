"""Enclosing a function of one number, over an interval, between two parallel lines."""

import math
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import inner
from ase_gym.tubes import tape as op

# This is a thousand times what one float64 operation loses. It allows for sums of many terms, and
# for the last digits of the library's functions.
ROUNDING = 1e-13
# The allowance for underflow turns an exact 0 into a little less, though never as little as this.
ALMOST_ZERO = 1e-290
_STEEPEST = 1e150


class Line(NamedTuple):
    """A function is within `remainder` of `slope * x + offset`, and between `least` and `most`.

    A slope of NaN says that the function may be undefined on the interval.
    """

    slope: float
    offset: float
    remainder: float
    least: float
    most: float


@inner
def _undefined() -> Line:
    return Line(math.nan, 0.0, 0.0, 0.0, 0.0)


@inner
def _between(slope: float, one: float, other: float, least: float, most: float) -> Line:
    """Return the line for a function whose excess over `slope * x` is between `one` and `other`."""
    return Line(slope, (one + other) / 2, abs(one - other) / 2, least, most)


@inner
def _curved(code: int, low: float, high: float) -> Line:
    """Enclose a convex or concave function. Its tangent in the middle is furthest off at an end."""
    middle = (low + high) / 2
    if code == op.SQUARE:
        at_low = low**2
        at_middle = middle**2
        at_high = high**2
        slope = 2 * middle
    elif code == op.RECIPROCAL:
        at_low = 1 / low
        at_middle = 1 / middle
        at_high = 1 / high
        slope = -1 / middle**2
    elif code == op.SQRT:
        at_low = math.sqrt(low)
        at_middle = math.sqrt(middle)
        at_high = math.sqrt(high)
        slope = 0.5 / at_middle
    elif code == op.EXP:
        at_low = math.exp(low)
        at_middle = math.exp(middle)
        at_high = math.exp(high)
        slope = at_middle
    else:
        at_low = math.log(low)
        at_middle = math.log(middle)
        at_high = math.log(high)
        slope = 1 / middle
    touching = at_middle - slope * middle
    left = at_low - slope * low
    right = at_high - slope * high
    furthest = left if abs(left - touching) > abs(right - touching) else right
    least = 0.0 if code == op.SQUARE and low <= 0 <= high else min(at_low, at_high)
    return _between(slope, touching, furthest, least, max(at_low, at_high))


@inner
def _taylor(code: int, low: float, high: float) -> Line:
    """Enclose a smooth function by its tangent in the middle, with Lagrange's remainder."""
    middle = (low + high) / 2
    radius = (high - low) / 2 + ROUNDING * (abs(low) + abs(high))
    # Each case gives the function's range, and the range of its second derivative.
    if code == op.SIN or code == op.COS:
        sine = math.sin(middle)
        cosine = math.cos(middle)
        value = sine if code == op.SIN else cosine
        slope = cosine if code == op.SIN else -sine
        least = max(value - radius, -1.0)
        most = min(value + radius, 1.0)
        least_curvature = -most
        most_curvature = -least
    elif code == op.TAN:
        if radius > 1.5 or not math.cos(low) * math.cos(high) > 0:
            return _undefined()
        value = math.tan(middle)
        slope = 1 + value**2
        least = math.tan(low)
        most = math.tan(high)
        least_curvature = 2 * (least + least**3)
        most_curvature = 2 * (most + most**3)
    else:
        value = math.tanh(middle)
        slope = 1 - value**2
        least = math.tanh(low)
        most = math.tanh(high)
        steepest = 1 - min(max(least, 0.0), most) ** 2 + ROUNDING
        least_curvature = -2 * most * steepest
        most_curvature = -2 * least * steepest
    below = min(least_curvature, 0.0) * radius**2 / 2
    above = max(most_curvature, 0.0) * radius**2 / 2
    # Over a wide interval, the function's own range is the tighter bound.
    if above - below > most - least:
        return _between(0.0, least, most, least, most)
    offset = value - slope * middle
    spare = ROUNDING * radius
    return _between(slope, offset + below - spare, offset + above + spare, least, most)


@inner
def kinked(code: int, low: float, high: float, floor: float, ceiling: float) -> Line:
    """Enclose `abs` or `clip` by its secant, which is furthest off at a kink."""
    if code == op.ABS:
        floor = 0.0
        ceiling = 0.0
        at_low = abs(low)
        at_high = abs(high)
    else:
        at_low = min(max(low, floor), ceiling)
        at_high = min(max(high, floor), ceiling)
    slope = (at_high - at_low) / (high - low) if high > low else 0.0
    below = at_low - slope * low
    above = below
    least = min(at_low, at_high)
    for kink in (floor, ceiling):
        if low < kink < high:
            below = min(below, kink - slope * kink)
            above = max(above, kink - slope * kink)
            least = min(least, kink)
    return _between(slope, below, above, least, max(at_low, at_high))


@inner
def _sign(low: float, high: float) -> Line:
    least = 1.0 if low > 0 else -1.0
    most = -1.0 if high < 0 else 1.0
    slope = 2 / max(-low, high) if low <= 0 <= high else 0.0
    if not slope < _STEEPEST:
        slope = 0.0
    return _between(slope, least, most, least, most)


@inner
def _modulo(low: float, high: float, divisor: float) -> Line:
    """Between two jumps the remainder is a line. Across one, it can be anything."""
    spare = ROUNDING * (abs(low) + abs(high))
    multiple = np.floor((low - spare) / divisor) * divisor
    if not multiple <= low - spare <= high + spare < multiple + divisor:
        return _between(0.0, 0.0, divisor, 0.0, divisor)
    least = max(low - multiple - spare, 0.0)
    return Line(1.0, -multiple, 0.0, least, min(high - multiple + spare, divisor))


@inner
def _square_where_slope_is(code: int, slope: float) -> float:
    """Return the square of the points at which an inverse function has a given slope."""
    if code == op.ARCSIN:
        return 1 - 1 / slope**2
    if code == op.ARCTAN:
        return 1 / slope - 1
    return 1 / slope**2 - 1 if code == op.ARCSINH else 1 / slope**2 + 1


@inner
def _inverse(code: int, low: float, high: float) -> Line:
    """Enclose an inverse function by its secant, which is furthest off where it is parallel."""
    if (code == op.ARCSIN and max(-low, high) > 1) or (code == op.ARCCOSH and low < 1):
        return _undefined()
    at_low = op.inverse_function(code, low)
    at_high = op.inverse_function(code, high)
    if not at_high > at_low:
        return _between(0.0, at_low, at_high, at_high, at_low)
    slope = (at_high - at_low) / (high - low)
    below = min(at_low - slope * low, at_high - slope * high)
    above = max(at_low - slope * low, at_high - slope * high)
    distance = math.sqrt(max(_square_where_slope_is(code, slope), 0.0))
    for place in (-distance, distance):
        if low < place < high:
            excess = op.inverse_function(code, place) - slope * place
            below = min(below, excess)
            above = max(above, excess)
    return _between(slope, below, above, at_low, at_high)


@inner
def line_of(code: int, low: float, high: float, alpha: float, beta: float) -> Line:
    """Enclose an operation on one number, whose literals are `alpha` and `beta`."""
    if code == op.SIGN:
        return _sign(low, high)
    if code == op.ABS or code == op.CLIP:
        return kinked(code, low, high, alpha, beta)
    if code == op.MODULO:
        return _modulo(low, high, alpha)
    if code >= op.ARCSIN:
        return _inverse(code, low, high)
    if op.SIN <= code <= op.TANH:
        return _taylor(code, low, high)
    if code == op.SQRT and -ALMOST_ZERO < low < 0:
        # A sum of squares may have been rounded to just below 0.
        low = 0.0
    has_pole = code == op.RECIPROCAL and low <= 0 <= high
    if has_pole or (code == op.SQRT and low < 0) or (code == op.LOG and low <= 0):
        return _undefined()
    return _curved(code, low, high)
