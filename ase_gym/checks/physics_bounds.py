"""Testing the slopes, the noise and the anchors of `Physics` against samples, two at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.prior.physics import Physics

# Each of this many samples is held against all the others.
_MOST_COMPARED, _BLOCK_ENTRIES = 600, 200_000
# Too much noise shows between samples that lie close together, where only a huge slope would fit.
# A slope is blamed unless its widening, across the samples, is this many times the worst miss.
_NOISE_RATIO = 30
# Samples seldom hold the steepest slope, so a little more widening is offered than they need.
_SPARE = 1.05


class Samples(NamedTuple):
    """Steps from inside the box. A point is a state, followed by the parts of a `Box` action."""

    points: Floats  # (N, axes)
    groups: Ints  # (N,) the `Discrete` action, or 0
    changes: Floats  # (N, D)
    misfits: Mask  # (N,) whether a shield would find it at odds with the others


def numbers(values: Any) -> str:
    return f"({', '.join(f'{value:.4g}' for value in values)})"


def _outward(value: float, side: int) -> str:
    """Return a figure that still fits once it has been rounded."""
    return f"{value + side * 1e-3 * abs(value):.4g}"


def slope_name(physics: Physics, i: int, axis: int) -> str:
    size = len(physics.low)
    return f"slopes[{i}][{axis}]" if axis < size else f"action_slopes[{i}][{axis - size}]"


def _sample(physics: Physics, samples: Samples, at: int, i: int) -> str:
    size, point = len(physics.low), samples.points[at]
    action = numbers(point[size:]) if len(point) > size else samples.groups[at]
    return f"by {samples.changes[at, i]:.6g} at {numbers(point[:size])} with action {action}"


def _rise(offsets: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Bound how much more a coordinate changes `offsets` away, by its slopes (axes, 2)."""
    middle, spread = offsets @ slopes.mean(axis=1), abs(offsets) @ (np.diff(slopes)[:, 0] / 2)
    return middle - spread, middle + spread


def _clashes(
    samples: Samples, i: int, slopes: Floats, tolerance: float
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Yield pairs of samples whose second changes more than the first allows, and by how much."""
    count = len(samples.points)
    chosen = np.random.default_rng(0).permutation(count)[:_MOST_COMPARED]
    # The most and least changed are the likeliest to show a rare gust.
    fit = np.linalg.lstsq(np.c_[samples.points, np.ones(count)], samples.changes[:, i], rcond=None)[
        0
    ]
    residuals = samples.changes[:, i] - samples.points @ fit[:-1] - fit[-1]
    odd = np.argsort(-abs(residuals), kind="stable")[:50]
    chosen = np.union1d(chosen, np.append(odd, np.flatnonzero(samples.misfits)[:50]))
    for block in np.array_split(chosen, max(1, len(chosen) * count // _BLOCK_ENTRIES)):
        least, most = _rise(samples.points - samples.points[block, None], slopes)
        more = samples.changes[:, i] - samples.changes[block, i, None]
        for excess, turned in (
            (more - most - 2 * tolerance, False),
            (least - more - 2 * tolerance, True),
        ):
            rows, others = np.nonzero(excess > 0)
            firsts, seconds = (others, block[rows]) if turned else (block[rows], others)
            yield firsts, seconds, excess[rows, others]


def false_slopes(
    physics: Physics, samples: Samples, slopes: Floats, tolerance: Floats, i: int
) -> str:
    """Blame the one bound of coordinate i that needs the least widening to fit all samples."""
    worst, pair, wider = 0.0, (0, 0), np.zeros((slopes.shape[1], 2))
    for group in np.unique(samples.groups):
        rows = np.flatnonzero(samples.groups == group)
        part = Samples._make(column[rows] for column in samples)
        for firsts, seconds, excess in _clashes(part, i, slopes[i], tolerance[i]):
            if not len(excess):
                continue
            if excess[at := excess.argmax()] > worst:
                worst, pair = excess[at], (rows[firsts[at]], rows[seconds[at]])
            offsets = part.points[seconds] - part.points[firsts]
            needed = excess[:, None] / np.maximum(abs(offsets), 1e-100)
            sides = [(needed * side).max(axis=0) for side in (offsets <= 0, offsets > 0)]
            wider = np.maximum(wider, np.transpose(sides))
    if not worst:
        return ""
    costs = wider.sum(axis=1) * np.maximum(np.ptp(samples.points, axis=0), 1e-50)
    axis, noise = int(costs.argmin()), f"noise[{i}] of {_outward(physics.noise[i] + worst / 2, 1)}"
    low, high = slopes[i, axis] + wider[axis] * (-_SPARE, _SPARE)
    slope = f"{slope_name(physics, i, axis)} of ({_outward(low, -1)}, {_outward(high, 1)})"
    fix = (
        f"{slope} would fit, or else {noise}"
        if costs[axis] < _NOISE_RATIO * worst
        else f"{noise} would fit"
    )
    first, second = (_sample(physics, samples, at, i) for at in pair)
    return f"{physics.names[i]} changed {first}, and {second}: {worst:.3g} too far apart; {fix}"


def false_anchors(
    physics: Physics, samples: Samples, slopes: Floats, tolerance: Floats, i: int
) -> Iterator[str]:
    for number, (state, action, least, most) in enumerate(physics.anchors):
        is_box = physics.action_slopes is not None
        rows = np.flatnonzero(samples.groups == (0 if is_box else action))
        lowest, highest = _rise(
            (np.append(state, action) if is_box else state) - samples.points[rows], slopes[i]
        )
        lows = samples.changes[rows, i] + lowest - tolerance[i]
        highs = samples.changes[rows, i] + highest + tolerance[i]
        if len(rows) and (lows.max() > most[i] or highs.min() < least[i]):
            first, second = (
                _sample(physics, samples, rows[at], i) for at in (lows.argmax(), highs.argmin())
            )
            yield (
                f"anchors[{number}] has {physics.names[i]} change by {least[i]:g} to {most[i]:g}, "
                f"but it changed {first}, and {second}; {_outward(lows.max(), -1)} to "
                f"{_outward(highs.min(), 1)} would fit"
            )
