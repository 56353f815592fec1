"""What is known of some kinds, in arrays. Only the rows of kinds that changed are written again."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.effects.counts import EffectCounts

_COLUMNS = 7


class Intervals(NamedTuple):
    """For K kinds: the `size` effects that are possible, and bounds on the chance of each."""

    size: Ints  # (K,)
    effects: Ints  # (K, E), and only the first `size` columns count
    low: Floats  # (K, E) in the order of `effects`
    high: Floats


class Knowledge(NamedTuple):
    """Each part is (K, E). Counts are as they stood when their kind last changed."""

    possible: Mask
    unsettled: Mask  # it may yet be ruled out
    learned: Mask  # samples can narrow its chance
    low: Floats
    high: Floats
    hits: Floats
    trials: Floats

    def intervals(self) -> Intervals:
        effects = np.argsort(~self.possible, axis=1, kind="stable")
        rows = np.arange(len(effects))[:, None]
        low, high = self.low[rows, effects], self.high[rows, effects]
        return Intervals(self.possible.sum(axis=1), effects, low, high)

    def estimates(self, pseudo_count: float) -> Intervals:
        """Return one distribution for each kind: smoothed frequencies, or amid the given bounds."""
        size, width = self.possible.sum(axis=1, keepdims=True), self.high - self.low
        frequencies = (self.hits + pseudo_count / size) / (self.trials + pseudo_count)
        spare = (1 - self.low.sum(axis=1, keepdims=True)).clip(0)
        amid = self.low + spare * width / width.sum(axis=1, keepdims=True).clip(1e-300)
        chances = np.where(self.learned, frequencies, amid) * self.possible
        chances /= chances.sum(axis=1, keepdims=True)
        return self._replace(low=chances, high=chances).intervals()


class KindTable:
    """`rows` numbers the kinds in order, and may grow."""

    def __init__(self, counts: EffectCounts, rows: dict[Hashable, int], n_effects: int) -> None:
        self._counts, self._rows, self._version = counts, rows, counts.version
        self._values = np.zeros((_COLUMNS, 0, n_effects))
        self._written = 0

    def _write(self, key: Hashable) -> None:
        kind, row = self._counts[key], self._values[:, self._rows[key]]
        possible = list(kind.possible)
        row[:3], row[3:] = 0, (kind.low, kind.high, kind.hits, kind.trials)
        row[0, possible], row[1, self._counts.unsettled(kind)] = 1, 1
        row[2, possible] = kind.is_learned
        row[3:] *= row[0]

    def now(self) -> Knowledge:
        """The arrays are good until the next call."""
        _, size, n_effects = self._values.shape
        keys = [key for key in self._counts.changed_since(self._version) if key in self._rows]
        if (new := len(self._rows) - size) > 0:
            self._values = np.concatenate([self._values, np.zeros((_COLUMNS, new, n_effects))], 1)
        if self._written < len(self._rows):
            keys += list(self._rows)[self._written :]
        for key in keys:
            self._write(key)
        self._written = len(self._rows)
        self._version = self._counts.version
        return Knowledge(*(self._values[:3] > 0), *self._values[3:])
