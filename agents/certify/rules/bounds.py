"""The surely safe actions of a graph, and bounds on the risk of the others."""

from bisect import bisect_right
from functools import cached_property
from typing import Any

import numpy as np

from agents.certify.protocol import ActionMask
from agents.certify.rules.invariant_set import Transitions, invariant_set
from ase_gym.common.compiled import Floats, Ints, Mask, inner, kernel
from ase_gym.common.waits import waiting
from ase_gym.effects.kind_table import Intervals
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


@kernel
def _fill_one(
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
    """A step may wait for this, and plain arrays are passed five times as fast as named tuples."""
    transitions, intervals = (
        Transitions(successors, kind_of, stops),
        Intervals(size, effects, low, high),
    )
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


class Bounds:
    """What some probabilities prove about a graph. It never changes, so an episode can rest on it.

    Args:
        limit: The most steps in an episode, if that is known.
        scale: The size of risk that matters, which sets the precision.
        is_exact: Whether β is wanted to the last digit for each number of steps left.
    """

    def __init__(
        self,
        transitions: Transitions,
        intervals: Intervals,
        limit: int | None,
        scale: float,
        is_exact: bool = False,
    ) -> None:
        self.transitions, self.intervals, self._limit = transitions, intervals, limit
        self._precision = _PRECISION * scale
        self._near_endless = 0.0 if is_exact else 100 * self._precision
        possible = np.zeros(intervals.effects.shape, bool)
        counts, slots = np.nonzero(np.arange(intervals.low.shape[1]) < intervals.size[:, None])
        possible[counts, intervals.effects[counts, slots]] = True
        self.safe = invariant_set(transitions, possible)
        self.certified: Mask = np.asarray(self.safe.any(axis=1))
        self.sure: Mask = self.certified | transitions.stops
        self._action_risks: dict[int, tuple[list[float], list[float], list[Any]]] = {}
        self._masks: dict[tuple[bool, ...], ActionMask] = {}
        self._shares: dict[float, float] = {}
        self._q = np.empty(transitions.kind_of.shape[1])
        self._arrays: Any = *transitions, *intervals, np.empty(intervals.low.shape[1]), self._q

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
            if _lower(*problem, layers[-2], layers[-1]) <= self._near_endless:
                break
        return [*layers, endless]

    @property
    def weight(self) -> int:
        """About how many states would take as much memory as its β and its cached Q do so far."""
        return len(vars(self).get("_layers", ())) * len(self.sure) // 50 + 2 * len(
            self._action_risks
        )

    @property
    def n_layers(self) -> int:
        """With this many steps left or more, Q is the same."""
        return len(self._layers)

    def beta(self, steps_left: int | None) -> Floats:
        """Return, for each state, a bound on the least chance of danger in the worst case."""
        layers = self._layers
        return layers[-1 if steps_left is None or steps_left >= len(layers) else steps_left]

    def q(self, states: Ints, steps_left: int | None) -> Floats:
        """Return the same for each action of `states`."""
        after = None if steps_left is None else steps_left - 1
        return action_risks(states, self.transitions, self.intervals, self.beta(after))

    def share_within(self, risk: float) -> float:
        """Return the share of all pairs that risk no more than this, with all steps left."""
        if risk not in self._shares:
            q = self.q(np.arange(len(self.safe)), self._limit) if risk else 1 - self.safe
            self._shares[risk] = float(np.mean(q <= risk))
        return self._shares[risk]

    def within(
        self, state: int, steps_left: int | None, budget: float
    ) -> tuple[ActionMask, list[float]]:
        """Return the actions whose Q is within `budget`, and Q."""
        layers = self._layers
        after = len(layers) - 1
        after = after if steps_left is None or steps_left > after else steps_left - 1
        # Q at a state and time is kept, with the same in order, and the masks by their sums.
        if (known := self._action_risks.get(key := state * len(layers) + after)) is None:
            if len(self._action_risks) >= _MOST_CACHED:
                self._action_risks.clear()
                self._masks.clear()
            _fill_one(state, layers[after], *self._arrays)
            q = self._q.tolist()
            known = self._action_risks[key] = q, sorted(q), [None] * (len(q) + 1)
        q, ascending, masks = known
        if (mask := masks[count := bisect_right(ascending, budget := budget * _TOLERANCE)]) is None:
            allowed = tuple([risk <= budget for risk in q])
            if (mask := self._masks.get(allowed)) is None:
                mask = self._masks[allowed] = np.array(allowed, np.int8)
            masks[count] = mask
        return mask, q
