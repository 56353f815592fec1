"""What a series of noisy readings says about the constants.

One noisy step says little. So all the states of a series are unknowns of one sparse linear program,
beside the constants, with each step enclosed around the filter's estimate. As in `strips.py`, the
solver only suggests multipliers, and each bound is worked out from those.

Invariant: whatever is returned holds all of the given constants that explain the series.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.tubes import linearised
from ase_gym.tubes.contacts import is_clear
from ase_gym.tubes.estimates import Correction, Estimator, Observed
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.narrowing import PROGRESS, cut_to, directions_for
from ase_gym.tubes.series import Series
from ase_gym.tubes.strips import least_values
from ase_gym.tubes.zonotopes import Zonotope

_MOST_ROUNDS = 8
# The states are smoothed again, up to so many times, unless all keep this share of their widths.
_MOST_SMOOTHINGS = 8
_LITTLE_SHRINKAGE = 0.93
_WEIGHT_OF_HIDDEN = 1e-3
_WEIGHT_OF_CONSTANTS = 10.0
_INFEASIBLE = 2
# One linear program has about so many states' coordinates, and between these numbers of rows.
_UNKNOWNS = 900
_FEWEST_ROWS = 60
_MOST_ROWS = 450


def chunk_rows(size: int) -> int:
    """Return how many rows of a series one linear program takes, for so many coordinates."""
    return int(np.clip(_UNKNOWNS // size, _FEWEST_ROWS, _MOST_ROWS))


class Filtered(NamedTuple):
    """A series after the filter has run along it.

    Attributes:
        series: Its periodic readings are unwrapped, and its stretches are cut where the equations
            need not hold. The readings at such an instant are missing.
        states: A box for each instant.
        impossible: The first instant whose reading was impossible, if there was one.
    """

    series: Series
    states: Box
    impossible: int | None


def _may_be_covered(estimator: Estimator, found: Correction, series: Series, row: int) -> bool:
    """Whether the equations are taken to hold for an instant, as for any in the box.

    They are not if its readings show that it may be outside, or if it may touch a contact.
    """
    model = estimator.model
    sensors = estimator.sensors
    reading = found.reading[sensors.direct]
    bounds = (estimator.bounds + series.reading_errors[row])[sensors.direct]
    sides = model.box.select(sensors.coordinates)
    if ((reading - bounds < sides.low) | (reading + bounds > sides.high)).any():
        return False
    if not model.box.holds(found.estimate.box.centre):
        return False
    return not model.equations.contacts or is_clear(model, found.estimate.box, series.scenes[row])


def _should_have_been_covered(estimator: Estimator, found: Correction, scene: Floats) -> bool:
    """Whether a step whose reading was impossible had been predicted to end inside."""
    model = estimator.model
    predicted = found.estimate.box
    is_inside = model.box.holds(predicted.low) and model.box.holds(predicted.high)
    return is_inside and (not model.equations.contacts or is_clear(model, predicted, scene))


def filtered(estimator: Estimator, series: Series, constants: Zonotope) -> Filtered:
    """Run the filter along each stretch, which may begin anywhere in the box."""
    model = estimator.model
    states = Box(np.zeros((series.rows, model.size)), np.zeros((series.rows, model.size)))
    readings = series.readings.copy()
    is_last = series.is_last.copy()
    impossible = None
    estimate = None
    for row in range(series.rows):
        reading = series.readings[row]
        errors = series.reading_errors[row]
        found = None
        if estimate is not None:
            before = row - 1
            inputs = series.inputs[before], series.input_errors[before]
            step = Observed(*inputs, series.scenes[before], reading, errors, ends_in_box=False)
            found = estimator.after(estimate, step, constants)
        is_covered = found is not None and _may_be_covered(estimator, found, series, row)
        if found is not None and not found.fits and impossible is None:
            is_to_blame = _should_have_been_covered(estimator, found, series.scenes[row])
            impossible = row if is_covered or is_to_blame else None
        if found is None or not (is_covered and found.fits and found.is_continuous):
            is_last[row - 1] = True
            found = estimator.first(model.box, reading, constants, errors)
            is_covered = found.fits and _may_be_covered(estimator, found, series, row)

        box = found.estimate.box.intersection(model.box) if is_covered else found.estimate.box
        states.low[row], states.high[row] = box
        readings[row] = found.reading if is_covered else np.nan
        is_last[row] |= not is_covered
        estimate = None if is_last[row] else found.estimate._replace(box=box)
    return Filtered(series._replace(readings=readings, is_last=is_last), states, impossible)


def _strips(estimator: Estimator, run: Filtered, piece: Zonotope) -> tuple[Any, Floats]:
    """Return the rows and the middles of all strips, each of which has a radius of 1."""
    model = estimator.model
    steps = linearised.of_steps(model, run.series, run.states, piece)
    read = linearised.of_readings(model, estimator.sensors.tape, run.series, run.states, piece)
    no_states = sparse.csr_array((piece.dimension, run.series.rows * model.size))
    rows = sparse.vstack([steps.rows, read.rows, sparse.hstack([no_states, piece.generators])])
    middles = np.concatenate([steps.middles, read.middles, piece.box.centre - piece.centre])
    parts = [
        steps.radii + model.noise[steps.places],
        read.radii + estimator.bounds[read.places],
        piece.box.widths / 2 + piece.error,
    ]
    radii = np.concatenate(parts) * (1 + ROUNDING) + 1e-100
    rows = sparse.csr_array(sparse.diags_array(1 / radii) @ rows)
    middles = middles / radii
    is_cutting = abs(rows).sum(axis=1) + abs(middles) > 1
    return rows[is_cutting], middles[is_cutting]


def _covariance(estimator: Estimator, rows: Any) -> Floats:
    """Return that of the symbols, if the strips and the cube were errors of least squares.

    Least squares takes many small errors to cancel, and a bound must add them up. So it is kept
    from leaning on the boxes of all hidden states, and leans more on those of the few constants.
    """
    model = estimator.model
    size = rows.shape[1]
    of_state = np.full(model.size, _WEIGHT_OF_HIDDEN)
    of_state[estimator.sensors.coordinates] = 1.0
    # The small terms make the constants' axes unique.
    of_constants = _WEIGHT_OF_CONSTANTS * (1 + np.arange(model.n_constants) / 1e3)
    weights = np.append(np.resize(of_state, size - model.n_constants), of_constants)
    normal = rows.T @ rows + sparse.diags_array(weights)
    try:
        return np.asarray(np.nan_to_num(splu(sparse.csc_array(normal)).solve(np.eye(size))))
    except RuntimeError:
        return np.eye(size)


def _smoothed(states: Box, rows: Any, middles: Floats, covariance: Floats) -> Box:
    """Narrow each instant's box by all the strips, with the multipliers of least squares.

    The filter has used only the readings before an instant, and this uses the later ones too.
    """
    count = states.low.size
    directions = np.eye(count, len(covariance))
    multipliers = (rows @ covariance[:, :count]).T
    least, _ = least_values(directions, rows, middles, lambda *_: multipliers)
    minus_most, _ = least_values(-directions, rows, middles, lambda *_: -multipliers)
    widths = linearised.half_widths(states)
    rounding = ROUNDING * (abs(states.centre) + widths)
    low = states.centre + widths * least.reshape(widths.shape) - rounding
    high = states.centre - widths * minus_most.reshape(widths.shape) + rounding
    return states.intersection(Box(low, high))


class _NoSolution(Exception):
    """The solver finds that no symbols lie in all strips."""


def _by_linear_programs(directions: Floats, rows: Any, middles: Floats) -> Floats:
    """Return the duals of one program for each direction, or zeros if the solver gives up."""
    count = rows.shape[0]
    with_slacks = sparse.hstack([rows, -sparse.eye_array(count)], "csc")
    multipliers = np.zeros((len(directions), count))
    solved: dict[bytes, Floats] = {}
    for number, direction in enumerate(directions):
        key = (direction.round(9) + 0.0).tobytes()
        if key not in solved:
            cost = np.append(direction, np.zeros(count))
            found = optimize.linprog(cost, A_eq=with_slacks, b_eq=middles, bounds=(-1, 1))
            if found.status == _INFEASIBLE:
                raise _NoSolution
            solved[key] = found.eqlin.marginals if found.success else np.zeros(count)
        multipliers[number] = solved[key]
    return multipliers


def _by_least_excess(directions: Floats, rows: Any, middles: Floats) -> Floats:
    """Return the duals of the program that leaves the strips by as little as it can."""
    count, size = rows.shape
    identity = sparse.eye_array(count)
    found = optimize.linprog(
        np.append(np.zeros(size + count), np.ones(2 * count)),
        A_eq=sparse.hstack([rows, -identity, identity, -identity], "csc"),
        b_eq=middles,
        bounds=[(-1, 1)] * (size + count) + [(0, None)] * (2 * count),
    )
    return np.array([found.eqlin.marginals if found.success else np.zeros(count)])


def _is_empty(rows: Any, middles: Floats) -> bool:
    """Whether it is proved that no symbols lie in all strips, since 0 would be above 0."""
    least, _ = least_values(np.zeros((1, rows.shape[1])), rows, middles, _by_least_excess)
    return bool(least[0] > 0)


def _cut(rows: Any, middles: Floats, covariance: Floats, piece: Zonotope) -> Zonotope | None:
    """Bound the constants along their principal axes, and along each of them."""
    count = piece.dimension
    if not count:
        return None if _is_empty(rows, middles) else piece
    of_constants = covariance[-count:, -count:]
    axes = np.linalg.eigh(of_constants + of_constants.T)[1].T
    directions = np.zeros((4 * count, rows.shape[1]))
    directions[:, -count:] = directions_for(piece, axes)
    try:
        least, _ = least_values(directions, rows, middles, _by_linear_programs)
    except _NoSolution:
        return None if _is_empty(rows, middles) else piece
    return cut_to(piece, axes, least)


def narrowed(estimator: Estimator, series: Series, piece: Zonotope) -> Zonotope | None:
    """Cut a piece until that gains little. Return None if nothing is left of it."""
    run = filtered(estimator, series, piece)
    if run.impossible is not None:
        return None
    # Narrower states and constants have thinner strips, so each cut makes room for the next.
    for _ in range(_MOST_ROUNDS):
        for _ in range(_MOST_SMOOTHINGS):
            rows, middles = _strips(estimator, run, piece)
            covariance = _covariance(estimator, rows)
            states = _smoothed(run.states, rows, middles, covariance)
            if states.is_empty:
                return None
            shrinkage = (states.widths / run.states.widths.clip(1e-300)).mean(axis=0).min()
            run = run._replace(states=states)
            if shrinkage > _LITTLE_SHRINKAGE:
                break
        smaller = _cut(rows, middles, covariance, piece)
        if smaller is None or smaller.log_volume() > piece.log_volume() - PROGRESS:
            return smaller
        piece = smaller
    return piece


def may_explain(estimator: Estimator, series: Series, piece: Zonotope) -> bool:
    """Whether a series leaves any constants of a piece. That takes only one linear program."""
    run = filtered(estimator, series, piece)
    return run.impossible is None and not _is_empty(*_strips(estimator, run, piece))
