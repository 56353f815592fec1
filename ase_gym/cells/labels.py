"""Which cells are dangerous, goals or stops."""

from typing import NamedTuple

import numpy as np

from ase_gym.cells.axes import measurement_error
from ase_gym.common.compiled import Floats, Mask
from ase_gym.prior.physics import Physics


class CellLabels(NamedTuple):
    """Flat masks of the cells. One that touches an obstacle is neither a goal nor a stop."""

    danger: Mask
    goal: Mask
    stop: Mask


def _extents(physics: Physics) -> list[tuple[Floats, Floats]]:
    """Return where the cells along each axis begin and end, widened by the measurement error."""
    errors = measurement_error(physics.low, physics.high)
    extents = []
    for axis, count in enumerate(physics.cells):
        edges = np.linspace(physics.low[axis], physics.high[axis], count + 1)
        # No certified step ends within that error of the outermost edges, so those stay.
        begins = np.append(edges[0], edges[1:-1] - errors[axis])
        ends = np.append(edges[1:-1] + errors[axis], edges[-1])
        extents.append((begins, ends))
    return extents


def _cells_in(physics: Physics, boxes: Floats, wholly: bool) -> Mask:
    """Mark the cells that lie wholly in one of the boxes, or else those that touch one."""
    extents = _extents(physics)
    cells = np.zeros(physics.cells, bool)
    for lows, highs in boxes:
        along_axes = []
        for (begins, ends), low, high in zip(extents, lows, highs, strict=True):
            if wholly:
                along_axes.append((begins >= low) & (ends <= high))
            else:
                along_axes.append((ends >= low) & (begins <= high))
        cells[np.ix_(*along_axes)] = True
    return cells.ravel()


def label_cells(physics: Physics) -> CellLabels:
    """A cell is dangerous if it touches an obstacle. It is a goal or a stop if it lies in one."""
    danger = _cells_in(physics, physics.obstacles, wholly=False)
    goal = _cells_in(physics, physics.goal, wholly=True)
    stop = _cells_in(physics, physics.stop, wholly=True)
    return CellLabels(danger, goal & ~danger, stop & ~danger)
