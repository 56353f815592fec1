"""A set that holds the true state, and how a step and a reading change it.

This is a zonotopic Kalman filter (Combastel, 2015). A reading y = h(x) + v corrects the set by
x + L·(y - h(x) - v), which is x itself for the true x and v. So any gain L is sound, and Kalman's
only keeps the set small.

Invariant: the true state is `centre + slopes @ θ + generators @ η` for the true constants θ and
some η between -1 and 1, and it lies in `box`. The slopes are in the constants themselves, and so
an estimate stays valid however their set is narrowed, split or reset.
"""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, with_fixed_types
from ase_gym.common.sets import Box
from ase_gym.tubes.affine import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    MEASUREMENT_ERROR,
    SIZE,
    enclose,
)
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.model import Model
from ase_gym.tubes.scales import error_scale_of
from ase_gym.tubes.sensing import sensors_of
from ase_gym.tubes.system import FAR
from ase_gym.tubes.tape import Tape
from ase_gym.tubes.zonotopes import Zonotope

_enclose = with_fixed_types(enclose)
# A periodic reading's branch is certain if its prediction spans less than this share of a period.
_WIDEST_BRANCH = 0.8
# A first reading corrects the estimate so many times, since `measure` is enclosed more tightly on
# each smaller set.
_FIRST_CORRECTIONS = 4
# Bounded errors add up where random ones would cancel, so a prediction is worse than Kalman's gain
# takes it to be. To make up for that, the gain is chosen for this share of the sensors' errors.
_TRUST = 0.4


class Estimate(NamedTuple):
    """A set of states, as the invariant above describes it."""

    centre: Floats
    slopes: Floats
    generators: Floats
    box: Box


class Observed(NamedTuple):
    """One step of a plant, with the reading after it. The errors are those of a log's rounding."""

    input: Floats
    input_error: Floats
    scene: Floats
    reading: Floats
    reading_error: Floats | float
    ends_in_box: bool


class Correction(NamedTuple):
    """An estimate after a reading.

    Attributes:
        reading: It has each periodic coordinate on the branch of the estimate.
        is_continuous: False if a periodic coordinate may have gone round unseen.
        expected: The box in which the reading had to lie.
        fits: Whether the reading was possible. If not, `estimate` has not been corrected.
    """

    estimate: Estimate
    reading: Floats
    is_continuous: bool
    expected: Box
    fits: bool


class Estimator:
    """The filter for one plant.

    While it works, a set is an array of affine forms with the columns of `affine.py`. Its symbols
    are those of a box of constants, then the generators, the disturbances, and one for the error
    that a step adds to each coordinate.

    Args:
        is_lasting: If False, the slopes are in the symbols of one set of constants instead. That
            is tighter, but such an estimate is of no use with any other set.

    Attributes:
        bounds: Those on the errors of the readings. They can be widened after a contradiction.
    """

    def __init__(self, model: Model, is_lasting: bool = True) -> None:
        self.model = model
        self._is_lasting = is_lasting
        self.sensors = sensors_of(model)
        self.bounds = self.sensors.bounds
        self._first_generator = FIRST + model.n_constants
        self._first_disturbance = self._first_generator + model.n_generators
        self._first_error = self._first_disturbance + model.disturbances.dimension
        self._columns = self._first_error + model.size
        self._forms = np.zeros((0, self._columns))
        self._constants: Zonotope | None = None
        periodic = model.equations.periodic
        self._wrapping = [
            (int(j), int(i), periodic[i])
            for j, i in zip(self.sensors.direct, self.sensors.coordinates, strict=True)
            if i in periodic
        ]
        self._largest = np.full(model.size, np.inf)
        self._largest[list(periodic)] = error_scale_of(model.equations)[list(periodic)]

    def within(self, box: Box) -> Estimate:
        """Return the estimate that is a box."""
        model = self.model
        box = Box(box.low.clip(-FAR), box.high.clip(max=FAR))
        generators = np.zeros((model.size, model.n_generators))
        np.fill_diagonal(generators, box.widths / 2 + ROUNDING * (abs(box.low) + abs(box.high)))
        return Estimate(box.centre, np.zeros((model.size, model.n_constants)), generators, box)

    def _use(self, constants: Zonotope) -> None:
        """Write the constants and the disturbances to their registers, unless they are there."""
        if constants is self._constants:
            return
        model = self.model
        longest = max(len(model.step.codes), len(self.sensors.tape.codes))
        self._forms = np.zeros((model.n_arguments + longest, self._columns))
        low, high = np.hstack([constants.box, model.disturbances])
        middles = (low + high) / 2
        radii = (high - low) / 2 + ROUNDING * (abs(low) + abs(high)) + 1e-100
        rows = self._forms[model.size + model.parts : model.n_arguments]
        symbols = np.r_[FIRST : self._first_generator, self._first_disturbance : self._first_error]
        rows[np.arange(len(rows)), symbols] = radii
        sizes = abs(middles) + radii
        rows[:, [CENTRE, LOW, HIGH, SIZE]] = np.transpose([middles, low, high, sizes])
        self._middles = middles[: model.n_constants]
        self._radii = radii[: model.n_constants]
        # This is the part of the cube of our symbols in which the constants lie.
        scaled = Zonotope.of(
            (constants.centre - self._middles) / self._radii,
            constants.generators / self._radii[:, None],
            (constants.error + ROUNDING * constants.magnitude) / self._radii,
            Box(-np.ones(model.n_constants), np.ones(model.n_constants)),
        )
        if not self._is_lasting:
            rows[: model.n_constants, : self._first_generator] = constants.forms
            self._middles = np.zeros(model.n_constants)
            self._radii = np.ones(model.n_constants)
            scaled = Zonotope.of_box(Box(-self._radii, self._radii))
        self._symbols = scaled
        self._constants = constants

    def _as_forms(self, estimate: Estimate) -> Floats:
        forms = np.zeros((self.model.size, self._columns))
        forms[:, CENTRE] = estimate.centre + estimate.slopes @ self._middles
        forms[:, FIRST : self._first_generator] = estimate.slopes * self._radii
        forms[:, self._first_generator : self._first_disturbance] = estimate.generators
        terms = abs(estimate.centre) + abs(estimate.slopes) @ abs(self._middles)
        forms[:, SIZE] = terms + abs(forms[:, FIRST:]).sum(axis=1)
        forms[:, ERROR] = ROUNDING * forms[:, SIZE]
        forms[:, LOW] = estimate.box.low
        forms[:, HIGH] = estimate.box.high
        return forms

    def _as_estimate(self, centre: Floats, symbols: Floats, error: Floats, box: Box) -> Estimate:
        """Keep the largest generators, and put a box around the others and the error."""
        model = self.model
        size = model.size
        sizes = abs(symbols)
        radii = sizes.sum(axis=1) + error
        rounding = ROUNDING * (abs(centre) + radii)
        box = box.intersection(Box(centre - radii - rounding, centre + radii + rounding))
        of_constants = symbols[:, : model.n_constants]
        middle = centre + of_constants @ self._symbols.centre
        reach = abs(of_constants @ self._symbols.generators).sum(axis=1) + rounding
        reach += sizes[:, : model.n_constants] @ self._symbols.error
        others = sizes[:, model.n_constants :].sum(axis=1) + error
        box = box.intersection(Box(middle - reach - others, middle + reach + others))
        # Where the interval is far narrower than the form, it is all that is worth knowing.
        is_loose = others > 4 * box.widths
        if is_loose.any():
            centre = np.where(is_loose, box.centre, centre)
            radii = np.where(is_loose, abs(box.widths) / 2, radii)
            rounding = ROUNDING * (abs(centre) + radii)
            error = np.where(is_loose, radii, error)
            symbols = symbols * ~is_loose[:, None]
            sizes = abs(symbols)

        # To box a generator costs nothing if it lies along an axis.
        others = sizes[:, model.n_constants :]
        shares = others / (others.sum(axis=1, keepdims=True) + error[:, None] + 1e-300)
        order = (shares.max(axis=0) - shares.sum(axis=0)).argsort(kind="stable")
        n_kept = model.n_generators - size
        slopes = symbols[:, : model.n_constants] / self._radii
        rounding += ROUNDING * (abs(slopes) @ abs(self._middles))
        generators = np.zeros((size, model.n_generators))
        np.fill_diagonal(generators, others[:, order[n_kept:]].sum(axis=1) + error + rounding)
        generators[:, size:] = symbols[:, model.n_constants + order[:n_kept]]
        return Estimate(centre - slopes @ self._middles, slopes, generators, box)

    def _settled(self, forms: Floats) -> Estimate:
        box = Box(forms[:, LOW], forms[:, HIGH])
        return self._as_estimate(forms[:, CENTRE], forms[:, FIRST:], forms[:, ERROR], box)

    def _values(self, tape: Tape, states: Floats, scene: Floats) -> Floats | None:
        model = self.model
        self._forms[: model.size] = states
        parameters = np.zeros(model.first_of_scene + len(scene))
        parameters[model.first_of_scene :] = scene
        is_defined = _enclose(tape, parameters, self._forms, 0, 1.0)
        return self._forms[tape.outputs] if is_defined else None

    def _stepped(
        self, estimate: Estimate, u: Floats, error: Floats, scene: Floats
    ) -> Floats | None:
        model = self.model
        error = error + model.inputs.error + ROUNDING * abs(u)
        inputs = self._forms[model.size : model.size + model.parts]
        inputs[:, :FIRST] = np.transpose([u, error, u - error, u + error, abs(u) + error])
        ahead = self._values(model.step, self._as_forms(estimate), scene)
        if ahead is None:
            return None
        # A world that keeps its state as a float32 rounds it at every step.
        sizes = np.minimum(np.maximum(-ahead[:, LOW], ahead[:, HIGH]), self._largest)
        noise = model.noise + MEASUREMENT_ERROR / 2 * (sizes + model.noise)
        np.fill_diagonal(ahead[:, self._first_error :], ahead[:, ERROR] + noise)
        ahead[:, ERROR] = 0.0
        ahead[:, LOW] -= noise
        ahead[:, HIGH] += noise
        ahead[:, SIZE] += noise
        return ahead

    def _unwrapped(self, forms: Floats, reading: Floats, bounds: Floats) -> bool:
        """Move each periodic reading to the set's branch. Return whether that was certain.

        If it is not, the reading's own branch will do, since all functions are periodic.
        """
        is_certain = True
        for j, i, period in self._wrapping:
            if np.isnan(reading[j]):
                continue
            low, high = forms[i, [LOW, HIGH]]
            if high - low + 2 * bounds[j] < _WIDEST_BRANCH * period:
                reading[j] += period * round(((low + high) / 2 - reading[j]) / period)
            else:
                is_certain = False
                forms[i] = 0.0
                ends = reading[j] - bounds[j], reading[j] + bounds[j]
                forms[i, :FIRST] = reading[j], 0.0, *ends, abs(reading[j]) + bounds[j]
                forms[i, self._first_error + i] = bounds[j]
        return is_certain

    def _spread_of(self, forms: Floats) -> Floats:
        """Return the coefficients, with those of the constants in the symbols of their own set."""
        spread = forms[:, FIRST:].copy()
        count = self.model.n_constants
        spread[:, :count] = spread[:, :count] @ self._symbols.generators
        return spread

    def _corrected(self, forms: Floats, reading: Floats, error: Floats | float) -> Correction:
        reading = reading.copy()
        bounds = self.bounds + error
        is_continuous = self._unwrapped(forms, reading, bounds)
        read = self._values(self.sensors.tape, forms, np.zeros(0))
        if read is None:
            anything = Box(np.full(len(reading), -np.inf), np.full(len(reading), np.inf))
            return Correction(self._settled(forms), reading, is_continuous, anything, True)
        expected = Box(read[:, LOW] - bounds, read[:, HIGH] + bounds)
        if (expected.excess(reading) > 0).any():
            return Correction(self._settled(forms), reading, is_continuous, expected, False)

        # A missing reading is a NaN, which these two leave out.
        low = forms[:, LOW].copy()
        high = forms[:, HIGH].copy()
        direct = self.sensors.direct
        np.fmax.at(low, self.sensors.coordinates, (reading - bounds)[direct])
        np.fmin.at(high, self.sensors.coordinates, (reading + bounds)[direct])
        is_there = reading == reading
        read = read[is_there]
        radii = bounds[is_there] + read[:, ERROR]
        gain = _kalman_gain(self._spread_of(forms), self._spread_of(read), _TRUST * radii)
        centre = forms[:, CENTRE] + gain @ (reading[is_there] - read[:, CENTRE])
        symbols = np.hstack([forms[:, FIRST:] - gain @ read[:, FIRST:], gain * radii])
        terms = forms[:, SIZE] + abs(gain) @ (abs(reading[is_there]) + read[:, SIZE] + radii)
        error = forms[:, ERROR] + ROUNDING * terms
        estimate = self._as_estimate(centre, symbols, error, Box(low, high))
        if estimate.box.is_empty:
            return Correction(self._settled(forms), reading, is_continuous, expected, False)
        return Correction(estimate, reading, is_continuous, expected, True)

    def first(
        self, box: Box, reading: Floats, constants: Zonotope, error: Floats | float = 0.0
    ) -> Correction:
        """Return the estimate of a state that is known only to be in a box, after its reading."""
        self._use(constants)
        found = self._corrected(self._as_forms(self.within(box)), reading, error)
        for _ in range(_FIRST_CORRECTIONS - 1 if len(self.sensors.tape.codes) else 0):
            if found.fits:
                found = self._corrected(self._as_forms(found.estimate), found.reading, error)
        return found

    def prediction(self, estimate: Estimate, u: Floats, scene: Floats, constants: Zonotope) -> Box:
        """Return the box in which a step can end."""
        self._use(constants)
        ahead = self._stepped(estimate, u, 0 * u, scene)
        if ahead is None:
            return Box(np.full(self.model.size, -np.inf), np.full(self.model.size, np.inf))
        return Box(ahead[:, LOW], ahead[:, HIGH])

    def after(self, estimate: Estimate, step: Observed, constants: Zonotope) -> Correction | None:
        """Return the estimate after a step and its reading, or None if the step is undefined."""
        self._use(constants)
        ahead = self._stepped(estimate, step.input, step.input_error, step.scene)
        if ahead is None:
            return None
        if step.ends_in_box:
            low, high = Box(ahead[:, LOW], ahead[:, HIGH]).intersection(self.model.box)
            if (low <= high).all():
                ahead[:, LOW] = low
                ahead[:, HIGH] = high
        return self._corrected(ahead, step.reading, step.reading_error)


def _kalman_gain(of_state: Floats, of_readings: Floats, radii: Floats) -> Floats:
    """Return the gain that would be best if each symbol were a normal variable."""
    units = abs(of_readings).sum(axis=1) + radii
    scaled = of_readings / units[:, None]
    # The small term keeps two readings of one wide coordinate from making this singular.
    covariance = scaled @ scaled.T + np.diag((radii / units) ** 2 + 1e-14)
    return np.asarray(np.linalg.solve(covariance, scaled @ of_state.T).T / units)
