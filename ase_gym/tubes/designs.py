"""A backup with its terminal sets, which is designed again as the constants' set shrinks."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Mask
from ase_gym.common.sets import Box
from ase_gym.common.waits import waiting
from ase_gym.tubes.backup import Backup, NoBackup, backups
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.model import Model
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.terminal_sets import TerminalSets, with_terminal_sets
from ase_gym.tubes.zonotopes import Zonotope

# A design is made again once the logarithm of the constants' volume has fallen by this much.
_SHRINKAGE = 0.7
_MOST_DESIGNS = 64
# Beside a margin, rest points are tried in so many directions, at these multiples of the smallest
# terminal set's width.
_DIRECTIONS = 16
_DISTANCES = (0.25, 0.5, 0.75, 1, 1.5, 2.5)


class Design(NamedTuple):
    """A backup, its terminal sets, and the means to move its rest point along free coordinates.

    Attributes:
        pieces: The pieces of the constants' set on which it was proved. It is empty if the proof
            took the set as a whole.
        heading: This matrix turns a state's distance from the backup's centre into the best shift
            of the rest point.
        offsets: The rows are added to that shift in turn, until a terminal set fits.
        allowed_shifts: The shifts that keep a small terminal set in the box.
    """

    backup: Backup
    pieces: list[Zonotope]
    terminal_sets: TerminalSets
    heading: Floats
    offsets: Floats
    allowed_shifts: Box
    has_free_coordinates: bool

    @property
    def has_terminal_sets(self) -> bool:
        return bool(self.terminal_sets.sets)


def _allowed_shifts(model: Model, terminal_sets: TerminalSets, free: Mask, scale: Floats) -> Box:
    # The second set is used if there is one, since the very smallest may take too long to reach.
    hull = terminal_sets.hull(min(1, len(terminal_sets.sets) - 1))
    sides = np.array([model.box.low - hull.low, model.box.high - hull.high])
    # The terminal sets allow for the measurement error of values up to `scale` only.
    reach = (scale - np.abs(terminal_sets.hulls).max(axis=(0, 1))).clip(0)
    is_bounded = np.isfinite(model.box.widths)
    low, high = np.where(is_bounded, sides, sides.clip(-reach, reach)) * free * (1 - 1e-9)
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


def _design(
    model: Model, backup: Backup, pieces: list[Zonotope], terminal_sets: TerminalSets, scale: Floats
) -> Design:
    free = backup.free
    # The best shift is the one that leaves the least cost to come.
    heading = np.zeros((model.size, model.size))
    heading[free] = np.linalg.solve(backup.cost[free][:, free], backup.cost[free])
    offsets = np.zeros((1, model.size))
    allowed_shifts = Box(np.zeros(model.size), np.zeros(model.size))
    if terminal_sets.sets and free.any():
        allowed_shifts = _allowed_shifts(model, terminal_sets, free, scale)
        if model.equations.margins:
            beside_margins = _offsets_beside_margins(terminal_sets, free)
            offsets = np.ascontiguousarray(np.vstack([offsets, beside_margins]))
    return Design(backup, pieces, terminal_sets, heading, offsets, allowed_shifts, bool(free.any()))


class _Kept(NamedTuple):
    """A design, and the logarithm of the constants' volume when it was last looked at."""

    design: Design
    log_volume: float


class Designs:
    """The designs of one model.

    There is one for each scene that the closed loop reads, and for each order of magnitude of the
    unbounded free coordinates.
    """

    def __init__(self, model: Model, constants: ConstantSet) -> None:
        self._model = model
        self.constants = constants
        self._kept: dict[bytes, _Kept] = {}
        has_no_rest = [value is None for value in model.equations.rest_point]
        self._is_unbounded = ~np.isfinite(model.box.widths) & has_no_rest
        self._has_unbounded = bool(self._is_unbounded.any())
        self._measured: Zonotope | None = None

    def forget(self) -> None:
        self._kept.clear()

    def _log_volume(self) -> float:
        whole = self.constants.whole
        if self._measured is not whole:
            self._measured_volume = whole.log_volume()
            self._measured = whole
        return self._measured_volume

    def _scale(self, state: Floats) -> Floats:
        """Return the model's scale, raised by powers of 16 until it covers a distant state."""
        scale = self._model.scale
        if not self._has_unbounded:
            return scale
        powers = np.ceil(np.log2(np.maximum(4 * abs(state) / scale, 16)) / 4)
        return np.where(self._is_unbounded, scale * 16**powers, scale)

    def _key(self, scene: Floats, scale: Floats) -> bytes:
        if self._model.closed_loop_reads_scene:
            return scale.tobytes() + scene.tobytes()
        return scale.tobytes()

    @waiting("designing a backup, and proving its terminal sets")
    def _make(self, pieces: list[Zonotope], scene: Floats, scale: Floats) -> Design:
        """Return the design of the first backup that has terminal sets, or else of the first."""
        model = self._model
        whole = self.constants.whole
        failures = []
        for candidate in backups(model, whole.estimates(), scene):
            backup, sets = with_terminal_sets(model, candidate, pieces or [whole], scene, scale)
            design = _design(model, backup, pieces, sets, scale)
            if design.has_terminal_sets:
                return design
            failures.append(design)
        return failures[0]

    def _renew(self, old: Design, scene: Floats, scale: Floats) -> Design:
        """A design that has terminal sets gives way only to another that has some."""
        with suppress(NoBackup):
            new = self._make([], scene, scale)
            if new.has_terminal_sets or not old.has_terminal_sets:
                return new
        return old

    def at(self, state: Floats, scene: Floats) -> Design:
        """Return the design for a state and a scene. It is made now if that is needed."""
        log_volume = self._log_volume()
        scale = self._scale(state)
        key = self._key(scene, scale)
        kept = self._kept.get(key)
        if kept is None:
            if len(self._kept) >= _MOST_DESIGNS:
                oldest = next(iter(self._kept))
                del self._kept[oldest]
            design = self._make([], scene, scale)
        elif log_volume > kept.log_volume - _SHRINKAGE:
            return kept.design
        else:
            design = self._renew(kept.design, scene, scale)
        self._kept[key] = _Kept(design, log_volume)
        return design

    def in_pieces(self, count: int, state: Floats, scene: Floats) -> Design:
        """Return a design for up to so many pieces. `adopt` makes it the one in use."""
        model = self._model
        # The set is cut where that most narrows two steps from a state beside the rest point.
        centre = self.at(state, scene).backup.centre
        beside = (centre + model.scale / 8).clip(model.box.low, model.box.high)
        probes = [
            Sample(beside, extreme, beside, self.constants.reader.no_rounding, scene)
            for extreme in (model.inputs.low, model.inputs.high)
        ]
        pieces = self.constants.split(count, probes, spread_weight=1.0)
        return self._make(pieces, scene, self._scale(state))

    def adopt(self, design: Design, state: Floats, scene: Floats) -> None:
        key = self._key(scene, self._scale(state))
        self._kept[key] = _Kept(design, self._log_volume())
