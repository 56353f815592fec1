"""Plans under `Rules`: the way to a goal within the budget, and the way to practice."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from agents.certify.rules.bounds import Bounds
from agents.certify.rules.certifier import RulesCertifier
from agents.planning.rules_values import Objective, action_values
from ase_gym.common.compiled import Floats, Mask
from ase_gym.effects.counts import EffectCounts, Intervals

# A goal that comes after this many time limits, or steps if there is none, is worth 1/e.
_HORIZON_LIMITS, _HORIZON_STEPS = 3, 3_000
# Spending a whole budget costs as much as this many samples, and is worth about ten.
_PRACTICE_PRICE, _PRACTICE_GAMMA = 100.0, 0.9
# Beyond this many samples of an effect, practice would narrow its probabilities too slowly.
_ENOUGH_TRIALS = 20_000


def estimates(counts: EffectCounts, keys: list[Hashable], pseudo_count: float) -> Intervals:
    """Return intervals that are the frequencies alone, smoothed by a `pseudo_count`."""
    intervals = counts.intervals(keys)
    for row, kind in enumerate(map(counts.__getitem__, keys)):
        hits, trials = (np.take(counts, kind.possible) for counts in (kind.hits, kind.trials))
        chances = (hits + pseudo_count / len(hits)) / (trials + pseudo_count)
        intervals.low[row, : len(hits)] = chances / chances.sum()
    return intervals._replace(high=intervals.low)


def spending(bounds: Bounds, limit: int | None, risk: float) -> tuple[Floats, Mask]:
    """Return the share of `risk` that each action takes from an episode's budget for good.

    Also return the actions that an episode could ever afford.
    """
    if not risk:
        return np.zeros(bounds.safe.shape), bounds.safe > 0
    q = bounds.q(np.arange(len(bounds.safe)), limit)
    shares = (q - bounds.beta(limit)[:, None]).clip(0) / risk
    return shares, shares <= 1


class GoalPlan:
    """The quickest sure way to a goal, if spending the whole budget costs `price` of the goal."""

    def __init__(
        self, bounds: Bounds, intervals: Intervals, limit: int | None, risk: float, price: float
    ) -> None:
        self._transitions, self._intervals = bounds.transitions, intervals
        self._shares, self._allowed = spending(bounds, limit, risk)
        slack = 1 / (_HORIZON_STEPS if limit is None else max(_HORIZON_LIMITS * limit, 100))
        objective = Objective(-price * self._shares, self._allowed, 1.0, 1 - slack, slack / 100)
        self.q = action_values(self._transitions, intervals, objective)

    def _followed(self, rewards: Floats, goal_reward: float) -> Floats:
        """Return what following the plan adds up to, from each state."""
        q, states = np.where(self._allowed, self.q, 0), np.arange(len(self.q))
        policy, taken = q.argmax(axis=1), np.zeros_like(self._allowed)
        taken[states, policy] = goes = q.max(axis=1) > 0
        totals = action_values(
            self._transitions, self._intervals, Objective(rewards, taken, goal_reward, 1.0, 1e-5)
        )
        return np.asarray(totals[states, policy] * goes)

    @cached_property
    def success(self) -> Floats:
        """The chance of reaching a goal, if the budget lasts."""
        return self._followed(np.zeros_like(self._shares), 1.0)

    @cached_property
    def spent(self) -> Floats:
        """The share of `risk` that it is expected to take."""
        return self._followed(self._shares, 0.0)


def information_weights(
    certifier: RulesCertifier, bounds: Bounds, keys: list[Hashable], narrowing: bool
) -> Floats:
    """Return how much each pair (S, A) would teach: most for the effects with the fewest samples.

    Without `narrowing`, only effects that may yet be ruled out count.
    """
    counts, (successors, kind_of, _) = certifier.counts, bounds.transitions
    weights = np.zeros(kind_of.shape)
    for row, key in enumerate(keys):
        kind = counts[key]
        wanted = certifier.open_effects(key) if narrowing else counts.unsettled(kind)
        if not wanted:
            continue
        states, actions = np.nonzero(kind_of == row)
        rows = successors[states]
        for effect in (effect for effect in wanted if kind.trials[effect] < _ENOUGH_TRIALS):
            # Only the states that go on are numbered, so other ends pass for distinct.
            twins = (rows[:, kind.possible] == rows[:, effect, None]).sum(axis=1)
            shows = (twins == 1) | (rows[:, effect] < 0)
            weights[states, actions] += shows / (1 + kind.trials[effect])
    return np.asarray(weights / (weights.max() or 1.0))


def practice_values(
    bounds: Bounds, intervals: Intervals, weights: Floats, limit: int | None, risk: float
) -> Floats:
    """Return Q for gathering samples while spending next to nothing."""
    shares, allowed = spending(bounds, limit, risk)
    objective = Objective(weights - _PRACTICE_PRICE * shares, allowed, 0.0, _PRACTICE_GAMMA, 1e-3)
    return action_values(bounds.transitions, intervals, objective)
