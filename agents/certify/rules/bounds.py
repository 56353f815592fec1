"""The surely safe actions of a graph, and bounds on the risk of the others."""

from bisect import bisect_right
from functools import cached_property, partial
from typing import Any

import numpy as np

from agents.certify.protocol import ActionMask
from agents.certify.rules.invariant_set import Transitions, invariant_set
from agents.certify.rules.worst_case import action_risks, fill_one_state, lower
from ase_gym.common.compiled import Floats, Ints, Mask
from ase_gym.common.waits import waiting
from ase_gym.effects.kind_table import Intervals

# Any iterate is a true bound, so these limits cost only sharpness.
_MOST_SWEEPS = 20_000
_MOST_LAYER_ENTRIES = 12_000_000
_PRECISION = 1e-6
_MOST_CACHED = 20_000
# Q and the budget are compared with this tolerance, so that rounding leaves some action allowed.
_TOLERANCE = 1 + 1e-12


class Bounds:
    """What some probabilities prove about a graph. It never changes, so an episode can rest on it.

    Args:
        limit: The most steps in an episode, if that is known.
        scale: The size of risk that matters, which sets the precision.
        is_exact: Whether β is wanted to the last digit for each number of steps left.

    Attributes:
        safe: (S, A) the actions that are surely safe.
        certified: The states that have such an action.
        sure: Those states and the stops, which is where β is 0.
    """

    def __init__(
        self,
        transitions: Transitions,
        intervals: Intervals,
        limit: int | None,
        scale: float,
        is_exact: bool = False,
    ) -> None:
        self.transitions = transitions
        self.intervals = intervals
        self._limit = limit
        self._precision = _PRECISION * scale
        self._near_endless = 0.0 if is_exact else 100 * self._precision
        possible = np.zeros(intervals.effects.shape, bool)
        kinds, slots = np.nonzero(np.arange(intervals.low.shape[1]) < intervals.size[:, None])
        possible[kinds, intervals.effects[kinds, slots]] = True
        self.safe = invariant_set(transitions, possible)
        self.certified: Mask = np.asarray(self.safe.any(axis=1))
        self.sure: Mask = self.certified | transitions.stops
        # For a state and a time, this holds Q, Q in ascending order, and the masks that have been
        # asked for, by the number of actions that they allow.
        self._action_risks: dict[int, tuple[list[float], list[float], list[Any]]] = {}
        self._masks: dict[tuple[bool, ...], ActionMask] = {}
        self._shares: dict[float, float] = {}
        self._q = np.empty(transitions.kind_of.shape[1])
        self._scratch = np.empty(intervals.low.shape[1])
        self._arrays: Any = (*transitions, *intervals, self._scratch, self._q)

    @cached_property
    @waiting("bounding the risk at every state of the map")
    def _layers(self) -> list[Floats]:
        """β with 0, 1, 2, ... steps left. The last layer holds for any number of steps."""
        # The search went outward, and danger and goals tend to lie far out, so sweeps go inward.
        open_states = np.flatnonzero(~self.sure)[::-1].copy()
        sweep = partial(lower, open_states, self.transitions, self.intervals, self._scratch)
        endless = (~self.sure).astype(np.float64)
        for _ in range(_MOST_SWEEPS):
            if sweep(endless, endless) <= self._precision:
                break
        if not self._limit:
            return [endless]
        layers = [np.zeros_like(endless)]
        for _ in range(min(self._limit, _MOST_LAYER_ENTRIES // len(endless))):
            layers.append(endless.copy())
            if sweep(layers[-2], layers[-1]) <= self._near_endless:
                break
        return [*layers, endless]

    @property
    def weight(self) -> int:
        """About how many states would take as much memory as its β and its cached Q do so far."""
        n_layers = len(vars(self).get("_layers", ()))
        return n_layers * len(self.sure) // 50 + 2 * len(self._action_risks)

    @property
    def n_layers(self) -> int:
        """With this many steps left or more, Q is the same."""
        return len(self._layers)

    def beta(self, steps_left: int | None) -> Floats:
        """Return, for each state, a bound on the least chance of danger in the worst case."""
        layers = self._layers
        if steps_left is None or steps_left >= len(layers):
            return layers[-1]
        return layers[steps_left]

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
        layer = len(layers) - 1
        if steps_left is not None and steps_left <= layer:
            layer = steps_left - 1
        key = state * len(layers) + layer
        known = self._action_risks.get(key)
        if known is None:
            if len(self._action_risks) >= _MOST_CACHED:
                self._action_risks.clear()
                self._masks.clear()
            fill_one_state(state, layers[layer], *self._arrays)
            q = self._q.tolist()
            known = (q, sorted(q), [None] * (len(q) + 1))
            self._action_risks[key] = known
        q, ascending, masks = known
        budget *= _TOLERANCE
        n_allowed = bisect_right(ascending, budget)
        mask = masks[n_allowed]
        if mask is None:
            allowed = tuple([risk <= budget for risk in q])
            mask = self._masks.get(allowed)
            if mask is None:
                mask = np.array(allowed, np.int8)
                self._masks[allowed] = mask
            masks[n_allowed] = mask
        return mask, q
