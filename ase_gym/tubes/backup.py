"""Designing a backup law from the estimates. No guarantee rests on this: tubes judge each law."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ase_gym.common.compiled import Floats, Mask
from ase_gym.tubes.model import Model
from ase_gym.tubes.tape import Tape, shifts
from ase_gym.tubes.tube import BackupPolicy

# Each is the cost of an input beside that of a state, how tightly a free coordinate is held, and
# `kept_steps`. Later ones stand more noise, but saturate sooner or cost more.
_CANDIDATES = (
    (1, 4, 8),
    (0.1, 4, 8),
    (0.01, 1, 8),
    (0.001, 1, 8),
    (0.001, 1, 24),
    (10, 4, 8),
    (1, 1, 24),
)
# With so few values to a part of the input, rounding matters more than the size of the gain.
_FEW_LEVELS = 3
# A mode that nothing can move, such as a clock, must not make the Riccati equation unsolvable.
_DISCOUNT = 1 - 1e-6
_SETTLING_STEPS, _NEAR = 500, 0.25


class Backup(NamedTuple):
    """Attributes:
    rest: The rest point. It may be moved along the `free` coordinates, which only add to
        themselves in the step and in the law.
    centre: Where the closed loop settles, by the estimates.
    closed_loop: Its Jacobian there.
    cost: The quadratic form of a state's cost over all the steps to come.
    kept_steps: For how long its tubes keep a symbol out of their ellipsoid.
    """

    law: BackupPolicy
    estimates: Floats
    rest: Floats
    free: Mask
    centre: Floats
    closed_loop: Floats
    cost: Floats
    kept_steps: int


class NoBackup(ValueError):
    def __init__(self, rest: Any, why: str) -> None:
        super().__init__(
            f"the backup cannot stay near rest={rest}: {why}. Give a `rest` at which some input "
            "holds the system still, with None where any value will do, or a `backup` of your own"
        )


def _jacobian(function: Callable[[Floats], Floats], at: Floats, steps: Floats) -> Floats:
    offsets = np.diag(steps)
    return np.asarray((function(at + offsets) - function(at - offsets)).T / (2 * steps))


class _Problem:
    """The system at the estimates, in units of the room that each coordinate and input has."""

    def __init__(self, model: Model, estimates: Floats, scene: Floats) -> None:
        self.model, self._estimates, equations = model, estimates, model.equations
        inputs = model.inputs
        low, high = equations.low, equations.high
        self._is_given = np.array([value is not None for value in equations.rest_point])
        with np.errstate(invalid="ignore"):
            middle = np.where(
                np.isfinite(high - low), (low + high) / 2, np.clip(0, low + 1, high - 1)
            )
        self.rest = np.where(
            self._is_given, [value or 0.0 for value in equations.rest_point], middle
        )
        room = np.minimum(self.rest - low, high - self.rest)
        self._room = np.where(np.isfinite(room), room, model.scale)
        self._middle, half = (inputs.low + inputs.high) / 2, (inputs.high - inputs.low) / 2
        self._half = np.where(half > 0, half, 1e-9)
        self._parameters = np.concatenate([self.rest, estimates, scene])
        self._law, unit = model.backup(estimates), np.eye(model.size).tolist()
        self._free = ~self._is_given & [
            shifts(model.step, i, -1) == unit[i] and not any(shifts(self._law, i, i))
            for i in range(model.size)
        ]

    def _next(self, points: Floats) -> Floats:
        model = self.model
        return model.values(model.step, self._parameters, *np.split(points, [model.size], axis=1))

    def _closed(self, states: Floats) -> Floats:
        model = self.model
        wanted = model.values(self._law, self._parameters, states)
        return self._next(np.hstack([states, wanted.clip(model.inputs.low, model.inputs.high)]))

    def _equilibrium(self) -> Floats:
        """Return the state and the input, nearest to the rest point, at which nothing moves."""
        size, start = self.model.size, np.append(self.rest, self._middle)
        units = np.append(self._room, self._half)
        pull = np.append(
            np.where(self._is_given | self._free, 1e-5, 1e-8), [1e-8] * len(self._half)
        )

        def residuals(offsets: Floats) -> Any:
            points = start + offsets * units
            moves = (self._next(points) - points[:, :size]) / self._room
            return np.nan_to_num(
                np.hstack([moves, pull * offsets]), nan=1e6, posinf=1e6, neginf=-1e6
            )

        found = optimize.least_squares(
            lambda offset: residuals(offset[None])[0],
            np.zeros(len(start)),
            lambda offset: _jacobian(residuals, offset, np.full(len(start), 1e-6)),
            bounds=(-1, 1),
            gtol=1e-15,
            max_nfev=60,
        )
        far = abs(found.x[:size][self._is_given]) > _NEAR
        if far.any() or abs(found.fun[:size]).max() > 1e-4:
            raise NoBackup(
                self.model.equations.rest_point, "no input holds the system still near there"
            )
        return np.asarray(start + found.x * units)

    def _backup(
        self, tape: Tape, centre: Floats, closed_loop: Floats, cost: Floats, kept_steps: int
    ) -> Backup:
        radius = max(abs(np.linalg.eigvals(closed_loop)).max() / _DISCOUNT**100, 1)
        scaled = closed_loop * self._room / self._room[:, None] / radius
        metric = linalg.solve_discrete_lyapunov(scaled.T, cost) / np.outer(self._room, self._room)
        inputs = self.model.inputs
        gaps = np.diff(inputs.levels)
        narrow = 0.0 if not len(inputs.choices) else gaps[gaps > 0].min(initial=np.inf) / 5
        law = BackupPolicy(tape, np.ascontiguousarray((metric + metric.T) / 2), float(narrow))
        return Backup(
            law, self._estimates, self.rest, self._free, centre, closed_loop, law.metric, kept_steps
        )

    def given(self) -> Iterator[Backup]:
        equations, centre = self.model.equations, self.rest
        for _ in range(_SETTLING_STEPS):
            ahead = self._closed(centre[None])[0]
            if not ((equations.low <= ahead) & (ahead <= equations.high)).all():
                if equations.goal is None:
                    raise NoBackup(equations.rest_point, "from there, `backup` leaves the box")
                break
            centre = ahead
        closed_loop = np.nan_to_num(_jacobian(self._closed, centre, self._room / 100))
        for kept_steps in (8, 24):
            yield self._backup(self._law, centre, closed_loop, np.eye(len(centre)), kept_steps)

    def designed(self) -> Iterator[Backup]:
        model, size, room, half = self.model, self.model.size, self._room, self._half
        point, units = self._equilibrium(), np.append(room, half)
        centre, held = np.where(self._free, self.rest, point[:size]), point[size:]
        jacobian = np.nan_to_num(_jacobian(self._next, point, units * 1e-5)) * units / room[:, None]
        a, b = np.split(jacobian, [size], axis=1)
        is_coarse = 1 < max(len(set(part)) for part in model.inputs.levels.tolist()) <= _FEW_LEVELS
        for effort, tightness, kept_steps in _CANDIDATES:
            q, r = np.diag(np.where(self._free, tightness**2, 1.0)), effort * np.eye(model.parts)
            try:
                riccati = linalg.solve_discrete_are(_DISCOUNT * a, b, q, r)
            except (ValueError, np.linalg.LinAlgError):
                raise NoBackup(
                    model.equations.rest_point, "no input can steer it back there"
                ) from None
            gain = np.linalg.solve(r + b.T @ riccati @ b, b.T @ riccati @ a)
            # A rounded law is enclosed most tightly if one step undoes its own output.
            gain = np.linalg.pinv(gain @ b) @ gain if is_coarse else gain
            closed_loop = (a - b @ gain) * room[:, None] / room
            tape = self._linear_law(held, gain * half[:, None] / room, centre)
            yield self._backup(
                tape, centre, closed_loop, q + gain.T @ r @ gain * (not is_coarse), kept_steps
            )

    def _linear_law(self, held: Floats, gain: Floats, centre: Floats) -> Tape:
        # Rounding leaves entries that would cost an operation each, and do nothing.
        gain = np.where(abs(gain) * self._room > 1e-7 * self._half[:, None], gain, 0.0)
        offsets = held + gain @ np.where(self._free, 0.0, centre)

        def law(x: Any, p: Any) -> list[Any]:
            errors = [x[i] - p.rest[i] if free else x[i] for i, free in enumerate(self._free)]
            rows = zip(gain, offsets, strict=True)
            return [
                sum((-k * e for k, e in zip(row, errors, strict=True) if k), offset)
                for row, offset in rows
            ]

        return self.model.trace("backup", law, self._estimates)


def backups(model: Model, constants: Floats, scene: Floats) -> Iterator[Backup]:
    """Yield the user's law, or else some by LQR, the most promising first."""
    problem = _Problem(model, np.append(constants, model.disturbances.mean(axis=1)), scene)
    return problem.given() if model.equations.backup else problem.designed()
