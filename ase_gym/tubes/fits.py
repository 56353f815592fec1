"""The least noise, or the least error of the sensors, with which some constants explain a series.

Least squares gives constants and states to begin from. Linear programs then move those so that the
largest errors are least. What is reported are the errors of the result itself, and so they do fit.
No guarantee rests on this.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.tubes import linearised
from ase_gym.tubes.contacts import is_clear
from ase_gym.tubes.linearised import Constraints
from ase_gym.tubes.model import Model
from ase_gym.tubes.sensing import sensors_of
from ase_gym.tubes.series import Series
from ase_gym.tubes.stretches import chunk_rows
from ase_gym.tubes.zonotopes import Zonotope

# Slopes are taken over this share of each scale.
_NUDGE = 1e-7
_GAUSS_NEWTON_STEPS = 6
# To raise the bounds that are to stay as declared costs so many times more than the others.
_RELUCTANCE = 300.0
# The constants move in the linear program too, if the series has at most so many chunks.
_MOST_JOINT_CHUNKS = 3


class Bounds(NamedTuple):
    """A bound on the noise of each coordinate, and on the error of each reading."""

    noise: Floats
    sensor_noise: Floats


class Trajectory(NamedTuple):
    """A state for each instant of a series, and the constants."""

    states: Floats
    constants: Floats


class Fitter:
    """Fits the states and the constants of one plant to a series."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sensors = sensors_of(model)
        self.declared = Bounds(model.noise.copy(), self._sensors.declared)
        self._allowance = self._sensors.bounds - self._sensors.declared
        self._constant_scale = np.abs(model.constant_ranges).max(axis=0)

    def _unwrapped(self, series: Series) -> Series:
        readings = series.readings.copy()
        for j, i in zip(self._sensors.direct, self._sensors.coordinates, strict=True):
            period = self._model.equations.periodic.get(i)
            is_there = ~np.isnan(readings[:, j])
            if period is not None:
                readings[is_there, j] = np.unwrap(readings[is_there, j], period=period)
        return series._replace(readings=readings)

    def _where_covered(self, series: Series) -> Series:
        """Leave out the instants that are read outside the box, or beyond a contact's margin."""
        model = self._model
        sensors = self._sensors
        readings = series.readings[:, sensors.direct]
        excess = model.box.select(sensors.coordinates).excess(readings)
        is_out = np.any(excess > 0, axis=1)
        if model.equations.contacts and len(set(sensors.coordinates.tolist())) == model.size:
            states = self._first_guess(series).states
            pairs = zip(states, series.scenes, strict=True)
            is_out |= np.array([not is_clear(model, Box(x, x), scene) for x, scene in pairs])
        is_last = series.is_last | is_out | np.roll(is_out, -1)
        readings = np.where(is_out[:, None], np.nan, series.readings)
        return series._replace(readings=readings, is_last=is_last)

    def _first_guess(self, series: Series) -> Trajectory:
        model = self._model
        rest = np.array([value or 0.0 for value in model.equations.rest_point])
        states = np.tile(rest.clip(*model.box), (series.rows, 1))
        for j, i in zip(self._sensors.direct, self._sensors.coordinates, strict=True):
            (rows,) = np.nonzero(~np.isnan(series.readings[:, j]))
            if len(rows):
                states[:, i] = np.interp(range(series.rows), rows, series.readings[rows, j])
        return Trajectory(states, model.constant_ranges.centre)

    def _constraints(self, series: Series, at: Trajectory) -> tuple[Constraints, Constraints]:
        """Return those of the steps and of the readings, for moves in units of the scales."""
        model = self._model
        states = Box(at.states - _NUDGE * model.scale, at.states + _NUDGE * model.scale)
        nudges = _NUDGE * self._constant_scale
        constants = Zonotope.of_box(Box(at.constants - nudges, at.constants + nudges))
        steps = linearised.of_steps(model, series, states, constants)
        read = linearised.of_readings(model, self._sensors.tape, series, states, constants)
        read = read._replace(radii=read.radii + self._allowance[read.places])
        return steps._replace(rows=steps.rows / _NUDGE), read._replace(rows=read.rows / _NUDGE)

    def _moved(self, at: Trajectory, moves: Floats) -> Trajectory:
        model = self._model
        states = at.states + moves[: at.states.size].reshape(at.states.shape) * model.scale
        constants = at.constants + moves[at.states.size :] * self._constant_scale
        return Trajectory(states.clip(*model.box), constants.clip(*model.constant_ranges))

    def _residuals(self, series: Series, at: Trajectory, units: Bounds) -> tuple[Any, Floats]:
        both = self._constraints(series, at)
        pairs = zip(both, units, strict=True)
        weights = 1 / np.concatenate([one.radii + unit[one.places] for one, unit in pairs])
        rows = sparse.diags_array(weights) @ sparse.vstack([one.rows for one in both])
        return rows, weights * np.concatenate([one.middles for one in both])

    def _gauss_newton_step(self, series: Series, at: Trajectory, units: Bounds) -> Trajectory:
        rows, misses = self._residuals(series, at, units)
        normal = rows.T @ rows
        damping = sparse.diags_array(1e-13 * normal.diagonal() + 1e-2)
        moves = splu(sparse.csc_array(normal + damping), "NATURAL", 0.0).solve(rows.T @ misses)
        for share in (1.0, 0.3, 0.1):
            moved = self._moved(at, share * np.nan_to_num(moves))
            _, new_misses = self._residuals(series, moved, units)
            if len(new_misses) >= len(misses) and new_misses @ new_misses < misses @ misses:
                return moved
        return at

    def least_squares(self, series: Series) -> tuple[Series, Trajectory]:
        """Return the part of a series that the equations cover, unwrapped, and the fit to it."""
        series = self._where_covered(self._unwrapped(series))
        at = self._first_guess(series)
        scale = self._model.scale
        # The steps are trusted more and more, since the first guess may be far off.
        for share in np.geomspace(1e-2, 1e-5, _GAUSS_NEWTON_STEPS):
            units = self.declared._replace(noise=self.declared.noise + share * scale)
            at = self._gauss_newton_step(series, at, units)
        return series, at

    def misses(self, series: Series, at: Trajectory) -> tuple[Floats, Floats]:
        """Return how much noise each step needs in each coordinate, and likewise each reading."""
        steps, read = self._constraints(series, at)
        of_steps = np.zeros(at.states.shape)
        of_readings = np.zeros(series.readings.shape)
        for table, one in ((of_steps, steps), (of_readings, read)):
            table[one.instants, one.places] = (abs(one.middles) - one.radii).clip(0)
        return of_steps, of_readings

    def _needed(self, series: Series, at: Trajectory) -> Bounds:
        return Bounds(*(table.max(axis=0) for table in self.misses(series, at)))

    def _minimax_step(
        self, series: Series, at: Trajectory, least: Bounds, costs: Floats, moves_constants: bool
    ) -> Trajectory:
        """Move so that the bounds are least, where none is below `least`."""
        model = self._model
        steps, read = self._constraints(series, at)
        middles = np.append(steps.middles, read.middles)
        # This leaves room for the solver's tolerance.
        radii = 0.9 * np.append(steps.radii, read.radii)
        places = np.append(steps.places, model.size + read.places)
        # Each constraint and each bound is measured by the errors that it has now.
        units = np.concatenate(self._needed(series, at)) + np.concatenate(least)
        np.maximum.at(units, places, radii)
        units = units.clip(1e-100)
        weights = 1 / units[places]
        rows = sparse.diags_array(weights) @ sparse.vstack([steps.rows, read.rows])
        stretch = 1 / abs(rows).max(axis=0).toarray().ravel().clip(1.0)
        rows = rows @ sparse.diags_array(stretch)
        entries = (np.arange(len(places)), places)
        of_bounds = sparse.csr_array((np.ones(len(places)), entries), (len(places), len(units)))

        ranges = model.constant_ranges if moves_constants else Box(at.constants, at.constants)
        ends = [
            np.append((side - at.states) / model.scale, (end - at.constants) / self._constant_scale)
            for side, end in zip(model.box, ranges, strict=True)
        ]
        lows = np.append(ends[0] / stretch, 0.999 * np.concatenate(least) / units)
        highs = np.append(ends[1] / stretch, np.full(len(units), np.inf))
        found = optimize.linprog(
            np.append(np.zeros(len(stretch)), costs * units / (costs * units).max()),
            A_ub=sparse.block_array([[rows, -of_bounds], [-rows, -of_bounds]], format="csc"),
            b_ub=np.append(weights * (radii + middles), weights * (radii - middles)),
            bounds=np.column_stack([lows, highs]),
        )
        return self._moved(at, found.x[: len(stretch)] * stretch) if found.success else at

    def least_bounds(self, series: Series, at: Trajectory, name: str) -> Bounds:
        """Return bounds that fit, of which those called `name` are as small as could be found.

        The others are as declared, unless they have to be wider too.
        """
        model = self._model
        least = self.declared._replace(**{name: 0 * getattr(self.declared, name)})
        sizes = Bounds(model.scale, self._allowance * model.scale.max() / self._allowance.max())
        reluctance = [1.0 if field == name else _RELUCTANCE for field in Bounds._fields]
        costs = np.concatenate(
            [weight / size for weight, size in zip(reluctance, sizes, strict=True)]
        )
        most_rows = chunk_rows(model.size)
        is_joint = series.rows <= _MOST_JOINT_CHUNKS * most_rows
        numbered = series._replace(numbers=np.arange(series.rows))
        for chunk in [numbered] if is_joint else numbered.chunks(most_rows):
            own = Trajectory(at.states[chunk.numbers], at.constants)
            # The last step mends what moving the constants has cost, where they multiply a state.
            for moves_constants in (True, True, False) if is_joint else (False,):
                own = self._minimax_step(chunk, own, least, costs, moves_constants)
            least = Bounds(*map(np.maximum, self._needed(chunk, own), least))
        return least
