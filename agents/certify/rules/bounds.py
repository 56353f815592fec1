"""The surely safe actions of a graph, and bounds on the risk of the others."""

from bisect import bisect_right
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.certify.protocol import ActionMask
from agents.certify.rules.invariant_set import Transitions, invariant_set
from ase_gym.common.compiled import Floats, Ints, Mask, inner, kernel
from ase_gym.common.waits import waiting
from ase_gym.effects.counts import Intervals
from ase_gym.prior.rules import DANGER

# Any iterate is a true bound, so these limits cost only sharpness.
_MOST_SWEEPS, _MOST_LAYER_ENTRIES = 20_000, 12_000_000
_PRECISION, _MOST_CACHED = 1e-6, 20_000
# Q and the budget are compared with this tolerance, so that rounding leaves some action allowed.
_TOLERANCE = 1 + 1e-12


@inner
def _worst(
    state: int,
    action: int,
    transitions: Transitions,
    intervals: Intervals,
    beta: Floats,
    risks: Floats,
) -> float:
    """Q(s, a): each effect has its lowest chance, and the rest goes to the riskiest first."""
    kind, total, spare = transitions.kind_of[state, action], 0.0, 1.0
    size = intervals.size[kind]
    for slot in range(size):
        successor = transitions.successors[state, intervals.effects[kind, slot]]
        risks[slot] = beta[successor] if successor >= 0 else 1.0 * (successor == DANGER)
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
        total, spare = total + extra * risks[riskiest], spare - extra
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


def action_risks(
    states: Ints, transitions: Transitions, intervals: Intervals, beta: Floats
) -> Floats:
    """Return Q for each action of `states`, given β of their successors."""
    q = np.empty((len(states), transitions.kind_of.shape[1]))
    _fill(states, transitions, intervals, beta, q, np.empty(intervals.low.shape[1]))
    return q


@kernel
def _lower(
    states: Ints,
    transitions: Transitions,
    intervals: Intervals,
    scratch: Floats,
    beta: Floats,
    into: Floats,
) -> float:
    """Lower `into` to the least Q at `states`, and return the largest fall. It may be `beta`."""
    fall = 0.0
    for state in states:
        least = into[state]
        for action in range(transitions.kind_of.shape[1]):
            least = min(least, _worst(state, action, transitions, intervals, beta, scratch))
        fall, into[state] = max(fall, into[state] - least), least
    return fall


class _ActionRisks(NamedTuple):
    """Q at one state and time, and the masks so far by how many actions they allow.

    It is kept because a call of a kernel costs as much as all the rest of a step.
    """

    q: list[float]
    ascending: list[float]
    masks: dict[int, ActionMask]


class Bounds:
    """What some probabilities prove about a graph. It never changes, so an episode can rest on it.

    Args:
        limit: The most steps in an episode, if that is known.
        scale: The size of risk that matters, which sets the precision.
    """

    def __init__(
        self, transitions: Transitions, intervals: Intervals, limit: int | None, scale: float
    ) -> None:
        self.transitions, self.intervals, self._limit = transitions, intervals, limit
        self._precision = _PRECISION * scale
        possible = np.zeros(intervals.effects.shape, bool)
        counts, slots = np.nonzero(np.arange(intervals.low.shape[1]) < intervals.size[:, None])
        possible[counts, intervals.effects[counts, slots]] = True
        self.safe = invariant_set(transitions, possible)
        self.certified: Mask = np.asarray(self.safe.any(axis=1))
        self.sure: Mask = self.certified | transitions.stops
        self._action_risks: dict[tuple[int, int], _ActionRisks] = {}

    @cached_property
    @waiting("bounding the risk at every state of the map")
    def _layers(self) -> list[Floats]:
        """β with 0, 1, 2, ... steps left. The last holds for any number."""
        # The search went outward, and danger and goals tend to lie far out, so sweep inward.
        open_states = np.flatnonzero(~self.sure)[::-1].copy()
        problem = (
            open_states,
            self.transitions,
            self.intervals,
            np.empty(self.intervals.low.shape[1]),
        )
        endless = (~self.sure).astype(np.float64)
        for _ in range(_MOST_SWEEPS):
            if _lower(*problem, endless, endless) <= self._precision:
                break
        layers = [np.zeros_like(endless)] if self._limit else []
        while 0 < len(layers) <= min(self._limit or 0, _MOST_LAYER_ENTRIES // len(endless)):
            layers.append(endless.copy())
            if _lower(*problem, layers[-2], layers[-1]) <= 100 * self._precision:
                break
        return [*layers, endless]

    @property
    def weight(self) -> int:
        """About how many states would take as much memory as its β and its cached Q do so far."""
        return len(vars(self).get("_layers", ())) * len(self.sure) // 50 + 2 * len(
            self._action_risks
        )

    def beta(self, steps_left: int | None) -> Floats:
        """Return, for each state, a bound on the least chance of danger in the worst case."""
        layers = self._layers
        return layers[-1 if steps_left is None or steps_left >= len(layers) else steps_left]

    def q(self, states: Ints, steps_left: int | None) -> Floats:
        """Return the same for each action of `states`."""
        after = None if steps_left is None else steps_left - 1
        return action_risks(states, self.transitions, self.intervals, self.beta(after))

    def within(
        self, state: int, steps_left: int | None, budget: float
    ) -> tuple[ActionMask, list[float]]:
        """Return the actions whose Q is within `budget`, and Q."""
        n_layers = len(self._layers)
        key = state, n_layers if steps_left is None or steps_left > n_layers else steps_left
        if (risks := self._action_risks.get(key)) is None:
            if len(self._action_risks) >= _MOST_CACHED:
                self._action_risks.clear()
            q = self.q(np.array([state]), steps_left)[0].tolist()
            risks = self._action_risks[key] = _ActionRisks(q, sorted(q), {})
        count = bisect_right(risks.ascending, budget * _TOLERANCE)
        if (mask := risks.masks.get(count)) is None:
            mask = risks.masks[count] = np.array(
                [q <= budget * _TOLERANCE for q in risks.q], np.int8
            )
        return mask, risks.q
