"""Under `contacts`, the equations need not hold beyond a margin, just as outside the box."""

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.equations import State
from ase_gym.tubes.affine import FIRST, LOW, MEASUREMENT_ERROR, enclose, set_interval
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.model import Model
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.tape import Tape


def is_clear(model: Model, states: Box, scene: Floats, other: Tape | None = None) -> bool:
    """Whether the margins, or some `other` conditions, surely hold for all of some states."""
    margins = model.system.margins if other is None else other
    forms = np.zeros((model.n_arguments + len(margins.codes), FIRST))
    for row, ends in enumerate(states.pairs()):
        set_interval(forms, row, *ends)
    for row, ends in enumerate(model.ranges.pairs(), start=model.size + model.parts):
        set_interval(forms, row, *ends)
    parameters = np.append(np.zeros(model.first_of_scene), scene)
    is_defined = enclose(margins, parameters, forms, 0, 1.0)
    return is_defined and bool((forms[margins.outputs, LOW] >= 0).all())


def may_touch(model: Model, constants: ConstantSet, sample: Sample, start: State) -> bool:
    """Whether a step may have met a contact that the equations leave out, and so teaches nothing.

    One that ends beyond a margin still counts if the equations say that it cannot.
    """
    equations = model.equations
    if not equations.contacts:
        return False
    if equations.scene is not None and start.scene is None:
        raise ValueError(
            "with `contacts`, each step needs its scene, so give states as "
            "`equations.read(obs, env)` does"
        )
    scene = model.scene_of(start)

    def is_clear_around(reading: Floats) -> bool:
        error = MEASUREMENT_ERROR * np.maximum(model.scale, abs(reading))
        error += sample.rounding[: model.size]
        return is_clear(model, Box(reading - error, reading + error), scene)

    if not is_clear_around(sample.state):
        return True
    if is_clear_around(sample.successor):
        return False
    return not is_clear(model, constants.reader.successors(sample, constants.whole), scene)
