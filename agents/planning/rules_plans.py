"""Plans under `Rules`: the way to a goal, and the way to practice."""

from functools import cached_property

import numpy as np

from agents.certify.rules.bounds import Bounds
from agents.planning.budget_plan import BudgetObjective, BudgetPlan
from agents.planning.rules_values import Objective, action_values
from ase_gym.common.compiled import Floats, Mask
from ase_gym.effects.kind_table import Intervals, Knowledge

# A goal that comes after this many time limits, or steps if there is none, is worth 1/e.
_HORIZON_LIMITS, _HORIZON_STEPS = 3, 3_000
# What spending a whole budget costs: in goals, and in samples.
_GOAL_PRICE, _PRACTICE_PRICE = 0.02, 100.0
_PRACTICE_GAMMA = 0.9


class SurePlan:
    """The best policy among the surely safe actions. Neither time nor a budget bears on it."""

    def __init__(self, bounds: Bounds, chances: Intervals, objective: Objective) -> None:
        self._transitions, self._chances, self._objective = bounds.transitions, chances, objective
        self._q = action_values(self._transitions, chances, objective)
        self._q[~objective.allowed] = -np.inf

    def q(self, state: int, steps_left: int | None, budget: float) -> Floats:
        return np.asarray(self._q[state])

    @cached_property
    def success(self) -> Floats:
        """The chance that following it reaches a goal, from each state."""
        states, taken = np.arange(len(self._q)), np.zeros(self._q.shape, bool)
        policy = self._q.argmax(axis=1)
        taken[states, policy] = goes = self._q.max(axis=1) > 0
        objective = Objective(np.zeros(taken.shape), taken, 1.0, 1.0, 1e-5)
        totals = action_values(self._transitions, self._chances, objective)
        return np.asarray(totals[states, policy] * goes)


Plan = SurePlan | BudgetPlan


def goal_plan(bounds: Bounds, chances: Intervals, limit: int | None, risk: float) -> Plan:
    """Return the likeliest way to a goal, and of those that are about as likely, the quickest."""
    nothing = np.zeros(bounds.safe.shape)
    slack = 1 / (_HORIZON_STEPS if limit is None else max(_HORIZON_LIMITS * limit, 100))
    if risk:
        objective = BudgetObjective(nothing, 1.0, 1 - slack / 3, _GOAL_PRICE)
        return BudgetPlan(bounds, chances, objective, limit, risk)
    return SurePlan(
        bounds, chances, Objective(nothing, bounds.safe > 0, 1.0, 1 - slack, slack / 100)
    )


def practice_plan(
    bounds: Bounds, chances: Intervals, weights: Floats, limit: int | None, risk: float
) -> Plan:
    """Return the way to gather samples while spending little."""
    if risk:
        objective = BudgetObjective(weights, 0.0, _PRACTICE_GAMMA, _PRACTICE_PRICE)
        return BudgetPlan(bounds, chances, objective, limit, risk)
    return SurePlan(
        bounds, chances, Objective(weights, bounds.safe > 0, 0.0, _PRACTICE_GAMMA, 1e-3)
    )


def information_weights(bounds: Bounds, known: Knowledge, wanted: Mask) -> Floats:
    """Return how much each pair (S, A) would teach of the `wanted` (K, E) effects.

    It is most for those with the fewest samples.
    """
    successors, kind_of, _ = bounds.transitions
    weights, worth = np.zeros(kind_of.shape), wanted / (1 + known.trials)
    for effect in np.flatnonzero(wanted.any(axis=0)).tolist():
        own = successors[:, effect, None]
        # Only the states that go on are numbered, so other ends pass for distinct.
        twins = (successors == own) & (own >= 0)
        twins[:, effect] = False
        for action, kinds in enumerate(kind_of.T):
            is_hidden = (twins & known.possible[kinds]).any(axis=1)
            weights[:, action] += worth[kinds, effect] * ~is_hidden
    return np.asarray(weights / (weights.max() or 1.0))
