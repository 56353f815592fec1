"""Noticing a log, or a long stretch of one, that has been counted before."""

import hashlib
from collections import Counter, deque
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from agents.certify.protocol import Certifier, Transition
from agents.common import storage
from ase_gym.common.hashing import Names

Marks = NDArray[np.uint64]

# Stretches of these lengths are remembered, one beginning at every so many transitions.
_LENGTHS, _STRIDE = (32, 128, 512, 2048), 32
# A stretch marks a log only if luck could not bring it again: it must hold this many bits of
# chance, and be no mere run or short cycle, as a log that was made up by hand may be.
_LEAST_BITS, _LEAST_CHANGES, _SHORTEST_PERIOD = 64, 16, 100
_OWN_STEPS = 1024
_BASE = 0x9E3779B97F4A7C15


def _codes(transitions: Sequence[Transition]) -> Marks:
    name = Names()
    texts = (name(transition).encode("utf-8", "backslashreplace") for transition in transitions)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, "<u8")


def _sums(values: NDArray[np.generic], length: int) -> NDArray[np.generic]:
    """Return the sum of each stretch of `length`."""
    totals = np.concatenate([np.zeros(1, values.dtype), values]).cumsum(dtype=values.dtype)
    return np.asarray(totals[length:] - totals[:-length])


def _stretches(
    codes: Marks, draws: Sequence[tuple[Hashable, Hashable]]
) -> tuple[Marks, Marks, bool]:
    """Return the marks of all telling stretches, those to remember, and whether any comes twice."""
    together, apart = Counter(draws), Counter(source for source, _ in draws)
    bits = np.log2([apart[draw[0]] / together[draw] for draw in draws])
    changes = np.append(0, codes[1:] != codes[:-1])
    # A polynomial hash, in arithmetic that wraps at 2⁶⁴, so that all stretches cost one pass.
    powers, inverses = (
        np.full(len(codes), base, np.uint64).cumprod() for base in (_BASE, pow(_BASE, -1, 2**64))
    )
    found, kept, twice = [codes[:0]], [codes[:0]], False
    for length in (length for length in _LENGTHS if length <= len(codes)):
        marks = (
            _sums(codes * powers, length).astype(np.uint64) * inverses[: len(codes) - length + 1]
        )
        lucky = _sums(bits, length).astype(float) >= _LEAST_BITS
        places = np.flatnonzero(lucky & (_sums(changes, length).astype(int) >= _LEAST_CHANGES))
        order = places[np.argsort(marks[places], kind="stable")]
        again = marks[order[1:]] == marks[order[:-1]]
        cycles = marks[order[1:][again & (np.diff(order) < _SHORTEST_PERIOD)]]
        twice |= not np.isin(marks[order[1:][again]], cycles).all()
        places = places[~np.isin(marks[places], cycles)]
        found.append(marks[places])
        kept.append(marks[places[places % _STRIDE == 0]])
    return np.concatenate(found), np.concatenate(kept), twice


class Logs:
    """Marks of the logs that a certifier has counted, and of its own first and latest steps."""

    def __init__(self, certifier: Certifier) -> None:
        self._certifier = certifier
        self._marks: Marks = np.zeros(0, np.uint64)
        self._first: list[Transition] = []
        self._latest: deque[Transition] = deque(maxlen=_OWN_STEPS)

    def note(self, transition: Transition) -> None:
        """Keep one of the shield's own steps, in case it comes back in a log."""
        (self._first if len(self._first) < _OWN_STEPS else self._latest).append(transition)

    def latest(self, count: int) -> list[Transition]:
        """Return up to `count` of the shield's latest steps."""
        steps = [*self._first, *self._latest][-_OWN_STEPS:]
        return steps[max(len(steps) - count, 0) :]

    def _read(self, transitions: Sequence[Transition]) -> tuple[Marks, Marks, bool]:
        """As `_stretches`, with one more mark for the whole, which no shuffle changes."""
        draws, codes = self._certifier.read_log(transitions), _codes(transitions)
        found, kept, twice = _stretches(codes, draws)
        whole = codes.sum(keepdims=True)
        return np.append(found, whole), np.append(kept, whole), twice

    def _all_marks(self) -> Marks:
        marks = [self._marks]
        for steps in filter(None, (self._first, list(self._latest))):
            # Steps that contradict the prior are no log that could be learned from.
            with suppress(ValueError):
                marks.append(self._read(steps)[1])
        return np.unique(np.concatenate(marks))

    def learn(self, transitions: Sequence[Transition]) -> None:
        """Give the certifier a log, unless it is malformed or old. Then nothing is counted."""
        found, kept, twice = self._read(transitions)
        if twice or np.isin(found, self._all_marks()).any():
            seen = "repeats a long stretch of itself" if twice else "has been counted before"
            raise ValueError(
                f"this log {seen}, wholly or in part, so none of it is counted now. Each sample "
                "must be a fresh draw: give only transitions that the shield has neither taken "
                "itself nor been shown, and do not record them with a repeated seed"
            )
        self._marks = np.union1d(self._marks, kept)
        self._certifier.learn(transitions)

    def stored(self) -> storage.Stored:
        return storage.Stored({}, {"log_marks": self._all_marks()})

    def restore(self, stored: storage.Stored) -> None:
        if "log_marks" in stored.arrays:
            marks = stored.arrays["log_marks"]
            storage.check(
                stored.arrays, {"log_marks": storage.Shape((marks.size,), "u", 0, np.inf)}
            )
            self._marks = marks.astype(np.uint64)
