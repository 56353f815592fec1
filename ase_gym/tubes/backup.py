"""Designing a backup from the estimates. No guarantee rests on this, as tubes judge each backup."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ase_gym.common.compiled import Floats, Mask
from ase_gym.tubes.dependence import shifts
from ase_gym.tubes.model import Model
from ase_gym.tubes.system import BackupPolicy
from ase_gym.tubes.tape import Tape


class _Weights(NamedTuple):
    """The settings of one LQR design.

    Attributes:
        effort: The cost of an input, beside that of a state.
        tightness: How tightly a free coordinate is held, beside the others.
        kept_steps: As in `Backup`.
    """

    effort: float
    tightness: float
    kept_steps: int


# The later designs withstand more noise, but they saturate sooner or their tubes cost more.
_CANDIDATES = (
    _Weights(effort=1, tightness=4, kept_steps=8),
    _Weights(effort=0.1, tightness=4, kept_steps=8),
    _Weights(effort=0.01, tightness=1, kept_steps=8),
    _Weights(effort=0.001, tightness=1, kept_steps=8),
    _Weights(effort=0.001, tightness=1, kept_steps=24),
    _Weights(effort=10, tightness=4, kept_steps=8),
    _Weights(effort=1, tightness=1, kept_steps=24),
)
# If a part of the input has so few values, rounding matters more than the size of the gain.
_FEW_LEVELS = 3
# A mode that nothing can move, such as a clock, must not make the Riccati equation unsolvable.
_DISCOUNT = 1 - 1e-6
# The user's backup is simulated for so many steps, to see where it settles.
_SETTLING_STEPS = 500
# An equilibrium must lie within this share of the room around the rest point.
_NEAR = 0.25


class Backup(NamedTuple):
    """A backup policy, and what is known of its closed loop if the estimates are right.

    Attributes:
        estimates: The values of the constants and disturbances that it was designed for.
        rest: The rest point.
        free: The coordinates along which the rest point may be moved. A shift of one of them
            shifts its own next value by as much, and changes nothing else.
        centre: Where the closed loop settles.
        closed_loop: The Jacobian of the closed loop there.
        cost: The quadratic form of a state's cost over all the steps to come.
        kept_steps: For about so many steps, its tubes keep a symbol out of their ellipsoid.
    """

    policy: BackupPolicy
    estimates: Floats
    rest: Floats
    free: Mask
    centre: Floats
    closed_loop: Floats
    cost: Floats
    kept_steps: int

    def parameters(self, scene: Floats) -> Floats:
        """Return the tapes' parameters, for the backup's own rest point in a scene."""
        return np.concatenate([self.rest, self.estimates, scene])


class NoBackup(ValueError):
    """No backup can be designed for a rest point."""

    def __init__(self, rest: Any, why: str) -> None:
        super().__init__(
            f"the backup cannot stay near rest={rest}: {why}. Give a `rest` at which some input "
            "holds the system still, with None where any value will do, or a `backup` of your own"
        )


def _jacobian(function: Callable[[Floats], Floats], at: Floats, steps: Floats) -> Floats:
    """Take central differences of a function that maps rows to rows."""
    offsets = np.diag(steps)
    return np.asarray((function(at + offsets) - function(at - offsets)).T / (2 * steps))


def _rest_point(model: Model) -> Floats:
    """Return the user's rest point. Where that has None, it is the middle of the box."""
    low, high = model.box
    with np.errstate(invalid="ignore"):
        is_bounded = np.isfinite(high - low)
        middle = np.where(is_bounded, (low + high) / 2, np.clip(0, low + 1, high - 1))
    given = model.equations.rest_point
    return np.array([middle[i] if value is None else value for i, value in enumerate(given)])


class _Designer:
    """Designs backups for the system at the estimates.

    It measures each coordinate by its room around the rest point, and each part of the input by
    half of its range.
    """

    def __init__(self, model: Model, estimates: Floats, scene: Floats) -> None:
        self._model = model
        self._estimates = estimates
        self._rest = _rest_point(model)
        self._has_rest = np.array([value is not None for value in model.equations.rest_point])
        room = np.minimum(self._rest - model.box.low, model.box.high - self._rest)
        self._room = np.where(np.isfinite(room), room, model.scale)
        half_range = (model.inputs.high - model.inputs.low) / 2
        self._half_range = np.where(half_range > 0, half_range, 1e-9)
        self._units = np.append(self._room, self._half_range)
        self._parameters = np.concatenate([self._rest, estimates, scene])
        self._given_law = model.backup(estimates)
        self._free = np.array([self._is_free(i) for i in range(model.size)])

    def _is_free(self, i: int) -> bool:
        if self._has_rest[i]:
            return False
        shifts_only_itself = shifts(self._model.step, i) == np.eye(self._model.size)[i].tolist()
        # The law must not notice when the coordinate and its rest point move together.
        return shifts_only_itself and not any(shifts(self._given_law, i, parameter=i))

    def _next_states(self, points: Floats) -> Floats:
        """Take a step from each row, which is a state followed by an input."""
        model = self._model
        states, inputs = np.split(points, [model.size], axis=1)
        return model.values(model.step, self._parameters, states, inputs)

    def _under_given_law(self, states: Floats) -> Floats:
        model = self._model
        wanted = model.values(self._given_law, self._parameters, states)
        inputs = wanted.clip(model.inputs.low, model.inputs.high)
        return self._next_states(np.hstack([states, inputs]))

    def _equilibrium(self) -> Floats:
        """Return the state and the input, nearest to the rest point, at which nothing moves."""
        model = self._model
        size = model.size
        start = np.append(self._rest, (model.inputs.low + model.inputs.high) / 2)
        # A weak pull towards the start picks one equilibrium where there are many.
        pull = np.full(len(start), 1e-8)
        pull[:size][self._has_rest | self._free] = 1e-5

        def residuals(offsets: Floats) -> Any:
            points = start + offsets * self._units
            moves = (self._next_states(points) - points[:, :size]) / self._room
            rows = np.hstack([moves, pull * offsets])
            return np.nan_to_num(rows, nan=1e6, posinf=1e6, neginf=-1e6)

        found = optimize.least_squares(
            lambda offset: residuals(offset[None])[0],
            np.zeros(len(start)),
            lambda offset: _jacobian(residuals, offset, np.full(len(start), 1e-6)),
            bounds=(-1, 1),
            gtol=1e-15,
            max_nfev=60,
        )
        is_far = (abs(found.x[:size][self._has_rest]) > _NEAR).any()
        still_moves = abs(found.fun[:size]).max() > 1e-4
        if is_far or still_moves:
            raise NoBackup(model.equations.rest_point, "no input holds the system still near there")
        return np.asarray(start + found.x * self._units)

    def _fixing_spread(self) -> float:
        inputs = self._model.inputs
        if not inputs.is_discrete:
            return 0.0
        gaps = np.diff(inputs.levels)
        return float(gaps[gaps > 0].min(initial=np.inf) / 5)

    def _backup(
        self, law: Tape, centre: Floats, closed_loop: Floats, step_cost: Floats, kept_steps: int
    ) -> Backup:
        room = self._room
        # An unstable loop is scaled down until the Lyapunov equation has a solution.
        damping = max(abs(np.linalg.eigvals(closed_loop)).max() / _DISCOUNT**100, 1)
        scaled = closed_loop * room / room[:, None] / damping
        cost = linalg.solve_discrete_lyapunov(scaled.T, step_cost) / np.outer(room, room)
        cost = np.ascontiguousarray((cost + cost.T) / 2)
        return Backup(
            policy=BackupPolicy(law, cost, self._fixing_spread()),
            estimates=self._estimates,
            rest=self._rest,
            free=self._free,
            centre=centre,
            closed_loop=closed_loop,
            cost=cost,
            kept_steps=kept_steps,
        )

    def given(self) -> Iterator[Backup]:
        """Yield the user's backup, first with cheap tubes and then with tighter ones."""
        equations = self._model.equations
        centre = self._rest
        for _ in range(_SETTLING_STEPS):
            (ahead,) = self._under_given_law(centre[None])
            if not self._model.box.holds(ahead):
                if equations.goal is None:
                    raise NoBackup(equations.rest_point, "from there, `backup` leaves the box")
                break
            centre = ahead
        closed_loop = np.nan_to_num(_jacobian(self._under_given_law, centre, self._room / 100))
        step_cost = np.eye(len(centre))
        for kept_steps in (8, 24):
            yield self._backup(self._given_law, centre, closed_loop, step_cost, kept_steps)

    def by_lqr(self) -> Iterator[Backup]:
        """Yield a linear-quadratic regulator for each of the candidate weights."""
        model = self._model
        room = self._room
        equilibrium = self._equilibrium()
        centre = np.where(self._free, self._rest, equilibrium[: model.size])
        steady_input = equilibrium[model.size :]
        jacobian = np.nan_to_num(_jacobian(self._next_states, equilibrium, self._units * 1e-5))
        a, b = np.split(jacobian * self._units / room[:, None], [model.size], axis=1)
        most_levels = max(len(set(part)) for part in model.inputs.levels.tolist())
        is_coarse = 1 < most_levels <= _FEW_LEVELS

        for weights in _CANDIDATES:
            q = np.diag(np.where(self._free, weights.tightness**2, 1.0))
            r = weights.effort * np.eye(model.parts)
            try:
                riccati = linalg.solve_discrete_are(_DISCOUNT * a, b, q, r)
            except (ValueError, np.linalg.LinAlgError):
                why = "no input can steer it back there"
                raise NoBackup(model.equations.rest_point, why) from None
            gain = np.linalg.solve(r + b.T @ riccati @ b, b.T @ riccati @ a)
            if is_coarse:
                # A rounded law is enclosed most tightly if one step undoes its own output.
                gain = np.linalg.pinv(gain @ b) @ gain
                step_cost = q
            else:
                step_cost = q + gain.T @ r @ gain
            closed_loop = (a - b @ gain) * room[:, None] / room
            law = self._linear_law(steady_input, gain * self._half_range[:, None] / room, centre)
            yield self._backup(law, centre, closed_loop, step_cost, weights.kept_steps)

    def _linear_law(self, steady_input: Floats, gain: Floats, centre: Floats) -> Tape:
        """Trace u = steady_input - gain · (x - centre), whose free coordinates follow `p.rest`."""
        # Rounding leaves tiny entries, which would cost an operation each and do nothing.
        matters = abs(gain) * self._room > 1e-7 * self._half_range[:, None]
        gain = np.where(matters, gain, 0.0)
        offsets = steady_input + gain @ np.where(self._free, 0.0, centre)

        def law(x: Any, p: Any) -> list[Any]:
            errors = [x[i] - p.rest[i] if free else x[i] for i, free in enumerate(self._free)]
            outputs = []
            for row, offset in zip(gain, offsets, strict=True):
                output = offset
                for entry, error in zip(row, errors, strict=True):
                    if entry:
                        output = output + -entry * error
                outputs.append(output)
            return outputs

        return self._model.trace("backup", law, self._estimates)


def backups(model: Model, constants: Floats, scene: Floats) -> Iterator[Backup]:
    """Yield the user's backup, or else some by LQR. The most promising comes first."""
    estimates = np.append(constants, model.disturbances.centre)
    designer = _Designer(model, estimates, scene)
    return designer.given() if model.equations.backup else designer.by_lqr()
