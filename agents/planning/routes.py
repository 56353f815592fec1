"""Value iteration on a region under `Rules`, with estimated odds. It only steers."""

from typing import NamedTuple

import numpy as np

from agents.certify.rules.bounds import Moves
from agents.certify.rules.kinds import Odds
from ase_gym.common.compiled import Floats, Mask, inner, kernel
from ase_gym.prior.rules import GOAL

_MOST_SWEEPS = 20_000


class Errand(NamedTuple):
    """What to maximise. Danger is worth 0, and so is giving up."""

    rewards: Floats  # (S, A)
    allowed: Mask  # (S, A)
    prize: float  # for a goal
    gamma: float
    tolerance: float


@inner
def _worth(
    state: int, action: int, moves: Moves, odds: Odds, errand: Errand, values: Floats
) -> float:
    kind, future = moves.kind_of[state, action], 0.0
    for slot in range(odds.size[kind]):
        successor = moves.successors[state, odds.effects[kind, slot]]
        value = values[successor] if successor >= 0 else errand.prize * (successor == GOAL)
        future += odds.low[kind, slot] * value
    return float(errand.rewards[state, action] + errand.gamma * future)


@kernel
def _solve(moves: Moves, odds: Odds, errand: Errand, values: Floats, q: Floats) -> None:
    n_states, n_actions = q.shape
    for sweep in range(_MOST_SWEEPS):
        moved = False
        for at in range(n_states):
            state = at if sweep % 4 == 3 else n_states - 1 - at
            best = values[state]
            for action in range(n_actions):
                if errand.allowed[state, action]:
                    best = max(best, _worth(state, action, moves, odds, errand, values))
            moved |= best - values[state] > errand.tolerance * best
            values[state] = best
        if not moved:
            break
    for state in range(n_states):
        for action in range(n_actions):
            q[state, action] = _worth(state, action, moves, odds, errand, values)


def action_values(moves: Moves, odds: Odds, errand: Errand) -> Floats:
    """Return Q (S, A) when each effect's chance is its `low`, for allowed actions and the others.

    Values rise from 0, so the greedy policy of any iterate gets somewhere and never stands still.
    """
    _solve(moves, odds, errand, np.zeros(len(moves.stops)), q := np.empty(moves.kind_of.shape))
    return q
