"""The tube: a set for each step ahead, which holds every state that can be read at that step.

The registers begin with x, u, the constants and the disturbances. The symbols are, in order:

1. Those of an ellipsoid, one for each coordinate.
2. One for each constant.
3. The *fresh* symbols of this step: one for each part of the input, for each disturbance, and for
   each coordinate's error.
4. The largest of the earlier steps' fresh symbols. The others have been folded into the ellipsoid.

Invariant: after `_move_on`, the state that is read is the value of the x forms without their ERROR,
for the true constants and some value of the other symbols. The true state is within that ERROR.
"""

import math

from ase_gym.common.compiled import Floats, Ints, inner, kernel
from ase_gym.common.sets import Ellipsoid
from ase_gym.tubes import ellipsoids
from ase_gym.tubes.affine import (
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
from ase_gym.tubes.lines import ALMOST_ZERO
from ase_gym.tubes.system import LEAST, MOST, NOISE, SCALE, BackupPolicy, System, TubeStart, Work
from ase_gym.tubes.tape import Tape

# These are the ways in which a tube can end. With the first three, it is safe up to its end.
IN_TERMINAL_SET, IN_GOAL, OUT_OF_STEPS, OUTSIDE_BOX, BELOW_MARGIN, UNDEFINED = range(6)
# An entry of a schedule is one of these two, or the number of an action that is taken in any state.
FEEDBACK = -1
UNDECIDED = -2


@inner
def _measurement_error(system: System, i: int, low: float, high: float) -> float:
    return float(MEASUREMENT_ERROR * max(system.coordinates[SCALE, i], -low, high))


@inner
def _allow_for_measurement(system: System, forms: Floats, i: int) -> None:
    """Widen the form of a coordinate's reading, so that it holds the true coordinate too."""
    error = _measurement_error(system, i, forms[i, LOW], forms[i, HIGH])
    forms[i, ERROR] = error
    forms[i, LOW] -= error
    forms[i, HIGH] += error
    forms[i, SIZE] += error


@inner
def is_in_box(system: System, i: int, low: float, high: float) -> bool:
    """Whether an interval of one coordinate lies between the sides of the box."""
    return bool(system.coordinates[LEAST, i] <= low and high <= system.coordinates[MOST, i])


@kernel
def load(system: System, constants: Floats, centre: Floats, factor: Floats, forms: Floats) -> None:
    """Write an ellipsoid of states, the constants and the disturbances into their registers.

    `constants` are the forms of a `Zonotope`.
    """
    size = len(centre)
    for i in range(size):
        set_point(forms, i, centre[i], 0.0)
        forms[i, LOW] = -math.inf
        forms[i, HIGH] = math.inf
        for j in range(size):
            forms[i, FIRST + j] = factor[i, j]
        tighten(forms, i, size)
        _allow_for_measurement(system, forms, i)

    first_constant = size + len(system.inputs.low)
    for k in range(len(constants)):
        row = first_constant + k
        set_point(forms, row, 0.0, 0.0)
        for column in range(FIRST):
            forms[row, column] = constants[k, column]
        # The constants' symbols come after those of the ellipsoid.
        for column in range(FIRST, constants.shape[1]):
            forms[row, size + column] = constants[k, column]

    for k in range(len(system.disturbances.low)):
        row = first_constant + len(constants) + k
        least = system.disturbances.low[k]
        most = system.disturbances.high[k]
        set_point(forms, row, (least + most) / 2, (most - least) / 2)
        # The range moves from the error to a symbol, whose number is that of the register.
        forms[row, FIRST + row] = forms[row, ERROR]
        forms[row, ERROR] = 1e-15 * forms[row, SIZE]


@kernel
def take_step(system: System, parameters: Floats, forms: Floats, ahead: Floats) -> bool:
    """Enclose the next state that is read in `ahead`. Return whether the step is defined."""
    if not enclose(system.step, parameters, forms, len(ahead), 0.0):
        return False
    for i in range(len(ahead)):
        for column in range(forms.shape[1]):
            ahead[i, column] = forms[system.step.outputs[i], column]
        noise = system.coordinates[NOISE, i]
        error = noise + _measurement_error(system, i, ahead[i, LOW] - noise, ahead[i, HIGH] + noise)
        ahead[i, LOW] -= error
        ahead[i, HIGH] += error
        ahead[i, ERROR] += error
    return True


@inner
def _keep_largest(ahead: Floats, fresh: range, weights: Floats) -> None:
    """Swap each fresh column with a smaller one that has been kept, if there is one."""
    for column in fresh:
        smallest = column
        least = weights[column]
        for other in range(fresh.stop, len(weights)):
            if weights[other] < least:
                smallest = other
                least = weights[other]
        weights[column], weights[smallest] = weights[smallest], weights[column]
        for i in range(len(ahead)):
            ahead[i, column], ahead[i, smallest] = ahead[i, smallest], ahead[i, column]


@kernel
def _move_on(system: System, metric: Floats, first_fresh: int, work: Work) -> bool:
    """Make `ahead` the present set, and fold its smallest symbols into the ellipsoid.

    That frees the fresh symbols for the next step. Return False if the numbers have overflowed.
    """
    forms = work.forms
    ahead = work.ahead
    shape = work.shape
    weights = work.weights
    size = len(metric)
    first_error = first_fresh + len(work.wanted) + len(system.disturbances.low)
    fresh = range(first_fresh, first_error + size)
    for i in range(size):
        ahead[i, first_error + i] = ahead[i, ERROR]
    ellipsoids.weigh(ahead, metric, weights)
    _keep_largest(ahead, fresh, weights)

    total_weight = ellipsoids.begin_sum(ahead, metric, shape)
    for column in fresh:
        ellipsoids.add_generator(ahead, column, weights[column], shape)
        total_weight += weights[column]
    ellipsoids.end_sum(total_weight, shape)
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
def _set_input(inputs: Inputs, values: Floats, size: int, forms: Floats) -> None:
    for part in range(len(values)):
        set_point(forms, size + part, values[part], inputs.error[part])


@kernel
def _apply(system: System, policy: BackupPolicy, entry: int, first_fresh: int, work: Work) -> int:
    """Set the input from the backup's outputs, as the schedule's `entry` says.

    Return the entry, which is decided here if it was not before.
    """
    forms = work.forms
    inputs = system.inputs
    size = len(work.ahead)
    if entry == UNDECIDED:
        spread = 0.0
        for part, output in enumerate(policy.tape.outputs):
            work.wanted[part] = forms[output, CENTRE]
            spread = max(spread, forms[output, HIGH] - forms[output, LOW])
        entry = nearest(inputs, work.wanted) if spread < policy.fixing_spread else FEEDBACK
    for part, output in enumerate(policy.tape.outputs):
        if entry == FEEDBACK:
            enclose_input(inputs, part, forms, output, size + part, first_fresh + part)
        else:
            set_point(forms, size + part, inputs.choices[entry, part], inputs.error[part])
    return entry


@kernel
def holds(tape: Tape, parameters: Floats, forms: Floats, size: int) -> bool:
    """Whether each of a function's outputs is at least 0 on all of the present set."""
    found = enclose(tape, parameters, forms, size, 0.0)
    for output in tape.outputs:
        found &= forms[output, LOW] >= -ALMOST_ZERO
    return found


@kernel
def _has_arrived(terminal_set: Ellipsoid, work: Work) -> bool:
    """Whether all of the present set lies in the terminal set."""
    metric = terminal_set.inverse
    relative = work.ahead
    size = len(metric)
    for i in range(size):
        relative[i, CENTRE] = work.forms[i, CENTRE] - terminal_set.centre[i]
    # To test the centre alone is cheap, and settles most cases.
    distance = 0.0
    for i in range(size):
        for j in range(size):
            distance += metric[i, j] * relative[i, CENTRE] * relative[j, CENTRE]
    if not distance < 1:
        return False
    for i in range(size):
        for column in range(FIRST, work.forms.shape[1]):
            relative[i, column] = work.forms[i, column]
    ellipsoids.shape_around(relative, metric, work.weights, work.shape)
    return ellipsoids.is_within(work.shape, terminal_set.shape)


@inner
def _record_bounds(work: Work, step: int) -> None:
    for i in range(len(work.ahead)):
        work.bounds[step, 0, i] = work.forms[i, LOW]
        work.bounds[step, 1, i] = work.forms[i, HIGH]


@kernel
def follow(
    system: System,
    policy: BackupPolicy,
    parameters: Floats,
    constants: Floats,
    start: TubeStart,
    terminal_set: Ellipsoid,
    schedule: Ints,
    work: Work,
) -> tuple[int, int]:
    """Follow a tube for as many steps as `schedule` has, and decide those that it leaves open.

    Return how the tube ends, and after how many steps.
    """
    forms = work.forms
    size = len(work.ahead)
    first_fresh = FIRST + size + len(constants)
    # A terminal set is proved for the feedback law, so no fixed action may come after arrival.
    last_fixed = len(schedule) - 1
    while last_fixed > 0 and schedule[last_fixed] < 0:
        last_fixed -= 1

    load(system, constants, start.centre, start.factor, forms)
    _record_bounds(work, 0)
    # The equations need not hold outside the box.
    for i in range(size):
        if not is_in_box(system, i, start.centre[i], start.centre[i]):
            return OUTSIDE_BOX, 0

    for step in range(len(schedule)):
        if step == 0 and len(start.first_input):
            _set_input(system.inputs, start.first_input, size, forms)
        elif enclose(policy.tape, parameters, forms, size, 0.0):
            schedule[step] = _apply(system, policy, schedule[step], first_fresh, work)
        else:
            return UNDEFINED, step
        is_defined = take_step(system, parameters, forms, work.ahead)
        if not (is_defined and _move_on(system, policy.metric, first_fresh, work)):
            return UNDEFINED, step

        taken = step + 1
        _record_bounds(work, taken)
        for i in range(size):
            if not is_in_box(system, i, forms[i, LOW], forms[i, HIGH]):
                return OUTSIDE_BOX, taken
        if len(system.margins.outputs) and not holds(system.margins, parameters, forms, size):
            return BELOW_MARGIN, taken
        if step >= last_fixed and len(terminal_set.shape) and _has_arrived(terminal_set, work):
            return IN_TERMINAL_SET, taken
        if len(system.goal.outputs) and holds(system.goal, parameters, forms, size):
            return IN_GOAL, taken
    return OUT_OF_STEPS, len(schedule)
