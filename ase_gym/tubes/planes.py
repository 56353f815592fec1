"""Enclosing a function of two numbers, over two intervals, between two parallel planes."""

import math
from typing import NamedTuple

from ase_gym.common.compiled import inner
from ase_gym.tubes import tape as op
from ase_gym.tubes.lines import ROUNDING, kinked

Interval = tuple[float, float]


class Plane(NamedTuple):
    """A function is within `remainder` of αa + βb + γ, and between `least` and `most`."""

    alpha: float
    beta: float
    gamma: float
    remainder: float
    least: float
    most: float


@inner
def _scaled(factor: float, interval: Interval) -> Interval:
    low, high = interval
    return min(factor * low, factor * high), max(factor * low, factor * high)


@inner
def linear(a: Interval, b: Interval, alpha: float, beta: float, gamma: float) -> Plane:
    a_least, a_most = _scaled(alpha, a)
    b_least, b_most = _scaled(beta, b)
    least = a_least + b_least + gamma - ROUNDING * (abs(a_least) + abs(b_least))
    most = a_most + b_most + gamma + ROUNDING * (abs(a_most) + abs(b_most))
    return Plane(alpha, beta, gamma, 0.0, least, most)


@inner
def product(a: Interval, b: Interval) -> Plane:
    """This is the tangent plane at the middle of the two intervals."""
    a_low, a_high = a
    b_low, b_high = b
    alpha = (b_low + b_high) / 2
    beta = (a_low + a_high) / 2
    remainder = (a_high - a_low) * (b_high - b_low) / 4
    corners = (a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high)
    return Plane(alpha, beta, -alpha * beta, remainder, min(corners), max(corners))


@inner
def angle(y: Interval, x: Interval) -> Plane:
    """Enclose `arctan2` by its tangent plane. At a distance ρ from 0, its curvature is 1/ρ²."""
    y_low, y_high = y
    x_low, x_high = x
    # The angle jumps at the origin, and on the negative half of the x-axis.
    if y_low <= 0 <= y_high and x_low <= 0:
        return Plane(0.0, 0.0, 0.0, math.pi, -math.pi, math.pi)
    corners = (
        math.atan2(y_low, x_low),
        math.atan2(y_low, x_high),
        math.atan2(y_high, x_low),
        math.atan2(y_high, x_high),
    )
    least = min(corners)
    most = max(corners)
    y_middle = (y_low + y_high) / 2
    x_middle = (x_low + x_high) / 2
    distance = math.hypot(y_middle, x_middle)
    least_distance = math.hypot(max(y_low, -y_high, 0.0), max(x_low, -x_high, 0.0))
    radius = math.hypot(y_high - y_low, x_high - x_low) / 2 + ROUNDING * distance
    remainder = (radius / least_distance) ** 2 / 2
    if not 2 * remainder < most - least:
        return Plane(0.0, 0.0, (least + most) / 2, (most - least) / 2, least, most)
    # The angle is the same all along a ray, so the tangent plane has that value at the origin too.
    alpha = x_middle / distance / distance
    beta = -y_middle / distance / distance
    return Plane(alpha, beta, math.atan2(y_middle, x_middle), remainder, least, most)


@inner
def extreme(code: int, a: Interval, b: Interval, difference: Interval) -> Plane:
    """Enclose `maximum` or `minimum`. Each is b plus a clip of a - b."""
    low, high = difference
    if code == op.MAXIMUM:
        line = kinked(op.CLIP, low, high, 0.0, math.inf)
        least = max(a[0], b[0])
        most = max(a[1], b[1])
    else:
        line = kinked(op.CLIP, low, high, -math.inf, 0.0)
        least = min(a[0], b[0])
        most = min(a[1], b[1])
    remainder = line.remainder + ROUNDING * line.slope * (abs(low) + abs(high))
    return Plane(line.slope, 1 - line.slope, line.offset, remainder, least, most)


@inner
def selection(a: Interval, b: Interval, difference: Interval, condition: Interval) -> Plane:
    """Where the condition may go either way, the result is within half of a - b of their mean."""
    if condition[0] >= 0:
        return Plane(1.0, 0.0, 0.0, 0.0, a[0], a[1])
    if condition[1] < 0:
        return Plane(0.0, 1.0, 0.0, 0.0, b[0], b[1])
    remainder = max(-difference[0], difference[1]) / 2
    return Plane(0.5, 0.5, 0.0, remainder, min(a[0], b[0]), max(a[1], b[1]))
