"""Enclosing the steps and the readings of a series, as sparse linear constraints.

Each instant has a symbol for each coordinate, which spans a box around its state. The constants'
symbols come after those of all instants.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ase_gym.common.compiled import Floats, Ints, kernel
from ase_gym.common.sets import Box
from ase_gym.tubes.affine import (
    CENTRE,
    ERROR,
    FIRST,
    MEASUREMENT_ERROR,
    enclose,
    set_interval,
)
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.model import Model
from ase_gym.tubes.series import Series
from ase_gym.tubes.tape import Tape
from ase_gym.tubes.zonotopes import Zonotope


class Constraints(NamedTuple):
    """The true symbols meet |rows · symbols - middles| ≤ radii + the noise or the sensor's error.

    Attributes:
        instants: The instant at which each constraint's step begins, or its reading was taken.
        places: The coordinate or the reading that each is about.
    """

    rows: sparse.csr_array
    middles: Floats
    radii: Floats
    instants: Ints
    places: Ints


@kernel
def _enclose_rows(
    tape: Tape,
    size: int,
    arguments: Box,
    scenes: Floats,
    parameters: Floats,
    forms: Floats,
    out: Floats,
) -> None:
    """Enclose a function for each row of `arguments`, which are a state and an input.

    The unknowns must be in their registers. An output that may be undefined has the error NaN.
    """
    for row in range(len(out)):
        for i in range(arguments.low.shape[1]):
            set_interval(forms, i, arguments.low[row, i], arguments.high[row, i])
            if i < size:
                forms[i, FIRST + i] = forms[i, ERROR]
                forms[i, ERROR] = 0.0
        for k in range(scenes.shape[1]):
            parameters[len(parameters) - scenes.shape[1] + k] = scenes[row, k]
        is_defined = enclose(tape, parameters, forms, 0, 1.0)
        for j, output in enumerate(tape.outputs):
            for column in range(out.shape[2]):
                out[row, j, column] = forms[output, column]
            if not is_defined:
                out[row, j, ERROR] = np.nan


def half_widths(states: Box) -> Floats:
    """Return what each symbol of some boxes is multiplied by, exactly as the kernel has it."""
    return np.asarray(states.widths / 2 + ROUNDING * (abs(states.low) + abs(states.high)))


def _enclosures(
    model: Model, tape: Tape, series: Series, states: Box, constants: Zonotope
) -> Floats:
    """Return the forms of a function's outputs at each instant, in that instant's own symbols."""
    size = model.size
    columns = FIRST + size + constants.dimension
    forms = np.zeros((model.n_arguments + len(tape.codes), columns))
    unknowns = forms[size + model.parts :]
    unknowns[: constants.dimension, :FIRST] = constants.forms[:, :FIRST]
    unknowns[: constants.dimension, FIRST + size :] = constants.generators
    for row, ends in enumerate(
        model.disturbances.pairs(), model.n_arguments - len(model.disturbances.low)
    ):
        set_interval(forms, row, *ends)
    errors = series.input_errors + model.inputs.error
    low = np.hstack([states.low, series.inputs - errors])
    high = np.hstack([states.high, series.inputs + errors])
    parameters = np.zeros(model.first_of_scene + series.scenes.shape[1])
    scenes = np.ascontiguousarray(series.scenes)
    out = np.zeros((series.rows, len(tape.outputs), columns))
    _enclose_rows(tape, size, Box(low, high), scenes, parameters, forms, out)
    return out


def _sparse_rows(forms: Floats, instants: Ints, size: int, n_instants: int) -> sparse.csr_array:
    """Spread the coefficients of one form in each row over the symbols of the whole series."""
    n_constants = forms.shape[1] - FIRST - size
    of_states = instants[:, None] * size + np.arange(size)
    of_constants = np.broadcast_to(
        n_instants * size + np.arange(n_constants), (len(forms), n_constants)
    )
    columns = np.hstack([of_states, of_constants])
    starts = np.arange(len(forms) + 1) * columns.shape[1]
    shape = (len(forms), n_instants * size + n_constants)
    rows = sparse.csr_array((forms[:, FIRST:].ravel(), columns.ravel(), starts), shape=shape)
    rows.eliminate_zeros()
    return rows


def of_steps(model: Model, series: Series, states: Box, constants: Zonotope) -> Constraints:
    """Return the constraints that each state is the step of the one before it."""
    forms = _enclosures(model, model.step, series, states, constants)
    instants, places = np.nonzero(~series.is_last[:, None] & np.isfinite(forms[:, :, ERROR]))
    forms = forms[instants, places]
    rows = _sparse_rows(forms, instants, model.size, series.rows)
    after = (instants + 1, places)
    widths = half_widths(states)[after]
    entries = (np.arange(len(forms)), (instants + 1) * model.size + places)
    rows = rows - sparse.csr_array((widths, entries), shape=rows.shape)
    centres = states.centre[after]
    # A world that keeps its state as a float32 rounds it at every step.
    rounding = MEASUREMENT_ERROR / 2 * (abs(centres) + widths + model.noise[places])
    radii = forms[:, ERROR] + rounding + ROUNDING * abs(forms[:, CENTRE])
    return Constraints(rows, centres - forms[:, CENTRE], radii, instants, places)


def of_readings(
    model: Model, measure: Tape, series: Series, states: Box, constants: Zonotope
) -> Constraints:
    """Return the constraints that each state gives its readings."""
    forms = _enclosures(model, measure, series, states, constants)
    instants, places = np.nonzero(np.isfinite(forms[:, :, ERROR] + series.readings))
    forms = forms[instants, places]
    rows = _sparse_rows(forms, instants, model.size, series.rows)
    readings = series.readings[instants, places]
    rounding = ROUNDING * (abs(readings) + abs(forms[:, CENTRE]))
    radii = forms[:, ERROR] + series.reading_errors[instants, places] + rounding
    return Constraints(rows, readings - forms[:, CENTRE], radii, instants, places)
