"""The grid of cells on which bounds are kept.

A *point* is a state followed by the parts of a `Box` action. The grid has an axis for each of them.
"""

import math
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.prior.physics import ActionBox, Physics

# A coordinate is trusted to this share of the box's largest value, which is some roundings of a
# float32. It is also a billion times what this arithmetic loses, so every bound errs outward.
MEASUREMENT_ERROR = 1e-6
# These are the columns of `Axes.table`.
ORIGIN, WIDTH, COUNT, STRIDE, TOLERANCE = range(5)


def measurement_error(low: Any, high: Any) -> Floats:
    return np.asarray(MEASUREMENT_ERROR * np.maximum(abs(low), abs(high)))


class Axes:
    """The axes of the grid, and the prior's slopes along them.

    The cells along an action's axis are centred on its certified values. Actions vary slowest in
    the numbering, so that each action has one block of cells.

    Attributes:
        size: The number of the state's axes, which come first.
        slopes: (size, axes, 2) the least and the most slope of each coordinate's change.
        table: A row for each axis, which is how the kernels read all of the following properties.
    """

    def __init__(self, physics: Physics, actions: range | ActionBox) -> None:
        self.size = len(physics.low)
        counts = physics.cells
        origins = physics.low
        widths = (physics.high - physics.low) / counts
        errors = measurement_error(physics.low, physics.high)
        self.slopes = np.array(physics.slopes)
        if isinstance(actions, ActionBox):
            spacing = (actions.high - actions.low) / np.subtract(actions.points, 1)
            counts = counts + actions.points
            origins = np.append(origins, actions.low - spacing / 2)
            widths = np.append(widths, spacing)
            errors = np.append(errors, measurement_error(actions.low, actions.high))
            self.slopes = np.hstack([physics.slopes, physics.action_slopes])

        self.table = np.zeros((len(counts), 5))
        self.table[:, ORIGIN] = origins
        self.table[:, WIDTH] = widths
        self.table[:, COUNT] = counts
        self.table[: self.size, TOLERANCE] = physics.noise + self.tolerance_for(errors)
        slowest_first = [*range(self.size, len(counts)), *range(self.size)]
        for place, axis in enumerate(slowest_first):
            faster = slowest_first[place + 1 :]
            self.table[axis, STRIDE] = math.prod(counts[other] for other in faster)

    @property
    def origins(self) -> Floats:
        """Where the first cell begins."""
        return self.table[:, ORIGIN]

    @property
    def widths(self) -> Floats:
        return self.table[:, WIDTH]

    @property
    def counts(self) -> list[int]:
        return [int(count) for count in self.table[:, COUNT]]

    @property
    def strides(self) -> list[int]:
        """How much a cell's number grows with one step along each axis."""
        return [int(stride) for stride in self.table[:, STRIDE]]

    @property
    def tolerances(self) -> Floats:
        """How far a sample's change may be off, for each coordinate of the state.

        That is its noise, and what the measurement error can do to a change.
        """
        return self.table[: self.size, TOLERANCE]

    def tolerance_for(self, errors: Floats) -> Floats:
        """Return how far a step's change is off, if each part of a point is off by its error.

        The error counts at both ends of the step, and through the slopes.
        """
        return np.asarray(2 * errors[: self.size] + abs(self.slopes).max(axis=2) @ errors)

    def widen(self, amounts: Floats) -> None:
        self.table[: self.size, TOLERANCE] += amounts


class Grid:
    """Finds a state's cell in plain Python, by the same arithmetic as the kernels."""

    def __init__(self, axes: Axes) -> None:
        columns = (axes.origins.tolist(), axes.widths.tolist(), axes.counts, axes.strides)
        self._axes = list(zip(*columns, strict=True))[: axes.size]

    def cell_of(self, state: tuple[float, ...]) -> int:
        """Return the cell that holds a state, or -1 if it is outside the box."""
        cell = 0
        for value, (origin, width, count, stride) in zip(state, self._axes, strict=True):
            place = (value - origin) / width
            if not 0 <= place < count:
                return -1
            cell += int(place) * stride
        return cell

    def nearest(self, state: tuple[float, ...]) -> int:
        cell = 0
        for value, (origin, width, count, stride) in zip(state, self._axes, strict=True):
            place = math.floor((value - origin) / width)
            cell += min(max(place, 0), count - 1) * stride
        return cell
