"""A backup with its terminal sets, made anew as the constants' set shrinks."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.waits import waiting
from ase_gym.tubes import pieces
from ase_gym.tubes.backup import Backup, NoBackup, backups
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.model import Model
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.terminal_sets import TerminalSets, with_terminal_sets

# A design is made anew once the logarithm of the set's volume has fallen by this much.
_SHRINKAGE, _MOST_KEPT = 0.7, 64
# Beside a margin, rest points are tried at these multiples of the smallest terminal set's width.
_DISTANCES, _DIRECTIONS = (0.25, 0.5, 0.75, 1, 1.5, 2.5), 16


class Design(NamedTuple):
    """Attributes:
    pieces: Those on which it is proved, or none if the whole set will do.
    heading: Turns a state's distance from the centre into the best shift of the rest point.
    offsets: What to add to that shift, in turn, until a terminal set fits.
    shift_ends: (2, D) the shifts that keep a small terminal set in the box. The very smallest
        may take too long to reach.
    """

    backup: Backup
    pieces: list[Floats]
    terminal_sets: TerminalSets
    heading: Floats
    offsets: Floats
    shift_ends: Floats


def _design(
    model: Model, backup: Backup, parts: list[Floats], terminal_sets: TerminalSets, scale: Floats
) -> Design:
    free, metric, size = backup.free, backup.cost, model.size
    heading, offsets, ends = np.zeros((size, size)), np.zeros((1, size)), np.zeros((2, size))
    heading[free] = np.linalg.solve(metric[free][:, free], metric[free])
    if terminal_sets.targets and free.any():
        # The terminal sets allow for the measurement error of values up to `scale`.
        reach = (scale - abs(terminal_sets.hulls).max(axis=(0, 1))).clip(0)
        is_bounded = np.isfinite(model.equations.high - model.equations.low)
        sides = np.array([model.equations.low, model.equations.high]) - terminal_sets.hulls[:2][-1]
        ends = np.where(is_bounded, sides, sides.clip(-reach, reach)) * free * (1 - 1e-9)
    if terminal_sets.targets and free.any() and model.equations.margins:
        turns = np.arange(_DIRECTIONS)[:, None] * 2 * np.pi / _DIRECTIONS
        phases = np.cumsum(free) - 1
        ways = np.cos(turns * (1 + phases // 2) - phases % 2 * np.pi / 2) * free
        ways = np.unique((ways / abs(ways).max(axis=1, keepdims=True).clip(1e-9)).round(3), axis=0)
        width = terminal_sets.hulls[0, 1] - terminal_sets.hulls[0, 0]
        ways = ways[np.linalg.norm(ways, axis=1).argsort()]
        offsets = np.vstack([offsets, *(distance * width * ways for distance in _DISTANCES)])
    return Design(backup, parts, terminal_sets, heading, offsets, ends)


class Designs:
    """One for each scene that the dynamics or the law read, and each size of a free coordinate."""

    def __init__(self, model: Model, constants: ConstantSet) -> None:
        self._model, self.constants = model, constants
        self._designs: dict[bytes, tuple[Design, float]] = {}
        self._unbounded = ~np.isfinite(model.equations.high - model.equations.low)
        self._unbounded &= [value is None for value in model.equations.rest_point]
        self._whole: Floats | None = None

    def forget(self) -> None:
        self._designs.clear()

    def _scale(self, state: Floats) -> Floats:
        scale = self._model.scale
        if not self._unbounded.any():
            return scale
        powers = np.ceil(np.log2(np.maximum(4 * abs(state) / scale, 16)) / 4)
        return np.where(self._unbounded, scale * 16**powers, scale)

    def _key(self, scene: Floats, scale: Floats) -> bytes:
        return scale.tobytes() + scene.tobytes() * self._model.law_reads_scene

    @waiting("designing a backup, and proving its terminal sets")
    def _made(self, parts: list[Floats], scene: Floats, scale: Floats) -> Design:
        model, whole, found = self._model, self.constants.whole, []
        for backup in backups(model, pieces.estimates(whole), scene):
            found.append(with_terminal_sets(model, backup, parts or [whole], scene, scale))
            if found[-1][1].targets:
                break
        backup, terminal_sets = found[-1] if found[-1][1].targets else found[0]
        return _design(model, backup, parts, terminal_sets, scale)

    def at(self, state: Floats, scene: Floats) -> Design:
        """A design with terminal sets gives way only to another that has some."""
        if self._whole is not self.constants.whole:
            self._volume = pieces.log_volume(self.constants.whole)
            self._whole = self.constants.whole
        key = self._key(scene, scale := self._scale(state))
        if (kept := self._designs.get(key)) is None:
            if len(self._designs) >= _MOST_KEPT:
                del self._designs[next(iter(self._designs))]
            design = self._made([], scene, scale)
        elif self._volume > kept[1] - _SHRINKAGE:
            return kept[0]
        else:
            design = kept[0]
            with suppress(NoBackup):
                new = self._made([], scene, scale)
                design = (
                    new if new.terminal_sets.targets or not design.terminal_sets.targets else design
                )
        self._designs[key] = design, self._volume
        return design

    def in_pieces(self, count: int, state: Floats, scene: Floats) -> Design:
        """Return a design for up to so many pieces. `adopt` makes it the one in use."""
        model, centre = self._model, self.at(state, scene).backup.centre
        aside = (centre + model.scale / 8).clip(model.equations.low, model.equations.high)
        exact = self.constants.reader.exact
        probes = [Sample(aside, u, aside, exact, scene) for u in model.inputs[:2]]
        return self._made(self.constants.split(count, probes, 1.0), scene, self._scale(state))

    def adopt(self, design: Design, state: Floats, scene: Floats) -> None:
        self._designs[self._key(scene, self._scale(state))] = design, self._volume
