"""States as points with integer coordinates."""

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common.arrays import Ints, frozen


def as_points(coordinates: ArrayLike) -> Ints:
    points = np.asarray(coordinates)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.dtype.kind not in "iu" or points.size == 0:
        raise ValueError(
            "coordinates must hold one row of integers for each state, "
            f"not {points.dtype} of shape {points.shape}"
        )
    return points


class Lattice:
    """Finds states by their coordinates. `points` has shape (S, D)."""

    def __init__(self, coordinates: ArrayLike) -> None:
        self.points: Ints = frozen(as_points(coordinates), np.int64)
        self.low: Ints = self.points.min(axis=0)
        self.high: Ints = self.points.max(axis=0)
        self.shape: tuple[int, ...] = tuple((self.high - self.low + 1).tolist())
        codes = self._code(self.points)
        self._states = np.argsort(codes, kind="stable")
        self._codes = codes[self._states]
        twins = np.flatnonzero(np.diff(self._codes) == 0)
        if twins.size:
            first, second = sorted(self._states[twins[0] : twins[0] + 2])
            raise ValueError(
                f"states {first} and {second} share the coordinates {self.points[first].tolist()}"
            )

    def _code(self, points: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index(self.cells(points), self.shape, mode="clip"))

    def cells(self, points: Ints) -> tuple[Ints, ...]:
        """Index an array of `self.shape` by points."""
        return tuple((points - self.low).T)

    def find(self, points: Ints) -> Ints:
        """Return the state at each point (N, D), or -1."""
        states = self._states.take(self._codes.searchsorted(self._code(points)), mode="clip")
        states[(self.points.take(states, axis=0) != points).nonzero()[0]] = -1
        return states
