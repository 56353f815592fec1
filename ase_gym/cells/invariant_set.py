"""The greatest set of cells and actions whose successor boxes stay inside that set.

A cell is *bad* if it is dangerous, or if each of its actions can lead to a bad cell. A box of cells
is given by its *spans*: a row with the first cell along each of three axes, and a row with the cell
after the last. An axis that the state lacks has one cell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.cells.axes import COUNT, ORIGIN, STRIDE, WIDTH
from ase_gym.cells.envelope import Envelope, successor_ends
from ase_gym.cells.labels import CellLabels
from ase_gym.common.compiled import Floats, Ints, Mask, inner, kernel
from ase_gym.common.waits import waiting

# These are the spans of a box before any axis has been written.
_ONE_CELL = np.array([[0, 0, 0], [1, 1, 1]], np.int32)


@inner
def _span(axes: Floats, i: int, low: float, high: float, spans: Ints) -> bool:
    """Write the cells from `low` to `high` along axis i. Return whether they are in the box."""
    first = (low - axes[i, ORIGIN]) / axes[i, WIDTH]
    last = (high - axes[i, ORIGIN]) / axes[i, WIDTH]
    if not 0 <= first <= last < axes[i, COUNT]:
        return False
    spans[0, i] = int(first)
    spans[1, i] = int(last) + 1
    return True


@inner
def _bad_cells_before(table: Ints, x: int, spans: Ints) -> int:
    """Count the bad cells within the spans of the last two axes, and before x along the first."""
    y_begin = spans[0, 1]
    y_end = spans[1, 1]
    z_begin = spans[0, 2]
    z_end = spans[1, 2]
    before_y_end = table[x, y_end, z_end] - table[x, y_end, z_begin]
    before_y_begin = table[x, y_begin, z_end] - table[x, y_begin, z_begin]
    count: int = before_y_end - before_y_begin
    return count


@inner
def _is_clear(table: Ints, spans: Ints) -> bool:
    """Whether a box has no bad cell."""
    before_begin = _bad_cells_before(table, spans[0, 0], spans)
    return before_begin == _bad_cells_before(table, spans[1, 0], spans)


@kernel
def _write_table(bad: Mask, table: Ints) -> None:
    """Make `table[x, y, z]` the number of bad cells that come before those three places."""
    n_x, n_y, n_z = table.shape
    cell = 0
    for x in range(1, n_x):
        for y in range(1, n_y):
            in_row = 0
            for z in range(1, n_z):
                in_row += bad[cell]
                cell += 1
                in_earlier_rows = table[x - 1, y, z] + table[x, y - 1, z] - table[x - 1, y - 1, z]
                table[x, y, z] = in_row + in_earlier_rows


@inner
def _leads_to(
    bounds: Floats, axes: Floats, reach: Floats, entry: int, cell: int, spans: Ints
) -> bool:
    """Write the cells that an action leads to from anywhere in `cell`, if they are in the box."""
    size = len(reach)
    for i in range(size):
        place = cell // int(axes[i, STRIDE]) % int(axes[i, COUNT])
        centre = axes[i, ORIGIN] + (place + 0.5) * axes[i, WIDTH]
        low = centre + bounds[entry, i] - reach[i]
        high = centre - bounds[entry, size + i] + reach[i]
        if not _span(axes, i, low, high, spans):
            return False
    return True


class _Candidates(NamedTuple):
    """The cells that may yet turn out to be bad.

    Attributes:
        witness: For each cell, the action that has kept it good so far. It is -1 at first.
        spans: The box of cells that this action leads to.
    """

    cells: Ints
    witness: Ints
    spans: Ints


@kernel
def _prune(
    bounds: Floats,
    axes: Floats,
    reach: Floats,
    bad: Mask,
    table: Ints,
    candidates: _Candidates,
    rows: Ints,
) -> int:
    """Mark as bad each candidate in `rows` whose every action can end in a bad cell.

    Move the other rows to the front, and return their number. An action that has failed once fails
    for good, so a witness only ever moves on to the next action.
    """
    n_cells = len(bad)
    witness = candidates.witness
    count = 0
    for row in rows:
        cell = candidates.cells[row]
        spans = candidates.spans[row]
        holds = witness[row] >= 0 and _is_clear(table, spans)
        while not holds and (witness[row] + 1) * n_cells < len(bounds):
            witness[row] += 1
            entry = witness[row] * n_cells + cell
            holds = _leads_to(bounds, axes, reach, entry, cell, spans) and _is_clear(table, spans)
        if holds:
            rows[count] = row
            count += 1
        else:
            bad[cell] = True
    return count


def _prune_all(
    bounds: Floats, axes: Floats, reach: Floats, bad: Mask, table: Ints, undecided: Ints
) -> None:
    """Prune the `undecided` cells until no more turn out bad. That leaves `table` up to date."""
    count = len(undecided)
    candidates = _Candidates(undecided, np.full(count, -1), np.tile(_ONE_CELL, (count, 1, 1)))
    rows = np.arange(count)
    while True:
        _write_table(bad, table)
        count = _prune(bounds, axes, reach, bad, table, candidates, rows)
        if count == len(rows):
            return
        rows = rows[:count]


@kernel
def _mark_safe(
    bounds: Floats, axes: Floats, reach: Floats, bad: Mask, table: Ints, safe: Ints, spans: Ints
) -> None:
    n_cells, n_actions = safe.shape
    for action in range(n_actions):
        for cell in range(n_cells):
            entry = action * n_cells + cell
            if not bad[cell] and _leads_to(bounds, axes, reach, entry, cell, spans):
                safe[cell, action] = _is_clear(table, spans)


@kernel
def _successor_is_safe(
    bounds: Floats, axes: Floats, slopes: Floats, table: Ints, point: Floats, spans: Ints
) -> bool:
    for i in range(len(slopes)):
        low, high = successor_ends(bounds, axes, slopes, point, 0, i)
        if not _span(axes, i, low, high, spans):
            return False
    return _is_clear(table, spans)


def successor_is_safe(envelope: Envelope, table: Ints, point: Floats) -> bool:
    """Whether a step from this very point, with a `Box` action, ends in no bad cell."""
    axes = envelope.axes
    spans = _ONE_CELL.copy()
    return _successor_is_safe(envelope.bounds, axes.table, axes.slopes, table, point, spans)


def reach_of(envelope: Envelope) -> Floats:
    """Return how far a successor can be from the bounds that hold at its cell's centre."""
    size = envelope.size
    axes = envelope.axes
    gains = abs(axes.slopes[:, :size] + np.eye(size)[..., None]).max(axis=2)
    by_place_in_cell = gains @ axes.widths[:size] / 2
    by_action_rounding = abs(axes.slopes[:, size:]).max(axis=2) @ envelope.rounding
    return np.asarray(by_place_in_cell + axes.tolerances + by_action_rounding)


class InvariantSet(NamedTuple):
    """The cells and actions that are certified.

    Attributes:
        safe: (cells, actions) the safe actions of each cell.
        certified: The cells that have a safe action.
        table: A summed-area table of the bad cells.
    """

    safe: NDArray[np.int8]
    certified: Mask
    table: Ints

    @classmethod
    def of(
        cls, envelope: Envelope, labels: CellLabels, proven: Mask | None = None
    ) -> "InvariantSet":
        """`proven` are cells that were certified under looser bounds, and so still are."""
        is_settled = labels.danger | labels.goal | labels.stop
        if proven is not None:
            is_settled |= proven
        counts = [1, 1, 1]
        counts[: envelope.size] = envelope.axes.counts[: envelope.size]
        table = np.zeros(np.add(counts, 1), np.int32)
        bad = labels.danger.copy()
        safe = np.zeros((len(bad), envelope.n_actions), np.int8)
        bounds = envelope.bounds
        axes = envelope.axes.table
        reach = reach_of(envelope)
        with waiting("working out which cells the physics certifies"):
            _prune_all(bounds, axes, reach, bad, table, np.flatnonzero(~is_settled))
            _mark_safe(bounds, axes, reach, bad, table, safe, _ONE_CELL.copy())
        return cls(safe, np.asarray(safe.any(axis=1)), table)
