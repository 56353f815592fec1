"""Guessing at the cause of one step that the equations do not explain."""

from collections.abc import Sequence

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.model import Action
from ase_gym.tubes.samples import MISFIT, Sample

# A sensor may well be off by this share of a coordinate's scale.
_SMALL_MISS = 0.01


def likely_cause(
    constants: ConstantSet, sample: Sample, misses: Floats, earlier_actions: Sequence[Action]
) -> str:
    """Return a sentence that begins with a full stop, or nothing.

    `earlier_actions` are the latest of this episode, and begin with the one before this step's.
    """
    model = constants.model
    inputs = [model.input_of(action) for action in earlier_actions]
    idle = np.clip(0.0, model.inputs.low, model.inputs.high)
    for delay, u in enumerate([*inputs, idle], start=1):
        if constants.reader.cut_by(sample._replace(input=u), constants.whole) != MISFIT:
            if delay > len(inputs):
                return ". It fits an input of 0, so this may be a delay: see `delay`"
            return f". It fits an earlier action, so this looks like a delay: try delay={delay}"
    if (misses / model.scale).max() < _SMALL_MISS:
        return (
            ". So small a miss may be a sensor's error, which belongs in `sensor_noise`; "
            "check(log, equations) tells the two apart"
        )
    return ""
