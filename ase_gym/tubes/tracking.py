"""Following one episode of a plant with sensors or a delay: its estimate and its queue."""

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import point
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW
from ase_gym.tubes.augmented import Augmented
from ase_gym.tubes.estimates import Correction, Estimator, Observed
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.model import Model
from ase_gym.tubes.observers import best_direct_readings
from ase_gym.tubes.plans import Equilibrium
from ase_gym.tubes.zonotopes import Zonotope


class Tracker:
    """What is known of the true state in one episode.

    Args:
        model: The one in which plans are made.

    Attributes:
        latest: The estimate after the latest reading, or the prediction if that was impossible.
        queue: The inputs that are on their way, in one flat array.
    """

    def __init__(
        self, model: Model, estimator: Estimator, reading: Floats, constants: Zonotope
    ) -> None:
        assert isinstance(model.equations, Augmented)
        self._model = model
        self._layout = model.equations.layout
        self._estimator = estimator
        self._direct = best_direct_readings(estimator.sensors)
        plant = model.plant
        # With no `start`, the readings tell the whole state, be it in the box or not.
        anywhere = Box(np.full(plant.size, -np.inf), np.full(plant.size, np.inf))
        start = plant.equations.start or (
            anywhere if len(self._direct) == plant.size else plant.box
        )
        self.latest = estimator.first(start, reading, constants)
        self.queue = model.equations.first_queue
        self._impossible_in_a_row = 0

    def input_after(self, command: Floats) -> Floats:
        """Return the input that reaches the plant in the step in which a command is sent."""
        return self.queue[: len(command)] if len(self.queue) else command

    def prediction(self, command: Floats, scene: Floats, constants: Zonotope) -> Box:
        u = self.input_after(command)
        return self._estimator.prediction(self.latest.estimate, u, scene, constants)

    def advance(
        self,
        command: Floats,
        reading: Floats,
        scene: Floats,
        constants: Zonotope,
        ends_in_box: bool,
    ) -> Correction:
        """Take a step. Return how its reading has corrected the prediction.

        After a second impossible reading in a row, the estimate begins again from that reading.
        """
        estimator = self._estimator
        u = self.input_after(command)
        step = Observed(u, 0 * u, scene, reading, 0.0, ends_in_box)
        found = estimator.after(self.latest.estimate, step, constants)
        self._impossible_in_a_row = (
            0 if found is None or found.fits else self._impossible_in_a_row + 1
        )
        latest = found
        if latest is None or self._impossible_in_a_row > 1:
            latest = estimator.first(self._model.plant.box, reading, constants)
            latest = latest._replace(is_continuous=False)
        self.latest = latest
        self.queue = np.append(self.queue, command)[len(command) :]
        return found or latest

    def misfit(self, found: Correction) -> str:
        """Describe a reading that was impossible."""
        misses = np.nan_to_num(found.expected.excess(found.reading) / found.expected.widths)
        if not misses.any():
            return f"{point(found.reading)} cannot all be true of one state"
        j = int(misses.argmax())
        name = self._model.plant.equations.reading_names[j] or f"reading {j}"
        return (
            f"has {name} at {found.reading[j]:.7g}, outside {found.expected.low[j]:.7g} to "
            f"{found.expected.high[j]:.7g}"
        )

    def turns(self) -> Floats:
        """Return by how much the estimate's periodic coordinates are off their principal branch."""
        centre = self.latest.estimate.box.centre
        return np.asarray(centre - self._model.plant.principal(centre))

    def bounds(self) -> Box:
        turns = self.turns()
        low, high = self.latest.estimate.box
        rounding = ROUNDING * abs(turns)
        return Box(low - turns - rounding, high - turns + rounding)

    def _coordinates(self, state: Floats) -> Floats:
        coordinates = np.zeros(self._model.size)
        coordinates[self._layout.state] = state
        coordinates[self._layout.queue] = self.queue
        return coordinates

    def start_of_tubes(self, constants: Floats) -> tuple[Floats, Floats]:
        """Return the `state` and the `spread` of a plan whose observer begins at our guess."""
        centre, slopes, generators, box = self.latest.estimate
        guess = (centre + slopes @ constants).clip(*box)
        rounding = ROUNDING * (abs(centre) + abs(guess) + box.widths)
        spread = np.zeros((self._model.size, FIRST + len(constants) + generators.shape[1]))
        of_state = spread[self._layout.state]
        of_state[:, CENTRE] = centre - guess
        of_state[:, ERROR] = rounding
        of_state[:, LOW] = box.low - guess
        of_state[:, HIGH] = box.high - guess
        of_state[:, FIRST:] = np.hstack([slopes, generators])
        if self._layout.has_error:
            of_error = spread[self._layout.error]
            of_error[:] = -of_state
            of_error[:, [ERROR, LOW, HIGH]] = of_state[:, [ERROR, HIGH, LOW]] * (1, -1, -1)
        return self._coordinates(guess - self.turns()), spread

    def seen_by(
        self, equilibrium: Equilibrium, before: Floats, command: Floats, turns: Floats
    ) -> Floats:
        """Return what a plan's law sees after the latest step, if it saw `before` ahead of that.

        The plan's periodic coordinates are `turns` behind the estimate's.
        """
        model = self._model
        sensors = self._estimator.sensors
        reading = self.latest.reading.copy()
        reading[sensors.direct] -= turns[sensors.coordinates]
        gain = equilibrium.design.feedback.gain
        if gain is None:
            state = self.latest.estimate.box.centre - turns
            for i, j in self._direct.items():
                state[i] = state[i] if np.isnan(reading[j]) else reading[j]
            return self._coordinates(state)
        plant = model.plant
        parameters = equilibrium.parameters
        (ahead,) = model.values(model.step, parameters, [before], command)
        predicted = ahead[self._layout.state]
        of_plant = parameters[model.size - plant.size :]
        (expected,) = plant.values(sensors.tape, of_plant, [predicted])
        return self._coordinates(predicted + gain @ (reading - expected))
