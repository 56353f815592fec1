"""Terminal sets: ellipsoids from which the backup stays safe for ever.

One is proved by a tube that starts as the whole set and returns inside it. It may be used around a
rest point at which all of that tube is in the box and within the margins.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ase_gym.common.compiled import Floats, kernel
from ase_gym.tubes import tube
from ase_gym.tubes.affine import CENTRE, set_point
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.ellipsoids import shape_around
from ase_gym.tubes.model import LONGEST_TUBE, Model
from ase_gym.tubes.tube import FEEDBACK, LEAST, MOST, SCALE, System, Target

# Each set is the one that tubes settle in, made a little larger, and a share of the box more.
_SPARE, _SHARES = 1.1, (0.0, *(0.9 * 0.7 ** np.arange(8, -1, -1)))
# A tube has settled after so many time constants of the closed loop.
_TIME_CONSTANTS = 8


class TerminalSets(NamedTuple):
    """Terminal sets around the backup's own rest point, from small to large.

    Attributes:
        hulls: (sets, 2, D) the corners of each one's return tube.
        horizon: The most steps that a tube is followed for, in the hope of reaching one.
    """

    targets: list[Target]
    hulls: Floats
    horizon: int


def no_target(size: int) -> Target:
    return Target(np.zeros(size), np.zeros((0, size)), np.zeros((0, size)))


def _covering(one: Floats, other: Floats) -> Floats:
    """Return a small shape that holds two."""
    sizes, directions = linalg.eigh(other, one)
    back = np.linalg.inv(directions)
    return np.asarray(back.T * np.maximum(sizes, 1) @ back)


class _Prover:
    def __init__(self, model: Model, backup: Backup, scene: Floats, scale: Floats) -> None:
        self._model, self.backup = model, backup
        self._parameters = np.concatenate([backup.rest, backup.estimates, scene])
        coordinates = model.dynamics.coordinates.copy()
        coordinates[SCALE] = scale
        self._system = model.dynamics._replace(coordinates=coordinates)
        self._work = model.work(model.step, kept_steps=backup.kept_steps)
        radius = min(abs(np.linalg.eigvals(backup.closed_loop)).max(), 1 - 1e-9)
        self.horizon = int(np.clip(_TIME_CONSTANTS / (1 - radius), 20, LONGEST_TUBE // 2))

    def _follow(
        self, piece: Floats, centre: Floats, factor: Floats, target: Target, steps: int
    ) -> tuple[int, int]:
        start, schedule = (centre, factor, np.zeros(0)), np.full(steps, FEEDBACK)
        problem = self._system, self.backup.law, self._parameters, piece
        return tube.follow(*problem, start, target, schedule, self._work)

    def settled(self, piece: Floats, steps: int) -> Floats | None:
        """Return the shape around the backup's centre that a tube from there settles in."""
        model, work, centre = self._model, self._work, self.backup.centre
        if (
            self._follow(piece, centre, model.no_factor, no_target(model.size), steps)[0]
            != tube.OUT_OF_STEPS
        ):
            return None
        work.ahead[:] = work.forms[: model.size]
        work.ahead[:, CENTRE] -= centre
        metric = self.backup.law.metric
        # Weights in the shape's own metric give the least volume.
        for _ in range(8):
            shape_around(work.ahead, metric, work.weights, work.shape)
            shape = np.tril(work.shape) + np.tril(work.shape, -1).T
            metric = np.asarray(np.linalg.inv(shape), float)
        return shape

    def fit_metric(self, piece: Floats) -> None:
        """Folding in the metric of a tube's own shape widens all directions about alike."""
        for _ in range(2):
            if (shape := self.settled(piece, self.horizon // 3)) is not None:
                law = self.backup.law._replace(metric=np.asarray(np.linalg.inv(shape), float))
                self.backup = self.backup._replace(law=law)

    def return_hull(self, pieces: Sequence[Floats], target: Target) -> Floats | None:
        # The start must hold all of the set, and the test of the end allows for its own rounding.
        factor: Any = np.linalg.cholesky(target.shape + 1e-11 * np.diag(np.diag(target.shape)))
        corners = []
        for piece in pieces:
            ending, steps = self._follow(piece, target.centre, factor, target, self.horizon)
            if ending != tube.IN_TERMINAL_SET:
                return None
            corners.append(self._work.bounds[: steps + 1].reshape(-1, len(factor)).copy())
        every = np.concatenate(corners)
        return np.array([every.min(axis=0), every.max(axis=0)])


def with_terminal_sets(
    model: Model, backup: Backup, pieces: Sequence[Floats], scene: Floats, scale: Floats
) -> tuple[Backup, TerminalSets]:
    """Return the sets that hold on every piece of the constants' set. `scale` is as in `System`."""
    prover, settled, targets, hulls = _Prover(model, backup, scene, scale), [], [], []
    prover.fit_metric(pieces[0])
    for piece in pieces:
        if (shape := prover.settled(piece, prover.horizon)) is None:
            return backup, TerminalSets([], np.zeros((0, 2, model.size)), prover.horizon)
        settled.append(shape)
    smallest = _SPARE**2 * reduce(_covering, settled)
    # A few steps flatten a level set of the metric along what the law undoes at once.
    ahead = np.linalg.matrix_power(backup.closed_loop, 4)
    level = ahead @ np.linalg.inv(backup.cost) @ ahead.T
    low, high = model.equations.low, model.equations.high
    room = np.minimum(np.minimum(backup.centre - low, high - backup.centre), 100 * model.scale)
    level /= max((np.diag(level) / room**2).max(), 1e-100)
    for share in _SHARES:
        shape = smallest + share**2 * (level + level.T) / 2
        target = Target(backup.centre, shape, np.linalg.inv(shape))
        if (hull := prover.return_hull(pieces, target)) is not None:
            targets.append(target)
            hulls.append(hull)
        elif targets:
            break
    return prover.backup if targets else backup, TerminalSets(
        targets, np.array(hulls).reshape(-1, 2, model.size), prover.horizon
    )


@kernel
def _is_usable(
    system: System, parameters: Floats, hulls: Floats, number: int, shift: Floats, forms: Floats
) -> bool:
    found = True
    for i in range(len(shift)):
        low, high = hulls[number, 0, i] + shift[i], hulls[number, 1, i] + shift[i]
        found &= system.coordinates[LEAST, i] <= low and high <= system.coordinates[MOST, i]
        set_point(forms, i, (low + high) / 2, (high - low) / 2)
    return found and tube.holds(system.margins, parameters, forms, len(shift))


@kernel
def place(
    system: System,
    parameters: Floats,
    constants: Floats,
    hulls: Floats,
    shifts: tuple[Floats, Floats, Floats, Floats],
    work: tube.Work,
) -> int:
    """Find where to rest. Return the largest set that may be used there, or -1.

    `shifts` are the one that is wanted, offsets to try beside it, the least and the most, and room
    for the one that is found.
    """
    wanted, offsets, ends, shift = shifts
    tube.load(system, constants, wanted, work.shape, work.forms)
    for row in range(len(offsets) if len(hulls) else 0):
        for i in range(len(shift)):
            shift[i] = min(max(wanted[i] + offsets[row, i], ends[0, i]), ends[1, i])
        if _is_usable(system, parameters, hulls, 0, shift, work.forms):
            for number in range(len(hulls) - 1, 0, -1):
                if _is_usable(system, parameters, hulls, number, shift, work.forms):
                    return number
            return 0
    return -1
