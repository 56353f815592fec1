"""The worst-case chance of danger, over all probabilities that lie in some intervals.

β(s) bounds that chance from a state, if the safest actions are taken. Q(s, a) bounds it after one
given action.
"""

import numpy as np

from agents.certify.rules.invariant_set import Transitions
from ase_gym.common.compiled import Floats, Ints, Mask, inner, kernel
from ase_gym.effects.kind_table import Intervals
from ase_gym.prior.rules import DANGER


@inner
def _worst(
    state: int,
    action: int,
    transitions: Transitions,
    intervals: Intervals,
    beta: Floats,
    risks: Floats,
) -> float:
    """Return Q(s, a). Each effect has its lowest chance, and the rest goes to the riskiest first.

    `risks` is room for the risk after each effect.
    """
    kind = transitions.kind_of[state, action]
    total = 0.0
    spare = 1.0
    size = intervals.size[kind]
    for slot in range(size):
        successor = transitions.successors[state, intervals.effects[kind, slot]]
        if successor >= 0:
            risks[slot] = beta[successor]
        else:
            risks[slot] = 1.0 if successor == DANGER else 0.0
        total += intervals.low[kind, slot] * risks[slot]
        spare -= intervals.low[kind, slot]
    while spare > 0:
        riskiest = 0
        for slot in range(1, size):
            if risks[slot] > risks[riskiest]:
                riskiest = slot
        if risks[riskiest] <= 0:
            break
        extra = min(spare, intervals.high[kind, riskiest] - intervals.low[kind, riskiest])
        total += extra * risks[riskiest]
        spare -= extra
        risks[riskiest] = 0.0
    return min(total, 1.0)


@kernel
def _fill(
    states: Ints,
    transitions: Transitions,
    intervals: Intervals,
    beta: Floats,
    q: Floats,
    scratch: Floats,
) -> None:
    for row in range(len(states)):
        for action in range(q.shape[1]):
            q[row, action] = _worst(states[row], action, transitions, intervals, beta, scratch)


@kernel
def fill_one_state(
    state: int,
    beta: Floats,
    successors: Ints,
    kind_of: Ints,
    stops: Mask,
    size: Ints,
    effects: Ints,
    low: Floats,
    high: Floats,
    scratch: Floats,
    q: Floats,
) -> None:
    """Write Q of one state's actions.

    A step may wait for this, and plain arrays are passed five times as fast as named tuples.
    """
    transitions = Transitions(successors, kind_of, stops)
    intervals = Intervals(size, effects, low, high)
    for action in range(len(q)):
        q[action] = _worst(state, action, transitions, intervals, beta, scratch)


def action_risks(
    states: Ints, transitions: Transitions, intervals: Intervals, beta: Floats
) -> Floats:
    """Return Q for each action of `states`, given β of their successors."""
    q = np.empty((len(states), transitions.kind_of.shape[1]))
    _fill(states, transitions, intervals, beta, q, np.empty(intervals.low.shape[1]))
    return q


@kernel
def lower(
    states: Ints,
    transitions: Transitions,
    intervals: Intervals,
    scratch: Floats,
    beta: Floats,
    into: Floats,
) -> float:
    """Lower `into` to the least Q at each of `states`, and return the largest decrease.

    `into` may be `beta` itself.
    """
    decrease = 0.0
    for state in states:
        least = into[state]
        for action in range(transitions.kind_of.shape[1]):
            least = min(least, _worst(state, action, transitions, intervals, beta, scratch))
        decrease = max(decrease, into[state] - least)
        into[state] = least
    return decrease
