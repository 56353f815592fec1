"""Choosing a rest point along the free coordinates. A tube's arrival there is checked again."""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Mask, inner, kernel
from ase_gym.common.sets import Box
from ase_gym.tubes import stepping, stopping
from ase_gym.tubes.affine import CENTRE, HIGH, LOW
from ase_gym.tubes.arrival import fits
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.model import Model
from ase_gym.tubes.system import SETTLES, Nearby, System, Target, TerminalSets, Work

# A terminal set that spans this share of the room is soon reached.
_COMFORTABLE = 0.02
# Beside a margin, rest points are tried in so many directions, at these multiples of the smallest
# terminal set's width.
_DIRECTIONS = 16
_DISTANCES = (0.25, 0.5, 0.75, 1, 1.5, 2.5)


class Shifts(NamedTuple):
    """Where to look for a rest point, as shifts from the backup's own.

    Attributes:
        heading: This matrix turns a state's distance from the backup's centre into the best shift.
        offsets: The rows are added to that shift in turn, until a terminal set fits.
        allowed: Each shift is clipped to this box, in which a small terminal set has room.
    """

    heading: Floats
    offsets: Floats
    allowed: Box


def _allowed_shifts(model: Model, backup: Backup, sets: TerminalSets, scale: Floats) -> Box:
    hulls = sets.hulls.select((slice(None), slice(model.size)))
    # The very smallest sets may take too long to reach, so the box must have room for a larger one.
    spans = (hulls.widths / backup.room)[:, backup.settles].max(axis=1)
    too_small = max(int((spans < _COMFORTABLE).sum()), 1)
    hull = sets.hull(min(too_small, len(spans) - 1))
    sides = np.array([model.box.low - hull.low, model.box.high - hull.high])
    # The terminal sets allow for the measurement error of values up to `scale` only.
    reach = (scale - np.abs(hulls).max(axis=(0, 1))).clip(0)
    is_bounded = np.isfinite(model.working_box.widths)
    allowed = np.where(is_bounded, sides, sides.clip(-reach, reach))
    low, high = np.where(backup.free, allowed, 0.0) * (1 - 1e-9)
    return Box(np.ascontiguousarray(low), np.ascontiguousarray(high))


def _offsets_beside_margins(terminal_sets: TerminalSets, free: Mask) -> Floats:
    """Return offsets in many directions of the free coordinates, with the nearest first."""
    # The first two free coordinates go round a circle once, the next two twice, and so on.
    angles = np.arange(_DIRECTIONS)[:, None] * 2 * np.pi / _DIRECTIONS
    pair, place_in_pair = np.divmod(np.cumsum(free) - 1, 2)
    directions = np.cos(angles * (1 + pair) - place_in_pair * np.pi / 2) * free
    directions /= abs(directions).max(axis=1, keepdims=True).clip(1e-9)
    directions = np.unique(directions.round(3), axis=0)
    directions = directions[np.linalg.norm(directions, axis=1).argsort(kind="stable")]
    widths = terminal_sets.hull(0).widths
    return np.vstack([distance * widths * directions for distance in _DISTANCES])


def shifts_for(model: Model, backup: Backup, sets: TerminalSets, scale: Floats) -> Shifts:
    free = backup.free
    # The best shift is the one that leaves the least cost to come.
    heading = np.zeros((model.size, model.size))
    heading[free] = np.linalg.solve(backup.cost[free][:, free], backup.cost[free])
    offsets = np.zeros((1, model.size))
    allowed = Box(np.zeros(model.size), np.zeros(model.size))
    if len(sets.shapes) and free.any():
        allowed = _allowed_shifts(model, backup, sets, scale)
        if model.equations.margins:
            beside_margins = _offsets_beside_margins(sets, free)
            offsets = np.ascontiguousarray(np.vstack([offsets, beside_margins]))
    return Shifts(heading, offsets, allowed)


@inner
def _write_shift(shifts: Shifts, row: int, wanted: Floats, shift: Floats) -> None:
    for i in range(len(shift)):
        tried = wanted[i, CENTRE] + shifts.offsets[row, i]
        shift[i] = min(max(tried, shifts.allowed.low[i]), shifts.allowed.high[i])


@kernel
def place(
    system: System,
    parameters: Floats,
    constants: Floats,
    state: Floats,
    target: Target,
    shifts: Shifts,
    nearby: Nearby,
    work: Work,
) -> int:
    """Choose a rest point. Write its shift to `target.shift`, and add that to `parameters`.

    Return the number of the largest set that is worth trying there, or else -1.
    """
    size = len(state)
    has_unsettled = False
    for i in range(size):
        wanted = 0.0
        for j in range(size):
            work.shape[i, j] = 0.0
            wanted += shifts.heading[i, j] * (state[j] - target.sets.centre[j])
        work.ahead[i, CENTRE] = wanted
        work.ahead[i, LOW] = state[i]
        work.ahead[i, HIGH] = state[i]
        has_unsettled |= target.sets.roles[i] != SETTLES
    stepping.load(system, constants, state, work.shape, work.forms)
    may_fit = stopping.begin(system, parameters, work) and target.largest >= 0

    no_table = work.constraints[:0]
    largest = -1
    for row in range(len(shifts.offsets) if may_fit else 0):
        _write_shift(shifts, row, work.ahead, target.shift)
        # Bisection finds the largest set that fits, once the smallest is known to.
        number = 0
        too_large = target.largest + 1
        while number < too_large:
            if fits(
                system, parameters, target, number, 0.0, target.horizon, nearby, work, no_table
            ):
                largest = number
            else:
                too_large = number
            number = max((largest + too_large + 1) // 2, largest + 1)
        if largest >= 0:
            break

    if largest < 0 and has_unsettled and target.largest >= 0:
        # The unsettled coordinates may have moved to a better place by the time a tube arrives.
        largest = 0
        _write_shift(shifts, largest, work.ahead, target.shift)
    for i in range(size):
        if largest < 0:
            target.shift[i] = work.ahead[i, CENTRE]
        parameters[i] += target.shift[i]
    return largest
