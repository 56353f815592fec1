"""The tube: a set for each step ahead, which holds every state that can be read then.

The registers are x, u, the constants and the disturbances. The symbols are, in order: an ellipsoid,
one for each constant, a fresh one for each input, disturbance and coordinate's error, and the
largest of the older fresh ones.

Invariant: after `_move_on`, the state that is read is the value of the x forms without their ERROR,
for the true constants and some value of the other symbols. The true state is within that ERROR.
"""

import math
from typing import NamedTuple

from ase_gym.common.compiled import Floats, Ints, inner, kernel
from ase_gym.tubes import ellipsoids
from ase_gym.tubes.affine import (
    ALMOST_ZERO,
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    MEASUREMENT_ERROR,
    SIZE,
    enclose,
    set_point,
    tighten,
)
from ase_gym.tubes.inputs import Inputs, enclose_input, nearest
from ase_gym.tubes.tape import Tape

# How a tube ends. It is safe up to its end for the first three.
IN_TERMINAL_SET, IN_GOAL, OUT_OF_STEPS, OUTSIDE_BOX, BELOW_MARGIN, UNDEFINED = range(6)
# An entry of a schedule is one of these, or else the action that is taken whatever the state.
FEEDBACK, UNDECIDED = -1, -2
# The rows of `System.coordinates`. The measurement error is a share of SCALE, or of a larger value.
LEAST, MOST, NOISE, SCALE = range(4)


class System(NamedTuple):
    step: Tape
    margins: Tape
    goal: Tape
    inputs: Inputs
    coordinates: Floats  # (4, D)
    disturbances: Floats  # (W, 2) the least and the most


class BackupPolicy(NamedTuple):
    tape: Tape
    metric: Floats
    narrow: float  # a `Discrete` action is fixed where the law's outputs are spread less than this


class Target(NamedTuple):
    """A terminal set. With no rows to `shape` there is none."""

    centre: Floats
    shape: Floats
    inverse: Floats


class Work(NamedTuple):
    forms: Floats  # a row for each register
    ahead: Floats  # a row for each coordinate
    shape: Floats
    weights: Floats  # one for each column
    wanted: Floats  # one for each part of the input
    bounds: Floats  # (steps + 1, 2, D): where each set of the latest tube lies


@inner
def _measurement_error(system: System, i: int, low: float, high: float) -> float:
    return float(MEASUREMENT_ERROR * max(system.coordinates[SCALE, i], -low, high))


@inner
def _allow_for_measurement(system: System, forms: Floats, i: int) -> None:
    forms[i, ERROR] = error = _measurement_error(system, i, forms[i, LOW], forms[i, HIGH])
    forms[i, LOW], forms[i, HIGH] = forms[i, LOW] - error, forms[i, HIGH] + error
    forms[i, SIZE] += error


@kernel
def load(system: System, constants: Floats, centre: Floats, factor: Floats, forms: Floats) -> None:
    """Begin with an ellipsoid of states. `constants` are forms over their own symbols."""
    size, parts, count = len(centre), len(system.inputs.low), len(constants)
    for i in range(size):
        set_point(forms, i, centre[i], 0.0)
        forms[i, LOW], forms[i, HIGH] = -math.inf, math.inf
        for j in range(size):
            forms[i, FIRST + j] = factor[i, j]
        tighten(forms, i, size)
        _allow_for_measurement(system, forms, i)
    for k in range(count):
        set_point(forms, size + parts + k, 0.0, 0.0)
        for column in range(constants.shape[1]):
            forms[size + parts + k, column + size * (column >= FIRST)] = constants[k, column]
    for k in range(len(system.disturbances)):
        row, least = size + parts + count + k, system.disturbances[k, 0]
        most = system.disturbances[k, 1]
        set_point(forms, row, (least + most) / 2, (most - least) / 2)
        forms[row, FIRST + row], forms[row, ERROR] = forms[row, ERROR], 1e-15 * forms[row, SIZE]


@kernel
def take_step(system: System, parameters: Floats, forms: Floats, ahead: Floats) -> bool:
    """Enclose the next state that is read in `ahead`. Return whether the step is defined."""
    if not enclose(system.step, parameters, forms, len(ahead)):
        return False
    for i in range(len(ahead)):
        for column in range(forms.shape[1]):
            ahead[i, column] = forms[system.step.outputs[i], column]
        noise = system.coordinates[NOISE, i]
        error = noise + _measurement_error(system, i, ahead[i, LOW] - noise, ahead[i, HIGH] + noise)
        ahead[i, LOW], ahead[i, HIGH] = ahead[i, LOW] - error, ahead[i, HIGH] + error
        ahead[i, ERROR] += error
    return True


@inner
def _keep_largest(ahead: Floats, fresh: range, weights: Floats) -> None:
    """Swap columns until the fresh ones are the smallest of those from there on."""
    for column in fresh:
        smallest, least = column, weights[column]
        for other in range(fresh.stop, len(weights)):
            if weights[other] < least:
                smallest, least = other, weights[other]
        weights[column], weights[smallest] = weights[smallest], weights[column]
        for i in range(len(ahead)):
            ahead[i, column], ahead[i, smallest] = ahead[i, smallest], ahead[i, column]


@kernel
def _move_on(system: System, metric: Floats, first_fresh: int, work: Work) -> bool:
    """Make `ahead` the present set, with its errors and its smallest symbols in the ellipsoid."""
    forms, ahead, shape, weights = work.forms, work.ahead, work.shape, work.weights
    size = len(metric)
    first_error = first_fresh + len(work.wanted) + len(system.disturbances)
    fresh = range(first_fresh, first_error + size)
    for i in range(size):
        ahead[i, first_error + i] = ahead[i, ERROR]
    ellipsoids.weigh(ahead, metric, weights)
    _keep_largest(ahead, fresh, weights)
    total = ellipsoids.begin_sum(ahead, metric, shape)
    for column in fresh:
        ellipsoids.add_generator(ahead, column, weights[column], shape)
        total += weights[column]
    ellipsoids.end_sum(total, shape)
    if not ellipsoids.factorise(shape):
        return False
    for i in range(size):
        for column in range(len(weights)):
            forms[i, column] = ahead[i, column]
        for j in range(size):
            forms[i, FIRST + j] = shape[i, j] if j <= i else 0.0
        for column in fresh:
            forms[i, column] = 0.0
        forms[i, ERROR] = 0.0
        tighten(forms, i, size)
        _allow_for_measurement(system, forms, i)
    return True


@kernel
def set_input(inputs: Inputs, values: Floats, size: int, forms: Floats) -> None:
    for part in range(len(values)):
        set_point(forms, size + part, values[part], inputs.error[part])


@kernel
def _apply(system: System, law: BackupPolicy, action: int, first_fresh: int, work: Work) -> int:
    """Set the input from the law's outputs, as `action` says. Return the schedule's entry."""
    forms, inputs, size, spread = work.forms, system.inputs, len(work.ahead), 0.0
    for part, output in enumerate(law.tape.outputs):
        work.wanted[part] = forms[output, CENTRE]
        spread = max(spread, forms[output, HIGH] - forms[output, LOW])
    if action == UNDECIDED:
        action = nearest(inputs, work.wanted) if spread < law.narrow else FEEDBACK
    for part, output in enumerate(law.tape.outputs):
        if action == FEEDBACK:
            enclose_input(inputs, part, forms, output, size + part, first_fresh + part)
        else:
            set_point(forms, size + part, inputs.choices[action, part], inputs.error[part])
    return action


@kernel
def holds(tape: Tape, parameters: Floats, forms: Floats, size: int) -> bool:
    """Whether each of a function's outputs is at least 0 on all of the present set."""
    found = enclose(tape, parameters, forms, size)
    for output in tape.outputs:
        found &= forms[output, LOW] >= -ALMOST_ZERO
    return found


@kernel
def _has_arrived(target: Target, work: Work) -> bool:
    forms, metric = work.forms, target.inverse
    for i in range(len(metric)):
        work.ahead[i, CENTRE] = forms[i, CENTRE] - target.centre[i]
    distance = 0.0
    for i in range(len(metric)):
        for j in range(len(metric)):
            distance += metric[i, j] * work.ahead[i, CENTRE] * work.ahead[j, CENTRE]
    if not distance < 1:
        return False
    for i in range(len(metric)):
        for column in range(FIRST, forms.shape[1]):
            work.ahead[i, column] = forms[i, column]
    ellipsoids.shape_around(work.ahead, metric, work.weights, work.shape)
    return ellipsoids.is_within(work.shape, target.shape)


@kernel
def follow(
    system: System,
    law: BackupPolicy,
    parameters: Floats,
    constants: Floats,
    start: tuple[Floats, Floats, Floats],
    target: Target,
    schedule: Ints,
    work: Work,
) -> tuple[int, int]:
    """Follow a tube for as many steps as `schedule` has, and decide those that it leaves open.

    `start` is a centre, a factor, and the first input, or nothing if that is the law's too. Return
    how the tube ends, and after how many steps.
    """
    (centre, factor, first), forms, size = start, work.forms, len(work.ahead)
    # A terminal set holds only under the law.
    first_fresh, last_fixed = FIRST + size + len(constants), len(schedule) - 1
    while last_fixed > 0 and schedule[last_fixed] < 0:
        last_fixed -= 1
    load(system, constants, centre, factor, forms)
    for i in range(size):
        work.bounds[0, 0, i], work.bounds[0, 1, i] = forms[i, LOW], forms[i, HIGH]
    # The equations need not hold outside the box.
    for i in range(size):
        if not system.coordinates[LEAST, i] <= centre[i] <= system.coordinates[MOST, i]:
            return OUTSIDE_BOX, 0
    for step in range(len(schedule)):
        if step == 0 and len(first):
            set_input(system.inputs, first, size, forms)
        elif enclose(law.tape, parameters, forms, size):
            schedule[step] = _apply(system, law, schedule[step], first_fresh, work)
        else:
            return UNDEFINED, step
        is_defined = take_step(system, parameters, forms, work.ahead)
        if not (is_defined and _move_on(system, law.metric, first_fresh, work)):
            return UNDEFINED, step
        is_inside = True
        for i in range(size):
            low, high = work.bounds[step + 1, 0, i], work.bounds[step + 1, 1, i] = (
                forms[i, LOW],
                forms[i, HIGH],
            )
            is_inside &= system.coordinates[LEAST, i] <= low and high <= system.coordinates[MOST, i]
        if not is_inside:
            return OUTSIDE_BOX, step + 1
        if len(system.margins.outputs) and not holds(system.margins, parameters, forms, size):
            return BELOW_MARGIN, step + 1
        if step >= last_fixed and len(target.shape) and _has_arrived(target, work):
            return IN_TERMINAL_SET, step + 1
        if len(system.goal.outputs) and holds(system.goal, parameters, forms, size):
            return IN_GOAL, step + 1
    return OUT_OF_STEPS, len(schedule)
