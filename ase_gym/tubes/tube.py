"""The tube: a set for each step ahead, which holds every state that can be true at that step.

`stepping.py` takes each step. Here the backup chooses the inputs, and each set is judged.
"""

import math

from ase_gym.common.compiled import Floats, Ints, inner, kernel
from ase_gym.tubes import stopping
from ase_gym.tubes.affine import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    enclose,
    set_point,
)
from ase_gym.tubes.arrival import IN_TERMINAL_SET, NOT_ARRIVED, arrival, distance_from
from ase_gym.tubes.inputs import Inputs, enclose_input, nearest
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.margins import holds, margins_hold, sides_hold
from ase_gym.tubes.stepping import (
    add_spread,
    add_stopping_points,
    forget_reading,
    keep_stopping_points,
    load,
    move_on,
    take_step,
)
from ase_gym.tubes.system import (
    LEAST,
    MOST,
    BackupPolicy,
    Nearby,
    System,
    Target,
    TubeStart,
    Work,
)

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
        forget_reading(work)
    elapsed = step + 1.0
    if not take_step(system.step, coordinates, parameters, forms, work.ahead, elapsed):
        return UNDEFINED
    coasts = len(system.stopping_distance.outputs) > 0
    if coasts:
        add_stopping_points(system, work)
    if not move_on(system, policy.metric, first_fresh, work):
        return UNDEFINED
    if coasts and not keep_stopping_points(system, parameters, first_fresh, work):
        return UNDEFINED
    _record_bounds(work, step + 1)
    limits = system.margins
    if len(limits.outputs) and not margins_hold(
        limits, coordinates, parameters, forms, elapsed, nearby, table
    ):
        ending = BELOW_MARGIN
    return ending if sides_hold(coordinates, forms, table) else OUTSIDE_BOX


@inner
def _begins_in_box(coordinates: Floats, start: TubeStart) -> bool:
    for i, centre in enumerate(start.centre):
        low = centre
        high = centre
        if len(start.spread):
            # An estimate may have been cut to a side of the box, and was then rounded.
            rounding = ROUNDING * (abs(centre) + start.spread[i, HIGH] - start.spread[i, LOW])
            low += start.spread[i, LOW] + rounding
            high += start.spread[i, HIGH] - rounding
        if not (coordinates[LEAST, i] <= low and high <= coordinates[MOST, i]):
            return False
    return True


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
    add_spread(system, constants, start.centre, start.spread, forms)
    _record_bounds(work, 0)
    # The equations need not hold outside the box.
    if not _begins_in_box(system.coordinates, start):
        return OUTSIDE_BOX, 0
    if not stopping.begin(system, parameters, work):
        return UNDEFINED, 0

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
