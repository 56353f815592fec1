"""Terminal sets: those from which the backup stays safe for as long as it has to.

One is an ellipsoid in the coordinates that settle, and an interval in each of the others. It is
proved by its *return tube*, which starts as the whole ellipsoid and comes back inside it, whatever
the other coordinates do in their domain. `arrival.py` decides where it may be used.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.tubes import tube
from ase_gym.tubes.affine import CENTRE
from ase_gym.tubes.arrival import IN_TERMINAL_SET
from ase_gym.tubes.backup import Backup, block, embedded, spectral_radius
from ase_gym.tubes.ellipsoids import shape_around
from ase_gym.tubes.model import Model
from ase_gym.tubes.reduced import ReducedSystem, Setting
from ase_gym.tubes.system import (
    DRIFTS,
    FAR,
    LONGEST_TUBE,
    NOISE,
    NOTHING_NEARBY,
    PRECISION,
    SCALE,
    SETTLES,
    Target,
    TerminalSets,
    TubeStart,
)
from ase_gym.tubes.zonotopes import Zonotope

# The smallest set that is tried is so much larger than the one in which tubes settle.
_SPARE = 1.1
# The larger sets add these shares of the room in the box.
_TINY_SHARES = (1e-5, 1e-4, 8e-4, 0.004, 0.015)
_SHARES = tuple(0.9 * 0.7 ** np.arange(8, -1, -1))
# A tube has settled after so many time constants of the closed loop.
_TIME_CONSTANTS = 8
# A coarse input does nothing near the centre, so a second attempt begins this far out in the room.
_OUTSIDE_DEAD_BAND = 0.2


class _Proved(NamedTuple):
    """One terminal set. The fields are as in `TerminalSets`."""

    shape: Floats
    hull: Box
    drift: Box


def _covering(one: Floats, other: Floats) -> Floats:
    """Return the shape of a small ellipsoid that holds two others with the same centre."""
    ratios, directions = linalg.eigh(other, one)
    inverse = np.linalg.inv(directions)
    return np.asarray(inverse.T * np.maximum(ratios, 1) @ inverse)


def _stacked(boxes: list[Box], width: int) -> Box:
    low = np.array([box.low for box in boxes], float).reshape(-1, width)
    high = np.array([box.high for box in boxes], float).reshape(-1, width)
    return Box(low, high)


class _Prover:
    """Follows the tubes of one backup around its own rest point, with no margins and no goal.

    Its shapes have rows only for the coordinates that settle.
    """

    def __init__(self, model: Model, backup: Backup, setting: Setting) -> None:
        self._model = model
        self.backup = backup
        self._setting = setting
        self._settles = backup.settles
        self._parameters = backup.parameters(setting.scene)
        self._reduced = ReducedSystem(model, backup, setting)
        # Where the rest point is moved along a free coordinate, a float32 state is rounded more.
        coordinates = self._reduced.system.coordinates
        coordinates[NOISE] += backup.free * coordinates[PRECISION] / 2 * coordinates[SCALE]
        self._centre = np.where(backup.settles, backup.centre, 0.0)
        self._work = model.work(backup.kept_steps)
        radius = min(spectral_radius(backup.closed_loop), 1 - 1e-9)
        self.patience = int(np.clip(_TIME_CONSTANTS / (1 - radius), 20, LONGEST_TUBE // 2))
        self._no_shape = np.zeros((backup.settles.sum(),) * 2)

    def packed(self, proved: list[_Proved], patience: int) -> TerminalSets:
        """Return some sets in the form that kernels read."""
        size = self._model.size
        settles = self._settles
        shapes = [embedded(one.shape, settles) + np.diag(~settles) for one in proved]
        inverses = [embedded(np.linalg.inv(one.shape), settles) for one in proved]
        return TerminalSets(
            centre=self.backup.centre,
            roles=self._reduced.roles,
            shapes=np.array(shapes, float).reshape(-1, size, size),
            inverses=np.array(inverses, float).reshape(-1, size, size),
            hulls=_stacked([one.hull for one in proved], size + self._model.parts),
            drifts=_stacked([one.drift for one in proved], size),
            domain=self._reduced.domain,
            lifetime=float(self._reduced.lifetime),
            patience=patience,
            coasts=self._reduced.coasting is not None,
        )

    def _target(self, shapes: list[Floats]) -> Target:
        """Return a target that a tube reaches by entering an ellipsoid, with nothing else asked."""
        size = self._model.size
        point = np.append(self._centre, np.zeros(self._model.parts))
        still = Box(np.zeros(size), np.zeros(size))
        proved = [_Proved(shape, Box(point, point), still) for shape in shapes]
        sets = self.packed(proved, patience=2 * LONGEST_TUBE)._replace(
            roles=np.where(self._settles, SETTLES, DRIFTS),
            domain=Box(np.full(size, -FAR), np.full(size, FAR)),
        )
        return Target(sets, np.zeros(size), len(shapes) - 1, 0.0, 0.0)

    def _follow(
        self, piece: Zonotope, start: Floats, target: Target, steps: int
    ) -> tuple[int, int]:
        factor = self._no_shape
        if start.any():
            # The start is widened a little, so that it holds all of the set despite rounding.
            factor = np.linalg.cholesky(start + 1e-11 * np.diag(np.diag(start)))
        return tube.follow(
            self._reduced.system,
            self.backup.policy._replace(tape=self._reduced.law),
            self._parameters,
            piece.forms,
            TubeStart(self._centre, embedded(factor, self._settles), np.zeros(0)),
            target,
            np.full(steps, tube.FEEDBACK),
            NOTHING_NEARBY,
            self._work,
        )

    def settled(self, piece: Zonotope, start: Floats, steps: int) -> Floats | None:
        """Return the shape in which a tube from around the backup's centre settles, if it does."""
        work = self._work
        settles = self._settles
        ending, _ = self._follow(piece, start, self._target([]), steps)
        if ending != tube.OUT_OF_STEPS:
            return None
        work.ahead[:] = work.forms[: len(settles)]
        work.ahead[:, CENTRE] -= self._centre
        work.ahead[~settles] = 0.0
        # A return tube begins with one measurement error around its set.
        coordinates = self._reduced.system.coordinates
        errors = (coordinates[PRECISION] * coordinates[SCALE])[settles]
        metric = self.backup.policy.metric
        # Weights in the shape's own metric give the least volume, so the two are iterated.
        for _ in range(8):
            shape_around(work.ahead, metric, work.weights, work.shape)
            lower = np.tril(block(work.shape, settles))
            shape = lower + np.tril(lower, -1).T + np.diag(len(errors) * (4 * errors) ** 2)
            metric = embedded(np.linalg.inv(shape), settles)
        return np.asarray(shape)

    def fit_metric(self, piece: Zonotope, start: Floats) -> None:
        """Fold in the metric of the tube's own shape, which widens all directions about alike."""
        for _ in range(2):
            shape = self.settled(piece, start, self.patience // 3)
            if shape is not None:
                metric = embedded(np.linalg.inv(shape), self._settles)
                policy = self.backup.policy._replace(metric=metric)
                self.backup = self.backup._replace(policy=policy)

    def proved(self, pieces: Sequence[Zonotope], shape: Floats) -> _Proved | None:
        """Follow a set's return tubes. Return None if one does not return, or drifts too far."""
        size = self._model.size
        work = self._work
        target = self._target([shape])
        corners = []
        drifts = []
        for piece in pieces:
            ending, steps = self._follow(piece, shape, target, self.patience)
            if ending != IN_TERMINAL_SET:
                return None
            states = work.bounds[: steps + 1].reshape(-1, size)
            corners.append(np.hstack([[states.min(axis=0), states.max(axis=0)], work.input_bounds]))
            drifts.append(work.bounds[steps] / steps * (self._reduced.roles == DRIFTS))
        hull = Box(np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1)))
        drift = Box(np.min(drifts, axis=(0, 1)), np.max(drifts, axis=(0, 1)))
        return _Proved(shape, hull, drift) if self._has_room_for(drift) else None

    def _has_room_for(self, drift: Box) -> bool:
        """Whether there is any place at which the drift towards the finite sides would do."""
        domain = self._reduced.domain
        is_low_finite = np.isfinite(self._model.working_box.low)
        is_high_finite = np.isfinite(self._model.working_box.high)
        rates = is_high_finite * drift.high.clip(0) - is_low_finite * drift.low.clip(max=0)
        room = np.where(
            is_low_finite & is_high_finite,
            domain.widths,
            100 * np.maximum(self._setting.scale, self.backup.room),
        )
        return bool((rates * self._setting.span < room).all())

    def level_set(self, steps: int) -> Floats:
        """Return the shape of a level set of the backup's cost that just fits in the box.

        A few steps of the closed loop flatten it along whatever the backup undoes at once.
        """
        backup = self.backup
        settles = self._settles
        box = self._model.box
        ahead = np.linalg.matrix_power(block(backup.closed_loop, settles), steps)
        shape = ahead @ np.linalg.inv(block(backup.cost, settles)) @ ahead.T
        room = np.minimum(backup.centre - box.low, box.high - backup.centre)
        room = np.minimum(room, 100 * np.maximum(self._model.scale, backup.room))[settles]
        with np.errstate(divide="ignore", invalid="ignore"):
            largest = np.nan_to_num(np.diag(shape) / room**2).max(initial=1e-100)
        return np.asarray((shape + shape.T) / 2 / largest)

    def _candidates(self, pieces: Sequence[Zonotope], start: Floats) -> list[Floats]:
        """Return the sets that are worth trying, from small to large."""
        if not self._settles.any():
            return [self._no_shape]
        self.fit_metric(pieces[0], start)
        settled = []
        for piece in pieces:
            shape = self.settled(piece, start, self.patience)
            if shape is None:
                return []
            settled.append(shape)
        smallest = _SPARE**2 * reduce(_covering, settled)
        growth = self.level_set(steps=4)
        ratio = np.trace(np.linalg.solve(smallest, growth))
        shares = [0.0, *(share for share in _TINY_SHARES if share**2 * ratio > 1), *_SHARES]
        return [smallest + share**2 * growth for share in shares]

    def sets_from(self, pieces: Sequence[Zonotope], start: Floats) -> list[_Proved]:
        """Prove the sets around the one in which a tube settles, if it begins in `start`."""
        found = []
        candidates = self._candidates(pieces, start)
        for number, candidate in enumerate(candidates):
            proved = self.proved(pieces, candidate)
            if proved is not None:
                found.append(proved)
            elif found and number >= len(candidates) - len(_SHARES):
                # Once a large set has failed, the larger ones will too.
                break
        return found


def with_terminal_sets(
    model: Model, backup: Backup, pieces: Sequence[Zonotope], setting: Setting
) -> tuple[Backup, TerminalSets]:
    """Prove the terminal sets that hold on every piece of the constants' set.

    Return them with the backup, whose metric has been fitted to them.
    """
    for share in (0.0, _OUTSIDE_DEAD_BAND) if model.inputs.is_discrete else (0.0,):
        prover = _Prover(model, backup, setting)
        found = prover.sets_from(pieces, share**2 * prover.level_set(steps=0))
        if found:
            return prover.backup, prover.packed(found, prover.patience)
    return backup, prover.packed([], prover.patience)
