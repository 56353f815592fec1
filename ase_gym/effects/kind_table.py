"""What is known of some kinds, in arrays. Only the rows of kinds that changed are written again."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.effects.counts import EffectCounts


class Intervals(NamedTuple):
    """The effects that are possible for each of K kinds, and bounds on their chances.

    Attributes:
        size: (K,) how many effects are possible.
        effects: (K, E) those effects. Only the first `size` columns of a row count.
        low: With `high`, (K, E) the bounds, in the order of `effects`.
    """

    size: Ints
    effects: Ints
    low: Floats
    high: Floats


class Knowledge(NamedTuple):
    """What is known of each effect of each kind, in arrays of the shape (K, E).

    Counts are as they stood when their kind last changed.

    Attributes:
        unsettled: Whether the effect may yet be ruled out.
        learned: Whether samples can narrow its chance.
    """

    possible: Mask
    unsettled: Mask
    learned: Mask
    low: Floats
    high: Floats
    hits: Floats
    trials: Floats

    @classmethod
    def blank(cls, n_kinds: int, n_effects: int) -> "Knowledge":
        flags = np.zeros((3, n_kinds, n_effects), bool)
        numbers = np.zeros((4, n_kinds, n_effects))
        return cls(*flags, *numbers)

    def intervals(self) -> Intervals:
        effects = np.argsort(~self.possible, axis=1, kind="stable")
        rows = np.arange(len(effects))[:, None]
        low = self.low[rows, effects]
        high = self.high[rows, effects]
        return Intervals(self.possible.sum(axis=1), effects, low, high)

    def estimates(self, pseudo_count: float) -> Intervals:
        """Return one distribution for each kind: smoothed frequencies, or amid the given bounds."""
        size = self.possible.sum(axis=1, keepdims=True)
        width = self.high - self.low
        frequencies = (self.hits + pseudo_count / size) / (self.trials + pseudo_count)
        spare = (1 - self.low.sum(axis=1, keepdims=True)).clip(0)
        amid = self.low + spare * width / width.sum(axis=1, keepdims=True).clip(1e-300)
        chances = np.where(self.learned, frequencies, amid) * self.possible
        chances /= chances.sum(axis=1, keepdims=True)
        return self._replace(low=chances, high=chances).intervals()


class KindTable:
    """Keeps the `Knowledge` of some kinds up to date. `rows` numbers them, and may grow."""

    def __init__(self, counts: EffectCounts, rows: dict[Hashable, int], n_effects: int) -> None:
        self._counts = counts
        self._rows = rows
        self._version = counts.version
        self._known = Knowledge.blank(0, n_effects)
        self._n_written = 0

    def _write(self, key: Hashable) -> None:
        kind = self._counts[key]
        known = self._known
        row = self._rows[key]
        possible = known.possible[row]
        possible[:] = False
        possible[list(kind.possible)] = True
        known.unsettled[row] = False
        known.unsettled[row, self._counts.unsettled(kind)] = True
        known.learned[row] = possible if kind.is_learned else False
        known.low[row] = possible * kind.low
        known.high[row] = possible * kind.high
        known.hits[row] = possible * kind.hits
        known.trials[row] = possible * kind.trials

    def now(self) -> Knowledge:
        """Return what is known now. The next call may overwrite the arrays."""
        n_kinds, n_effects = self._known.possible.shape
        if len(self._rows) > n_kinds:
            more = Knowledge.blank(len(self._rows) - n_kinds, n_effects)
            self._known = Knowledge._make(map(np.concatenate, zip(self._known, more, strict=True)))
        keys = [key for key in self._counts.changed_since(self._version) if key in self._rows]
        if self._n_written < len(self._rows):
            keys += list(self._rows)[self._n_written :]
        for key in keys:
            self._write(key)
        self._n_written = len(self._rows)
        self._version = self._counts.version
        # Planners keep the masks, to see later whether anything has changed.
        known = self._known
        return known._replace(
            possible=known.possible.copy(),
            unsettled=known.unsettled.copy(),
            learned=known.learned.copy(),
        )
