"""What one step of the world says about the constants.

For each coordinate, a sample confines the symbols ε of a zonotope of constants to a *strip*:
|row · ε - middle| ≤ radius.
"""

from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Mask, kernel, with_fixed_types
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import State
from ase_gym.tubes import stepping
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW, SIZE, set_point
from ase_gym.tubes.lines import ROUNDING
from ase_gym.tubes.margins import allow_for_measurement
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.strips import Strips
from ase_gym.tubes.system import System, Work
from ase_gym.tubes.zonotopes import Zonotope

# A sample's *cut* is the largest share of a zonotope's width that one of its strips cuts off.
# It has these two special values. Where the step may be undefined on a whole set, the sample may
# still cut a piece of that set, and so it is worth as much as one that cuts off half.
UNDEFINED = -0.5
MISFIT = 2.0
# A log's rounding may move a periodic coordinate's prediction by this share of its period.
_ROUNDED_SHARE = 0.1


class Sample(NamedTuple):
    """One step of the world.

    Attributes:
        rounding: How far a log may have rounded each coordinate, in both states, and then each
            part of the input.
        scene: It is empty unless the step reads it.
    """

    state: Floats
    input: Floats
    successor: Floats
    rounding: Floats
    scene: Floats


@kernel
def _write_strips(
    system: System, parameters: Floats, constants: Floats, sample: Sample, work: Work, out: Strips
) -> float:
    """Write a strip for each coordinate, and return the sample's cut."""
    ahead = work.ahead
    size = len(ahead)
    n_unknowns = len(constants) + len(system.disturbances.low)
    for i in range(size):
        for j in range(size):
            work.shape[i, j] = 0.0
    stepping.load(system, constants, sample.state, work.shape, work.forms)
    for i in range(size):
        # Each coordinate is rounded by itself, so each gets the symbol of its own error.
        work.forms[i, FIRST + size + len(sample.input) + n_unknowns + i] = sample.rounding[i]
        work.forms[i, LOW] -= sample.rounding[i]
        work.forms[i, HIGH] += sample.rounding[i]
        work.forms[i, SIZE] += sample.rounding[i]
    for part, value in enumerate(sample.input):
        error = system.inputs.error[part] + sample.rounding[size + part]
        set_point(work.forms, size + part, value, error)
    if not stepping.take_step(system.step, system.coordinates, parameters, work.forms, ahead, 1.0):
        # These strips hold for all values of the symbols.
        for i in range(size):
            for k in range(len(constants)):
                out.rows[i, k] = 0.0
            out.middles[i] = 0.0
            out.radii[i] = 1.0
        return UNDEFINED

    first_constant = FIRST + size
    cut = 0.0
    for i in range(size):
        allow_for_measurement(system.coordinates, ahead, i)
        observed = sample.successor[i]
        rounding = sample.rounding[i]
        # The constants' symbols make up the row. All other symbols go into the radius.
        half_width = 1e-100
        for k in range(len(constants)):
            out.rows[i, k] = ahead[i, first_constant + k]
            half_width += abs(out.rows[i, k])
        radius = ahead[i, ERROR] + ROUNDING * abs(observed) + rounding
        for column in range(FIRST, first_constant):
            radius += abs(ahead[i, column])
        for column in range(first_constant + len(constants), ahead.shape[1]):
            radius += abs(ahead[i, column])
        middle = observed - ahead[i, CENTRE]
        out.middles[i] = middle
        out.radii[i] = radius

        if ahead[i, LOW] - rounding <= observed <= ahead[i, HIGH] + rounding:
            kept = min(middle + radius, half_width) - max(middle - radius, -half_width)
            cut = max(cut, min(1 - kept / (2 * half_width), 1.0))
        else:
            cut = MISFIT
    return cut


_write_strips_quickly = with_fixed_types(_write_strips)


class SampleReader:
    """Holds samples against a zonotope of constants.

    Attributes:
        strips: Those of the latest sample that was asked about.
        no_rounding: The `rounding` of a sample that is exact.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        rows = np.zeros((model.size, model.n_constants))
        self.strips = Strips(rows, np.zeros(model.size), np.zeros(model.size))
        self.no_rounding = np.zeros(model.size + model.parts)
        # A step reads neither the rest point nor the estimates.
        self._unread_parameters = np.zeros(model.size + len(model.names))

    def cut_by(self, sample: Sample, constants: Zonotope) -> float:
        """Write the `strips` of a sample, and return its cut."""
        system = self._model.dynamics
        parameters = self._unread_parameters
        if len(sample.scene):
            parameters = np.append(parameters, sample.scene)
        work = self._model.work()
        return _write_strips_quickly(system, parameters, constants.forms, sample, work, self.strips)

    def _sample(self, state: State, action: Action, successor: Any) -> Sample:
        model = self._model
        scene = model.scene_of(state)
        if not model.step_reads_scene:
            scene = scene[:0]
        elif not len(scene):
            raise ValueError(
                "`step` reads the scene, so give states as `equations.read(obs, env)` does"
            )
        u = model.input_of(action)
        return Sample(
            np.array(state, float), u, np.array(successor, float), self.no_rounding, scene
        )

    def successors(self, sample: Sample, constants: Zonotope) -> Box:
        """Return the box in which a sample's step could have ended."""
        if self.cut_by(sample, constants) == UNDEFINED:
            infinite = np.full(self._model.size, np.inf)
            return Box(-infinite, infinite)
        ahead = self._model.work().ahead
        return Box(ahead[:, LOW].copy(), ahead[:, HIGH].copy())

    def prediction(self, state: State, action: Action, constants: Zonotope) -> Box:
        """Return the box in which a step can end."""
        return self.successors(self._sample(state, action, state), constants)

    def unwrapped(self, sample: Sample, constants: Zonotope) -> tuple[Floats, Mask]:
        """Return the successor on the branch that is predicted, and where no other branch fits."""
        predicted = self.successors(sample, constants)
        successor = sample.successor.copy()
        is_certain = np.ones(len(successor), bool)
        for i, period in self._model.equations.periodic.items():
            width = predicted.high[i] - predicted.low[i]
            if not width < 2 * period:
                is_certain[i] = False
                continue
            middle = predicted.low[i] + width / 2
            successor[i] += period * round((middle - successor[i]) / period)
            to_next_branch = period - abs(middle - successor[i])
            is_certain[i] = to_next_branch > width / 2 + _ROUNDED_SHARE * period
        return successor, is_certain

    def continued(
        self, state: State, action: Action, successor: State, constants: Zonotope
    ) -> tuple[Floats, Mask]:
        """Unwrap the end of a step that began on any branch, as `unwrapped` does."""
        return self.unwrapped(self._sample(state, action, successor), constants)

    def sample_of(
        self, state: State, action: Action, successor: State, constants: Zonotope
    ) -> Sample | None:
        """Return the sample of a step, or None if nothing may be learned from it.

        The equations need not hold outside the box, or for a step that they say may leave it. Nor
        does a step teach anything if a periodic coordinate may have gone round unseen.
        """
        sample = self._sample(state, action, successor)
        if self._model.equations.periodic:
            sample = sample._replace(state=self._model.principal(sample.state))
            unwrapped, is_certain = self.unwrapped(sample, constants)
            if not is_certain.all():
                return None
            sample = sample._replace(successor=unwrapped)
        is_inside = self._model.is_inside
        if not is_inside(state):
            return None
        if is_inside(successor):
            return sample
        predicted = self.successors(sample, constants)
        return sample if is_inside(predicted.low) and is_inside(predicted.high) else None

    def misfit(self, sample: Sample, constants: Zonotope) -> tuple[str, Floats]:
        """Describe a sample that the constants cannot explain, and return how far off it is."""
        predicted = self.successors(sample, constants)
        misses = predicted.excess(sample.successor)
        worst = int((misses / self._model.scale).argmax())
        text = (
            f"from {point(sample.state)} with the input {point(sample.input)} took "
            f"{self._model.equations.names[worst]} to {sample.successor[worst]:.7g}, outside "
            f"{predicted.low[worst]:.7g} to {predicted.high[worst]:.7g}"
        )
        return text, misses
