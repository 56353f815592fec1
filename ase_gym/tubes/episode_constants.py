"""The constants that one episode knows, where some are drawn anew at each reset."""

import numpy as np

from ase_gym.common.sets import Box
from ase_gym.tubes.model import Model
from ase_gym.tubes.zonotopes import Zonotope


def at_reset(model: Model, shared: Zonotope) -> Zonotope:
    """Join what is known of the shared constants with the whole range of each `per_episode` one.

    `model` must be one `within_episode`.
    """
    drawn = Zonotope.of_box(model.constant_ranges.select(slice(shared.dimension, None)))
    box = Box(np.append(shared.box.low, drawn.box.low), np.append(shared.box.high, drawn.box.high))
    generators = np.zeros((model.n_constants, model.n_constants))
    generators[: shared.dimension, : shared.dimension] = shared.generators
    generators[shared.dimension :, shared.dimension :] = drawn.generators
    centre = np.append(shared.centre, drawn.centre)
    return Zonotope.of(centre, generators, np.append(shared.error, drawn.error), box)
