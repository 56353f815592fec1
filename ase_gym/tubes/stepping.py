"""One step of a tube, from a set of states to the set of their successors.

The registers begin with x, u, the constants and the disturbances. The symbols are, in order:

1. Those of an ellipsoid, one for each coordinate.
2. One for each constant.
3. The *fresh* symbols of this step: one for each part of the input, for each disturbance, and for
   each coordinate's error.
4. The largest of the earlier steps' fresh symbols. The others have been folded into the ellipsoid.
5. One for the error of each part of the first input, if that is a `Box` action.

A coordinate that does not settle is kept out of the ellipsoid, where its growth would swell all the
others. What it would add there is gathered in the symbol of its own error instead.

Invariant: after `move_on`, the true state is the value of the x forms without their ERROR, for the
true constants and some value of the other symbols. It lies between LOW and HIGH of `work.ahead`.
The state that is read is within that ERROR, and so an error of reading is not carried on.
"""

import math

import numpy as np

from ase_gym.common.compiled import Floats, inner, kernel, subroutine
from ase_gym.tubes import ellipsoids, stopping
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
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.margins import allow_for_measurement
from ase_gym.tubes.system import (
    COASTS,
    NOISE,
    PRECISION,
    System,
    Work,
)
from ase_gym.tubes.tape import Tape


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


@kernel
def add_spread(
    system: System, constants: Floats, centre: Floats, spread: Floats, forms: Floats
) -> None:
    """Widen the point that has been loaded to an estimate around it.

    A row of `spread` is an affine form for a coordinate's distance from that point. Its first
    coefficients multiply the constants themselves, and the others are those of further symbols.
    """
    size = len(centre)
    first_constant = size + len(system.inputs.low)
    n_constants = len(constants)
    first_kept = FIRST + first_constant + n_constants + len(system.disturbances.low) + size
    for i in range(len(spread)):
        terms = abs(centre[i]) + abs(spread[i, CENTRE])
        forms[i, CENTRE] += spread[i, CENTRE]
        forms[i, ERROR] += spread[i, ERROR]
        for k in range(n_constants):
            slope = spread[i, FIRST + k]
            terms += abs(slope) * forms[first_constant + k, SIZE]
            forms[i, CENTRE] += slope * forms[first_constant + k, CENTRE]
            forms[i, ERROR] += abs(slope) * forms[first_constant + k, ERROR]
            for column in range(FIRST + size, FIRST + size + n_constants):
                forms[i, column] += slope * forms[first_constant + k, column]
        for k in range(spread.shape[1] - FIRST - n_constants):
            forms[i, first_kept + k] = spread[i, FIRST + n_constants + k]
        forms[i, ERROR] += ROUNDING * terms
        forms[i, LOW] += spread[i, LOW]
        forms[i, HIGH] += spread[i, HIGH]
        tighten(forms, i, size)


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
def _make_present(coordinates: Floats, i: int, first_error: int, work: Work) -> None:
    """Give a coordinate's ERROR its own symbol, and put the error of a reading in its place."""
    forms = work.forms
    forms[i, first_error + i] = forms[i, ERROR]
    forms[i, ERROR] = 0.0
    tighten(forms, i, len(work.ahead))
    work.ahead[i, LOW] = forms[i, LOW]
    work.ahead[i, HIGH] = forms[i, HIGH]
    allow_for_measurement(coordinates, forms, i)


@inner
def move_on(system: System, metric: Floats, first_fresh: int, work: Work) -> bool:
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
        _make_present(system.coordinates, i, first_error, work)
    return True


@subroutine
def add_stopping_points(system: System, work: Work) -> None:
    """Where the step has given the change of a stopping point, make `ahead` that point itself."""
    for i in range(len(work.ahead)):
        if system.coordinates[COASTS, i]:
            stopping.add(work.ahead, i, 1.0, work.stopping_points, i, len(work.ahead))


@subroutine
def keep_stopping_points(system: System, parameters: Floats, first_fresh: int, work: Work) -> bool:
    """After `move_on`, put the stopping points aside and the positions in their place.

    Return whether those are defined.
    """
    size = len(work.ahead)
    coasts = system.coordinates[COASTS]
    for i in range(size):
        if coasts[i]:
            tighten(work.ahead, i, size)
            stopping.copy_row(work.ahead, i, work.stopping_points)
            stopping.copy_row(work.ahead, i, work.forms)
    if not stopping.to_positions(system, parameters, work.forms):
        return False
    first_error = first_fresh + len(work.wanted) + len(system.disturbances.low)
    for i in range(size):
        if coasts[i]:
            _make_present(system.coordinates, i, first_error, work)
    return True


@inner
def forget_reading(work: Work) -> None:
    """Narrow the present set to the true state, which is what the next step begins in."""
    for i in range(len(work.ahead)):
        work.forms[i, ERROR] = 0.0
        work.forms[i, LOW] = work.ahead[i, LOW]
        work.forms[i, HIGH] = work.ahead[i, HIGH]
