"""A way to the goal, as set points for the backup's law to track.

It only steers: a shield's planner follows it, and so does `check`.
"""

from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from ase_gym.common.compiled import Floats, Mask
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.tape import shifts

_CELLS = {1: 200, 2: 64, 3: 24}
# As shares of the box: how far ahead a set point is, and the clearance that the way prefers.
_LOOK_AHEAD, _CLEARANCE = 0.2, 0.08


def tracking(
    model: Model, backup: Backup, scene: Floats, state: Floats, set_point: Floats
) -> Action:
    """Return the law's action if its centre were at `set_point`."""
    parameters = np.concatenate([backup.rest, backup.estimates, scene])
    moved = state - set_point + backup.centre
    return model.action_for(model.values(backup.law.tape, parameters, moved[None])[0])


def extent(model: Model, state: Floats) -> tuple[Floats, Floats]:
    """Return the box, with each infinite side brought in."""
    reach = abs(state) + 10 * model.scale
    return np.maximum(model.equations.low, -reach), np.minimum(model.equations.high, reach)


def _costs(clearance: Floats) -> sparse.csr_matrix:
    """Return a step's cost between neighbouring cells. A blocked one is dear, but leads out."""
    numbers, rows = np.arange(clearance.size).reshape(clearance.shape), []
    price = np.where(clearance > 0, 1 + 10 * (1 - clearance / _CLEARANCE).clip(0), 1e4).ravel()
    for way in product((-1, 0, 1), repeat=clearance.ndim):
        here, there = (
            numbers[tuple(slice(int(w == sign), -1 if w == -sign else None) for w in way)].ravel()
            for sign in (1, -1)
        )
        rows += [(price[there] * np.linalg.norm(way), here, there)] * any(way)
    costs, *ends = map(np.concatenate, zip(*rows, strict=True))
    return sparse.csr_matrix((costs, ends), (clearance.size,) * 2)


class Route:
    """A grid over up to three coordinates, free ones if there are any. The others are at rest."""

    def __init__(self, model: Model, backup: Backup, scene: Floats, state: Floats) -> None:
        system, self._centre = model.system, backup.centre
        matters: Mask = np.array([any(shifts(system.goal, i, -1)) for i in range(model.size)])
        blocks = [any(shifts(system.margins, i, -1)) for i in range(model.size)]
        candidates = (matters | blocks) & backup.free, matters, np.ones_like(matters)
        self._axes = np.flatnonzero(next(some for some in candidates if some.any()))[:3]
        low, high = (end[self._axes] for end in extent(model, state))
        self._shape = shape = (_CELLS[len(low)],) * len(low)
        self._low, self._width = low, (high - low) / shape[0]
        self._cells = np.indices(shape).reshape(len(shape), -1).T
        states = np.tile(backup.centre, (len(self._cells), 1))
        states[:, self._axes] = low + (self._cells + 0.5) * self._width
        parameters = np.concatenate([backup.rest, backup.estimates, scene])
        is_clear = (model.values(system.margins, parameters, states) >= 0).all(axis=1)
        inner = (slice(1, -1),) * len(shape)
        self._clearance = (
            ndimage.distance_transform_edt(np.pad(is_clear.reshape(shape), 1))[inner] / shape[0]
        )
        depth = np.nan_to_num(
            model.values(system.goal, parameters, states).min(axis=1), nan=-np.inf
        )
        depth = np.where(is_clear, depth, -np.inf)
        targets = np.flatnonzero(depth >= min(depth.max(), depth.max() / 2))
        self._next = dijkstra(
            _costs(self._clearance), indices=targets, min_only=True, return_predecessors=True
        )[1]

    def set_point(self, state: Floats) -> Floats:
        """Return the furthest cell ahead that is in plain sight."""
        place = (
            ((state[self._axes] - self._low) / self._width).clip(0, self._shape[0] - 1).astype(int)
        )
        way = [int(np.ravel_multi_index(place, self._shape))]
        while len(way) <= _LOOK_AHEAD * self._shape[0] and self._next[way[-1]] >= 0:
            way.append(self._next[way[-1]])
        cells, shares = self._cells[way], np.linspace(0, 1, len(way))[:, None, None]
        lines = (place + shares * (cells - place)).round().astype(int)
        sight = self._clearance[tuple(lines.transpose(2, 0, 1))].min(axis=0)
        seen = np.flatnonzero(sight >= 0.7 * self._clearance[tuple(cells.T)].min())
        found = self._centre.copy()
        found[self._axes] = self._low + (cells[seen[-1]] + 0.5) * self._width
        return found
