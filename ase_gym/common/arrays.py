"""Array types and the few array idioms that the package shares."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]


def frozen(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """Return a read-only copy."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def digest_of(arrays: Iterable[Any]) -> str:
    """Return a hash of some arrays' numbers. Saved files hold it, so it must never change."""
    data = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return hashlib.sha256(data).hexdigest()


def spans(starts: Ints, stops: Ints) -> Ints:
    """Concatenate `range(start, stop)` over both arrays."""
    sizes = stops - starts
    indices: Ints = (stops - sizes.cumsum()).repeat(sizes)
    return indices + np.arange(len(indices))


class Buckets:
    """The positions of each label in an array. Negative labels are left out."""

    def __init__(self, labels: Ints, n_labels: int) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._start = np.searchsorted(labels[self._order], np.arange(n_labels + 1))
        self.sizes: Ints = np.diff(self._start)

    def __getitem__(self, label: int) -> Ints:
        return self._order[self._start[label] : self._start[label + 1]]

    def gather(self, labels: Ints) -> Ints:
        """Concatenate the buckets of several labels."""
        return self._order[spans(self._start[labels], self._start[labels + 1])]

    def first(self, labels: Ints) -> Ints:
        """Return the lowest position of each label."""
        return self._order[self._start[labels]]
