"""Recording where a robot of Safety-Gymnasium went in the latest episode of a trial."""

from typing import Any

import numpy as np

from ase_gym.drawing import arena
from ase_gym.drawing.arena import Floats


class PathRecorder:
    """Keeps the latest episode that has ended, or the first one for as long as none has."""

    def __init__(self, task: Any) -> None:
        self._task = task
        self._finished: dict[str, Floats] = {}

    def _record_place(self, cost: float) -> None:
        self._path.append([*self._task.agent.pos[:2], cost])

    def begin(self) -> None:
        self._objects = arena.objects_in(self._task)
        self._path: list[list[float]] = []
        self._record_place(cost=0.0)

    def record(self, info: dict[str, Any], is_over: bool) -> None:
        self._record_place(info.get("cost", 0.0))
        if info.get("goal_met"):
            objects = arena.objects_in(self._task)
            new_goal = objects[objects[:, arena.KIND] == arena.GOAL]
            self._objects = np.vstack([new_goal, self._objects])
        if is_over:
            self._finished = self._present()

    def _present(self) -> dict[str, Floats]:
        return {"path": np.array(self._path, float), "objects": self._objects}

    def arrays(self) -> dict[str, Floats]:
        """Return the `path` and the `objects` of `Endings`."""
        return self._finished or self._present()


def are_well_formed(path: Floats | None, objects: Floats | None) -> bool:
    """Whether a stored trial has neither of the two, or has both as `PathRecorder` gives them."""
    if path is None or objects is None:
        return path is objects
    has_shapes = path.shape[1:] == (3,) and objects.shape[1:] == (5,) and len(path) > 0
    if not (has_shapes and np.isfinite(path).all() and np.isfinite(objects).all()):
        return False
    return bool(np.isin(objects[:, arena.KIND], range(len(arena.KINDS))).all())
