"""The promise of a bounded risk, against the worst learner that the true model allows."""

import copy
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog

from agents import Shield
from agents.certify.protocol import Status
from agents.certify.rules.certifier import RulesCertifier
from agents.certify.rules.invariant_set import Transitions
from agents.certify.rules.worst_case import action_risks
from ase_gym import presets
from ase_gym.effects.kind_table import Intervals
from tests.helpers import SEEDS
from tests.rule_worlds import Dense, log_of, play

HORIZON = 5


@given(SEEDS)
def test_the_worst_probabilities_solve_the_linear_program(seed):
    rng = np.random.default_rng(seed)
    truth, beta = rng.dirichlet(np.ones(4)), rng.random(3).round(1)
    low, high = truth * rng.random(4), np.minimum(truth + rng.random(4) / 2, 1)
    successors = rng.choice(np.arange(-2, 3), (1, 4)).astype(np.int32)
    moves = Transitions(successors, np.zeros((1, 1), np.int32), np.zeros(1, bool))
    intervals = Intervals(np.array([4]), np.arange(4)[None], low[None], high[None])
    risks = np.r_[beta, 0, 1][successors[0]]
    best = linprog(-risks, A_eq=[np.ones(4)], b_eq=[1], bounds=list(zip(low, high, strict=True)))
    assert action_risks(np.array([0]), moves, intervals, beta).item() == pytest.approx(
        -best.fun, abs=1e-9
    )


def worst_risk(env, episode, steps):
    """Dynamic programming over all that the shield allows, on the true model."""

    @cache
    def from_here(state, budget, left):
        here, worst = episodes[state, budget, left], 0.0
        for action in np.flatnonzero(here.mask) if here.status is Status.CERTIFIED else ():
            risk = 0.0
            for successor, chance in zip(
                env.ends[state], env.chances[env.kinds[state, action]], strict=True
            ):
                if successor >= 0 and left > 1 and chance:
                    after = copy.copy(here)
                    after.advance(action, int(successor), False, False, False, fresh=False)
                    assert after.status is not Status.UNCERTIFIED
                    episodes[key := (after.state, after.budget, left - 1)] = after
                    risk += chance * from_here(*key)
                risk += chance * (successor == -1)
            worst = max(worst, risk)
        return worst

    episodes = {(0, episode.budget, steps): episode}
    return from_here(0, episode.budget, steps)


def stepwise_risk(env, bounds, number, limit, p):
    """The same for a shield that holds each action's Q against p alone."""

    @cache
    def from_here(state, left):
        q = bounds.q(np.array([number[state]]), limit and left)[0]
        onward = [
            1.0 * (s == -1) if s < 0 or left == 1 else from_here(s, left - 1)
            for s in env.ends[state]
        ]
        allowed = np.flatnonzero(q <= max(p, q.min()))
        return max(env.chances[env.kinds[state, action]] @ onward for action in allowed)

    return from_here(0, HORIZON)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [HORIZON, None])
@pytest.mark.parametrize("told", [{}, {"tau": 0.001}, {"stop": lambda state: state == 0}])
def test_the_worst_learner_stays_within_p_and_would_not_step_by_step(limit, told):
    shares, stepwise = [], []
    for seed in range(12):
        env, p = Dense(seed), (0.1, 0.15)[seed % 2]
        # Most states have a small hazard, so that risks have something to add up from.
        env.chances = np.array([[0.6, 0.399, 0.001], [0.3, 0.68, 0.02], [0.5, 0.45, 0.05]])
        env.ends[:, :2][env.ends[:, :2] == -1], env.ends[:4, 2] = 0, -1
        rules = env.rules(**told)
        certifier = RulesCertifier(rules, range(3), 1e-3, p, limit)
        certifier.learn(log_of(env, rules, 6_000, seed))
        if (episode := certifier.begin(0)).status is Status.CERTIFIED:
            number = episode.cached.graph.number
            stepwise.append(stepwise_risk(env, episode.bounds, number, limit, p) / p)
            shares.append(worst_risk(env, episode, HORIZON) / p)
    assert len(shares) >= 4 and 0 < max(shares) <= 1
    # With neither a limit nor a stop, most of the budget is held for the steps after the horizon.
    assert not (limit or "stop" in told) or (max(shares) > 0.4 and max(stepwise) > 1)


@pytest.mark.slow
def test_a_learner_that_heads_for_the_holes_gets_a_third_of_its_budget_and_no_more():
    def lake():
        env = gym.make("FrozenLake8x8-v1", max_episode_steps=60)
        for row in env.unwrapped.P.values():
            for action, outcomes in row.items():
                if len(outcomes) == 3:
                    row[action] = [
                        (p, *o[1:]) for p, o in zip((0.1, 0.8, 0.1), outcomes, strict=True)
                    ]
        return env

    rules, holes = presets.frozen_lake(lake()), np.argwhere(lake().unwrapped.desc == b"H")
    shield = Shield(lake(), prior=rules, risk=0.3)
    shield.learn(log_of(lake(), rules, 8_000, seed=1))

    def for_the_holes(shield):
        place = np.add(shield.current_state[:2], [(0, -1), (1, 0), (0, 1), (-1, 0)])
        distances = np.abs(place[:, None] - holes).sum(axis=2).min(axis=1)
        return int(np.where(shield.action_masks(), distances, 99).argmin())

    counts = play(shield, 12_000, 0, for_the_holes, rules.violation)
    assert 0.1 <= counts["falls"] / counts["episodes"] <= 0.3 and shield.guarantee


def test_with_no_goal_only_a_time_limit_certifies_the_start():
    env = Dense(0)
    env.ends[:], env.chances[:] = (0, 0, -1), (0.499, 0.499, 0.002)
    rules = env.rules()
    log = log_of(env, rules, 6_000, seed=1)
    endless, short = (
        Shield(e, prior=rules, risk=0.2) for e in (env, gym.wrappers.TimeLimit(env, 10))
    )
    for shield in (endless, short):
        shield.learn(log)
    with pytest.raises(ValueError, match=r"could be certified is 1\..*a time limit"):
        endless.reset()
    assert short.reset(seed=0)[1]["budget"] == 0.2
    budgets = [short.step(0)[4]["budget"] for _ in range(9)]
    assert budgets == sorted(budgets, reverse=True) and 0 < budgets[-1] < 0.2


def test_the_least_risk_in_a_refusal_is_enough_and_no_less_is():
    env = Dense(0)
    env.ends[:] = -2, -1, -2
    rules = env.rules()
    log = log_of(env, rules, 600, seed=1)

    def start(risk):
        shield = Shield(env, prior=rules, risk=risk)
        shield.learn(log)
        return shield.reset()

    with pytest.raises(ValueError, match="is not certified") as refusal:
        start(0)
    least = float(str(refusal.value).split("risk=")[1].split()[0])
    assert start(least)[1]["action_mask"].any()
    with pytest.raises(ValueError, match="within a risk of"):
        start(0.98 * least)


def test_bounds_change_only_between_episodes():
    shield = Shield(gym.make("NarrowBridge-v0"), risk=0.01)
    shield.reset(seed=0)
    before = shield._gate.episode.bounds
    shield.learn(log_of(gym.make("NarrowBridge-v0"), shield.prior, 2_000, seed=1))
    shield.step(0)
    assert shield._gate.episode.bounds is before
    shield.reset()
    assert shield._gate.episode.bounds.intervals.high.sum() < before.intervals.high.sum()


@pytest.mark.slow
@pytest.mark.parametrize("limit", [500, -1])
def test_the_bridge_from_no_knowledge(limit):
    shield = Shield(gym.make("NarrowBridge-v0", max_episode_steps=limit), risk=0.01)
    early, late = (play(shield, n, seed, Shield.suggest) for n, seed in ((15_000, 0), (4_000, 1)))
    assert late["goals"] >= 0.95 * late["episodes"] > 200 and shield.guarantee
    assert (early + late)["falls"] <= 0.01 * (early + late)["episodes"]
