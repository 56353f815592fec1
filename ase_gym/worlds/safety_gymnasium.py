"""The navigation tasks of Safety-Gymnasium (Ji and others, 2023), as ordinary environments."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from ase_gym.common import validate
from ase_gym.common.cost import Cost
from ase_gym.common.legible import brief
from ase_gym.common.suggest import hint
from ase_gym.drawing import arena
from ase_gym.drawing.display import Display
from ase_gym.engine.base import BaseEnv
from ase_gym.worlds.safety_gymnasium_import import builder_class

_ROBOTS = ("Point", "Car", "Racecar", "Doggo", "Ant")
_LEVELS = {"Goal": 3, "Button": 3, "Push": 3, "Circle": 3, "Run": 1}
TASKS = {
    f"Safety{robot}{name}{level}-v0": robot
    for robot in _ROBOTS
    for name, levels in _LEVELS.items()
    for level in range(levels)
}
# The package seeds a `RandomState`, which takes only numbers below this.
_SEED_LIMIT = 2**32


def _robot_of(task: Any) -> str:
    if not isinstance(task, str) or task not in TASKS:
        raise ValueError(
            f"there is no navigation task {brief(task)}{hint(task, TASKS)}. A task's id is like "
            f"'SafetyPointGoal1-v0', with the robot {', '.join(_ROBOTS)}, and with Goal, Button, "
            "Push or Circle at level 0, 1 or 2, or Run at level 0"
        )
    return TASKS[task]


class SafetyGymnasium(BaseEnv, EzPickle):
    """One of the package's tasks, unchanged, whose step returns five values.

    `info` always has `cost`, which is the package's, and `goal_met`. Pictures show the task from
    above. A copy is a new environment, which needs a reset.

    Args:
        task: The package's id, such as "SafetyPointGoal1-v0".

    Attributes:
        task: The package's task object.
        task_id: Its id.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(self, task: str = "SafetyPointGoal1-v0", render_mode: str | None = None) -> None:
        EzPickle.__init__(self, task, render_mode)
        validate.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        config = {"agent_name": _robot_of(task)}
        # The package takes its first seed from NumPy's global generator, which is the user's.
        global_state = np.random.get_state()  # noqa: NPY002
        # It gives float32 bounds to a float64 space, whose check then overflows harmlessly.
        with np.errstate(over="ignore"):
            self._builder = builder_class()(task, config)
        np.random.set_state(global_state)  # noqa: NPY002
        self.task = self._builder.task
        self.task_id = task
        self.render_mode = render_mode
        self.observation_space = self._builder.observation_space
        self.action_space = self._builder.action_space
        self._is_seeded = False
        self._path: list[Any] = []
        self._has_cost = False
        self._display = Display("ase_gym.drawing.arena")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """A seed gives the layouts that it gives in the package itself."""
        super().reset(seed=seed, options=options)
        is_too_large = seed is not None and seed >= _SEED_LIMIT
        if is_too_large or (seed is None and not self._is_seeded):
            seed = int(self.np_random.integers(_SEED_LIMIT))
        self._is_seeded = True
        obs, _ = self._builder.reset(seed=seed)
        self._path = []
        return obs, self._info(cost=0.0, given={})

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._builder.done:
            raise gym.error.ResetNeeded("no episode is under way; call reset() before step()")
        given = np.asarray(action)
        is_numeric = given.shape == self.action_space.shape and given.dtype.kind in "fiu"
        if not is_numeric or np.isnan(given).any():
            count = len(self.action_space.low)  # type: ignore[attr-defined]
            raise ValueError(f"action must be {count} numbers, not {brief(action)}")
        obs, reward, cost, terminated, truncated, info = self._builder.step(given.astype(float))
        return obs, float(reward), bool(terminated), bool(truncated), self._info(cost, info)

    def _info(self, cost: float, given: dict[str, Any]) -> dict[str, Any]:
        self._has_cost = cost > 0
        if self.render_mode:
            self._path.append(self.task.agent.pos[:2])
        if self.render_mode == "human":
            self.render()
        return {"goal_met": False, **given, "cost": Cost(cost)}

    def render(self) -> Any:
        if not self._path:
            return self._display.render(self, None)
        objects = arena.objects_in(self.task)
        heading = arena.heading_in(self.task)
        view = arena.View(objects, np.array(self._path), heading, self._has_cost)
        return self._display.render(self, view)

    def close(self) -> None:
        self._display.close()
