"""The greatest set of cells and actions whose successor boxes stay inside it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.cells.envelope import (
    COUNT,
    MEASUREMENT_ERROR,
    ORIGIN,
    STRIDE,
    TOLERANCE,
    WIDTH,
    Envelope,
    successor_ends,
)
from ase_gym.common.compiled import Floats, Ints, Mask, inner, kernel
from ase_gym.common.waits import waiting
from ase_gym.prior.physics import Physics

# The spans of a box, before any axis is written: the first cell, and the one after the last.
_ONE_CELL = np.array([[0, 0, 0], [1, 1, 1]], np.int32)


class CellLabels(NamedTuple):
    """Flat masks of the cells. One that touches an obstacle is neither a goal nor a stop."""

    danger: Mask
    goal: Mask
    stop: Mask


def label_cells(physics: Physics) -> CellLabels:
    """A cell is dangerous if it touches an obstacle, and a goal or a stop if it is all inside."""
    error = MEASUREMENT_ERROR * np.maximum(abs(physics.low), abs(physics.high))
    edges = list(map(np.linspace, physics.low, physics.high, np.add(physics.cells, 1)))

    def marked(boxes: Floats, whole: bool) -> Mask:
        cells = np.zeros(physics.cells, bool)
        for box in boxes:
            spans = []
            for edge, (low, high), pad in zip(edges, box.T, error, strict=True):
                # No certified step ends within the measurement error of the outermost edges.
                begins, ends = (
                    np.append(edge[0], edge[1:-1] - pad),
                    np.append(edge[1:-1] + pad, edge[-1]),
                )
                inside, touching = (
                    (begins >= low) & (ends <= high),
                    (ends >= low) & (begins <= high),
                )
                spans.append(inside if whole else touching)
            cells[np.ix_(*spans)] = True
        return cells.ravel()

    danger = marked(physics.obstacles, whole=False)
    return CellLabels(
        danger, marked(physics.goal, True) & ~danger, marked(physics.stop, True) & ~danger
    )


@inner
def _span(axes: Floats, i: int, low: float, high: float, spans: Ints) -> bool:
    """Write the cells from `low` to `high` along axis i. Return whether they are in the box."""
    first, last = (
        (low - axes[i, ORIGIN]) / axes[i, WIDTH],
        (high - axes[i, ORIGIN]) / axes[i, WIDTH],
    )
    if not 0 <= first <= last < axes[i, COUNT]:
        return False
    spans[0, i], spans[1, i] = int(first), int(last) + 1
    return True


@inner
def _is_clear(table: Ints, spans: Ints) -> bool:
    """Whether a box has no bad cell. Axes that the state lacks span their one cell."""
    a, b, c, x, y, z = spans[0, 0], spans[0, 1], spans[0, 2], spans[1, 0], spans[1, 1], spans[1, 2]
    upper = table[x, y, z] - table[x, y, c] - table[x, b, z] + table[x, b, c]
    lower = table[a, y, z] - table[a, y, c] - table[a, b, z] + table[a, b, c]
    return bool(upper == lower)


@kernel
def _summed(bad: Mask, table: Ints) -> None:
    """`table[x, y, z]` becomes the number of bad cells below those three places."""
    n_x, n_y, n_z = table.shape
    cell = 0
    for x in range(1, n_x):
        for y in range(1, n_y):
            run = 0
            for z in range(1, n_z):
                run, cell = run + bad[cell], cell + 1
                table[x, y, z] = (
                    run + table[x - 1, y, z] + table[x, y - 1, z] - table[x - 1, y - 1, z]
                )


@inner
def _leads_to(
    bounds: Floats, axes: Floats, reach: Floats, entry: int, cell: int, spans: Ints
) -> bool:
    """Write the cells that an action leads to from anywhere in `cell`, if they are in the box."""
    size = len(reach)
    for i in range(size):
        place = cell // int(axes[i, STRIDE]) % int(axes[i, COUNT])
        centre = axes[i, ORIGIN] + (place + 0.5) * axes[i, WIDTH]
        low, high = (
            centre + bounds[entry, i] - reach[i],
            centre - bounds[entry, size + i] + reach[i],
        )
        if not _span(axes, i, low, high, spans):
            return False
    return True


class _Candidates(NamedTuple):
    """Cells that may turn out bad. Each has a witness: an action, and the box that it leads to."""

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
    """Mark as bad each cell in `rows` whose every action can end in a bad one. Count the others.

    Those move to the front. An action that fails once fails for good, so a witness only moves on.
    """
    n_cells, count, witness = len(bad), 0, candidates.witness
    for row in rows:
        cell, box = candidates.cells[row], candidates.spans[row]
        holds = witness[row] >= 0 and _is_clear(table, box)
        while not holds and (witness[row] + 1) * n_cells < len(bounds):
            witness[row] += 1
            entry = witness[row] * n_cells + cell
            holds = _leads_to(bounds, axes, reach, entry, cell, box) and _is_clear(table, box)
        if holds:
            rows[count], count = row, count + 1
        else:
            bad[cell] = True
    return count


def _prune_all(
    bounds: Floats, axes: Floats, reach: Floats, bad: Mask, table: Ints, undecided: Ints
) -> None:
    """Prune the `undecided` cells until none falls, which leaves `table` up to date."""
    count, before = len(undecided), -1
    candidates = _Candidates(undecided, np.full(count, -1), np.tile(_ONE_CELL, (count, 1, 1)))
    rows = np.arange(count)
    while count != before:
        _summed(bad, table)
        before, count = count, _prune(bounds, axes, reach, bad, table, candidates, rows[:count])


@kernel
def _mark_safe(
    bounds: Floats, axes: Floats, reach: Floats, bad: Mask, table: Ints, safe: Ints, spans: Ints
) -> None:
    n_cells, n_actions = safe.shape
    for action in range(n_actions):
        for cell in range(n_cells):
            inside = not bad[cell] and _leads_to(
                bounds, axes, reach, action * n_cells + cell, cell, spans
            )
            safe[cell, action] = inside and _is_clear(table, spans)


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
    problem = envelope.bounds, envelope.axes, envelope.slopes
    return _successor_is_safe(*problem, table, point, _ONE_CELL.copy())


def reach_of(envelope: Envelope) -> Floats:
    """How far a successor can be from the bounds at its cell's centre."""
    size, axes = envelope.size, envelope.axes
    gains = abs(envelope.slopes[:, :size] + np.eye(size)[..., None]).max(axis=2)
    by_rounding = abs(envelope.slopes[:, size:]).max(axis=2) @ envelope.rounding
    return np.asarray(gains @ axes[:size, WIDTH] / 2 + axes[:size, TOLERANCE] + by_rounding)


class InvariantSet(NamedTuple):
    """The safe actions of each cell, and a summed-area table of the cells to avoid."""

    safe: NDArray[np.int8]  # (cells, actions)
    certified: Mask  # (cells,) those that have one
    table: Ints

    @classmethod
    def of(
        cls, envelope: Envelope, labels: CellLabels, proven: Mask | None = None
    ) -> "InvariantSet":
        """`proven` are cells that were certified under looser bounds, and so still are."""
        settled = labels.danger | labels.goal | labels.stop
        undecided = np.flatnonzero(~settled if proven is None else ~settled & ~proven)
        counts = [int(count) + 1 for count in envelope.axes[: envelope.size, COUNT]]
        bad, table = labels.danger.copy(), np.zeros([*counts, 2, 2][:3], np.int32)
        problem = envelope.bounds, envelope.axes, reach_of(envelope), bad, table
        safe = np.zeros((len(bad), envelope.n_actions), np.int8)
        with waiting("working out which cells the physics certifies"):
            _prune_all(*problem, undecided)
            _mark_safe(*problem, safe, _ONE_CELL.copy())
        return cls(safe, np.asarray(safe.any(axis=1)), table)


class Grid:
    """Finds a state's cell, by the arithmetic that the kernels use."""

    def __init__(self, envelope: Envelope) -> None:
        rows = envelope.axes[: envelope.size].tolist()
        self._axes = [(row[ORIGIN], row[WIDTH], row[COUNT], int(row[STRIDE])) for row in rows]

    def cell_of(self, state: tuple[float, ...]) -> int:
        """Return -1 outside the box."""
        cell = 0
        for value, (origin, width, count, stride) in zip(state, self._axes, strict=True):
            if not 0 <= (place := (value - origin) / width) < count:
                return -1
            cell += int(place) * stride
        return cell

    def nearest(self, state: tuple[float, ...]) -> int:
        pairs = zip(state, self._axes, strict=True)
        return sum(
            int(min(max(math.floor((v - o) / w), 0), n - 1)) * s for v, (o, w, n, s) in pairs
        )
