"""Putting into words what would explain a log: more noise, sensors that err, or a delay."""

import math
from functools import cached_property

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.waits import waiting
from ase_gym.tubes.fits import Bounds, Fitter
from ase_gym.tubes.model import Model
from ase_gym.tubes.series import Series

_WORST_ROWS = 5
# Other delays are tried up to this far from the declared one, on so many rows.
_DELAYS_TRIED = 4
_ROWS_FOR_DELAYS = 300
# Another delay is named if it leaves less than this share of the misfit.
_CLEARLY_LESS = 0.4
# Over so many steps, pushes add up and errors of reading do not.
_LONG_STRETCH = 8


def _rounded_up(value: float) -> str:
    """Return a bound with a little to spare, to two digits."""
    if not 0 < value < math.inf:
        return f"{value:g}"
    unit = 10 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(1.005 * value / unit) * unit:.2g}"


def _written(name: str, values: Floats) -> str:
    texts = [_rounded_up(value) for value in values.tolist()]
    return f"{name}={texts[0]}" if len(texts) == 1 else f"{name}=({', '.join(texts)})"


class LogFit:
    """The best fit of one plant to one log, whose inputs are the commands as they were sent."""

    def __init__(self, model: Model, commands: Series) -> None:
        self._model = model
        self._commands = commands
        self._fitter = Fitter(model)
        self._series, self._fit = self._fitter.least_squares(
            commands.delayed(model.equations.delay)
        )

    @cached_property
    def by_noise(self) -> Bounds:
        return self._fitter.least_bounds(self._series, self._fit, "noise")

    @cached_property
    def by_sensors(self) -> Bounds:
        return self._fitter.least_bounds(self._series, self._fit, "sensor_noise")

    def arguments(self, name: str) -> str:
        """Return the least of `noise` or `sensor_noise`, with the other if that must grow too."""
        bounds = self.by_noise if name == "noise" else self.by_sensors
        (other,) = set(Bounds._fields) - {name}
        text = _written(name, getattr(bounds, name))
        if (getattr(bounds, other) > getattr(self._fitter.declared, other)).any():
            text += f" with {_written(other, getattr(bounds, other))}"
        return text

    def worst_rows(self) -> list[int]:
        """Return the rows that the fit by least squares misses most, with the worst first."""
        of_steps, of_readings = self._fitter.misses(self._series, self._fit)
        # A step is blamed on the row at which it ends.
        table = np.hstack([np.roll(of_steps, 1, axis=0), of_readings])
        scores = (table / np.sqrt((table**2).mean(axis=0)).clip(1e-100)).max(axis=1)
        worst = (-scores).argsort(kind="stable")[:_WORST_ROWS]
        return [int(self._series.numbers[row]) for row in worst if scores[row] > 0]

    def _misfit_under(self, delay: int) -> float:
        series = self._commands.select(slice(_ROWS_FOR_DELAYS)).delayed(delay)
        if series.steps < _LONG_STRETCH:
            return math.inf
        of_steps, of_readings = self._fitter.misses(*self._fitter.least_squares(series))
        sizes = np.nan_to_num(np.fmax.reduce(abs(series.readings))).clip(1e-100)
        shares = np.hstack([of_steps / self._model.scale, of_readings / sizes])
        return float(np.sqrt((shares**2).mean()))

    def likely_delay(self) -> int | None:
        """Return another delay than the declared one, if that fits far better."""
        declared = self._model.equations.delay
        delays = range(max(declared - _DELAYS_TRIED, 0), declared + _DELAYS_TRIED + 1)
        misfits = {delay: self._misfit_under(delay) for delay in delays}
        best = min(misfits, key=misfits.__getitem__)
        return best if misfits[best] < _CLEARLY_LESS * misfits[declared] < math.inf else None

    def looks_like_sensor_error(self) -> bool:
        """Whether errors of reading explain long stretches alone, and better than pushes do."""
        series = self._series
        if series.steps < _LONG_STRETCH * (series.rows - series.steps):
            return False
        declared = self._fitter.declared
        as_noise = ((self.by_noise.noise - declared.noise) / self._model.scale).max()
        still_needed = ((self.by_sensors.noise - declared.noise) / self._model.scale).max()
        of_steps, _ = self._fitter.misses(series, self._fit)
        largest = self.by_sensors.sensor_noise.max()
        is_small = largest < 2 * max(
            self.by_noise.noise.max(), *declared.sensor_noise, of_steps.max()
        )
        return bool(is_small and still_needed < as_noise / 10)

    def advice(self) -> str:
        """Say what would explain a log that the equations do not."""
        delay = self.likely_delay()
        sentences = [
            f"For this log, {self.arguments('noise')} would fit, and so would "
            f"{self.arguments('sensor_noise')}"
        ]
        if delay is not None:
            sentences.append(f"The misfit looks like a delay, so try delay={delay} first")
        elif self.looks_like_sensor_error():
            sentences.append("The misfit looks like the sensors' error, so prefer `sensor_noise`")
        if rows := self.worst_rows():
            sentences.append(f"The rows that fit worst are {', '.join(map(str, rows))}")
        return ". ".join(sentences)


@waiting("finding out what would explain the log")
def advice_on(model: Model, commands: Series) -> str:
    return LogFit(model, commands).advice()
