"""Shortest ways among the certified cells, as if each step ended in the middle of its box.

They only steer: a shield's planner follows them, and so does `check`.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from ase_gym.cells.envelope import Envelope
from ase_gym.cells.invariant_set import InvariantSet
from ase_gym.common.compiled import Floats, Ints, Mask

# Exploration heads for this share of the certified cells, those with the widest bounds.
_TARGET_SHARE = 0.1


class Routes:
    """The ways within one invariant set. Each is worked out when it is first asked for."""

    def __init__(self, envelope: Envelope, invariant: InvariantSet, goal: Mask) -> None:
        self._envelope = envelope
        self.invariant = invariant
        self._goal = goal
        self._counts = tuple(envelope.axes.counts[: envelope.size])
        self._distances: dict[str, Floats] = {}

    def _changes(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return the least and the most change, as (actions, cells, coordinates)."""
        envelope = self._envelope
        bounds = envelope.bounds.reshape(envelope.n_actions, envelope.n_cells, -1)[:, cells]
        return bounds[..., : envelope.size], -bounds[..., envelope.size :]

    def _middles(self, cells: Ints) -> Ints:
        """Return the middle cell of the successor box, for each action and each of `cells`."""
        axes = self._envelope.axes
        least, most = self._changes(cells)
        found = np.zeros(least.shape[:2], np.int32)
        for i, places in enumerate(np.unravel_index(cells, self._counts)):
            change = (least[..., i] + most[..., i]) / (2 * axes.widths[i])
            ends = (places + change.round()).clip(0, self._counts[i] - 1)
            found += ends.astype(np.int32) * axes.strides[i]
        return found

    def _uncertainty(self, cells: Ints) -> Floats:
        """Return how many cells apart the bounds are beyond their tolerance, for each action."""
        axes = self._envelope.axes
        least, most = self._changes(cells)
        excess = (most - least - 2 * axes.tolerances).clip(0)
        return np.asarray((excess / axes.widths[: axes.size]).sum(axis=2))

    def _steps_to(self, targets: Mask) -> Floats:
        n_cells = len(targets)
        if not targets.any():
            return np.full(n_cells, np.inf)
        cells = np.flatnonzero(self.invariant.certified)
        is_safe = self.invariant.safe[cells].T > 0
        origins = np.broadcast_to(cells, is_safe.shape)[is_safe]
        destinations = self._middles(cells)[is_safe]
        ones = np.ones(len(origins), np.int8)
        backward = sparse.csr_matrix((ones, (destinations, origins)), (n_cells, n_cells))
        found = dijkstra(backward, indices=np.flatnonzero(targets), unweighted=True, min_only=True)
        return np.asarray(found)

    def _steps_to_goal(self) -> Floats:
        return self._steps_to(self._goal)

    def _steps_to_least_known(self) -> Floats:
        cells = np.flatnonzero(self.invariant.certified)
        targets = np.zeros_like(self._goal)
        widths = (self._uncertainty(cells) * self.invariant.safe[cells].T).max(axis=0)
        targets[cells] = widths >= np.quantile(widths, 1 - _TARGET_SHARE)
        return self._steps_to(targets)

    def _cells_to_safety(self) -> Floats:
        outside = ~self.invariant.certified.reshape(self._counts)
        if outside.all():
            # With nothing certified, the middle of the box is the best guess.
            outside[tuple(count // 2 for count in outside.shape)] = False
        return np.asarray(ndimage.distance_transform_edt(outside)).ravel()

    def _after(self, cell: int, measure: Callable[[], Floats]) -> Floats:
        """Return the distance that is left after each action."""
        if measure.__name__ not in self._distances:
            self._distances[measure.__name__] = measure()
        return self._distances[measure.__name__][self._middles(np.array([cell]))[:, 0]]

    def to_goal(self, cell: int) -> int | None:
        """Return an action at a certified cell, or None if no way to a goal is certified."""
        allowed = np.flatnonzero(self.invariant.safe[cell])
        steps = self._after(cell, self._steps_to_goal)[allowed]
        # Of equally quick actions, the middle one leaves the most room on both sides.
        best = allowed[steps == steps.min()]
        return int(best[len(best) // 2]) if np.isfinite(steps).any() else None

    def to_least_known(self, cell: int) -> int:
        allowed = np.flatnonzero(self.invariant.safe[cell])
        steps = self._after(cell, self._steps_to_least_known)[allowed]
        uncertainty = self._uncertainty(np.array([cell]))[allowed, 0]
        # Of equally quick actions, the least known one teaches most.
        best = np.lexsort((-uncertainty, steps))[0]
        return int(allowed[best])

    def to_safety(self, cell: int) -> int:
        """Return an action at a cell that is not certified."""
        return int(self._after(cell, self._cells_to_safety).argmin())
