"""Marks by which a log, or a long stretch of one, is known again. Files hold them.

A *window* is a stretch of one of `_LENGTHS`. It is *telling* if fresh draws would not bring it
again: its outcomes hold 64 bits of surprise, and it is no mere run or short cycle, as a log that
was sorted or made up may be. Of a counted log, the telling windows that begin at a multiple of
`_STRIDE` are kept. Of a new log, all are looked up. So a shared stretch is found, wherever it
lies in either log, if it holds a telling window and `_STRIDE` more rows.
"""

import hashlib
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.common.compiled import Floats, Ints, inner, kernel
from ase_gym.common.hashing import Names

Marks = NDArray[np.uint64]

_LENGTHS = (32, 128, 512, 2048)
_STRIDE = 32
_LEAST_BITS = 64
_LEAST_CHANGES = 16
_SHORTEST_PERIOD = 100
_BASE = 0x9E3779B97F4A7C15


def code_of(value: Hashable, name: Names) -> int:
    """Return 64 bits that equal values share, in every process."""
    text = name(value).encode("utf-8", "backslashreplace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def surprise(draws: Sequence[tuple[Hashable, Hashable]]) -> Floats:
    """Return the bits of each (distribution, outcome), by the frequencies among `draws`."""
    together = Counter(draws)
    apart = Counter(source for source, _ in draws)
    return np.asarray(np.log2([apart[draw[0]] / together[draw] for draw in draws]))


def _window_sums(values: NDArray[Any], length: int) -> NDArray[Any]:
    totals = np.concatenate([np.zeros(1, values.dtype), values]).cumsum(dtype=values.dtype)
    return np.asarray(totals[length:] - totals[:-length])


def _window_hashes(codes: Marks, length: int) -> Marks:
    """Return Σⱼ codes[start + j] · baseʲ modulo 2⁶⁴, for each start."""
    powers = np.full(len(codes), _BASE, np.uint64).cumprod()
    inverses = np.full(len(codes) - length + 1, pow(_BASE, -1, 2**64), np.uint64).cumprod()
    return np.asarray(_window_sums(codes * powers, length) * inverses)


def _telling_starts(codes: Marks, bits: Floats, hashes: Marks, length: int) -> Ints:
    changes = np.append(0, codes[1:] != codes[:-1])
    is_random = _window_sums(bits, length) >= _LEAST_BITS
    starts = np.flatnonzero(is_random & (_window_sums(changes, length) >= _LEAST_CHANGES))
    # In this order, each window is followed by its next occurrence, if it has one.
    order = starts[np.argsort(hashes[starts], kind="stable")]
    returns_soon = (hashes[order[1:]] == hashes[order[:-1]]) & (np.diff(order) < _SHORTEST_PERIOD)
    return starts[~np.isin(hashes[starts], hashes[order[1:][returns_soon]])]


class Windows(NamedTuple):
    """The hashes of `every` telling window of a log, and of those that are `kept` for later."""

    every: Marks
    kept: Marks

    @classmethod
    def of(cls, codes: Marks, bits: Floats) -> "Windows":
        every = [codes[:0]]
        kept = [codes[:0]]
        for length in _LENGTHS:
            if length > len(codes):
                break
            hashes = _window_hashes(codes, length)
            starts = _telling_starts(codes, bits, hashes, length)
            every.append(hashes[starts])
            kept.append(hashes[starts[starts % _STRIDE == 0]])
        return cls(np.concatenate(every), np.concatenate(kept))


@inner
def _mixed(value: Any) -> Any:
    value *= np.uint64(_BASE)
    return value ^ (value >> np.uint64(29))


@kernel
def add_rows(totals: Marks, places: Ints, rows: Ints) -> None:
    """Add a hash of each column of `rows` (3, N) to its place. An action of -1 is no row.

    A sum of these marks a log in any order, and is cheap enough to keep of every step.
    """
    for i in range(len(places)):
        state = rows[0, i]
        action = rows[1, i]
        successor = rows[2, i]
        if action >= 0:
            mixed = _mixed(np.uint64(state) + np.uint64(1))
            mixed = _mixed(mixed + np.uint64(action))
            totals[places[i]] += _mixed(_mixed(mixed + np.uint64(successor)))
