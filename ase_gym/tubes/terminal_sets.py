"""Terminal sets: ellipsoids from which the backup stays safe for ever.

One is proved by its *return tube*, which starts as the whole set and comes back inside it. The set
may be used around any rest point at which all of that tube is in the box and within the margins.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ase_gym.common.compiled import Floats, kernel
from ase_gym.common.sets import Box, Ellipsoid
from ase_gym.tubes import tube
from ase_gym.tubes.affine import CENTRE, set_point
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.ellipsoids import shape_around
from ase_gym.tubes.model import LONGEST_TUBE, Model
from ase_gym.tubes.system import System, TubeStart, Work
from ase_gym.tubes.zonotopes import Zonotope

# The smallest set that is tried is so much larger than the one in which tubes settle.
_SPARE = 1.1
# The larger sets add these shares of the room in the box.
_SHARES = (0.0, *(0.9 * 0.7 ** np.arange(8, -1, -1)))
# A tube has settled after so many time constants of the closed loop.
_TIME_CONSTANTS = 8


class TerminalSets(NamedTuple):
    """The terminal sets around a backup's own rest point, from small to large.

    Attributes:
        hulls: The box around each set's return tube. Its corners have a row for each set.
        horizon: The most steps for which a tube is followed, in the hope of reaching a set.
    """

    sets: list[Ellipsoid]
    hulls: Box
    horizon: int

    def hull(self, number: int) -> Box:
        return Box(self.hulls.low[number], self.hulls.high[number])


class Shifts(NamedTuple):
    """Where to look for a rest point, as shifts from the backup's own.

    Attributes:
        wanted: The shift that would be best.
        offsets: The rows are added to it in turn, until a terminal set fits.
        allowed: Each shift is clipped to this box.
        found: Room for the shift at which a set fits.
    """

    wanted: Floats
    offsets: Floats
    allowed: Box
    found: Floats


def _covering(one: Floats, other: Floats) -> Floats:
    """Return the shape of a small ellipsoid that holds two others with the same centre."""
    ratios, directions = linalg.eigh(other, one)
    inverse = np.linalg.inv(directions)
    return np.asarray(inverse.T * np.maximum(ratios, 1) @ inverse)


class _Prover:
    """Follows the tubes of one backup around its own rest point, with no margins and no goal."""

    def __init__(self, model: Model, backup: Backup, scene: Floats, scale: Floats) -> None:
        self._model = model
        self.backup = backup
        self._parameters = backup.parameters(scene)
        self._system = model.dynamics.with_scale(scale)
        self._work = model.work(backup.kept_steps)
        spectral_radius = min(abs(np.linalg.eigvals(backup.closed_loop)).max(), 1 - 1e-9)
        self.horizon = int(np.clip(_TIME_CONSTANTS / (1 - spectral_radius), 20, LONGEST_TUBE // 2))

    def _follow(
        self, piece: Zonotope, factor: Floats, terminal_set: Ellipsoid, steps: int
    ) -> tuple[int, int]:
        return tube.follow(
            self._system,
            self.backup.policy,
            self._parameters,
            piece.forms,
            TubeStart(self.backup.centre, factor, np.zeros(0)),
            terminal_set,
            np.full(steps, tube.FEEDBACK),
            self._work,
        )

    def settled(self, piece: Zonotope, steps: int) -> Floats | None:
        """Return the shape in which a tube from the backup's centre settles, if it does."""
        size = self._model.size
        work = self._work
        ending, _ = self._follow(piece, self._model.no_factor, Ellipsoid.empty(size), steps)
        if ending != tube.OUT_OF_STEPS:
            return None
        work.ahead[:] = work.forms[:size]
        work.ahead[:, CENTRE] -= self.backup.centre
        metric = self.backup.policy.metric
        # Weights in the shape's own metric give the least volume, so the two are iterated.
        for _ in range(8):
            shape_around(work.ahead, metric, work.weights, work.shape)
            shape = np.tril(work.shape) + np.tril(work.shape, -1).T
            metric = np.asarray(np.linalg.inv(shape), float)
        return shape

    def fit_metric(self, piece: Zonotope) -> None:
        """Fold in the metric of the tube's own shape, which widens all directions about alike."""
        for _ in range(2):
            shape = self.settled(piece, self.horizon // 3)
            if shape is not None:
                metric = np.ascontiguousarray(np.linalg.inv(shape), float)
                policy = self.backup.policy._replace(metric=metric)
                self.backup = self.backup._replace(policy=policy)

    def return_hull(self, pieces: Sequence[Zonotope], candidate: Ellipsoid) -> Box | None:
        """Return the box around a set's return tubes, or None if some tube does not return."""
        # The start is widened a little, so that it holds all of the set despite rounding.
        widened = candidate.shape + 1e-11 * np.diag(np.diag(candidate.shape))
        factor: Any = np.linalg.cholesky(widened)
        corners = []
        for piece in pieces:
            ending, steps = self._follow(piece, factor, candidate, self.horizon)
            if ending != tube.IN_TERMINAL_SET:
                return None
            corners.append(self._work.bounds[: steps + 1].reshape(-1, len(factor)).copy())
        all_corners = np.concatenate(corners)
        return Box(all_corners.min(axis=0), all_corners.max(axis=0))

    def candidates(self, pieces: Sequence[Zonotope]) -> list[Ellipsoid]:
        """Return the sets that are worth trying, from small to large."""
        settled = []
        for piece in pieces:
            shape = self.settled(piece, self.horizon)
            if shape is None:
                return []
            settled.append(shape)
        smallest = _SPARE**2 * reduce(_covering, settled)
        growth = self._level_set()
        shapes = [smallest + share**2 * (growth + growth.T) / 2 for share in _SHARES]
        return [Ellipsoid.of(self.backup.centre, shape) for shape in shapes]

    def _level_set(self) -> Floats:
        """Return the shape of a level set of the backup's cost that just fits in the box."""
        backup = self.backup
        box = self._model.box
        # A few steps of the closed loop flatten it along whatever the backup undoes at once.
        ahead = np.linalg.matrix_power(backup.closed_loop, 4)
        shape = ahead @ np.linalg.inv(backup.cost) @ ahead.T
        room = np.minimum(backup.centre - box.low, box.high - backup.centre)
        room = np.minimum(room, 100 * self._model.scale)
        return np.asarray(shape / max((np.diag(shape) / room**2).max(), 1e-100))


def with_terminal_sets(
    model: Model, backup: Backup, pieces: Sequence[Zonotope], scene: Floats, scale: Floats
) -> tuple[Backup, TerminalSets]:
    """Prove the terminal sets that hold on every piece of the constants' set.

    Return them with the backup, whose metric has been fitted to them. `scale` is as in `System`.
    """
    prover = _Prover(model, backup, scene, scale)
    prover.fit_metric(pieces[0])
    sets = []
    hulls = []
    for candidate in prover.candidates(pieces):
        hull = prover.return_hull(pieces, candidate)
        if hull is not None:
            sets.append(candidate)
            hulls.append(hull)
        elif sets:
            break
    low = np.array([hull.low for hull in hulls]).reshape(-1, model.size)
    high = np.array([hull.high for hull in hulls]).reshape(-1, model.size)
    terminal_sets = TerminalSets(sets, Box(low, high), prover.horizon)
    return (prover.backup if sets else backup), terminal_sets


@kernel
def _is_usable(
    system: System, parameters: Floats, hulls: Box, number: int, shift: Floats, forms: Floats
) -> bool:
    """Whether a set's return tube, moved by `shift`, is in the box and within the margins."""
    for i in range(len(shift)):
        low = hulls.low[number, i] + shift[i]
        high = hulls.high[number, i] + shift[i]
        if not tube.is_in_box(system, i, low, high):
            return False
        set_point(forms, i, (low + high) / 2, (high - low) / 2)
    return tube.holds(system.margins, parameters, forms, len(shift))


@kernel
def place(
    system: System, parameters: Floats, constants: Floats, hulls: Box, shifts: Shifts, work: Work
) -> int:
    """Find a rest point. Return the number of the largest set that may be used there, or -1."""
    n_sets = len(hulls.low)
    if not n_sets:
        return -1
    # Only the constants and the disturbances are needed from this. The state is written below.
    tube.load(system, constants, shifts.wanted, work.shape, work.forms)
    shift = shifts.found
    for row in range(len(shifts.offsets)):
        for i in range(len(shift)):
            tried = shifts.wanted[i] + shifts.offsets[row, i]
            shift[i] = min(max(tried, shifts.allowed.low[i]), shifts.allowed.high[i])
        if _is_usable(system, parameters, hulls, 0, shift, work.forms):
            for number in range(n_sets - 1, 0, -1):
                if _is_usable(system, parameters, hulls, number, shift, work.forms):
                    return number
            return 0
    return -1
