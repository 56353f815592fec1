"""Telling fresh draws from replayed ones, for many copies of an environment at once."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ase_gym.common.compiled import Mask

# A mark that no run passes.
_SPENT = 2**62


def _number(seed: Any) -> int:
    """A vector env with one generator names each copy's part of it by (seed, copy)."""
    if isinstance(seed, tuple):
        return -int(hashlib.sha256(repr(seed).encode()).hexdigest()[:30], 16)
    return int(seed)


class ManySeeds:
    """Of the copies that share a seed, only the first counts. Its marks are those of `Seeds`.

    The copies' generators may be out of reach. So a seed that was used before counts again only if
    each step is known to take `one_draw`, and then from where it was left.
    """

    def __init__(self, n_copies: int, one_draw: bool) -> None:
        self._one_draw = one_draw
        self._marks: dict[int, tuple[int, int]] = {}
        self._seeds: list[int | None] = [None] * n_copies
        self._steps, self._steps_to_go = np.zeros((2, n_copies), np.int64)

    def _mark(self, copies: Sequence[int]) -> None:
        for copy in copies:
            if (seed := self._seeds[copy]) is not None and self._steps[copy]:
                used = int(self._steps[copy]) if self._one_draw else _SPENT
                self._marks[seed] = max(used, self._marks.get(seed, (0, 0))[0]), 0

    def follow(self, given: Sequence[int | None], found: Sequence[Any], chosen: Mask) -> None:
        """Call after a reset, with the seeds that were `given`, and those `found` in the copies."""
        begun: dict[int, int] = {}
        for copy in np.flatnonzero(chosen).tolist():
            # A copy with a generator of its own keeps the one that Gymnasium gave it by chance.
            own = found[copy] is None or found[copy] == -1 or found[copy] != given[copy] is not None
            seed = given[copy] if own and not isinstance(found[copy], tuple) else found[copy]
            if seed is not None and (given[copy] is not None or self._seeds[copy] is None):
                begun[copy] = _number(seed)
        self._mark(range(len(self._seeds)))
        running = {seed for copy, seed in enumerate(self._seeds) if copy not in begun}
        for copy, seed in begun.items():
            used = self._marks.get(seed, (0, 0))[0]
            twin = seed in running or (used and not self._one_draw)
            self._seeds[copy], self._steps[copy] = seed, 0
            self._steps_to_go[copy] = _SPENT if twin else used
            running.add(seed)

    def step(self, stepping: Mask) -> Mask:
        """Call before each step. Return which copies' draws will be fresh."""
        self._steps += stepping
        return self._steps > self._steps_to_go

    def stored(self) -> list[list[int]]:
        self._mark(range(len(self._seeds)))
        return [[seed, *marks] for seed, marks in self._marks.items()]

    def restore(self, stored: list[list[int]]) -> None:
        self._marks = {int(seed): (int(steps), int(position)) for seed, steps, position in stored}
