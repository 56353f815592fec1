"""Value iteration on a graph under `Rules`, with estimated probabilities. It only steers."""

from typing import NamedTuple

import numpy as np

from agents.certify.rules.invariant_set import Transitions
from ase_gym.common.compiled import Floats, Mask, inner, kernel
from ase_gym.effects.kind_table import Intervals
from ase_gym.prior.rules import GOAL

_MOST_SWEEPS = 20_000


class Objective(NamedTuple):
    """What to maximise. Danger is worth 0, and so is giving up."""

    rewards: Floats  # (S, A)
    allowed: Mask  # (S, A)
    goal_reward: float  # for a goal
    gamma: float
    tolerance: float


@inner
def _backup(
    state: int,
    action: int,
    transitions: Transitions,
    intervals: Intervals,
    objective: Objective,
    values: Floats,
) -> float:
    kind, future = transitions.kind_of[state, action], 0.0
    for slot in range(intervals.size[kind]):
        successor = transitions.successors[state, intervals.effects[kind, slot]]
        value = values[successor] if successor >= 0 else objective.goal_reward * (successor == GOAL)
        future += intervals.low[kind, slot] * value
    return float(objective.rewards[state, action] + objective.gamma * future)


@kernel
def _solve(
    transitions: Transitions, intervals: Intervals, objective: Objective, values: Floats, q: Floats
) -> None:
    n_states, n_actions = q.shape
    for sweep in range(_MOST_SWEEPS):
        moved = False
        for at in range(n_states):
            state = at if sweep % 4 == 3 else n_states - 1 - at
            best = values[state]
            for action in range(n_actions):
                if objective.allowed[state, action]:
                    best = max(
                        best, _backup(state, action, transitions, intervals, objective, values)
                    )
            moved |= best - values[state] > objective.tolerance * best
            values[state] = best
        if not moved:
            break
    for state in range(n_states):
        for action in range(n_actions):
            q[state, action] = _backup(state, action, transitions, intervals, objective, values)


def action_values(transitions: Transitions, intervals: Intervals, objective: Objective) -> Floats:
    """Return Q (S, A) when each effect's chance is its `low`, for allowed actions and the others.

    Values rise from 0, so the greedy policy of any iterate gets somewhere and never stands still.
    """
    _solve(
        transitions,
        intervals,
        objective,
        np.zeros(len(transitions.stops)),
        q := np.empty(transitions.kind_of.shape),
    )
    return q
