"""The step of a system whose tubes follow its stopping points, as `stopping.py` explains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_gym.common import limits
from ase_gym.common.compiled import Floats, Mask
from ase_gym.tubes import tape as op
from ase_gym.tubes.affine import MEASUREMENT_ERROR
from ase_gym.tubes.dependence import arguments_read, linear_sum, parameters_read
from ase_gym.tubes.operations import Operations
from ase_gym.tubes.polynomials import simplified
from ase_gym.tubes.tape import Tape


class Plain(NamedTuple):
    """A traced `step` and `stopping_distance`. `constants` are the arguments that hold those."""

    step: Tape
    distances: Tape
    noise: Floats
    n_arguments: int
    constants: range


class Coasting(NamedTuple):
    """What a prior's `stopping_distance` comes to.

    Attributes:
        coasts: The coordinates that have a stopping distance.
        distances: One output for each coordinate.
        step: Where a coordinate coasts, its output is the change of the stopping point, with the
            noise of the other coordinates. The other outputs are those of the plain step.
        rounded_step: The same, for a world that keeps its state as a float32.
    """

    coasts: Mask
    distances: Tape
    step: Tape
    rounded_step: Tape


def _coasting_coordinates(names: Sequence[str], distances: Tape) -> Mask:
    sums = [linear_sum(distances, output) for output in distances.outputs.tolist()]
    coasts = np.array([bool(one.factors or one.constant) for one in sums])
    is_read = arguments_read(distances, len(coasts))
    for i in np.flatnonzero(coasts).tolist():
        if is_read[:, i].any():
            raise ValueError(
                f"`stopping_distance` reads {names[i]}, which has such a distance itself; let it "
                "read only the other coordinates, such as speeds"
            )
    return coasts


def _step(plain: Plain, coasts: Mask, rounding: float) -> Tape:
    step, distances, noise, n_arguments, constants = plain
    operations = Operations(n_arguments, most_operations=100 * limits.OPERATIONS)

    def record_sum(a: int, b: int, sign: int = 1) -> int:
        return operations.record(op.LINEAR, a, b, alpha=1, beta=sign)

    def record_error(i: int, value: int, noise: float) -> int:
        """Record how far the world may put a coordinate from the value that `step` gives."""
        error = operations.record(op.INTERVAL, alpha=-noise, beta=noise, gamma=i)
        if not rounding:
            return error
        share = operations.record(op.INTERVAL, alpha=-rounding, beta=rounding, gamma=-1 - i)
        return record_sum(error, operations.record(op.PRODUCT, share, record_sum(value, error)))

    of_step = operations.record_tape(step, {})
    outputs = [of_step[output] for output in step.outputs.tolist()]
    # The noise of a coordinate that coasts is added to its output, like that of any other.
    noises = np.where(coasts, 0.0, noise)
    successors = {
        i: record_sum(output, record_error(i, output, noises[i]))
        if noises[i] or rounding
        else output
        for i, output in enumerate(outputs)
    }
    before = operations.record_tape(distances, {})
    after = operations.record_tape(distances, successors)
    for i in np.flatnonzero(coasts).tolist():
        distance = int(distances.outputs[i])
        moved = record_sum(successors[i], i, -1)
        change = record_sum(moved, record_sum(after[distance], before[distance], -1))
        outputs[i] = simplified(operations, change, constants)
    return operations.tape(outputs)


def coasting_of(plain: Plain, names: Sequence[str]) -> Coasting | None:
    """Return None if no coordinate has a stopping distance."""
    coasts = _coasting_coordinates(names, plain.distances)
    if not coasts.any():
        return None
    is_read = arguments_read(plain.distances, plain.n_arguments)
    if len(parameters_read(plain.distances)) or is_read[:, plain.constants.stop :].any():
        raise ValueError("`stopping_distance` may read the constants, but no disturbance or scene")
    exact = _step(plain, coasts, rounding=0.0)
    rounded = _step(plain, coasts, MEASUREMENT_ERROR / 2)
    return Coasting(coasts, plain.distances, exact, rounded)
