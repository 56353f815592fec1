"""Given probabilities and constraints, against dynamic programming on the true product."""

import copy
import itertools
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings

from agents.certify.protocol import Status
from agents.certify.rules.certifier import RulesCertifier
from ase_gym import Constraint
from tests.helpers import SEEDS
from tests.rule_worlds import Dense

HORIZON, ACTIONS, START = 5, range(3), (0, 0, False)


class Problem:
    """`Dense` with bounds on its chances, a limit on cost, and state 1 before state 3."""

    def __init__(self, seed, exact=False):
        rng = np.random.default_rng(seed)
        self.env = Dense(seed, n_kinds=4, sparse=True)
        chances = self.env.chances if exact else rng.dirichlet([6, 1, 0.4], 4)
        self.low, self.high = (
            np.clip(chances + side * rng.choice([0, 0.02, 0.2], (4, 3)) * (not exact), 0, 1)
            for side in (-1, 1)
        )
        self.costs, self.limit = rng.integers(0, 3, 7) * (rng.random(7) < 0.5), rng.integers(1, 7)
        self.rules = self.env.rules(
            probabilities=lambda k: dict(enumerate(zip(self.low[k], self.high[k], strict=True))),
            constraints={
                "cost": Constraint.total(lambda _, to: self.costs[to], self.limit),
                "order": Constraint(
                    False, lambda met, _, to: met or {1: True, 3: None}.get(to, False)
                ),
            },
        )

    def after(self, node, effect):
        """The next state of the product, or else the risk with which the episode ends."""
        state, spent, met = node
        to = int(self.env.ends[state, effect])
        if to == -1 or spent + self.costs[to] > self.limit or (to == 3 and not met):
            return 1.0
        return 0.0 if to == -2 else (to, spent + self.costs[to], met or to == 1)

    def worst(self, node, action, risk_after):
        """The opponent's best vertex of the polytope of distributions."""
        kind, means = self.env.kinds[node[0], action], []
        low, high = self.low[kind], self.high[kind]
        risks = [risk_after(effect) if high[effect] else 0.0 for effect in range(3)]
        for free, sides in itertools.product(range(3), itertools.product((0, 1), repeat=3)):
            chances = np.where(sides, high, low)
            chances[free] += 1 - chances.sum()
            if low[free] - 1e-12 <= chances[free] <= high[free] + 1e-12:
                means.append(chances @ risks)
        return max(means)

    def least_risks(self):
        @cache
        def q(node, action, left):
            def onward(effect):
                to = self.after(node, effect)
                if isinstance(to, float):
                    return to
                return min(q(to, a, left - 1) for a in ACTIONS) if left > 1 else 0.0

            return self.worst(node, action, onward)

        return [q(START, action, HORIZON) for action in ACTIONS]

    def most_risk(self, episode):
        """Over every sequence of actions that the shield allows."""
        known = {}

        def from_here(node, here, left):
            def onward(action, effect):
                if isinstance(to := self.after(node, effect), float) or left == 1:
                    return to if isinstance(to, float) else 0.0
                after = copy.copy(here)
                after._monitor, after.info = copy.copy(here._monitor), {}
                after.advance(action, to[0], False, False, False, fresh=False)
                assert after.status is Status.CERTIFIED
                assert after.info["memory"] == {"cost": to[1], "order": to[2]}
                return from_here(to, after, left - 1)

            if (key := (node, here.budget, left)) not in known:
                allowed = np.flatnonzero(here.mask).tolist()
                known[key] = max(self.worst(node, a, lambda e, a=a: onward(a, e)) for a in allowed)
            return known[key]

        return from_here(START, episode, HORIZON)


# With no limit the budget must last for ever, so less of it can be spent within the horizon.
@pytest.mark.slow
@pytest.mark.parametrize(("limit", "spent"), [(HORIZON, 0.8), (None, 0.5)])
def test_no_allowed_actions_risk_more_than_p_against_the_worst_opponent(limit, spent):
    shares = []
    for seed in range(40):
        problem, p = Problem(seed), (0.1, 0.3, 0.6)[seed % 3]
        certifier = RulesCertifier(problem.rules, ACTIONS, 0.01, p, limit)
        if (episode := certifier.begin(0)).status is Status.CERTIFIED:
            shares.append(problem.most_risk(episode) / p)
            assert certifier.guarantee
    assert len(shares) >= 8 and spent < max(shares) <= 1 + 1e-9


@settings(max_examples=30)
@given(SEEDS)
def test_under_a_time_limit_the_stated_risk_is_the_least_there_is(seed):
    problem = Problem(seed)
    least, certifier = (
        problem.least_risks(),
        RulesCertifier(problem.rules, ACTIONS, 0.01, 0.2, HORIZON),
    )
    episode = certifier.begin(0)
    assert [certifier.explain(0, a).risk for a in ACTIONS] == pytest.approx(least, abs=1e-9)
    assert (episode.status is Status.CERTIFIED) == (min(least) <= 0.2 + 1e-12)
    assert f"could be certified is {min(least):.3g}." in episode.why_uncertified()


@given(SEEDS)
def test_with_exact_probabilities_the_safe_set_is_the_largest(seed):
    problem = Problem(seed, exact=True)

    def safe_actions(node, kept):
        possible = problem.high[problem.env.kinds[node[0]]] > 0
        return [
            all(problem.after(node, e) in kept for e in np.flatnonzero(row)) for row in possible
        ]

    kept = {0.0, *itertools.product(range(5), range(problem.limit + 1), (False, True))}
    while lost := {node for node in kept - {0.0} if not any(safe_actions(node, kept))}:
        kept -= lost
    episode = RulesCertifier(problem.rules, ACTIONS, 0.01, 0, None).begin(0)
    for (state, memory), mask in zip(episode.cached.graph.states, episode.bounds.safe, strict=True):
        assert mask.tolist() == safe_actions((state, *memory), kept)
