"""The reduced system, on which a terminal set is proved if some coordinates do not settle.

There each unsettled coordinate is a disturbance that ranges over its *domain*. Its place in the
state holds how far it has drifted since the tube began.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ase_gym.common import limits
from ase_gym.common.compiled import Floats, Ints, Mask
from ase_gym.common.sets import Box
from ase_gym.tubes import tape as op
from ase_gym.tubes.affine import FIRST, HIGH, LOW, MEASUREMENT_ERROR, enclose, set_interval
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.coasting import Coasting
from ase_gym.tubes.dependence import arguments_read, linear_sum
from ase_gym.tubes.model import Model
from ase_gym.tubes.operations import Operations, operations_of, with_outputs
from ase_gym.tubes.system import (
    CONFINED,
    DRIFTS,
    FAR,
    FOR_EVER,
    LEAST,
    MOST,
    PRECISION,
    SCALE,
    SETTLES,
    System,
)
from ase_gym.tubes.tape import Tape

# An interval that the step maps into itself is widened by so many measurement errors.
_SPARE_ERRORS = 4


class Setting(NamedTuple):
    """The circumstances that a design is made for.

    Attributes:
        scene: One reading of the scene.
        scene_reach: How far each number of the scene may be from that, while the design is in use.
        domain: The box, cut down to one cell along each coordinate that hardly ever changes.
        scale: As in `System`, but large enough for each rest point that the design is moved to.
        span: The most steps for which a plan that is not endless has to last.
    """

    scene: Floats
    scene_reach: Floats
    domain: Box
    scale: Floats
    span: float


def _new_operations(model: Model) -> Operations:
    return Operations(model.n_arguments, most_operations=100 * limits.OPERATIONS)


def _increment(operations: Operations, step: Tape, ours: dict[int, int], i: int) -> int:
    """Record how much a step adds to a coordinate. Its own term cancels before it is enclosed."""
    factors, constant = linear_sum(step, int(step.outputs[i]))
    factors = factors | {i: factors.get(i, Fraction(0)) - 1}
    total = operations.record(op.LINEAR, gamma=float(constant))
    for term, factor in factors.items():
        if factor:
            total = operations.record(op.LINEAR, total, ours[term], alpha=1, beta=float(factor))
    return total


def _range_on(model: Model, tape: Tape, states: Box, scene: Floats) -> tuple[float, float]:
    """Enclose one output for some states, and for all inputs, constants and scenes to come."""
    inputs = model.inputs
    low = np.concatenate([states.low, inputs.low - inputs.error, model.ranges.low]).clip(-FAR)
    high = np.concatenate([states.high, inputs.high + inputs.error, model.ranges.high])
    forms = np.zeros((model.n_arguments + len(tape.codes), FIRST))
    for row in range(model.n_arguments):
        set_interval(forms, row, low[row], min(high[row], FAR))
    parameters = np.append(np.zeros(model.first_of_scene), scene)
    if not enclose(tape, parameters, forms, 0, FOR_EVER):
        return -np.inf, np.inf
    (output,) = tape.outputs
    return forms[output, LOW], forms[output, HIGH]


def largest_change(model: Model, i: int, scene: Floats) -> float:
    """Return the most that one step can change a coordinate, anywhere in the box."""
    operations = _new_operations(model)
    ours = operations.record_tape(model.step, {})
    tape = operations.tape([_increment(operations, model.step, ours, i)])
    least, most = _range_on(model, tape, model.box, scene)
    return float(max(-least, most) + model.noise[i])


def _confining_interval(model: Model, i: int, scene: Floats) -> tuple[float, float] | None:
    """Return an interval in which each step from the box ends, if the box has room for it."""
    if model.adds_to_itself(i):
        return None
    tape = with_outputs(model.step, [i], model.n_arguments)
    least, most = _range_on(model, tape, model.box, scene)
    size = max(model.scale[i], -least, most) + model.noise[i]
    spare = model.noise[i] + _SPARE_ERRORS * MEASUREMENT_ERROR * size
    low = least - spare
    high = most + spare
    is_in_box = max(model.box.low[i], -FAR) < low and high < min(model.box.high[i], FAR)
    return (low, high) if is_in_box else None


def _intervals(operations: Operations, box: Box, chosen: Mask) -> dict[int, int]:
    """Record an interval in place of each chosen coordinate."""
    return {
        i: operations.record(op.INTERVAL, alpha=box.low[i], beta=box.high[i], gamma=i)
        for i in np.flatnonzero(chosen).tolist()
    }


def _moving_scene(
    operations: Operations, model: Model, step: Tape, setting: Setting
) -> dict[int, int]:
    """Record an interval in place of each number of the scene that the step reads as it moves."""
    replaced = {}
    for register, operation in operations_of(step).items():
        if operation.code == op.PARAMETER and operation.beta:
            number = int(operation.alpha) - model.first_of_scene
            value = setting.scene[number]
            reach = setting.scene_reach[number]
            reach += MEASUREMENT_ERROR * (abs(value) + reach)
            replaced[register] = operations.record(
                op.INTERVAL, alpha=value - reach, beta=value + reach
            )
    return replaced


class ReducedSystem:
    """A system and a law, with the coordinates that do not settle taken out of their state.

    Attributes:
        roles: As in `TerminalSets`.
        domain: Likewise.
        lifetime: Likewise. It is finite if the step reads a scene that moves.
        coasting: The model's, if all that have a stopping distance drift under this law. The drift
            of each of those is then that of its stopping point.
    """

    def __init__(self, model: Model, backup: Backup, setting: Setting) -> None:
        self._model = model
        law = backup.policy.tape
        settles = backup.settles
        self.roles: Ints = np.where(settles, SETTLES, DRIFTS)
        self.domain = Box(setting.domain.low.clip(-FAR), setting.domain.high.clip(max=FAR))
        for i in np.flatnonzero(~settles).tolist():
            interval = _confining_interval(model, i, setting.scene)
            if interval is not None:
                self.roles[i] = CONFINED
                self.domain.low[i], self.domain.high[i] = interval
        self.coasting = self._usable_coasting(backup)

        has_moving_scene = bool(setting.scene_reach.any())
        self.lifetime = setting.span if has_moving_scene else FOR_EVER
        self.law = law
        step = model.step
        if has_moving_scene or not settles.all():
            step = model.make_room_for(self._reduced_step(setting))
            self.law = model.make_room_for(self._reduced_law(law))
        coordinates = model.dynamics.coordinates.copy()
        coordinates[SCALE] = np.maximum(coordinates[SCALE], setting.scale)
        coordinates[LEAST, ~settles] = -np.inf
        coordinates[MOST, ~settles] = np.inf
        coordinates[PRECISION, ~settles] = 0.0
        self.system: System = model.dynamics._replace(step=step, coordinates=coordinates)

    def _usable_coasting(self, backup: Backup) -> Coasting | None:
        """A proof moves along the free coordinates, and so no stopping distance may read those."""
        coasting = self._model.coasting
        if coasting is None or (self.roles[coasting.coasts] != DRIFTS).any():
            return None
        is_read = arguments_read(coasting.distances, self._model.size).any(axis=0)
        return None if (is_read & backup.free).any() else coasting

    def _reduced_step(self, setting: Setting) -> Tape:
        model = self._model
        step = self.coasting.step if self.coasting else model.step
        operations = _new_operations(model)
        replaced = _intervals(operations, self.domain, self.roles != SETTLES)
        replaced |= _moving_scene(operations, model, step, setting)
        ours = operations.record_tape(step, replaced)
        outputs = []
        for i, role in enumerate(self.roles):
            if role == SETTLES:
                outputs.append(ours[int(step.outputs[i])])
            elif role == CONFINED:
                outputs.append(operations.record(op.LINEAR))
            else:
                if self.coasting and self.coasting.coasts[i]:
                    increment = ours[int(step.outputs[i])]
                else:
                    increment = _increment(operations, step, ours, i)
                outputs.append(operations.record(op.LINEAR, i, increment, alpha=1, beta=1))
        return operations.tape(outputs)

    def _reduced_law(self, law: Tape) -> Tape:
        """The law sees each unsettled coordinate with its measurement error, and on any branch."""
        is_periodic = np.isin(range(self._model.size), list(self._model.equations.periodic))
        low = np.where(is_periodic, -FAR, self.domain.low)
        high = np.where(is_periodic, FAR, self.domain.high)
        scale = self._model.dynamics.coordinates[SCALE]
        read_low = low - MEASUREMENT_ERROR * np.maximum(scale, abs(low))
        read_high = high + MEASUREMENT_ERROR * np.maximum(scale, abs(high))
        operations = _new_operations(self._model)
        replaced = _intervals(operations, Box(read_low, read_high), self.roles != SETTLES)
        ours = operations.record_tape(law, replaced)
        return operations.tape([ours[output] for output in law.outputs.tolist()])
