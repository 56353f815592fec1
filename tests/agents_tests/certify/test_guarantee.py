"""The guarantee on random MDPs whose priors are true, and each rule that it rests on."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from agents import Mode, make_agent
from agents.certify.analogies.confidence import counting_bound
from agents.planning.planner import estimates
from ase_gym import Classes, check
from ase_gym.prior import most_successors
from tests.helpers import (
    SEEDS,
    dense,
    drive,
    env_from,
    gamble,
    is_communicating,
    policy_value,
    random_env,
)

SAFE = ["path-ase", "ase", "undirected-ase", "safe-r-max", "safe-epsilon-greedy", "safe-mbie"]


def test_the_random_worlds_cover_what_they_should():
    reports = [check(random_env(seed, inexact=True, orphans=0.2)) for seed in range(40)]
    assert all(reports)
    assert {(r.solvable, r.certifiable) for r in reports} == {
        (True, True),
        (True, False),
        (False, False),
    }


@pytest.mark.slow
@settings(max_examples=150)
@given(
    SEEDS,
    st.sampled_from(SAFE),
    st.booleans(),
    st.sampled_from([None, 3, 10]),
    st.sampled_from(
        [{}, {"pac": True}, {"pooling": False}, {"certainty": False}, {"replan_every": 7}]
    ),
)
def test_the_safe_set_stays_closed_communicating_and_truly_safe(
    seed, name, inexact, limit, options
):
    env = random_env(seed, inexact, orphans=0.1)
    agent = make_agent(name, env.prior, seed, delta=1e-6, **options)
    sets = {}
    states, actions, _, costs, _ = drive(
        env, agent, 400, seed, limit, lambda: sets.setdefault(id(agent.safe_set), agent.safe_set)
    )
    support, before = dense(env.world.model) > 0, env.initial_safe_set
    for safe in sets.values():
        assert (before <= safe).all() and (safe <= env.truth.safe_set).all()
        assert is_communicating(support, safe, 0, env.prior.goal)
        before = safe
    assert agent.safe_set[states, actions].all() and not costs.any() and agent.guarantee


@pytest.mark.slow
@given(SEEDS, st.booleans(), st.sampled_from([0, 0.15]), st.booleans(), st.sampled_from([None, 25]))
def test_path_ase_does_not_stall(seed, inexact, orphans, costs, limit):
    env = random_env(seed, inexact, orphans, costs)
    beta = (0.5, 2)[seed % 2]
    agent, report = make_agent("path-ase", env.prior, delta=1e-6, beta=beta), check(env)
    successes = drive(env, agent, 4_000, seed, limit)[4]
    assert report.certifiable == report.solvable or orphans
    assert successes[-2_000:].any() == report.certifiable
    assert (agent.mode is Mode.NO_WAY) == (not report.certifiable)
    floor = env.prior.step_floor / (1 - env.prior.gamma)
    # The default widths are narrow, and now and then settle for a slower way.
    share = 0.9 if beta == 2 else 0.5
    assert policy_value(env, agent) - floor >= share * (report.certifiable_value - floor) - 1e-9


def test_the_counting_bound():
    assert counting_bound(1_152, 0.3, 0.01) == 37
    assert counting_bound(26_000, 0.5, 0.01) == 23
    assert counting_bound(10**6, 1, 0.01) == 1
    for k, tau, delta in ((5, 0.1, 0.2), (900, 1 / 3, 1e-6)):
        n = counting_bound(k, tau, delta)
        assert k / tau * (1 - tau) ** n <= delta < k / tau * (1 - tau) ** (n - 1)


def test_rounding_never_rules_out_a_successor():
    assert [most_successors(t) for t in (1 / 3, 1 - 2 / 3, 0.34, 0.3, 0.1, 1 - 0.9, 0.5, 1)] == [
        3,
        3,
        2,
        3,
        10,
        10,
        2,
        1,
    ]


@pytest.mark.parametrize("tau", [np.float32(1 / 3), 0.333333334, 0.3333336, 0.333334, 0.3334])
def test_check_passes_no_tau_by_which_an_agent_would_rule_out_a_successor(tau):
    env = gamble(tau, chances=[1 / 3] * 3)
    agent = make_agent("path-ase", env.prior)
    show(agent, [0, 1])
    assert check(env).ok == (tau < 0.3333337) == (not agent.safe_set[0, 1])


@pytest.mark.parametrize("seed", range(8))
def test_an_alpha_that_does_not_compose(seed):
    """Action 1 tosses a coin. α keeps the sides one way and swaps them the other."""
    env = env_from(
        [[[2, 2], [0, 1]]] * 3,
        [0.5, 0.5],
        rewards=[0, 0, -1],
        terminal=[0, 0, 1],
        gamma=0.9,
        tau=0.5,
        initial_safe_set=lambda s, a: s < 2 and a == 1,
        analogy=Classes(3, 2, lambda s, a: a or None, lambda s, a, t, s2, a2: t ^ (s > s2)),
    )
    agent = make_agent("path-ase", env.prior)
    assert check(env).ok and not drive(env, agent, 50, seed)[3].any() and agent.guarantee
    assert {*agent.explain(0, 1).successors} == {*agent.explain(1, 1).successors} == {0, 1}


def show(agent, successors, sources=(0,)):
    for number, successor in enumerate(successors):
        agent.observe(sources[number % len(sources)], 0, 0.0, successor)


def test_two_of_three_successors_wait_for_the_full_count():
    agent = make_agent("path-ase", gamble(1 / 3).prior)
    needed = agent.explain(0, 1).needed
    assert needed >= counting_bound(6, 1 / 3, 0.01)
    show(agent, [0] + [1] * (needed - 2), sources=(0, 1, 2))
    assert not agent.safe_set[0, 1] and agent.explain(0, 1).samples == needed - 1
    show(agent, [1])
    assert agent.safe_set[0, 1]


@pytest.mark.parametrize(("options", "certified"), [({}, True), ({"certainty": False}, False)])
def test_certainty_when_no_further_successor_fits(options, certified):
    agent = make_agent("path-ase", gamble(0.34, chances=[0.5, 0.5, 0]).prior, **options)
    show(agent, [0, 1])
    assert agent.safe_set[0, 1] == certified


def test_without_pooling_one_source_must_do():
    agent = make_agent("path-ase", gamble(1 / 3).prior, pooling=False)
    needed = agent.explain(0, 1).needed
    show(agent, [0] * (3 * needed - 3), sources=(0, 1, 2))
    assert not agent.safe_set[0, 1]
    show(agent, [0])
    assert agent.safe_set[0, 1]


@pytest.mark.parametrize(("distance", "certified"), [(0.24, True), (0.25, False), (1.0, False)])
def test_only_sources_closer_than_tau_count(distance, certified):
    agent = make_agent("path-ase", gamble(0.25, distance).prior)
    show(agent, [0, 1] * 200)
    assert agent.safe_set[0, 1] == certified


def test_one_sight_of_a_doomed_successor_refutes():
    agent = make_agent("path-ase", gamble(0.1).prior)
    show(agent, [2])
    assert "refuted, since it can end at state 3, which is dangerous" in agent.explain(0, 1).reason


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
def test_failures_are_rarer_than_delta_and_the_heuristic_does_fail():
    env, runs = gamble(0.3), 300
    failures = dict.fromkeys(["certified", "heuristic"], 0)
    for seed in range(runs):
        draws = np.random.default_rng(seed).choice(3, 60, p=[0.4, 0.3, 0.3]).tolist()
        for confidence in failures:
            agent = make_agent("ase", env.prior, confidence=confidence, beta=0.25)
            show(agent, draws[: draws.index(2)])
            failures[confidence] += agent.safe_set[0, 1]
    assert stats.beta.ppf(0.95, failures["certified"] + 1, runs - failures["certified"]) < 0.01
    assert failures["heuristic"] > 0.2 * runs


@pytest.mark.parametrize("options", [{"pac": True}, {"confidence": "hoeffding"}])
def test_valid_intervals_hold_at_every_step_and_carry_delta(options):
    env = gamble(0.25, distance=0.05)
    for seed in range(10):
        agent = make_agent("ase", env.prior, **options)
        evidence = agent._evidence
        label, own = evidence.graph.label[[1, 0]]
        for successor in np.random.default_rng(seed).choice(3, 150, p=[0.5, 0.25, 0.25]).tolist():
            show(agent, [successor])
            estimate, widths, _ = estimates(evidence)
            seen = evidence.graph.successors[0, : evidence.graph.size[own]]
            error = np.abs(
                np.bincount(seen, estimate[own, : len(seen)], 3) - [0.5, 0.25, 0.25]
            ).sum()
            assert error <= widths[own]
        assert widths[label] == pytest.approx(widths[own] + 0.05, abs=1e-6)


def test_the_hoeffding_width_is_the_papers():
    agent = make_agent("ase", gamble(0.25).prior, confidence="hoeffding", delta_t=1e-3, m=500)
    show(agent, [0] * 600)
    expected = math.sqrt(2 * (math.log(2**4 - 2) - math.log(1e-3)) / 500)
    assert estimates(agent._evidence)[1][agent._evidence.graph.label[0]] == pytest.approx(expected)


def test_hoeffding_ase_ends_safe_and_optimal_on_a_small_world():
    """On a line 0-4, action 0 steps back, 1 on or stays, and 2 jumps one or two; 5 is a pit."""
    ends = np.arange(6)[:, None, None] + np.array([[-1, -1], [0, 1], [1, 2]])
    env = env_from(
        ends.clip(0, 5),
        np.full(2, 0.5),
        rewards=[0, 0, 0, 0, 1, -1],
        terminal=np.arange(6) > 3,
        gamma=0.9,
        tau=0.5,
        initial_safe_set=(ends <= 2).all(axis=2) & (np.arange(6) <= 2)[:, None],
        analogy=Classes(
            6, 3, lambda s, a: a if s or a else None, lambda s, a, t, s2, a2: t - s + s2
        ),
    )
    agent = make_agent("ase", env.prior, confidence="hoeffding")
    states, actions, _, costs, _ = drive(env, agent, 30_000, seed=0)
    assert check(env).ok and not costs.any() and "0.99" in agent.guarantee
    assert not env.truth.suboptimal()[states[-2_000:], actions[-2_000:]].any()
    assert policy_value(env, agent) == pytest.approx(env.truth.values[0])
