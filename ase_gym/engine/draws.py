"""A stream of uniform draws for each copy of a world, taken many at a time."""

from collections.abc import Sequence

import numpy as np
from gymnasium.utils import seeding

from ase_gym.common.arrays import Floats, Mask

# No powers of two, or all copies' rows would compete for the same cache lines.
_MOST_AHEAD, _LEAST_AHEAD, _BUFFER = 1_000, 24, 10**6


class Draws:
    """Each copy gets the very draws that a single world with its seed would.

    Attributes:
        seeds: The seed of each copy's stream; None until it has one.
        seedings: How often each has been given one.
    """

    def __init__(self, n_copies: int) -> None:
        self._ahead = min(max(_BUFFER // n_copies, _LEAST_AHEAD), _MOST_AHEAD)
        self.seeds: list[int | None] = [None] * n_copies
        self.seedings = np.zeros(n_copies, np.int64)
        self._generators: dict[int, np.random.Generator] = {}
        self._buffer = np.empty((n_copies, self._ahead))
        self._first = np.arange(n_copies) * self._ahead
        self._used = np.full(n_copies, self._ahead)
        # No copy can run out for this many steps.
        self._room = 0

    def seed(self, seeds: Sequence[int | None], chosen: Mask) -> None:
        """A copy with no seed goes on with its stream, if it has one."""
        for copy in np.flatnonzero(chosen).tolist():
            if seeds[copy] is not None or copy not in self._generators:
                self._generators[copy], self.seeds[copy] = seeding.np_random(seeds[copy])
                self._used[copy], self._room = self._ahead, 0
                self.seedings[copy] += 1

    def take(self, stepping: Mask) -> Floats:
        """Return a draw for each copy. Only those that are `stepping` use theirs up."""
        if not self._room:
            self._fill()
        draws: Floats = self._buffer.ravel()[self._first + self._used]
        # In this order an interrupt cannot leave more room than there is.
        self._room -= 1
        self._used += stepping
        return draws

    def _fill(self) -> None:
        for copy in np.flatnonzero(self._used > self._ahead // 2).tolist():
            row, left = self._buffer[copy], self._ahead - self._used.item(copy)
            row[:left] = row[self._ahead - left :]
            self._generators[copy].random(out=row[left:])
            self._used[copy] = 0
        self._room = self._ahead - int(self._used.max())
