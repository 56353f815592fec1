"""Backups by LQR, which steer some coordinates to rest and leave the others alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ase_gym.common.compiled import Floats, Mask
from ase_gym.tubes.backup import DISCOUNT, Backup, NoBackup, Nominal, jacobian, spectral_radius
from ase_gym.tubes.matrix_equations import solve_riccati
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
# An equilibrium must lie within this share of the room around the rest point.
_NEAR = 0.25
# Slopes are taken over one of these shares of the room. The wide one is for a step with jumps.
NARROW = 1e-5
WIDE = 0.25


def equilibrium(nominal: Nominal, settles: Mask, width: float = NARROW) -> Floats:
    """Return the state and the input, nearest to the rest point, at which some coordinates rest."""
    model = nominal.model
    size = model.size
    inputs = model.inputs
    start = np.append(nominal.rest, (inputs.low + inputs.high) / 2)
    units = nominal.units * np.append(settles, np.ones(model.parts))
    # A weak pull picks one equilibrium where there are many.
    pull = np.full(len(start), 1e-8)
    pull[:size][nominal.has_rest | nominal.free] = 1e-5
    preferred = np.zeros(len(start))
    if not settles.all():
        # An input that drives only the other coordinates had better be 0.
        preferred[size:] = (np.clip(0, inputs.low, inputs.high) - start[size:]) / units[size:]
    # The mean of two steps from either side of a jump does not jump itself.
    blur = width**5 * nominal.units * np.linspace(1, 2, len(start))

    def moves_from(points: Floats) -> Any:
        return (nominal.next_states(points) - points[:, :size]) / nominal.room * settles

    def residuals(offsets: Floats) -> Any:
        points = start + offsets * units
        moves = moves_from(points)
        if width > NARROW:
            moves = (moves_from(points - blur) + moves_from(points + blur)) / 2
        rows = np.hstack([moves, pull * (offsets - preferred)])
        return np.nan_to_num(rows, nan=1e6, posinf=1e6, neginf=-1e6)

    found = optimize.least_squares(
        lambda offset: residuals(offset[None])[0],
        np.zeros(len(start)),
        lambda offset: jacobian(residuals, offset, np.full(len(start), 1e-6)),
        bounds=(-1, 1),
        gtol=1e-15,
        max_nfev=60,
    )
    is_far = (abs(found.x[:size][nominal.has_rest]) > _NEAR).any()
    still_moves = abs(found.fun[:size]).max() > 1e-4
    if is_far or still_moves:
        raise NoBackup(
            model.plant.equations.rest_point, "no input holds the system still near there"
        )
    return np.asarray(start + found.x * units)


def _linear_law(
    nominal: Nominal, free: Mask, steady_input: Floats, gain: Floats, centre: Floats
) -> Tape:
    """Trace u = steady_input - gain · (x - centre), whose free coordinates follow `p.rest`."""
    # Rounding leaves tiny entries, which would cost an operation each and do nothing.
    matters = abs(gain) * nominal.room > 1e-7 * nominal.half_range[:, None]
    gain = np.where(matters, gain, 0.0)
    offsets = steady_input + gain @ np.where(free, 0.0, centre)

    def law(x: Any, p: Any) -> list[Any]:
        errors = [x[i] - p.rest[i] if is_free else x[i] for i, is_free in enumerate(free)]
        outputs = []
        for row, offset in zip(gain, offsets, strict=True):
            output = offset
            for entry, error in zip(row, errors, strict=True):
                if entry:
                    output = output + -entry * error
            outputs.append(output)
        return outputs

    return nominal.model.trace("backup", law, nominal.estimates)


def regulators(
    nominal: Nominal, settles: Mask, width: float, brakes: bool = False
) -> Iterator[Backup]:
    """Yield a linear-quadratic regulator of some coordinates, for each of the candidate weights.

    One that `brakes` has no way to make up for lost ground, so the hardest comes first.
    """
    model = nominal.model
    room = nominal.room[settles]
    free = nominal.free & settles
    still = equilibrium(nominal, settles, width)
    centre = np.where(free, nominal.rest, still[: model.size])
    steady_input = still[model.size :]
    slopes = np.nan_to_num(jacobian(nominal.next_states, still, nominal.units * width))
    a, b = np.split(slopes[settles] * nominal.units / room[:, None], [model.size], axis=1)
    a = a[:, settles]
    most_levels = max(len(set(part)) for part in model.inputs.levels.tolist())
    is_coarse = 1 < most_levels <= _FEW_LEVELS

    by_effort = sorted(_CANDIDATES, key=lambda weights: weights.effort)
    for weights in by_effort if brakes else _CANDIDATES:
        q = np.diag(np.where(free[settles], weights.tightness**2, 1.0))
        r = weights.effort * np.eye(model.parts)
        try:
            riccati = solve_riccati(DISCOUNT * a, b, q, r)
        except (ValueError, np.linalg.LinAlgError):
            raise NoBackup(
                model.plant.equations.rest_point, "no input can steer it back there"
            ) from None
        gain = np.linalg.solve(r + b.T @ riccati @ b, b.T @ riccati @ a)
        has_stuck_mode = spectral_radius(a - b @ gain) >= DISCOUNT
        if is_coarse:
            # A rounded law is enclosed most tightly if one step undoes its own output.
            gain = np.linalg.pinv(gain @ b) @ gain
            step_cost = q
        else:
            step_cost = q + gain.T @ r @ gain
        closed_loop = (a - b @ gain) * room[:, None] / room
        whole_gain = np.zeros((model.parts, model.size))
        whole_gain[:, settles] = gain * nominal.half_range[:, None] / room
        law = _linear_law(nominal, free, steady_input, whole_gain, centre)
        yield nominal.backup(law, settles, centre, closed_loop, step_cost, weights.kept_steps)
        if has_stuck_mode:
            # No input moves one of the modes, and so no other weights would do better.
            return
