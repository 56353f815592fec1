"""Counting each log once, as a multiset.

Invariant: a log is counted only if none of its marks is among those of the logs that were counted
before and of the shield's own steps. The certifier gets its rows in an order that depends on the
rows alone, so the order in which they were given changes nothing. Only one that learns from
stretches of steps gets them as they came.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from agents.certify.history import Entry, StepHistory
from agents.certify.log_marks import Marks, Windows, code_of, surprise
from agents.certify.protocol import Certifier, Transition
from agents.common import storage
from ase_gym.common.hashing import Names


def _codes(rows: Sequence[Transition]) -> Marks:
    name = Names()
    codes = {row: code_of(row, name) for row in set(rows)}
    return np.array([codes[row] for row in rows], np.uint64)


class Logs:
    """The logs that a certifier has been given. Each is counted whole or not at all."""

    def __init__(self, certifier: Certifier, history: StepHistory) -> None:
        self._certifier = certifier
        self._history = history
        self._counted: Marks = np.zeros(0, np.uint64)
        # While a log is being counted, these are the way back and the marks to go back to.
        self._unfinished: tuple[Callable[[], None], Marks] | None = None

    def _marks_of_steps(self, entries: Sequence[Entry]) -> Iterator[Marks]:
        """Yield the marks of some steps. Users may log each copy apart, or all as they come."""
        rows = [(state, action, successor) for _, state, action, successor in entries]
        draws: dict[Transition, tuple[Hashable, Hashable]] = {}
        for row in set(rows):
            # A step that contradicts the prior is in no log that could be learned from.
            with suppress(ValueError):
                draws[row] = self._certifier.draw_of(row, 0)
        codes = _codes(rows)
        by_copy: dict[int, list[int]] = {}
        for place, (copy, *_) in enumerate(entries):
            by_copy.setdefault(copy, []).append(place)
        orders = list(by_copy.values())
        if len(by_copy) > 1:
            orders.append(list(range(len(rows))))
        for places in orders:
            bits = surprise([draws.get(rows[place], (None, None)) for place in places])
            yield Windows.of(codes[places], bits).kept
            yield codes[places].sum(keepdims=True)

    def _known_marks(self) -> Marks:
        totals = self._history.totals()
        marks = [self._counted, totals, totals.sum(keepdims=True)]
        for entries in self._history.ends():
            marks += self._marks_of_steps(entries)
        return np.unique(np.concatenate(marks))

    def learn(
        self, rows: Sequence[Transition], exact: bool = False, keeps_order: bool = False
    ) -> None:
        """Give the certifier a log, unless it is malformed or old. Then nothing is counted."""
        draws: dict[Transition, tuple[Hashable, Hashable]] = {}
        for number, row in enumerate(rows):
            if row not in draws:
                draws[row] = self._certifier.draw_of(row, number)
        codes = _codes(rows)
        windows = Windows.of(codes, surprise([draws[row] for row in rows]))
        # No shuffle changes these two sums. Files hold the first kind, and histories the second.
        total = codes.sum(keepdims=True)
        sums = np.append(total, self._history.total_of(rows))
        repeats_itself = len(np.unique(windows.every)) < len(windows.every)
        if repeats_itself or np.isin(np.append(windows.every, sums), self._known_marks()).any():
            seen = (
                "repeats a long stretch of itself" if repeats_itself else "has been counted before"
            )
            raise ValueError(
                f"this log {seen}, wholly or in part, so none of it is counted now. Each sample "
                "must be a fresh draw: give only transitions that the shield has neither taken "
                "itself nor been shown, and do not record them with a repeated seed"
            )
        self._unfinished = self._certifier.prepare_undo(), self._counted
        if not keeps_order:
            rows = [rows[place] for place in codes.argsort(kind="stable").tolist()]
        self._certifier.learn(rows, exact)
        self._counted = np.union1d(self._counted, np.append(windows.kept, total))
        self._unfinished = None

    def undo_unfinished(self) -> None:
        """Take back a log whose counting was cut short, so that it can be given again."""
        if self._unfinished is not None:
            undo, self._counted = self._unfinished
            undo()
            self._unfinished = None

    @property
    def is_unfinished(self) -> bool:
        return self._unfinished is not None

    def stored(self) -> storage.Stored:
        return storage.Stored({}, {"log_marks": self._known_marks()})

    def restore(self, stored: storage.Stored) -> None:
        if "log_marks" in stored.arrays:
            marks = stored.arrays["log_marks"]
            storage.check(
                stored.arrays, {"log_marks": storage.Shape((marks.size,), "u", 0, np.inf)}
            )
            self._counted = marks.astype(np.uint64)
