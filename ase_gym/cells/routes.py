"""Shortest ways among the certified cells, as if each step ended in the middle of its box.

They only steer: a shield's planner follows them, and so does `check`.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from ase_gym.cells.envelope import COUNT, STRIDE, TOLERANCE, WIDTH, Envelope
from ase_gym.cells.invariant_set import InvariantSet
from ase_gym.common.compiled import Floats, Ints, Mask

# Exploration heads for this share of the certified cells, those with the widest bounds.
_TARGET_SHARE = 0.1


class Routes:
    """The ways within one invariant set. Each is worked out when it is first asked for."""

    def __init__(self, envelope: Envelope, invariant: InvariantSet, goal: Mask) -> None:
        self._envelope, self.invariant, self._goal = envelope, invariant, goal
        self._counts = tuple(envelope.axes[: envelope.size, COUNT].astype(int).tolist())
        self._shape = envelope.n_actions, envelope.n_cells, 2, envelope.size
        self._distances: dict[str, Floats] = {}

    def _middles(self, cells: Ints) -> Ints:
        """Return the middle cell of the successor box, for each action and each of `cells`."""
        axes, bounds = self._envelope.axes, self._envelope.bounds.reshape(self._shape)
        found = np.zeros((len(bounds), len(cells)), np.int32)
        for i, places in enumerate(np.unravel_index(cells, self._counts)):
            change = (bounds[:, cells, 0, i] - bounds[:, cells, 1, i]) / (2 * axes[i, WIDTH])
            ends = (places + change.round()).clip(0, self._counts[i] - 1)
            found += ends.astype(np.int32) * int(axes[i, STRIDE])
        return found

    def _uncertainty(self, cells: Ints) -> Floats:
        """Return how far apart the bounds are beyond their tolerance, in cells, likewise."""
        widths = -self._envelope.bounds.reshape(self._shape)[:, cells].sum(axis=2)
        axes = self._envelope.axes[: self._envelope.size]
        return np.asarray(((widths - 2 * axes[:, TOLERANCE]).clip(0) / axes[:, WIDTH]).sum(axis=2))

    def _steps_to(self, targets: Mask) -> Floats:
        n_cells = len(targets)
        if not targets.any():
            return np.full(n_cells, np.inf)
        cells = np.flatnonzero(self.invariant.certified)
        safe = self.invariant.safe[cells].T > 0
        ends = self._middles(cells)[safe], np.broadcast_to(cells, safe.shape)[safe]
        backward = sparse.csr_matrix((np.ones(len(ends[0]), np.int8), ends), (n_cells, n_cells))
        found = dijkstra(backward, indices=np.flatnonzero(targets), unweighted=True, min_only=True)
        return np.asarray(found)

    def _steps_to_goal(self) -> Floats:
        return self._steps_to(self._goal)

    def _steps_to_least_known(self) -> Floats:
        cells, targets = np.flatnonzero(self.invariant.certified), np.zeros_like(self._goal)
        widths = (self._uncertainty(cells) * self.invariant.safe[cells].T).max(axis=0)
        targets[cells] = widths >= np.quantile(widths, 1 - _TARGET_SHARE)
        return self._steps_to(targets)

    def _cells_to_safety(self) -> Floats:
        # With nothing certified, the middle of the box is the best guess.
        outside = ~self.invariant.certified.reshape(self._counts)
        outside[tuple(count // 2 for count in outside.shape)] &= not outside.all()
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
        return int(
            allowed[np.lexsort((-self._uncertainty(np.array([cell]))[allowed, 0], steps))[0]]
        )

    def to_safety(self, cell: int) -> int:
        """Return an action at a cell that is not certified."""
        return int(self._after(cell, self._cells_to_safety).argmin())
