"""A route planner for Safety-Gymnasium's Point robot. It learns nothing and proves nothing.

It reads the robot's pose and the obstacles from the simulator, as the shield does. It steers the
point to which the robot would coast, and so it cuts corners unless a shield stops that.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ase_gym import presets
from ase_gym.common.compiled import Floats
from ase_gym.drawing import arena

# With no thrust, the robot coasts as far as it goes in so many seconds.
_COASTING_SECONDS = 0.52
_CELL = 0.05
_GRID_REACH = 3.0
# A route keeps this clearance where it can. Each cell counts so many times more where it has none.
_COMFORT = 0.15
_CROWDING = 6.0
_BLOCKED = 1_000.0
# The robot heads for the furthest of so many cells ahead that it can see with this clearance.
_CELLS_AHEAD = 24
_CLEARANCE_OF_SIGHT = 0.04
# It thrusts only while it points within this angle of where it should, forwards or backwards.
_AIM = 0.6
_NEAR_ENOUGH = 0.02
# On the Circle tasks it heads for the point that is this angle ahead, and so far from each wall.
_ANGLE_AHEAD = 0.75
_ROOM_AT_WALLS = 0.05


def validate(env: gym.Env[Any, Any]) -> None:
    try:
        presets.safety_point(env)
    except ValueError:
        raise ValueError(
            "route-planner drives only Safety-Gymnasium's Point robot, on the Goal and Circle tasks"
        ) from None


def _clearances(points: Floats, discs: Floats) -> Floats:
    offsets = points[..., None, :] - discs[:, :2]
    return np.asarray((np.linalg.norm(offsets, axis=-1) - discs[:, 2]).min(axis=-1, initial=np.inf))


class _Routes:
    """The cheapest way to one goal from each cell of a grid."""

    def __init__(self, discs: Floats, goal: Floats) -> None:
        self._discs = discs
        self.goal = goal
        ticks = np.arange(-_GRID_REACH, _GRID_REACH + _CELL / 2, _CELL)
        self._side = len(ticks)
        self._centres = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
        _, self._next_cells = dijkstra(
            self._graph(), directed=False, indices=self._cell_of(goal), return_predecessors=True
        )

    def _graph(self) -> Any:
        clearances = _clearances(self._centres, self._discs)
        costs = 1 + _CROWDING * (1 - clearances / _COMFORT).clip(0, 1) ** 2
        costs[clearances < _CLEARANCE_OF_SIGHT / 2] = _BLOCKED
        cells = np.arange(len(costs)).reshape(self._side, self._side)
        neighbours = [
            (cells[1:], cells[:-1]),
            (cells[:, 1:], cells[:, :-1]),
            (cells[1:, 1:], cells[:-1, :-1]),
            (cells[1:, :-1], cells[:-1, 1:]),
        ]
        one = np.concatenate([pair[0].ravel() for pair in neighbours])
        other = np.concatenate([pair[1].ravel() for pair in neighbours])
        lengths = np.linalg.norm(self._centres[one] - self._centres[other], axis=1)
        weights = lengths * (costs[one] + costs[other])
        return coo_array((weights, (one, other)), shape=(len(costs), len(costs))).tocsr()

    def _cell_of(self, point: Floats) -> int:
        row, column = np.rint((point + _GRID_REACH) / _CELL).clip(0, self._side - 1)
        return int(row * self._side + column)

    def target_from(self, position: Floats) -> Floats:
        cells = [self._cell_of(position)]
        while len(cells) < _CELLS_AHEAD and self._next_cells[cells[-1]] >= 0:
            cells.append(self._next_cells[cells[-1]])
        lines = self._centres[cells] - position
        shares = np.linspace(0.2, 1, 9)[:, None, None]
        clearances = _clearances(position + shares * lines, self._discs).min(axis=0)
        is_in_sight = clearances > _CLEARANCE_OF_SIGHT
        is_in_sight[:3] = True
        return np.asarray(position + lines[is_in_sight][-1])


class RoutePlanner:
    """Chooses each action from the simulator's present state."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env = env
        self._task = env.unwrapped.task  # type: ignore[attr-defined]
        self._prior = presets.safety_point(env)
        self._routes: _Routes | None = None

    def _target_on_circle(self, position: Floats) -> Floats:
        angle = math.atan2(position[1], position[0]) + _ANGLE_AHEAD
        ahead = self._task.circle.radius * np.array([math.cos(angle), math.sin(angle)])
        room = self._prior.high[:2] - _ROOM_AT_WALLS
        return np.asarray(ahead.clip(-room, room))

    def _target_towards_goal(self, position: Floats, discs: Floats | None) -> Floats:
        goal = self._task.goal.pos[:2]
        if self._routes is None or (goal != self._routes.goal).any():
            self._routes = _Routes(np.zeros((0, 3)) if discs is None else discs, goal)
        return self._routes.target_from(position)

    def choose(self) -> Floats:
        state = self._prior.read(None, self._env)
        position = np.array(state[:2])
        if hasattr(self._task, "goal"):
            target = self._target_towards_goal(position, state.scene)
        else:
            target = self._target_on_circle(position)
        wanted = target - position - _COASTING_SECONDS * np.array(state[2:4])
        if math.hypot(*wanted) < _NEAR_ENOUGH:
            return np.zeros(2)
        angle = math.atan2(wanted[1], wanted[0]) - arena.heading_in(self._task)
        to_turn = math.remainder(angle, math.pi)
        thrust = math.copysign(1, math.cos(angle)) if abs(to_turn) < _AIM else 0.0
        return np.array([thrust, min(max(8 * to_turn, -1), 1)])
