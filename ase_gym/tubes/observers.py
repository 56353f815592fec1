"""Letting a backup act on what the sensors read, and not on the true state.

A law that reads only coordinates which are measured directly gets those readings, each with its
error. Any other gets the estimate of an observer, which is part of the plan. The observer takes a
step by the constants' estimates, and then adds a gain times what the readings differ by.

The tubes judge each such closed loop, so no guarantee rests on the choice of the gain.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ase_gym.common import limits
from ase_gym.common.compiled import Floats, Mask
from ase_gym.tubes import tape as op
from ase_gym.tubes.affine import MEASUREMENT_ERROR
from ase_gym.tubes.augmented import Augmented
from ase_gym.tubes.backup import DISCOUNT, Backup, Nominal, block, jacobian, settling
from ase_gym.tubes.dependence import arguments_read
from ase_gym.tubes.families import out_of_reach
from ase_gym.tubes.matrix_equations import solve_riccati
from ase_gym.tubes.model import Model
from ase_gym.tubes.operations import Operations
from ase_gym.tubes.polynomials import simplified
from ase_gym.tubes.reduced import Setting
from ase_gym.tubes.scales import error_scale_of
from ase_gym.tubes.sensing import Sensors, sensors_of
from ase_gym.tubes.tape import Tape

# Each gain is Kalman's for a push of this share of the input's range, beside the declared noise.
_PUSHES = (0.01, 0.1, 0.001)


class Feedback(NamedTuple):
    """How a backup gets the state.

    Attributes:
        model: The one whose step includes the observer's error, if there is an observer.
        reads_sensors: False for a constant input, or for a law that reads only the queue.
        gain: (coordinates, readings) that of the observer, or None if the law gets the readings.
    """

    model: Model
    reads_sensors: bool = False
    gain: Floats | None = None


def _sum(operations: Operations, a: int, b: int, factor: float = 1.0) -> int:
    return operations.record(op.LINEAR, a, b, alpha=1, beta=factor)


def _error_register(model: Model, reading: int) -> int:
    return model.n_arguments - model.plant.equations.n_readings + reading


def _with_errors(model: Model, law: Tape, errors: dict[int, int]) -> Tape:
    """Return a law that sees some coordinates with another register added to each."""
    operations = Operations(model.n_arguments, 2 * limits.OPERATIONS)
    seen = {i: _sum(operations, i, error) for i, error in errors.items()}
    ours = operations.record_tape(law, seen)
    return model.make_room_for(operations.tape([ours[one] for one in law.outputs.tolist()]))


def best_direct_readings(sensors: Sensors) -> dict[int, int]:
    """Return the reading with the least error, for each coordinate that is measured directly."""
    worst_first = (-sensors.bounds[sensors.direct]).argsort(kind="stable")
    pairs = zip(sensors.coordinates[worst_first], sensors.direct[worst_first], strict=True)
    return {int(coordinate): int(reading) for coordinate, reading in pairs}


def _kalman_gains(nominal: Nominal, sensors: Sensors, backup: Backup) -> Iterator[Floats]:
    model = nominal.model
    plant = model.plant
    size = plant.size
    parameters = backup.parameters(nominal.scene)
    (steady,) = model.values(backup.policy.tape, parameters, [backup.centre])
    first_unknown = size + plant.parts
    of_plant = np.concatenate(
        [np.zeros(size), nominal.estimates[: len(plant.names)], nominal.scene]
    )
    at = np.concatenate([backup.centre[:size], steady, of_plant[size : plant.first_of_scene]])
    room = nominal.room[:size]
    units = np.concatenate([room, nominal.half_range, plant.ranges.widths / 2]).clip(1e-100)

    def slopes_of(tape: Tape) -> Floats:
        found = jacobian(partial(op.values_at, tape, of_plant), at, 1e-5 * units)
        return np.asarray(np.nan_to_num(found) * units)

    of_step = slopes_of(plant.step) / room[:, None]
    a = of_step[:, :size]
    b = of_step[:, size:first_unknown]
    pushes = of_step[:, first_unknown + plant.n_constants :]
    c = slopes_of(sensors.tape)[:, :size] / sensors.bounds[:, None]
    declared = np.diag((plant.noise / room) ** 2 + MEASUREMENT_ERROR**2) + pushes @ pushes.T
    identity = np.eye(len(c))
    for push in _PUSHES:
        try:
            covariance = declared + push**2 * b @ b.T
            spread = solve_riccati(DISCOUNT * a.T, c.T, covariance, identity)
        except (ValueError, np.linalg.LinAlgError):
            continue
        gain = np.linalg.solve(c @ spread @ c.T + identity, c @ spread).T
        # Rounding leaves tiny entries, which would cost an operation each and do nothing.
        gain[abs(gain) < 1e-6 * abs(gain).max(axis=1, keepdims=True)] = 0.0
        yield gain * room[:, None] / sensors.bounds


def _record_readings(
    operations: Operations, model: Model, sensors: Sensors, state: list[int], unknowns: list[int]
) -> list[int]:
    """Record what the sensors read of some registers, with no error."""
    plant = model.plant
    arguments = dict(enumerate(state))
    arguments.update(enumerate(unknowns[: len(plant.names)], start=plant.size + plant.parts))
    ours = operations.record_tape(sensors.tape, arguments)
    return [ours[output] for output in sensors.tape.outputs.tolist()]


def _observed_step(
    nominal: Nominal, sensors: Sensors, gain: Floats, scale: Floats, cancels: bool
) -> Tape:
    """Return the model's step, with the next error of an observer in place of 0.

    Args:
        cancels: Whether to multiply out the errors, so that what does not settle drops out.
    """
    model = nominal.model
    step = model.step
    size = model.plant.size
    first_error = model.size - size
    unknowns = list(range(model.size + model.parts, model.n_arguments))
    operations = Operations(model.n_arguments, 100 * limits.OPERATIONS)

    constants = range(unknowns[0], unknowns[0] + model.n_constants)

    of_truth = operations.record_tape(step, {})
    outputs = [of_truth[output] for output in step.outputs.tolist()]
    noises = model.plant.noise + MEASUREMENT_ERROR / 2 * scale
    truth = [
        _sum(operations, outputs[i], operations.record(op.INTERVAL, alpha=-w, beta=w, gamma=-1 - i))
        for i, w in enumerate(noises)
    ]
    estimates = [operations.record(op.LINEAR, gamma=value) for value in nominal.estimates]
    believed = {i: _sum(operations, i, first_error + i) for i in range(size)}
    # The observer knows the command, which the world may have rounded.
    first_input = size if model.plant.equations.delay else model.size
    for row, error in enumerate(2 * model.inputs.error, start=first_input):
        rounding = operations.record(op.INTERVAL, alpha=-error, beta=error, gamma=row)
        believed[row] = _sum(operations, row, rounding)
    of_belief = operations.record_tape(step, believed | dict(zip(unknowns, estimates, strict=True)))
    predicted = [of_belief[output] for output in step.outputs[:size].tolist()]

    read = _record_readings(operations, model, sensors, truth, unknowns)
    expected = _record_readings(operations, model, sensors, predicted, estimates)
    surprises = [
        _sum(operations, _sum(operations, one, other, -1.0), _error_register(model, j))
        for j, (one, other) in enumerate(zip(read, expected, strict=True))
    ]
    for i in range(size):
        error = _sum(operations, predicted[i], truth[i], -1.0)
        for j in np.flatnonzero(gain[i]).tolist():
            error = _sum(operations, error, surprises[j], gain[i, j])
        outputs[first_error + i] = simplified(operations, error, constants) if cancels else error
    return operations.tape(outputs)


def _through_observers(
    nominal: Nominal, sensors: Sensors, backup: Backup, setting: Setting
) -> Iterator[tuple[Backup, Feedback]]:
    model = nominal.model
    size = model.plant.size
    errors = slice(model.size - size, model.size)
    law = _with_errors(model, backup.policy.tape, dict(enumerate(range(model.size)[errors])))
    scale = np.maximum(setting.scale[:size], error_scale_of(model.plant.equations))
    cancels = not backup.settles[:size].all()
    is_out_of_reach = out_of_reach(model)
    for gain in _kalman_gains(nominal, sensors, backup):
        # What does not settle is known only to be in its domain, so its reading is taken as it is.
        for i, j in best_direct_readings(sensors).items():
            if not backup.settles[i]:
                gain[:, j] *= not is_out_of_reach[i]
                gain[i] = np.eye(len(gain[i]))[j]
        observed = model.with_step(_observed_step(nominal, sensors, gain, scale, cancels))
        own = Nominal(observed, nominal.estimates, setting.scene, model.working_box, setting.domain)
        loop = np.nan_to_num(jacobian(partial(own.under, law), backup.centre, own.room * 1e-5))
        settles: Mask = backup.settles.copy()
        settles[errors] = settling(loop[errors, errors])
        loop = block(loop, settles)
        found = own.backup(law, settles, backup.centre, loop, np.eye(len(loop)), backup.kept_steps)
        yield found._replace(free=found.free & backup.free), Feedback(observed, True, gain)


def with_feedback(
    model: Model, backup: Backup, setting: Setting
) -> Iterator[tuple[Backup, Feedback]]:
    """Yield the ways in which a law of the true state can be run on the plant's sensors."""
    if not isinstance(model.equations, Augmented):
        yield backup, Feedback(model)
        return
    law = backup.policy.tape
    is_read = arguments_read(law, model.plant.size)
    read = [i for i in range(model.plant.size) if is_read[:, i].any()]
    sensors = sensors_of(model.plant)
    direct = best_direct_readings(sensors)
    if all(i in direct for i in read):
        law = _with_errors(model, law, {i: _error_register(model, direct[i]) for i in read})
        yield backup._replace(policy=backup.policy._replace(tape=law)), Feedback(model, bool(read))
        return
    estimates = backup.rest_and_estimates[model.size :]
    nominal = Nominal(model, estimates, setting.scene, model.working_box, setting.domain)
    yield from _through_observers(nominal, sensors, backup, setting)
