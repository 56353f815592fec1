"""The tube: a set for each step ahead, which holds every state that can be true at that step.

The registers begin with x, u, the constants and the disturbances. The symbols are, in order:

1. Those of an ellipsoid, one for each coordinate.
2. One for each constant.
3. The *fresh* symbols of this step: one for each part of the input, for each disturbance, and for
   each coordinate's error.
4. The largest of the earlier steps' fresh symbols. The others have been folded into the ellipsoid.
5. One for the error of each part of the first input, if that is a `Box` action.

A coordinate that does not settle is kept out of the ellipsoid, where its growth would swell all the
others. What it would add there is gathered in the symbol of its own error instead.

Invariant: after `_move_on`, the true state is the value of the x forms without their ERROR, for the
true constants and some value of the other symbols. It lies between LOW and HIGH of `work.ahead`.
The state that is read is within that ERROR, and so an error of reading is not carried on.
"""

import math

import numpy as np

from ase_gym.common.compiled import Floats, Ints, inner, kernel, subroutine
from ase_gym.tubes import ellipsoids
from ase_gym.tubes.affine import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    SIZE,
    enclose,
    set_interval,
    set_point,
    tighten,
)
from ase_gym.tubes.arrival import IN_TERMINAL_SET, NOT_ARRIVED, arrival, distance_from
from ase_gym.tubes.inputs import Inputs, enclose_input, nearest
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.margins import allow_for_measurement, holds, margins_hold, sides_hold
from ase_gym.tubes.system import (
    LEAST,
    MOST,
    NOISE,
    PRECISION,
    BackupPolicy,
    Nearby,
    System,
    Target,
    TubeStart,
    Work,
)
from ase_gym.tubes.tape import Tape

# A tube ends in one of these ways, or else by an arrival. Up to OUT_OF_STEPS, it is safe so far.
IN_GOAL, OUT_OF_STEPS, OUTSIDE_BOX, BELOW_MARGIN, UNDEFINED = range(
    IN_TERMINAL_SET + 1, IN_TERMINAL_SET + 6
)
# An entry of a schedule is one of these two, or the number of an action that is taken in any state.
FEEDBACK = -1
UNDECIDED = -2
# A tube is getting nearer to a terminal set if its distance falls below this share.
_PROGRESS = 0.999
_STEPS_PAST_FAILURE = 4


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
        allow_for_measurement(system.coordinates, forms, i)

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


@subroutine
def take_step(
    step: Tape,
    coordinates: Floats,
    parameters: Floats,
    forms: Floats,
    ahead: Floats,
    elapsed: float,
) -> bool:
    """Enclose the next true state in `ahead`. Return whether the step is defined.

    By its end, the scene has been moving for `elapsed` steps.
    """
    if not enclose(step, parameters, forms, len(ahead), elapsed):
        return False
    for i, output in enumerate(step.outputs):
        for column in range(forms.shape[1]):
            ahead[i, column] = forms[output, column]
        # A world that keeps its state as a float32 rounds it at every step.
        rounding = coordinates[PRECISION, i] / 2
        noise = coordinates[NOISE, i]
        below = noise + rounding * (abs(ahead[i, LOW]) + noise)
        above = noise + rounding * (abs(ahead[i, HIGH]) + noise)
        ahead[i, LOW] -= below
        ahead[i, HIGH] += above
        ahead[i, ERROR] += max(below, above)
    return True


@inner
def _lightest(weights: Floats, first: int) -> int:
    """Return the column from `first` on that has the least finite weight, or else their number."""
    lightest = len(weights)
    least = math.inf
    for column in range(np.uint64(first), np.uint64(len(weights))):
        if weights[column] < least:
            lightest = np.int64(column)  # type: ignore[assignment]
            least = weights[column]
    return lightest


@inner
def _keep_largest(ahead: Floats, fresh: range, weights: Floats) -> None:
    """Swap each fresh column with a smaller one that has been kept, if there is one."""
    smallest = _lightest(weights, fresh.stop)
    for column in fresh:
        if smallest == len(weights) or not weights[smallest] < weights[column]:
            continue
        weights[column], weights[smallest] = weights[smallest], weights[column]
        for i in range(len(ahead)):
            ahead[i, column], ahead[i, smallest] = ahead[i, smallest], ahead[i, column]
        smallest = _lightest(weights, fresh.stop)


@inner
def _gather(ahead: Floats, i: int, fresh: range) -> None:
    """Move an unsettled coordinate's share of the ellipsoid and the fresh symbols to its ERROR."""
    squares = 0.0
    for column in range(FIRST, FIRST + len(ahead)):
        squares += ahead[i, column] ** 2
        ahead[i, column] = 0.0
    gathered = ahead[i, ERROR] + math.sqrt(squares)
    for column in fresh:
        gathered += abs(ahead[i, column])
        ahead[i, column] = 0.0
    ahead[i, ERROR] = gathered * (1 + ROUNDING)
    # After a clip, the interval may be all that is worth knowing.
    if ahead[i, ERROR] > ahead[i, HIGH] - ahead[i, LOW]:
        set_interval(ahead, i, ahead[i, LOW], ahead[i, HIGH])


@inner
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
        if metric[i, i]:
            ahead[i, first_error + i] = ahead[i, ERROR]
            ahead[i, ERROR] = 0.0
    ellipsoids.weigh(ahead, metric, weights)
    if not len(system.inputs.choices):
        # The symbols of the first input are never folded.
        for column in range(len(weights) - len(work.wanted), len(weights)):
            weights[column] = math.inf
    _keep_largest(ahead, fresh, weights)
    for i in range(size):
        if not metric[i, i]:
            _gather(ahead, i, fresh)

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
        forms[i, first_error + i] = ahead[i, ERROR]
        forms[i, ERROR] = 0.0
        tighten(forms, i, size)
        ahead[i, LOW] = forms[i, LOW]
        ahead[i, HIGH] = forms[i, HIGH]
        allow_for_measurement(system.coordinates, forms, i)
    return True


@inner
def _forget_reading(work: Work) -> None:
    """Narrow the present set to the true state, which is what the next step begins in."""
    for i in range(len(work.ahead)):
        work.forms[i, ERROR] = 0.0
        work.forms[i, LOW] = work.ahead[i, LOW]
        work.forms[i, HIGH] = work.ahead[i, HIGH]


@inner
def _set_first_input(inputs: Inputs, values: Floats, size: int, forms: Floats) -> None:
    for part in range(len(values)):
        row = size + part
        set_point(forms, row, values[part], inputs.error[part])
        if not len(inputs.choices):
            forms[row, forms.shape[1] - len(values) + part] = inputs.error[part]
            forms[row, ERROR] = 0.0


@inner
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
    for part in range(len(work.wanted)):
        if entry == FEEDBACK:
            enclose_input(inputs, part, forms, policy.tape.outputs, size + part, first_fresh + part)
        else:
            set_point(forms, size + part, inputs.choices[entry, part], inputs.error[part])
    return entry


@inner
def _record_bounds(work: Work, step: int) -> None:
    """Record the present set, and the input that has led to it."""
    size = len(work.ahead)
    for i in range(size):
        work.bounds[step, 0, i] = work.forms[i, LOW]
        work.bounds[step, 1, i] = work.forms[i, HIGH]
    for part in range(len(work.wanted)):
        least = min(work.input_bounds[0, part], work.forms[size + part, LOW])
        most = max(work.input_bounds[1, part], work.forms[size + part, HIGH])
        work.input_bounds[0, part] = least if step else math.inf
        work.input_bounds[1, part] = most if step else -math.inf


@inner
def _advance(
    system: System,
    policy: BackupPolicy,
    parameters: Floats,
    first_fresh: int,
    step: int,
    nearby: Nearby,
    work: Work,
    table: Floats,
) -> int:
    """Take one step with the input that has been set. Return how it fails, or OUT_OF_STEPS."""
    forms = work.forms
    coordinates = system.coordinates
    ending = OUT_OF_STEPS
    limits = system.input_margins
    if len(limits.outputs) and not holds(
        limits, parameters, forms, len(work.ahead), float(step), table
    ):
        ending = BELOW_MARGIN
    if step:
        _forget_reading(work)
    elapsed = step + 1.0
    is_defined = take_step(system.step, coordinates, parameters, forms, work.ahead, elapsed)
    if not (is_defined and _move_on(system, policy.metric, first_fresh, work)):
        return UNDEFINED
    _record_bounds(work, step + 1)
    limits = system.margins
    if len(limits.outputs) and not margins_hold(
        limits, coordinates, parameters, forms, elapsed, nearby, table
    ):
        ending = BELOW_MARGIN
    return ending if sides_hold(coordinates, forms, table) else OUTSIDE_BOX


@kernel
def follow(
    system: System,
    policy: BackupPolicy,
    parameters: Floats,
    constants: Floats,
    start: TubeStart,
    target: Target,
    schedule: Ints,
    nearby: Nearby,
    work: Work,
) -> tuple[int, int]:
    """Follow a tube for as many steps as `schedule` has, and decide those that it leaves open.

    Return how the tube ends, and after how many steps. After a `Box` action it also records its
    constraints on that action, and for their sake it goes on while it stays unsafe.
    """
    forms = work.forms
    size = len(work.ahead)
    first_fresh = FIRST + size + len(constants)
    has_slopes = len(start.first_input) > 0 and len(system.inputs.choices) == 0
    table = work.constraints if has_slopes else work.constraints[:0]
    work.constraints[0, 0] = 0
    # A terminal set is proved for the feedback law, so no fixed action may come after arrival.
    last_fixed = len(schedule) - 1
    while last_fixed > 0 and schedule[last_fixed] < 0:
        last_fixed -= 1

    load(system, constants, start.centre, start.factor, forms)
    _record_bounds(work, 0)
    # The equations need not hold outside the box.
    for i in range(size):
        if not system.coordinates[LEAST, i] <= start.centre[i] <= system.coordinates[MOST, i]:
            return OUTSIDE_BOX, 0

    failure = OUT_OF_STEPS
    failed_at = len(schedule)
    earlier_distance = math.inf
    for step in range(len(schedule)):
        taken = step + 1
        has_input = True
        if step == 0 and len(start.first_input):
            _set_first_input(system.inputs, start.first_input, size, forms)
        elif enclose(policy.tape, parameters, forms, size, 0.0):
            schedule[step] = _apply(system, policy, schedule[step], first_fresh, work)
        else:
            has_input = False
        ending = UNDEFINED
        if has_input:
            ending = _advance(system, policy, parameters, first_fresh, step, nearby, work, table)

        if failure == OUT_OF_STEPS and ending != OUT_OF_STEPS:
            failure = ending
            failed_at = taken
        if failure != OUT_OF_STEPS:
            is_over = (
                ending in (OUT_OF_STEPS, UNDEFINED) or taken >= failed_at + _STEPS_PAST_FAILURE
            )
            if is_over or not has_slopes:
                break
            continue

        if step >= last_fixed and target.largest >= 0:
            outcome = arrival(system, parameters, target, float(taken), nearby, work, table)
            if outcome != NOT_ARRIVED:
                return outcome, taken
        has_goal = len(system.goal.outputs) > 0
        if has_goal and holds(system.goal, parameters, forms, size, float(taken), table[:0]):
            return IN_GOAL, taken
        if target.largest >= 0 and taken % (target.sets.patience // 2) == 0:
            distance = distance_from(target, forms)
            if not distance < _PROGRESS * earlier_distance:
                return OUT_OF_STEPS, taken
            earlier_distance = distance
    return failure, failed_at
