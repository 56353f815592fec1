"""Rollouts under `Physics`: at random, and then where a shield's planner would go."""

from typing import Any

import numpy as np

from ase_gym.cells.axes import MEASUREMENT_ERROR, Grid
from ase_gym.cells.envelope import Envelope
from ase_gym.cells.invariant_set import InvariantSet
from ase_gym.cells.labels import label_cells
from ase_gym.cells.routes import Routes
from ase_gym.checks.coverage import Coverage
from ase_gym.checks.physics_bounds import Samples, numbers
from ase_gym.checks.stepper import Stepper
from ase_gym.common.arrays import Floats
from ase_gym.prior.physics import Physics

State = tuple[float, ...]

_LONGEST_EPISODE, _STICKINESS = 200, 0.5
# After each of these shares of the steps, the planner takes up what has been learned.
_PLANS = (0.6, 0.8)


def is_inside(boxes: Floats, state: State, margin: Any = 0.0) -> bool:
    return bool(
        ((boxes[:, 0] - margin <= state) & (state <= boxes[:, 1] + margin)).all(axis=1).any()
    )


class Walk:
    """Attributes:
    rows: (state, action, successor), with each action as an `Envelope` takes it.
    """

    def __init__(self, stepper: Stepper, physics: Physics, space: Any, seed: int) -> None:
        self._stepper, self._physics, self._space = stepper, physics, space
        self._actions = physics.actions_in(space)
        self._envelope, self._labels = Envelope(physics, self._actions), label_cells(physics)
        self._grid, self._box = Grid(self._envelope.axes), np.array([[physics.low, physics.high]])
        self._error = MEASUREMENT_ERROR * abs(self._box[0]).max(axis=0)
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        self.starts: list[State] = []
        self.rows: list[tuple[State, Any, State]] = []
        self.missed_harm = self.false_goal = ""
        self.reset(seed)

    def reset(self, seed: int | None = None) -> State:
        self._stepper.reset(seed)
        self.starts.append(self._stepper.state())
        return self.starts[-1]

    def _at_random(self, last: Any) -> Any:
        """Actions are often held and often extreme, so that the walk comes far in the box."""
        actions = self._actions
        if last is not None and self._rng.random() < _STICKINESS:
            return last
        if isinstance(actions, range):
            return actions[self._rng.integers(len(actions))]
        shares = self._rng.uniform(-0.25, 1.25, len(actions.low)).clip(0, 1)
        return actions.low + shares * (actions.high - actions.low)

    def _plan(self) -> Routes | None:
        envelope = self._envelope
        if envelope.inconsistent or envelope.spread().any():
            return None
        return Routes(envelope, InvariantSet.of(envelope, self._labels), self._labels.goal)

    def _planned(self, routes: Routes, cell: int) -> Any:
        number = routes.to_goal(cell)
        number = routes.to_least_known(cell) if number is None else number
        return (self._actions if isinstance(self._actions, range) else self._actions.grid())[number]

    def _step(self, state: State, action: Any) -> tuple[State, bool]:
        """Return the successor, and whether the episode is over."""
        physics = self._physics
        if isinstance(self._actions, range):
            taken: Any = self._actions.index(action)
        else:
            action = action.astype(self._space.dtype).reshape(self._space.shape)
            taken = tuple(action.ravel().tolist())
        (_, is_over, violated), successor = self._stepper.step(action), self._stepper.state()
        self.rows.append((state, taken, successor))
        self._envelope.add(state, taken, successor)
        clear = is_inside(self._box, successor, -self._error)
        clear = clear and not is_inside(physics.obstacles, successor, self._error)
        if clear and violated:
            self.missed_harm = (
                f"{numbers(successor)} was a violation, although it is inside the box and in no "
                "obstacle"
            )
        elif clear and not is_over and is_inside(physics.goal, successor, -self._error):
            self.false_goal = f"the episode went on at {numbers(successor)}, which is in a goal"
        return successor, is_over

    def run(self, steps: int) -> None:
        state, age, action, routes = self.starts[0], 0, None, None
        plan_at = [int(share * steps) for share in _PLANS]
        for taken in range(steps):
            routes = self._plan() if taken in plan_at else routes
            is_over = (cell := self._grid.cell_of(state)) < 0
            if routes and not is_over and routes.invariant.certified[cell]:
                state, is_over = self._step(state, self._planned(routes, cell))
            elif not is_over:
                action, age = self._at_random(action), age + 1
                state, is_over = self._step(state, action)
            if is_over or age == _LONGEST_EPISODE:
                state, age = self.reset(), 0

    def samples(self) -> Samples:
        states, actions, successors = map(np.array, zip(*self.rows, strict=True))
        self._envelope.spread()
        misfits = np.array([self._envelope.add(*row) < 0 for row in self.rows])
        if isinstance(self._actions, range):
            return Samples(states, actions + self._actions.start, successors - states, misfits)
        return Samples(
            np.c_[states, actions], np.zeros(len(states), int), successors - states, misfits
        )

    def coverage(self) -> Coverage:
        physics, (states, _, successors) = self._physics, zip(*self.rows, strict=True)
        lacks_goal = len(physics.goal) > 0 and not any(
            is_inside(physics.goal, s) for s in successors
        )
        return Coverage.of(np.array(states), self._box[0], physics.names, lacks_goal)
