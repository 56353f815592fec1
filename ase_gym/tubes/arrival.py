"""Whether a tube has arrived in a terminal set that keeps its plan safe from there on.

`terminal_sets.py` proves that a set's return tube comes back to it. Here it is checked that this
tube, moved to the rest point and joined with the room that drifting needs, is itself safe.
"""

from ase_gym.common.compiled import Floats, inner, subroutine
from ase_gym.tubes import ellipsoids, stopping
from ase_gym.tubes.affine import CENTRE, FIRST, HIGH, LOW, SIZE, set_interval
from ase_gym.tubes.margins import allow_for_measurement, holds, margins_hold, sides_hold
from ase_gym.tubes.system import COASTS, CONFINED, DRIFTS, SETTLES, Nearby, System, Target, Work

# A tube has arrived for as long as a plan's horizon, or for all the steps that can come, or not.
UNTIL_HORIZON, IN_TERMINAL_SET, NOT_ARRIVED = range(3)


@inner
def _write_hull(system: System, target: Target, number: int, steps: float, work: Work) -> None:
    """Write the box that holds every true state and input for so many steps after the arrival.

    For a coordinate that coasts, it holds the stopping point. `work.ahead` must hold the true
    intervals of the other unsettled coordinates at the arrival.
    """
    sets = target.sets
    hull = work.hull_forms
    size = len(sets.centre)
    for i in range(size):
        low = sets.hulls.low[number, i]
        high = sets.hulls.high[number, i]
        if sets.roles[i] == SETTLES:
            set_interval(hull, i, low + target.shift[i], high + target.shift[i])
        elif sets.roles[i] == CONFINED:
            set_interval(hull, i, sets.domain.low[i], sets.domain.high[i])
        else:
            now = work.stopping_points if system.coordinates[COASTS, i] else work.ahead
            low += now[i, LOW] + steps * min(sets.drifts.low[number, i], 0.0)
            high += now[i, HIGH] + steps * max(sets.drifts.high[number, i], 0.0)
            set_interval(hull, i, low, high)
    for row in range(size, sets.hulls.low.shape[1]):
        set_interval(hull, row, sets.hulls.low[number, row], sets.hulls.high[number, row])


@inner
def _stays_in_domain(system: System, target: Target, work: Work) -> bool:
    """Widen the hull by the errors of reading. Return whether it is where the set was proved."""
    sets = target.sets
    hull = work.hull_forms
    is_in_domain = True
    for i in range(len(sets.centre)):
        if sets.roles[i] != SETTLES:
            allow_for_measurement(system.coordinates, hull, i)
            # A confined coordinate that has arrived in its domain stays there.
            ends = work.ahead if sets.roles[i] == CONFINED else hull
            is_in_domain &= sets.domain.low[i] <= ends[i, LOW]
            is_in_domain &= ends[i, HIGH] <= sets.domain.high[i]
    return is_in_domain


@inner
def _copy_symbols(system: System, target: Target, work: Work, with_slopes: bool) -> None:
    """Give the hull the tube's constants and disturbances, and its slopes in the first input."""
    hull = work.hull_forms
    parts = len(work.wanted)
    n_arguments = hull.shape[1] - FIRST - parts
    for row in range(len(work.ahead) + parts, n_arguments):
        for column in range(FIRST + n_arguments):
            hull[row, column] = work.forms[row, column]
    for i in range(len(work.ahead)):
        if with_slopes and target.sets.roles[i] == DRIFTS:
            now = work.stopping_points if system.coordinates[COASTS, i] else work.forms
            for part in range(-parts, 0):
                hull[i, part] = now[i, part]
                hull[i, SIZE] += abs(hull[i, part])


@subroutine
def fits(
    system: System,
    parameters: Floats,
    target: Target,
    number: int,
    taken: float,
    duration: float,
    nearby: Nearby,
    work: Work,
    table: Floats,
) -> bool:
    """Whether a set that is reached after `taken` steps is safe until `duration` steps are over."""
    if duration > target.sets.lifetime:
        return False
    duration = max(duration, taken)
    _write_hull(system, target, number, duration - taken, work)
    _copy_symbols(system, target, work, len(table) > 0)
    hull = work.hull_forms
    coasts = len(system.stopping_distance.outputs) > 0
    if coasts and not stopping.to_positions(system, parameters, hull):
        return False
    is_in_domain = _stays_in_domain(system, target, work)
    coordinates = system.coordinates
    if not (sides_hold(coordinates, hull, table) and is_in_domain):
        return False
    if not margins_hold(system.margins, coordinates, parameters, hull, duration, nearby, table):
        return False
    return holds(system.input_margins, parameters, hull, len(work.ahead), duration, table)


@inner
def _may_be_inside(target: Target, number: int, work: Work) -> bool:
    """Write the centre of the present set, relative to the terminal sets, and test it cheaply."""
    sets = target.sets
    relative = work.ahead
    size = len(sets.centre)
    for i in range(size):
        distance = work.forms[i, CENTRE] - sets.centre[i] - target.shift[i]
        relative[i, CENTRE] = distance if sets.roles[i] == SETTLES else 0.0
        reach = abs(distance) + (relative[i, HIGH] - relative[i, LOW]) / 2
        if sets.roles[i] == SETTLES and reach**2 > sets.shapes[number, i, i]:
            return False
    squared = 0.0
    for i in range(size):
        for j in range(size):
            squared += sets.inverses[number, i, j] * relative[i, CENTRE] * relative[j, CENTRE]
    return squared < 1


@inner
def _is_inside(target: Target, number: int, work: Work) -> bool:
    """Whether all of the present set lies in an ellipsoid. Its centre must have been written."""
    sets = target.sets
    relative = work.ahead
    for i in range(len(sets.centre)):
        for column in range(FIRST, work.forms.shape[1]):
            relative[i, column] = work.forms[i, column] if sets.roles[i] == SETTLES else 0.0
    ellipsoids.shape_around(relative, sets.inverses[number], work.weights, work.shape)
    return ellipsoids.is_within(work.shape, sets.shapes[number])


@inner
def arrival(
    system: System,
    parameters: Floats,
    target: Target,
    taken: float,
    nearby: Nearby,
    work: Work,
    table: Floats,
) -> int:
    """Say whether the present set has arrived. The largest set that fits here is the one to test.

    Only the smallest set's constraints are recorded, since a tube can wait until it reaches that.
    """
    for number in range(target.largest, -1, -1):
        if not _may_be_inside(target, number, work):
            break
        for outcome in range(IN_TERMINAL_SET, UNTIL_HORIZON - 1, -1):
            duration = target.enough_steps if outcome == IN_TERMINAL_SET else target.horizon
            is_last_resort = duration == target.horizon
            rows = table if is_last_resort and number == 0 else table[:0]
            if fits(system, parameters, target, number, taken, duration, nearby, work, rows):
                return outcome if _is_inside(target, number, work) else NOT_ARRIVED
            if is_last_resort:
                break
    return NOT_ARRIVED


@inner
def distance_from(target: Target, forms: Floats) -> float:
    """Return how far the present set reaches from the smallest terminal set, in its own widths."""
    sets = target.sets
    furthest = 0.0
    for i in range(len(sets.centre)):
        if sets.roles[i] == SETTLES:
            centre = sets.centre[i] + target.shift[i]
            reach = max(forms[i, HIGH] - centre, centre - forms[i, LOW])
            furthest = max(furthest, reach / sets.shapes[0, i, i] ** 0.5)
    return furthest
