"""What one step of the world says of the constants."""

from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, kernel
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import State
from ase_gym.tubes import tube
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW, ROUNDING, set_point
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.tube import System, Work

# Where the step may be undefined on the whole set, a sample may still cut a piece of it.
UNDEFINED = -0.5


class Sample(NamedTuple):
    state: Floats
    input: Floats
    successor: Floats
    rounding: Floats  # how far each part of the two states, then of the input, may be off
    scene: Floats  # empty, unless the step reads it


@kernel
def _strips(
    system: System, parameters: Floats, piece: Floats, sample: Sample, work: Work, out: Floats
) -> float:
    """Write (row, middle, radius) with |row·ε − middle| ≤ radius, for each coordinate.

    Return the largest share of the piece's width that one cuts off: above 1 if none is left,
    and `UNDEFINED` if the step may be.
    """
    size, count, ahead, cut = len(work.ahead), len(piece), work.ahead, 0.0
    for i in range(size):
        for j in range(size):
            work.shape[i, j] = sample.rounding[i] * (i == j)
    tube.load(system, piece, sample.state, work.shape, work.forms)
    for part, value in enumerate(sample.input):
        error = system.inputs.error[part] + sample.rounding[size + part]
        set_point(work.forms, size + part, value, error)
    is_defined = tube.take_step(system, parameters, work.forms, ahead)
    for i in range(size):
        width, radius = 1e-100, ahead[i, ERROR] + ROUNDING * abs(sample.successor[i])
        off = sample.rounding[i]
        radius += off
        for k in range(count):
            out[i, k] = ahead[i, FIRST + size + k] if is_defined else 0.0
            width += abs(out[i, k])
        for column in range(FIRST, FIRST + size):
            radius += abs(ahead[i, column])
        for column in range(FIRST + size + count, ahead.shape[1]):
            radius += abs(ahead[i, column])
        middle = sample.successor[i] - ahead[i, CENTRE]
        out[i, count], out[i, count + 1] = (middle, radius) if is_defined else (0.0, 1.0)
        if is_defined and not ahead[i, LOW] - off <= sample.successor[i] <= ahead[i, HIGH] + off:
            cut = 2.0
        elif is_defined:
            kept = min(middle + radius, width) - max(middle - radius, -width)
            cut = max(cut, min(1 - kept / (2 * width), 1.0))
    return cut if is_defined else UNDEFINED


class SampleReader:
    """Holds samples against a piece of the constants' set.

    Attributes:
        strips: Those of the latest sample that was asked about.
        exact: The `rounding` of a sample that has none.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.strips = model, np.zeros((model.size, len(model.ranges) + 2))
        self.exact = np.zeros(model.size + model.parts)
        self._blank = np.zeros(model.size + len(model.names))

    def cut_by(self, sample: Sample, piece: Floats) -> float:
        """Write the `strips`, and return the share of the piece that they cut off."""
        model = self._model
        parameters = np.append(self._blank, sample.scene) if len(sample.scene) else self._blank
        return _strips(
            model.dynamics, parameters, piece, sample, model.work(model.step), self.strips
        )

    def _sample(self, state: State, action: Action, successor: Any) -> Sample:
        model = self._model
        scene = model.scene_of(state)
        if model.step_reads_scene and not len(scene):
            raise ValueError(
                "`step` reads the scene, so give states as `equations.read(obs, env)` does"
            )
        return Sample(
            np.array(state),
            model.input_of(action),
            np.array(successor),
            self.exact,
            scene if model.step_reads_scene else scene[:0],
        )

    def corners(self, sample: Sample, piece: Floats) -> Floats:
        is_defined = self.cut_by(sample, piece) != UNDEFINED
        corners = self._model.work(self._model.step).ahead[:, [LOW, HIGH]].T
        return corners if is_defined else np.full_like(corners, np.inf) * [[-1], [1]]

    def prediction(self, state: State, action: Action, piece: Floats) -> Floats:
        """Return the corners (2, D) of where a step can end."""
        return self.corners(self._sample(state, action, state), piece)

    def sample_of(
        self, state: State, action: Action, successor: State, piece: Floats
    ) -> Sample | None:
        """The equations need not hold outside the box, or for a step that they say may leave it."""
        sample, is_inside = self._sample(state, action, successor), self._model.is_inside
        counts = is_inside(state) and (
            is_inside(successor) or all(map(is_inside, self.corners(sample, piece)))
        )
        return sample if counts else None

    def misfit(self, sample: Sample, piece: Floats) -> tuple[str, Floats]:
        """Describe a sample that the piece cannot explain, and return how far off it is."""
        low, high = self.corners(sample, piece)
        misses = np.maximum(low - sample.successor, sample.successor - high).clip(0)
        i = int((misses / self._model.scale).argmax())
        return (
            f"from {point(sample.state)} with the input {point(sample.input)} took "
            f"{self._model.equations.names[i]} to {sample.successor[i]:.7g}, outside {low[i]:.7g} "
            f"to {high[i]:.7g}"
        ), misses
