"""For each action and cell, the tightest bounds on the change that any sample gives.

A *point* is a state followed by the parts of a `Box` action, and has an axis for each. Bounds are
kept for the cells' centres. The most change is kept negated, so that every bound is a lower one.
"""

import math
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats, Mask, inner, kernel
from ase_gym.prior.physics import ActionBox, Physics

# A coordinate is trusted to this share of the box's largest value: some roundings of a float32.
# It is also a billion times what this arithmetic loses, so every bound errs outward.
MEASUREMENT_ERROR = 1e-6
# The columns of `axes`.
ORIGIN, WIDTH, COUNT, STRIDE, TOLERANCE = range(5)


@inner
def _place(axes: Floats, axis: int, value: float) -> int:
    """Return the cell along one axis. Outside the box, the nearest."""
    cell = math.floor((value - axes[axis, ORIGIN]) / axes[axis, WIDTH])
    return int(min(max(cell, 0), axes[axis, COUNT] - 1))


@inner
def _entry(axes: Floats, point: Floats, first: int) -> int:
    for axis in range(len(axes)):
        first += _place(axes, axis, point[axis]) * int(axes[axis, STRIDE])
    return first


@inner
def _from_centre(axes: Floats, slopes: Floats, point: Floats, i: int) -> tuple[float, float]:
    """Bound how much more coordinate i changes at `point` than at its cell's centre."""
    least = most = 0.0
    for axis in range(len(axes)):
        centre = axes[axis, ORIGIN] + (_place(axes, axis, point[axis]) + 0.5) * axes[axis, WIDTH]
        one = (point[axis] - centre) * slopes[i, axis, 0]
        other = (point[axis] - centre) * slopes[i, axis, 1]
        least, most = least + min(one, other), most + max(one, other)
    return least, most


@inner
def successor_ends(
    bounds: Floats, axes: Floats, slopes: Floats, point: Floats, first: int, i: int
) -> tuple[float, float]:
    """Return the least and the most that coordinate i can be after a step from `point`."""
    entry, (least, most) = _entry(axes, point, first), _from_centre(axes, slopes, point, i)
    return (
        point[i] + bounds[entry, i] + least - axes[i, TOLERANCE],
        point[i] - bounds[entry, len(slopes) + i] + most + axes[i, TOLERANCE],
    )


@kernel
def _corners(
    bounds: Floats, axes: Floats, slopes: Floats, point: Floats, first: int, box: Floats
) -> None:
    for i in range(len(slopes)):
        box[0, i], box[1, i] = successor_ends(bounds, axes, slopes, point, first, i)


@kernel
def _tighten(
    bounds: Floats, sources: Mask, axes: Floats, slopes: Floats, sample: Floats, first: int
) -> int:
    """`sample` is a point, then the least and the most change there.

    Return 1 if a bound moved, or 0; or -1, and move none, if the sample does not fit them.
    """
    size, entry, moved = len(slopes), _entry(axes, sample, first), 0
    for writing in (False, True):
        for i in range(size):
            least, most = _from_centre(axes, slopes, sample, i)
            low, high = sample[len(axes) + i] - most, sample[len(axes) + size + i] - least
            if low > -bounds[entry, size + i] or high < bounds[entry, i]:
                return -1
            if writing and (low > bounds[entry, i] or -high > bounds[entry, size + i]):
                bounds[entry, i] = max(bounds[entry, i], low)
                bounds[entry, size + i] = max(bounds[entry, size + i], -high)
                sources[entry], moved = True, 1
    return moved


@kernel
def _sweep(lines: Floats, forward: Floats, backward: Floats) -> None:
    """Carry bounds (before, along, after, 2D) both ways along one axis, at a cost for each cell."""
    n_before, length, n_after, width = lines.shape
    for before in range(n_before):
        for turn in range(2 * (length - 1)):
            ahead = turn < length - 1
            at = turn + 1 if ahead else 2 * length - 3 - turn
            source, cost = (at - 1, forward) if ahead else (at + 1, backward)
            for after in range(n_after):
                for k in range(width):
                    carried = lines[before, source, after, k] + cost[k]
                    lines[before, at, after, k] = max(lines[before, at, after, k], carried)


def _tolerance_for(error: Floats, slopes: Floats) -> Floats:
    return np.asarray(2 * error[: len(slopes)] + abs(slopes).max(axis=2) @ error)


def axes_of(physics: Physics, actions: range | ActionBox) -> tuple[Floats, Floats]:
    """Return a row for each axis of a point, and the slopes (D, axes, 2) along them.

    An action's cells are centred on its certified values. A coordinate's tolerance is its noise,
    the measurement error at both ends of a step, and what that error does to the change.
    """
    low, high, counts, slopes = physics.low, physics.high, physics.cells, physics.slopes
    origin, width = low, (high - low) / counts
    if isinstance(actions, ActionBox):
        spacing = (actions.high - actions.low) / np.subtract(actions.points, 1)
        origin, width = np.append(origin, actions.low - spacing / 2), np.append(width, spacing)
        low, high = np.append(low, actions.low), np.append(high, actions.high)
        counts, slopes = counts + actions.points, np.hstack([slopes, physics.action_slopes])
    size, error = len(physics.low), MEASUREMENT_ERROR * np.maximum(abs(low), abs(high))
    tolerance = physics.noise + _tolerance_for(error, slopes)
    # Actions vary slowest, so that each has one block of cells.
    order = [*range(size, len(counts)), *range(size)]
    stride = [math.prod(counts[j] for j in order[order.index(i) + 1 :]) for i in range(len(counts))]
    columns = origin, width, counts, stride, np.pad(tolerance, (0, len(counts) - size))
    return np.column_stack(columns), np.array(slopes)


class Envelope:
    """What the anchors and the samples say of each action in each cell.

    Attributes:
        bounds: (actions × cells, 2D). They hold at all times, and are tightest after `spread`.
        sources: The entries that a sample has tightened. The others follow from those.
        inconsistent: Whether the anchors contradict each other.
        widened: The noise that is allowed for beyond the prior's.
        rounding: How far each part of a `Box` action on the grid is from what the world gets.
    """

    def __init__(self, physics: Physics, actions: range | ActionBox) -> None:
        self.axes, self.slopes = axes_of(physics, actions)
        self.size, self.n_cells = len(physics.low), math.prod(physics.cells)
        self._discrete = isinstance(actions, range)
        self.n_actions = len(actions) if isinstance(actions, range) else math.prod(actions.points)
        self.bounds = np.empty((self.n_actions * self.n_cells, 2 * self.size))
        self.sources = np.zeros(len(self.bounds), bool)
        self._sample = np.empty(len(self.axes) + 2 * self.size)
        self._tolerance: list[float] = self.axes[: self.size, TOLERANCE].tolist()
        self._physics, self._actions, self.widened = physics, actions, np.zeros(self.size)
        self.rounding = np.zeros(0) if isinstance(actions, range) else actions.rounding()
        self.forget()

    def forget(self) -> None:
        """Go back to what the anchors alone say."""
        physics, actions = self._physics, self._actions
        self.bounds[:], self.sources[:], self.inconsistent = -np.inf, False, False
        # The margin keeps the bounds of an exact anchor from crossing by rounding alone.
        margin = self.widened + MEASUREMENT_ERROR * np.maximum(abs(physics.low), abs(physics.high))
        for state, action, least, most in physics.anchors:
            number = actions.index(action) if isinstance(actions, range) else tuple(action)
            self.inconsistent |= self._add(tuple(state), number, least - margin, most + margin) < 0
        self.inconsistent |= bool(self.spread().any())

    def locate(self, state: tuple[float, ...], action: Any) -> tuple[tuple[float, ...], int]:
        """Return the point, and for a `Discrete` action the first entry of its block."""
        return (state, action * self.n_cells) if self._discrete else (state + action, 0)

    def _add(self, state: tuple[float, ...], action: Any, least: Any, most: Any) -> int:
        point, first = self.locate(state, action)
        self._sample[:] = (*point, *least, *most)
        return _tighten(self.bounds, self.sources, self.axes, self.slopes, self._sample, first)

    def tolerance_for(self, error: Floats) -> Floats:
        """Return how far a step's change is off, if each part of a point is off by `error`."""
        return _tolerance_for(error, self.slopes)

    def add(
        self, state: tuple[float, ...], action: Any, successor: tuple[float, ...], slack: Any = None
    ) -> int:
        """Take a step from inside the box. Return 1 if it moved a bound, and -1 if it fits none.

        `slack` is more tolerance, for this step alone.
        """
        least, most = [], []
        tolerances = self._tolerance if slack is None else (slack + self._tolerance).tolist()
        for before, after, tolerance in zip(state, successor, tolerances, strict=True):
            least.append(after - before - tolerance)
            most.append(after - before + tolerance)
        return self._add(state, action, least, most)

    def box(self, state: tuple[float, ...], action: Any) -> Floats:
        """Return the corners (2, D) of where a step can end."""
        (point, first), box = self.locate(state, action), np.empty((2, self.size))
        _corners(self.bounds, self.axes, self.slopes, np.array(point), first, box)
        return box

    def spread(self) -> Floats:
        """Let every sample bound every cell. Return by how much each coordinate's bounds cross."""
        for axis, (_, width, count, stride, _) in enumerate(self.axes):
            least, most = (self.slopes[:, axis] * width).T
            lines = self.bounds.reshape(-1, int(count), int(stride), 2 * self.size)
            _sweep(lines, np.append(least, -most), np.append(-most, least))
        # Bounds that cross anywhere cross at the sample that one of them comes from.
        at_sources = self.bounds[self.sources]
        overlap = at_sources[:, : self.size] + at_sources[:, self.size :]
        return np.asarray(overlap.max(axis=0, initial=0.0))

    def widen(self, amounts: Floats) -> None:
        """Allow for more noise than the prior does, in what has been learned too."""
        self.widened += amounts
        self.bounds -= np.tile(amounts, 2)
        self.axes[: self.size, TOLERANCE] += amounts
        self._tolerance = self.axes[: self.size, TOLERANCE].tolist()
