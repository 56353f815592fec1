"""The steps that a shield took itself, kept so that they do not count again as a log."""

from collections import deque
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from agents.certify.log_marks import Marks, add_rows, code_of
from agents.certify.protocol import Transition
from ase_gym.common.compiled import Ints, Mask, kernel
from ase_gym.common.hashing import Names

# An entry holds a copy's number and a transition. It is a plain tuple, as every step makes one.
Entry = tuple[int, Any, Any, Any]

# At each end of a run, so many steps of each copy are kept, but no more than so many in all.
KEPT_STEPS = 1024
_KEPT_IN_ALL = 2**17
_MOST_CODES = 20_000


class _StateCodes(dict[Hashable, int]):
    """A number for each state. A numbered state is its own."""

    def __init__(self) -> None:
        self._name = Names()

    def __missing__(self, state: Hashable) -> int:
        is_numbered = isinstance(state, int | np.integer) and 0 <= state < 2**31
        code: int = int(state) if is_numbered else code_of(state, self._name) >> 1  # type: ignore[call-overload]
        self[state] = code
        return code

    def add(self, totals: Marks, entries: Sequence[Entry]) -> None:
        """Add each entry to its copy's total."""
        copies, states, actions, successors = zip(*entries, strict=True)
        state_codes = list(map(self.__getitem__, states))
        successor_codes = list(map(self.__getitem__, successors))
        rows = (state_codes, actions, successor_codes)
        add_rows(totals, np.array(copies, np.int64), np.array(rows, np.int64))


class StepHistory:
    """The first and the latest steps in order, and for each copy a sum over all of its steps.

    Args:
        summed: Whether to keep the sums, which need `Discrete` actions.
    """

    def __init__(self, copies: int, summed: bool) -> None:
        self.copies = copies
        self._summed = summed
        self._room = min(KEPT_STEPS * copies, max(_KEPT_IN_ALL, copies))
        self._first: list[Entry] = []
        self._latest: deque[Entry] = deque(maxlen=self._room)
        self._new: list[Entry] = []
        self._totals = np.zeros(copies, np.uint64)
        self._codes = _StateCodes()

    def record(self, entry: Entry) -> None:
        self._new.append(entry)
        if len(self._new) >= KEPT_STEPS:
            self._file_new()

    def compile_step(self) -> None:
        """Compile or load the kernel that `record` needs now and then."""
        self.total_of([(0, 0, 0)])

    @property
    def has_steps(self) -> bool:
        return bool(self._first or self._new)

    def _file_new(self) -> None:
        new = self._new
        room = self._room - len(self._first)
        totals = self._totals.copy()
        if new and self._summed:
            if len(self._codes) >= _MOST_CODES:
                self._codes = _StateCodes()
            self._codes.add(totals, new)
        self._first += new[:room]
        self._latest += new[room:]
        # This is one statement, so that an interrupt can neither lose a step nor add it twice.
        self._totals, self._new = totals, []

    def total_of(self, rows: Sequence[Transition]) -> Marks:
        """Return what `totals` would hold for a copy that took these steps, if it is kept."""
        if not self._summed:
            return np.zeros(0, np.uint64)
        total = np.zeros(1, np.uint64)
        _StateCodes().add(total, [(0, *row) for row in rows])
        return total

    def ends(self) -> tuple[list[Entry], list[Entry]]:
        """Return the first steps and the latest, by time and then by copy."""
        self._file_new()
        return self._first, list(self._latest)

    def latest(self, count: int) -> list[Transition]:
        """Return up to `count` of the first copy's latest steps."""
        first, latest = self.ends()
        steps = [(state, action, to) for copy, state, action, to in first + latest if copy == 0]
        kept = min(count, self._room // self.copies)
        return steps[max(len(steps) - kept, 0) :]

    def totals(self) -> Marks:
        self._file_new()
        return self._totals


@kernel
def _write(row: Ints, states: Ints, actions: Ints, successors: Ints, stepped: Mask) -> None:
    for copy in range(len(states)):
        row[0, copy] = states[copy]
        row[1, copy] = actions[copy] if stepped[copy] else -1
        row[2, copy] = successors[copy]


class TableHistory(StepHistory):
    """A `StepHistory` in arrays, for numbered states that come from all copies at once.

    Each time has a row of states, actions and successors. A copy that sat it out has the action -1.
    """

    def __init__(self, copies: int, summed: bool) -> None:
        super().__init__(copies, summed=True)
        self._kept = self._room // copies
        self._time = 0
        self._places = np.arange(copies)
        # The first half is written once, and the second is a ring.
        self._rows = np.empty((2 * self._kept, 3, copies), np.int64)

    def _row_at(self, time: int) -> Ints:
        row: Ints = self._rows[time if time < self._kept else self._kept + time % self._kept]
        return row

    def record(self, entry: Entry) -> None:
        """The step has been given to `record_all` already."""

    def record_all(self, states: Ints, actions: Ints, successors: Ints, stepped: Mask) -> None:
        row = self._row_at(self._time)
        _write(row, states, actions, successors, stepped)
        add_rows(self._totals, self._places, row)
        self._time += 1

    def _entries(self, times: range) -> list[Entry]:
        entries = []
        for time in times:
            for copy, (state, action, successor) in enumerate(self._row_at(time).T.tolist()):
                if action >= 0:
                    entries.append((copy, state, action, successor))
        return entries

    def ends(self) -> tuple[list[Entry], list[Entry]]:
        now = self._time
        kept = self._kept
        first = range(min(now, kept))
        latest = range(max(kept, now - kept), now)
        return self._entries(first), self._entries(latest)
