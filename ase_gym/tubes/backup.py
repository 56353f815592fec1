"""A backup, and the system at its estimates. Tubes judge each backup, so no proof rests on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Mask
from ase_gym.common.sets import Box
from ase_gym.tubes.dependence import shifts
from ase_gym.tubes.matrix_equations import solve_lyapunov
from ase_gym.tubes.model import Model
from ase_gym.tubes.system import BackupPolicy
from ase_gym.tubes.tape import Tape

# A mode that nothing can move, such as a clock, must not make the Riccati equation unsolvable.
DISCOUNT = 1 - 1e-6
# A mode counts as settling if it shrinks by at least this share in each step.
_LEAST_DECAY = 1e-4
_LONG_RUN = 4_096


class Backup(NamedTuple):
    """A backup policy, and what is known of its closed loop if the estimates are right.

    Attributes:
        rest_and_estimates: The rest point, and then the values of the constants and disturbances
            that it was designed for.
        settles: The coordinates that come to rest under it. The two matrices are 0 in the others.
        free: Those of them along which the rest point may be moved. A shift of one of them
            shifts its own next value by as much, and changes nothing else.
        centre: Where the closed loop settles.
        room: How far each coordinate can go from the rest point, or else its scale.
        closed_loop: The Jacobian of the closed loop at the centre.
        cost: The quadratic form of a state's cost over all the steps to come.
        kept_steps: For about so many steps, its tubes keep a symbol out of their ellipsoid.
    """

    policy: BackupPolicy
    rest_and_estimates: Floats
    settles: Mask
    free: Mask
    centre: Floats
    room: Floats
    closed_loop: Floats
    cost: Floats
    kept_steps: int

    def parameters(self, scene: Floats) -> Floats:
        """Return the tapes' parameters, for the backup's own rest point in a scene."""
        if len(scene):
            return np.concatenate([self.rest_and_estimates, scene])
        return self.rest_and_estimates.copy()


class NoBackup(ValueError):
    """No backup can be designed for a rest point."""

    def __init__(self, rest: Any, why: str) -> None:
        super().__init__(
            f"the backup cannot stay near rest={rest}: {why}. Give a `rest` at which some input "
            "holds the system still, with None where any value will do, or a `backup` of your own"
        )


def jacobian(function: Callable[[Floats], Floats], at: Floats, steps: Floats) -> Floats:
    """Take central differences of a function that maps rows to rows."""
    offsets = np.diag(steps)
    return np.asarray((function(at + offsets) - function(at - offsets)).T / (2 * steps))


def block(matrix: Floats, chosen: Mask) -> Floats:
    """Return the rows and columns of some coordinates."""
    return np.asarray(matrix[np.ix_(chosen, chosen)])


def embedded(part: Any, chosen: Mask) -> Floats:
    """Return the matrix that has this `block`, and is 0 elsewhere."""
    matrix = np.zeros((len(chosen), len(chosen)))
    matrix[np.ix_(chosen, chosen)] = part
    return matrix


def spectral_radius(matrix: Floats) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def is_stable(matrix: Floats) -> bool:
    return spectral_radius(matrix) < 1 - _LEAST_DECAY


def settling(closed_loop: Floats) -> Mask:
    """Return the coordinates that settle, if the others are taken for disturbances."""
    settles = np.ones(len(closed_loop), bool)
    while not is_stable(block(closed_loop, settles)):
        part = block(closed_loop, settles)
        # The coordinate that remembers its own start for longest is taken out first.
        memory = np.linalg.matrix_power(part / spectral_radius(part), _LONG_RUN).diagonal()
        settles[np.flatnonzero(settles)[abs(memory).argmax()]] = False
    return settles


def _rest_point(model: Model, box: Box, domain: Box) -> Floats:
    """Return the user's rest point. Where that has None, it is the middle of the box."""
    low, high = box
    with np.errstate(invalid="ignore"):
        is_bounded = np.isfinite(high - low)
        middle = np.where(is_bounded, (low + high) / 2, np.clip(0, low + 1, high - 1))
        given = model.equations.rest_point
        rest = np.array([middle[i] if value is None else value for i, value in enumerate(given)])
        is_cut_down = (domain.low != model.box.low) | (domain.high != model.box.high)
        return np.where(is_cut_down, domain.centre, rest)


class Nominal:
    """The system at the estimates, with no noise.

    It measures each coordinate by its room in `box` around the rest point, and each part of the
    input by half of its range. `domain` is as in `Setting`.
    """

    def __init__(
        self, model: Model, estimates: Floats, scene: Floats, box: Box, domain: Box
    ) -> None:
        self.model = model
        self.estimates = estimates
        self.scene = scene
        self.rest = _rest_point(model, box, domain)
        self.has_rest = np.array([value is not None for value in model.equations.rest_point])
        room = np.minimum(self.rest - box.low, box.high - self.rest)
        self.room = np.where(np.isfinite(room) & (room > 0), room, model.scale)
        half_range = (model.inputs.high - model.inputs.low) / 2
        self.half_range = np.where(half_range > 0, half_range, 1e-9)
        self.units = np.append(self.room, self.half_range)
        self._parameters = np.concatenate([self.rest, estimates, scene])
        self.given_law = model.backup(estimates)
        self.free = np.array([self._is_free(i) for i in range(model.size)])

    def _is_free(self, i: int) -> bool:
        if self.has_rest[i]:
            return False
        shifts_only_itself = shifts(self.model.step, i) == np.eye(self.model.size)[i].tolist()
        # The law must not notice when the coordinate and its rest point move together.
        return shifts_only_itself and not any(shifts(self.given_law, i, parameter=i))

    def next_states(self, points: Floats) -> Floats:
        """Take a step from each row, which is a state followed by an input."""
        model = self.model
        states = points[:, : model.size]
        ahead = model.values(model.step, self._parameters, states, points[:, model.size :])
        for i, period in model.equations.periodic.items():
            ahead[:, i] -= period * np.round((ahead[:, i] - states[:, i]) / period)
        return ahead

    def under(self, law: Tape, states: Floats) -> Floats:
        """Take a step from each state under a law."""
        model = self.model
        wanted = model.values(law, self._parameters, states)
        inputs = wanted.clip(model.inputs.low, model.inputs.high)
        return self.next_states(np.hstack([states, inputs]))

    def _fixing_spread(self) -> float:
        inputs = self.model.inputs
        if not inputs.is_discrete:
            return 0.0
        gaps = np.diff(inputs.levels)
        return float(gaps[gaps > 0].min(initial=np.inf) / 5)

    def backup(
        self,
        law: Tape,
        settles: Mask,
        centre: Floats,
        closed_loop: Floats,
        step_cost: Floats,
        kept_steps: int,
    ) -> Backup:
        """Both matrices are on the coordinates that settle, and `step_cost` is in our units."""
        room = self.room[settles]
        # An unstable loop is scaled down until the Lyapunov equation has a solution.
        damping = max(spectral_radius(closed_loop) / DISCOUNT**100, 1)
        cost = step_cost
        if settles.any():
            scaled = closed_loop * room / room[:, None] / damping
            cost = solve_lyapunov(scaled.T, step_cost) / np.outer(room, room)
        cost = embedded((cost + cost.T) / 2, settles)
        return Backup(
            policy=BackupPolicy(law, cost, self._fixing_spread()),
            rest_and_estimates=np.append(self.rest, self.estimates),
            settles=settles,
            free=self.free & settles,
            centre=np.ascontiguousarray(centre),
            room=self.room,
            closed_loop=embedded(closed_loop, settles),
            cost=cost,
            kept_steps=kept_steps,
        )
