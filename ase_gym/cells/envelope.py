"""For each action and cell, the tightest bounds on the change of the state that any sample gives.

An *entry* is an action and a cell. Its bounds hold at the cell's centre. They are the least change
of each coordinate, and then minus the most change, so that every bound is a lower bound.
"""

import math
from typing import Any

import numpy as np

from ase_gym.cells.axes import COUNT, ORIGIN, STRIDE, TOLERANCE, WIDTH, Axes, measurement_error
from ase_gym.common.compiled import Floats, Mask, inner, kernel
from ase_gym.common.sets import Box
from ase_gym.prior.physics import ActionBox, Physics

# These say what a sample has done to the bounds.
MISFIT, UNCHANGED, TIGHTENED = range(-1, 2)


@inner
def _place(axes: Floats, axis: int, value: float) -> int:
    """Return the cell along one axis. For a value outside the box, it is the nearest."""
    cell = math.floor((value - axes[axis, ORIGIN]) / axes[axis, WIDTH])
    return int(min(max(cell, 0), axes[axis, COUNT] - 1))


@inner
def _entry(axes: Floats, point: Floats, first_entry: int) -> int:
    entry = first_entry
    for axis in range(len(axes)):
        entry += _place(axes, axis, point[axis]) * int(axes[axis, STRIDE])
    return entry


@inner
def _from_centre(axes: Floats, slopes: Floats, point: Floats, i: int) -> tuple[float, float]:
    """Bound how much more coordinate i changes at `point` than at the centre of its cell."""
    least = 0.0
    most = 0.0
    for axis in range(len(axes)):
        centre = axes[axis, ORIGIN] + (_place(axes, axis, point[axis]) + 0.5) * axes[axis, WIDTH]
        by_least_slope = (point[axis] - centre) * slopes[i, axis, 0]
        by_most_slope = (point[axis] - centre) * slopes[i, axis, 1]
        least += min(by_least_slope, by_most_slope)
        most += max(by_least_slope, by_most_slope)
    return least, most


@inner
def successor_ends(
    bounds: Floats, axes: Floats, slopes: Floats, point: Floats, first_entry: int, i: int
) -> tuple[float, float]:
    """Return the least and the most that coordinate i can be after a step from `point`."""
    entry = _entry(axes, point, first_entry)
    least, most = _from_centre(axes, slopes, point, i)
    low = point[i] + bounds[entry, i] + least - axes[i, TOLERANCE]
    high = point[i] - bounds[entry, len(slopes) + i] + most + axes[i, TOLERANCE]
    return low, high


@kernel
def _write_successors(
    bounds: Floats, axes: Floats, slopes: Floats, point: Floats, first_entry: int, out: Box
) -> None:
    for i in range(len(slopes)):
        out.low[i], out.high[i] = successor_ends(bounds, axes, slopes, point, first_entry, i)


@inner
def _at_centre(axes: Floats, slopes: Floats, sample: Floats, i: int) -> tuple[float, float]:
    """Return the least and the most change that a sample allows at the centre of its cell."""
    least, most = _from_centre(axes, slopes, sample, i)
    return sample[len(axes) + i] - most, sample[len(axes) + len(slopes) + i] - least


@kernel
def _tighten(
    bounds: Floats, sources: Mask, axes: Floats, slopes: Floats, sample: Floats, first_entry: int
) -> int:
    """Tighten one entry by a sample, which is a point and then the least and the most change there.

    Return MISFIT, UNCHANGED or TIGHTENED. A misfit moves no bound.
    """
    size = len(slopes)
    entry = _entry(axes, sample, first_entry)
    for i in range(size):
        low, high = _at_centre(axes, slopes, sample, i)
        if low > -bounds[entry, size + i] or high < bounds[entry, i]:
            return MISFIT
    effect = UNCHANGED
    for i in range(size):
        low, high = _at_centre(axes, slopes, sample, i)
        if low > bounds[entry, i] or -high > bounds[entry, size + i]:
            bounds[entry, i] = max(bounds[entry, i], low)
            bounds[entry, size + i] = max(bounds[entry, size + i], -high)
            sources[entry] = True
            effect = TIGHTENED
    return effect


@inner
def _carry(lines: Floats, before: int, source: int, target: int, losses: Floats) -> None:
    for after in range(lines.shape[2]):
        for k in range(lines.shape[3]):
            carried = lines[before, source, after, k] + losses[k]
            lines[before, target, after, k] = max(lines[before, target, after, k], carried)


@kernel
def _sweep(lines: Floats, forward: Floats, backward: Floats) -> None:
    """Carry bounds both ways along one axis. With each cell they change by the given amounts.

    `lines` has the shape (slower axes, this axis, faster axes, bounds).
    """
    length = lines.shape[1]
    for before in range(len(lines)):
        for target in range(1, length):
            _carry(lines, before, target - 1, target, forward)
        for target in range(length - 2, -1, -1):
            _carry(lines, before, target + 1, target, backward)


class Envelope:
    """What the anchors and the samples say of each action in each cell.

    Attributes:
        bounds: (entries, 2 · size). They hold at all times, and are tightest after `spread`.
        sources: The entries that a sample has tightened. The other entries follow from those.
        inconsistent: Whether the anchors contradict each other.
        widened: The noise that is allowed for beyond the prior's.
        rounding: How far each part of a `Box` action on the grid is from what the world gets.
    """

    def __init__(self, physics: Physics, actions: range | ActionBox) -> None:
        self._physics = physics
        self._actions = actions
        self._is_discrete = isinstance(actions, range)
        self.axes = Axes(physics, actions)
        self.size = len(physics.low)
        self.n_cells = math.prod(physics.cells)
        if isinstance(actions, range):
            self.n_actions = len(actions)
            self.rounding: Any = np.zeros(0)
        else:
            self.n_actions = math.prod(actions.points)
            self.rounding = actions.rounding()
        self.bounds = np.empty((self.n_actions * self.n_cells, 2 * self.size))
        self.sources = np.zeros(len(self.bounds), bool)
        self.widened = np.zeros(self.size)
        self._sample = np.empty(len(self.axes.table) + 2 * self.size)
        # Every step reads the tolerances, and for so few numbers a list beats an array.
        self._tolerances: list[float] = self.axes.tolerances.tolist()
        self.forget()

    def forget(self) -> None:
        """Go back to what the anchors alone say."""
        physics = self._physics
        actions = self._actions
        self.bounds[:] = -np.inf
        self.sources[:] = False
        self.inconsistent = False
        # The margin keeps the bounds of an exact anchor from crossing by rounding alone.
        margin = self.widened + measurement_error(physics.low, physics.high)
        for state, action, least, most in physics.anchors:
            taken = actions.index(action) if isinstance(actions, range) else tuple(action)
            if self._add(tuple(state), taken, least - margin, most + margin) == MISFIT:
                self.inconsistent = True
        if self.spread().any():
            self.inconsistent = True

    def _locate(self, state: tuple[float, ...], action: Any) -> tuple[tuple[float, ...], int]:
        """Return the point, and the first entry of the block that a `Discrete` action has."""
        if self._is_discrete:
            return state, action * self.n_cells
        return state + action, 0

    def _add(self, state: tuple[float, ...], action: Any, least: Any, most: Any) -> int:
        point, first_entry = self._locate(state, action)
        self._sample[:] = (*point, *least, *most)
        axes = self.axes
        return _tighten(
            self.bounds, self.sources, axes.table, axes.slopes, self._sample, first_entry
        )

    def add(
        self, state: tuple[float, ...], action: Any, successor: tuple[float, ...], slack: Any = None
    ) -> int:
        """Take a step that began inside the box. Return MISFIT, UNCHANGED or TIGHTENED.

        `slack` is further tolerance, for this step alone.
        """
        tolerances = self._tolerances if slack is None else (slack + self._tolerances).tolist()
        least = []
        most = []
        for before, after, tolerance in zip(state, successor, tolerances, strict=True):
            least.append(after - before - tolerance)
            most.append(after - before + tolerance)
        return self._add(state, action, least, most)

    def successors(self, state: tuple[float, ...], action: Any) -> Box:
        """Return the box in which a step can end."""
        point, first_entry = self._locate(state, action)
        box = Box(np.empty(self.size), np.empty(self.size))
        axes = self.axes
        _write_successors(self.bounds, axes.table, axes.slopes, np.array(point), first_entry, box)
        return box

    def spread(self) -> Floats:
        """Let every sample bound every cell. Return by how much each coordinate's bounds cross."""
        axes = self.axes
        for axis, (count, stride) in enumerate(zip(axes.counts, axes.strides, strict=True)):
            least, most = (axes.slopes[:, axis] * axes.widths[axis]).T
            lines = self.bounds.reshape(-1, count, stride, 2 * self.size)
            _sweep(lines, np.append(least, -most), np.append(-most, least))
        # If bounds cross anywhere, they also cross at the sample that one of them comes from.
        at_sources = self.bounds[self.sources]
        overlap = at_sources[:, : self.size] + at_sources[:, self.size :]
        return np.asarray(overlap.max(axis=0, initial=0.0))

    def widen(self, amounts: Floats) -> None:
        """Allow for more noise than the prior does, in what has been learned too."""
        self.widened += amounts
        self.bounds -= np.tile(amounts, 2)
        self.axes.widen(amounts)
        self._tolerances = self.axes.tolerances.tolist()
