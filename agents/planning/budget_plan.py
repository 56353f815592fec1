"""Dynamic programming over state, steps left and unspent budget. It only steers.

An action takes Q − β from the budget for good, so what is unspent is b − β. That is kept as a share
of `risk`, on an even grid of *levels* from 0 to 1, with linear interpolation between them.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.certify.rules.bounds import Bounds
from agents.certify.rules.invariant_set import Transitions
from ase_gym.common.compiled import Floats, inner, kernel
from ase_gym.common.waits import waiting
from ase_gym.effects.kind_table import Intervals
from ase_gym.prior.rules import GOAL

# A larger problem gets fewer levels, and then values for fewer numbers of steps left.
_FEWEST_LEVELS, _MOST_LEVELS, _WORK, _MOST_ENTRIES = 4, 48, 1e8, 12_000_000
_MOST_SWEEPS, _TOLERANCE = 3_000, 1e-4


class BudgetObjective(NamedTuple):
    """What to maximise. Danger is worth 0, and so is a stop."""

    rewards: Floats  # (S, A)
    goal_reward: float
    gamma: float
    price: float  # of spending all of `risk`


class _Problem(NamedTuple):
    transitions: Transitions
    chances: Intervals  # each effect's is its `low`
    objective: BudgetObjective
    mean: Floats  # (L + 1,) scratch; the last entry repeats the top level


@inner
def _expect(problem: _Problem, state: int, action: int, values: Floats) -> None:
    """Set `mean` to the action's value, for each level that may be left after it."""
    transitions, chances, objective, mean = problem
    kind, n_levels = transitions.kind_of[state, action], values.shape[1]
    now = objective.rewards[state, action]
    for level in range(n_levels):
        mean[level] = 0.0
    for slot in range(chances.size[kind]):
        successor = transitions.successors[state, chances.effects[kind, slot]]
        weight = objective.gamma * chances.low[kind, slot]
        now += weight * objective.goal_reward * (successor == GOAL)
        for level in range(n_levels if successor >= 0 else 0):
            mean[level] += weight * values[successor, level]
    for level in range(n_levels):
        mean[level] += now
    mean[n_levels] = mean[n_levels - 1]


@kernel
def _sweep(problem: _Problem, shares: Floats, values: Floats, into: Floats) -> None:
    """Raise `into` to the best affordable value. It may be `values`, so go from far to near."""
    mean, n_levels = problem.mean, values.shape[1]
    for state in range(len(values) - 1, -1, -1):
        for action in range(shares.shape[1]):
            share = shares[state, action]
            if share > 1:
                continue
            _expect(problem, state, action, values)
            drop = int(np.ceil(share * (n_levels - 1)))
            part, cost = drop - share * (n_levels - 1), problem.objective.price * share
            for left in range(n_levels - drop):
                value = mean[left] + part * (mean[left + 1] - mean[left]) - cost
                into[state, left + drop] = max(into[state, left + drop], value)


@kernel
def _fill(
    problem: _Problem, state: int, unspent: float, shares: Floats, values: Floats, q: Floats
) -> None:
    mean = problem.mean
    for action in range(len(q)):
        _expect(problem, state, action, values)
        left, part = divmod(min(max(unspent - shares[action], 0.0), 1.0) * (len(mean) - 2), 1.0)
        below, above = mean[int(left)], mean[int(left) + 1]
        q[action] = below + part * (above - below) - problem.objective.price * shares[action]


class BudgetPlan:
    """The best policy among those that the shield allows, if `chances` are the true ones."""

    def __init__(
        self,
        bounds: Bounds,
        chances: Intervals,
        objective: BudgetObjective,
        limit: int | None,
        risk: float,
    ) -> None:
        self._bounds, self._risk = bounds, risk
        work = chances.size[bounds.transitions.kind_of].sum() * (limit or 500)
        n_levels = int(np.clip(_WORK / work, _FEWEST_LEVELS, _MOST_LEVELS))
        self._problem = _Problem(bounds.transitions, chances, objective, np.empty(n_levels + 1))
        # Values with 0, 1, 2, ... steps left. The last stands for any larger number.
        self._layers: list[Any] = [np.zeros((len(bounds.safe), n_levels), np.float32)]
        with waiting("planning within the budget of risk"):
            self._solve(limit)

    def _spending(self, steps_left: int | None) -> Floats:
        bounds = self._bounds
        q = bounds.q(np.arange(len(bounds.safe)), steps_left)
        return np.asarray((q - bounds.beta(steps_left)[:, None]).clip(0) / self._risk)

    def _solve(self, limit: int | None) -> None:
        layers = self._layers
        n_kept = min(limit or 0, _MOST_ENTRIES // layers[0].size, _MOST_SWEEPS)
        for steps_left in range(1, n_kept + 1):
            if steps_left <= (n_changing := self._bounds.n_layers):
                shares = self._spending(steps_left)
            layers.append(np.zeros_like(layers[0]))
            _sweep(self._problem, shares, layers[-2], layers[-1])
            if steps_left == limit or (steps_left >= n_changing and _is_settled(*layers[-2:])):
                return
        shares, values = self._spending(limit), layers[-1].copy()
        layers.append(values)
        for _ in range(min(limit or _MOST_SWEEPS, _MOST_SWEEPS)):
            before = values.copy()
            _sweep(self._problem, shares, values, values)
            if _is_settled(before, values):
                return

    def q(self, state: int, steps_left: int | None, budget: float) -> Floats:
        """Return the value of each action, and minus infinity for those past the budget."""
        mask, risks = self._bounds.within(state, steps_left, budget)
        beta, last = self._bounds.beta(steps_left).item(state), len(self._layers) - 1
        shares = (np.array(risks) - beta).clip(0) / self._risk
        values = self._layers[last if steps_left is None else min(steps_left - 1, last)]
        q = np.empty(len(shares))
        _fill(self._problem, state, (budget - beta) / self._risk, shares, values, q)
        return np.where(mask, q, -np.inf)


def _is_settled(before: Floats, after: Floats) -> bool:
    """By each state's own value, so that a way is followed back however little it is worth."""
    return bool((abs(after[:, -1] - before[:, -1]) <= _TOLERANCE * after[:, -1]).all())
