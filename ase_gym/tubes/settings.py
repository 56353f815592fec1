"""Which states and scenes can share one design."""

import math
from functools import cached_property

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.equations import DEFAULT_HORIZON
from ase_gym.tubes.dependence import arguments_read, parameters_read
from ase_gym.tubes.families import out_of_reach
from ase_gym.tubes.model import Model
from ase_gym.tubes.reduced import Setting, largest_change
from ase_gym.tubes.system import LONGEST_TUBE

# A learner's action needs room for this multiple of the horizon. The backup's own needs less, so
# that a plan can still be renewed after the learner has come as near to a limit as it may.
SPARE_HORIZON = 1.25
# A coordinate that hardly ever changes is cut into cells of at least this share of its scale.
_LEAST_CELL = 1e-3
_LARGEST_CELL = 0.25


class Settings:
    """Sorts states and scenes by the design that they need.

    There is one for each scene that the closed loop reads, for each order of magnitude of the
    unbounded free coordinates, and for each cell of a coordinate that is all but constant.

    Attributes:
        horizon: The steps that a plan which expires must last. It is None if the time limit comes
            first, so that no plan expires.
    """

    def __init__(self, model: Model, time_limit: int | None) -> None:
        self._model = model
        given = model.equations.horizon
        self.horizon: int | None = given or DEFAULT_HORIZON
        self._span = math.ceil(SPARE_HORIZON * (given or DEFAULT_HORIZON))
        if time_limit is not None and (given is None or time_limit <= given):
            self.horizon = None
            self._span = time_limit
        has_no_rest = [value is None for value in model.equations.rest_point]
        self._is_unbounded = ~np.isfinite(model.working_box.widths) & has_no_rest
        self._cells: Floats | None = None
        self._depends_on_state = True

    def _cell_widths(self, scene: Floats) -> Floats:
        """Return a width for each coordinate that moves others but hardly changes, and else 0."""
        if self._cells is None:
            model = self._model
            read = arguments_read(model.step, model.size) & ~np.eye(model.size, dtype=bool)
            law = model.backup(model.ranges.centre)
            moves_others = read.any(axis=0) | arguments_read(law, model.size).any(axis=0)
            cells = np.zeros(model.size)
            for i in np.flatnonzero(out_of_reach(model) & moves_others).tolist():
                width = _LEAST_CELL * model.scale[i] + self._span * largest_change(model, i, scene)
                cells[i] = width if width < _LARGEST_CELL * model.scale[i] else 0.0
            self._depends_on_state = bool(cells.any() or self._is_unbounded.any())
            self._cells = cells
        return self._cells

    def has_cells(self, scene: Floats) -> bool:
        return self._depends_on_state and bool(self._cell_widths(scene).any())

    def _scale(self, state: Floats) -> Floats:
        """Return the model's scale, raised by powers of 16 until it covers a distant state."""
        scale = self._model.scale
        powers = np.ceil(np.log2(np.maximum(4 * abs(state) / scale, 16)) / 4)
        return np.where(self._is_unbounded, scale * 16**powers, scale)

    def _domain(self, state: Floats, scene: Floats) -> Box:
        """Return the box, cut down to the state's cell and to one more on either side."""
        widths = self._cell_widths(scene)
        has_cells = widths > 0
        centre = widths * np.round(state / np.where(has_cells, widths, 1.0))
        reach = np.where(has_cells, 1.5 * widths, np.inf)
        return Box(centre - reach, centre + reach).intersection(self._model.box)

    @cached_property
    def _scene_cells(self) -> Floats:
        """For each number of the scene that the step reads, how far it can move under one plan."""
        model = self._model
        numbers = parameters_read(model.step) - model.first_of_scene
        widths = np.zeros_like(model.scene_speeds)
        widths[numbers] = model.scene_speeds[numbers] * (self._span + LONGEST_TUBE + 1)
        return np.asarray(widths)

    def scene_key(self, scene: Floats) -> bytes:
        """Scenes that have the same key can use the same terminal sets."""
        model = self._model
        if model.backup_reads_scene:
            return scene.tobytes()
        if not model.step_reads_scene:
            return b""
        widths = self._scene_cells
        cells = np.where(widths > 0, np.floor(4 * scene / np.where(widths > 0, widths, 1.0)), scene)
        return cells[parameters_read(model.step) - model.first_of_scene].tobytes()

    def key(self, state: Floats, scene: Floats) -> bytes:
        key = self.scene_key(scene)
        if self.has_cells(scene):
            key += self._domain(state, scene).low.tobytes()
        if self._depends_on_state:
            key += self._scale(state).tobytes()
        return key

    def at(self, state: Floats, scene: Floats) -> Setting:
        # A scene with the same key lies within a quarter of a cell, and may move by a whole one.
        reach = 1.25 * self._scene_cells if len(scene) else np.zeros(0)
        return Setting(scene, reach, self._domain(state, scene), self._scale(state), self._span)
