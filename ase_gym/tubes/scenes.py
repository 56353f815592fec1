"""Following the scene through an episode."""

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.prior.equations import State
from ase_gym.tubes.affine import FIRST, MEASUREMENT_ERROR, set_interval
from ase_gym.tubes.margins import COUNTS, SCENE_MOVES, VALID_STEPS
from ase_gym.tubes.model import Model
from ase_gym.tubes.system import NOTHING_NEARBY, Nearby
from ase_gym.tubes.tape import Tape

# With fewer operations than this, it is quicker to evaluate all margins than to choose among them.
_MANY_OPERATIONS = 60


def _excess(one: Floats, other: Floats, speeds: Floats | float) -> Floats:
    """Return by how much two readings differ more than their errors and one step allow."""
    return np.asarray(abs(one - other) - speeds - MEASUREMENT_ERROR * (abs(one) + abs(other)))


def is_same_scene(one: State, other: State) -> bool:
    """Whether both scenes can be readings of one true scene, each with its measurement error."""
    if one.scene is None or other.scene is None:
        return one.scene is other.scene
    if one.scene.shape != other.scene.shape:
        return False
    return bool((_excess(one.scene, other.scene, 0.0) <= 0).all())


def _nearby_for(model: Model) -> Nearby:
    margins = model.system.margins
    if len(margins.codes) < _MANY_OPERATIONS:
        return NOTHING_NEARBY
    n_registers = model.n_arguments + len(margins.codes)
    region = np.zeros((n_registers, FIRST))
    for row, ends in enumerate(model.ranges.pairs(), start=model.size + model.parts):
        set_interval(region, row, *ends)
    marks = np.zeros((3, n_registers), np.int64)
    marks[COUNTS, VALID_STEPS] = -1
    marks[COUNTS, SCENE_MOVES] = model.scene_speeds.any()
    anchor = np.where(model.coordinates_in_margins, 0.0, np.nan)
    room = Tape(margins.codes.copy(), margins.literals.copy(), margins.outputs.copy())
    return Nearby(room, region, anchor, marks)


class SceneTracker:
    """The scene of one episode, as its plans are made for it.

    Attributes:
        scene: The latest reading of each number that moves. Of each other it is the first reading,
            so that errors cannot add up.
    """

    def __init__(self, model: Model, start: State) -> None:
        self._model = model
        self.scene = model.scene_of(start)
        self._nearby = _nearby_for(model)

    def nearby(self, state: Floats) -> Nearby:
        """Return the margins that matter, for the tubes that begin at a state."""
        anchor = self._nearby.anchor
        if len(anchor):
            np.copyto(anchor, state, where=self._model.coordinates_in_margins)
        return self._nearby

    def observe(self, state: State) -> str:
        """Take up the scene after a step. If it cannot have changed so, say how it did."""
        if state.scene is None:
            return ""
        model = self._model
        reading = model.scene_of(state)
        if reading.tobytes() == self.scene.tobytes():
            return ""
        excess = _excess(self.scene, reading, model.scene_speeds)
        worst = int(excess.argmax())
        change = abs(reading[worst] - self.scene[worst])
        is_too_fast = excess[worst] > 0
        if is_too_fast or model.scene_speeds.any():
            self._nearby.marks[COUNTS, VALID_STEPS] = -1
            self.scene = np.where(is_too_fast | (model.scene_speeds > 0), reading, self.scene)
        if not is_too_fast:
            return ""
        place = ", ".join(map(str, np.unravel_index(worst, state.scene.shape)))
        entry = f"scene[{place}]" if place else "it"
        if model.equations.scene_speed is None:
            return (
                f"the scene changed in mid-episode, where {entry} moved by {change:.4g}; give "
                "`scene_speed`, or make whatever moves a coordinate of the state"
            )
        return (
            f"the scene moved too fast, where {entry} changed by {change:.7g} in one step, and "
            f"`scene_speed` allows {model.scene_speeds[worst]:.7g}"
        )
