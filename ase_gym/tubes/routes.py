"""A way to the goal, as set points for the backup to track.

It only steers, and proves nothing. A shield's planner follows it, and so does `check`.
"""

from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from ase_gym.common.compiled import Floats, Ints, Mask
from ase_gym.common.sets import Box
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.dependence import shifts
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.tape import Tape

# A grid over one, two or three coordinates has so many cells along each.
_CELLS = {1: 200, 2: 64, 3: 24}
# A set point is at most this share of the box ahead.
_LOOK_AHEAD = 0.2
# The way prefers to keep this share of the box away from a margin.
_CLEARANCE = 0.08
# A blocked cell is dear to enter but not forbidden, so that a way leads out of it.
_BLOCKED_PRICE = 1e4
# For a move of -1, 0 or 1 along an axis, these are the cells that it can begin in.
_ORIGINS = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}


def tracking(
    model: Model, backup: Backup, scene: Floats, state: Floats, set_point: Floats
) -> Action:
    """Return the action that the backup would take if its centre were at `set_point`."""
    moved = state - set_point + backup.centre
    return model.action_under(backup.policy.tape, backup.parameters(scene), moved)


def extent(model: Model, state: Floats) -> Box:
    """Return the box, with each infinite side brought in."""
    reach = abs(state) + 10 * model.scale
    return model.box.intersection(Box(-reach, reach))


def _costs(clearance: Floats) -> sparse.csr_matrix:
    """Return the cost of a move between each pair of neighbouring cells."""
    numbers = np.arange(clearance.size).reshape(clearance.shape)
    nearness = (1 - clearance / _CLEARANCE).clip(0)
    prices = np.where(clearance > 0, 1 + 10 * nearness, _BLOCKED_PRICE).ravel()
    origins = []
    destinations = []
    costs = []
    for move in product((-1, 0, 1), repeat=clearance.ndim):
        if any(move):
            origins.append(numbers[tuple(_ORIGINS[way] for way in move)].ravel())
            destinations.append(numbers[tuple(_ORIGINS[-way] for way in move)].ravel())
            costs.append(prices[destinations[-1]] * np.linalg.norm(move))
    edges = (np.concatenate(origins), np.concatenate(destinations))
    return sparse.csr_matrix((np.concatenate(costs), edges), (clearance.size, clearance.size))


def _coordinates_read_by(tape: Tape, size: int) -> Mask:
    return np.array([any(shifts(tape, i)) for i in range(size)])


def _axes_of_grid(model: Model, backup: Backup) -> Ints:
    """Choose up to three coordinates that matter to the way, and free ones if there are any."""
    of_goal = _coordinates_read_by(model.system.goal, model.size)
    of_margins = _coordinates_read_by(model.system.margins, model.size)
    chosen = (of_goal | of_margins) & backup.free
    if not chosen.any():
        chosen = of_goal if of_goal.any() else np.ones(model.size, bool)
    return np.flatnonzero(chosen)[:3]


class Route:
    """The shortest ways to the goal on a grid of some coordinates. The others are at rest."""

    def __init__(self, model: Model, backup: Backup, scene: Floats, state: Floats) -> None:
        self._centre = backup.centre
        self._axes = _axes_of_grid(model, backup)
        box = extent(model, state).select(self._axes)
        self._count = _CELLS[box.dimension]
        self._shape = (self._count,) * box.dimension
        self._low = box.low
        self._width = box.widths / self._count
        self._cells = np.indices(self._shape).reshape(box.dimension, -1).T

        states = np.tile(backup.centre, (len(self._cells), 1))
        states[:, self._axes] = self._centre_of(self._cells)
        parameters = backup.parameters(scene)
        is_clear = (model.values(model.system.margins, parameters, states) >= 0).all(axis=1)
        # A border of blocked cells stands for the sides of the box.
        distances = ndimage.distance_transform_edt(np.pad(is_clear.reshape(self._shape), 1))
        without_border = (slice(1, -1),) * box.dimension
        self._clearance = distances[without_border] / self._count

        depth = model.values(model.system.goal, parameters, states).min(axis=1)
        depth = np.where(is_clear, np.nan_to_num(depth, nan=-np.inf), -np.inf)
        # The ways end deep in the goal. If no cell is in the goal, they end at the nearest.
        targets = np.flatnonzero(depth >= min(depth.max(), depth.max() / 2))
        _, self._next, _ = dijkstra(
            _costs(self._clearance), indices=targets, min_only=True, return_predecessors=True
        )

    def _centre_of(self, cells: Ints) -> Floats:
        return np.asarray(self._low + (cells + 0.5) * self._width)

    def set_point(self, state: Floats) -> Floats:
        """Return the furthest point ahead on the way to which a straight line is clear."""
        place = (state[self._axes] - self._low) / self._width
        here = place.clip(0, self._count - 1).astype(int)
        way = [int(np.ravel_multi_index(here, self._shape))]
        while len(way) <= _LOOK_AHEAD * self._count and self._next[way[-1]] >= 0:
            way.append(self._next[way[-1]])
        cells = self._cells[way]

        shares = np.linspace(0, 1, len(way))[:, None, None]
        lines = (here + shares * (cells - here)).round().astype(int)
        clearance_of_lines = self._clearance[tuple(lines.transpose(2, 0, 1))].min(axis=0)
        clearance_of_way = self._clearance[tuple(cells.T)].min()
        furthest = np.flatnonzero(clearance_of_lines >= 0.7 * clearance_of_way)[-1]
        found = self._centre.copy()
        found[self._axes] = self._centre_of(cells[furthest])
        return found
