"""Boxes. They are named tuples, so that kernels can read them too."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Box(NamedTuple):
    """The points that lie between `low` and `high` in every coordinate."""

    low: Floats
    high: Floats

    @classmethod
    def of_pairs(cls, pairs: Any) -> "Box":
        """Return the box that has one (low, high) pair for each coordinate."""
        table = np.array(pairs, float).reshape(-1, 2)
        return cls(table[:, 0].copy(), table[:, 1].copy())

    @property
    def dimension(self) -> int:
        return len(self.low)

    @property
    def centre(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def widths(self) -> Floats:
        return self.high - self.low

    @property
    def is_empty(self) -> bool:
        return bool((self.low > self.high).any())

    def pairs(self) -> list[tuple[float, float]]:
        """Return one (low, high) pair for each coordinate."""
        return list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def holds(self, point: Any) -> bool:
        return bool(((self.low <= point) & (point <= self.high)).all())

    def excess(self, point: Any) -> Floats:
        """Return how far a point lies outside, in each coordinate."""
        beyond: Floats = np.maximum(self.low - point, point - self.high)
        return beyond.clip(0)

    def intersection(self, other: "Box") -> "Box":
        return Box(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def select(self, coordinates: Any) -> "Box":
        """Return the projection onto some of the coordinates."""
        return Box(self.low[coordinates], self.high[coordinates])
