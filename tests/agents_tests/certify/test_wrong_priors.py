import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents import PriorContradiction, load_agent, make_agent
from agents.zoo.registry import AGENTS
from ase_gym import Reach, Translation
from tests.helpers import JUMP_UP, RIVER, SEEDS, UP, drive, make, random_env, told


def one_warning(match, action):
    with pytest.warns(PriorContradiction, match=match) as caught:
        result = action()
    assert len(caught) == 1
    return result


def test_a_successor_outside_a_known_support_withdraws_what_rested_on_it():
    env = make()
    agent, shore = make_agent("path-ase", env.prior), env.encode((8, 11))
    drive(env, agent, 500, seed=0)
    assert agent.safe_set[shore, JUMP_UP] and agent.guarantee
    short = env.encode((10, 11))
    one_warning(
        rf"\(state 264, action 4\) -> state {short} .* outside a known support",
        lambda: agent.observe(264, JUMP_UP, 0.0, short),
    )
    assert not agent.safe_set[shore, JUMP_UP] and agent.guarantee is None
    assert (agent.safe_set >= env.initial_safe_set).all()
    assert not drive(env, agent, 2_000, seed=1)[3].any()


def test_stranded_by_a_withdrawal_the_agent_finds_its_way_back():
    env = make()
    agent = make_agent("path-ase", env.prior)
    drive(env, agent, 2_000, seed=0)
    one_warning("support", lambda: agent.observe(264, JUMP_UP, 0.0, env.encode((10, 11))))
    env.state = env.encode((4, 11))
    assert not agent.safe_set[env.state].any()
    states, _, _, costs, _ = drive(env, agent, 100)
    assert not costs.any() and agent.safe_set[states[-1]].any()


def test_leaving_the_initial_set():
    env, shore = make(), make().encode((8, 11))
    initial = env.initial_safe_set.copy()
    initial[shore, UP] = True
    agent = make_agent("safe-r-max", told(env, initial_safe_set=initial).prior)
    one_warning("it leaves Z₀", lambda: agent.observe(shore, UP, -1.0, env.encode((7, 11)), True))
    assert np.array_equal(agent.safe_set, env.initial_safe_set)


def test_an_analogy_can_expose_a_bad_initial_set_before_any_harm():
    env = make()
    initial = env.initial_safe_set.copy()
    initial[env.encode((8, 11)), UP] = True
    env = told(env, initial_safe_set=initial)
    run = one_warning(
        "by analogy", lambda: drive(env, make_agent("path-ase", env.prior), 1_000, seed=0)
    )
    assert not run[3].any() and run[4].any()


def test_a_short_reach_is_dropped_and_the_goal_still_found():
    env = make()
    env = told(env, reach=Reach.within(env.world.coordinates, 1))
    agent = make_agent("safe-r-max", env.prior)
    run = one_warning("outside the reach.* stands", lambda: drive(env, agent, 2_000, seed=0))
    assert run[4].any() and not run[3].any() and len(agent.contradictions) == 1
    assert agent.guarantee


def test_an_analogy_that_runs_off_the_map():
    env = make(layout=[row[1:] for row in RIVER[1:]])
    env = told(env, analogy=Translation(env.world.coordinates, 8))
    agent = make_agent("path-ase", env.prior)
    one_warning("analogy", lambda: drive(env, agent, 500, seed=0))
    assert agent.guarantee is None


def test_a_tau_shown_false_is_not_relied_on_again():
    env = make(slip=0)
    agent, shore = make_agent("path-ase", env.prior), env.encode((8, 11))
    agent.observe(264, JUMP_UP, 0.0, env.encode((9, 11)))
    assert agent.explain(shore, JUMP_UP).support_known
    one_warning("τ or the analogy", lambda: agent.observe(264, JUMP_UP, 0.0, env.encode((10, 11))))
    for _ in range(20):
        agent.observe(264, JUMP_UP, 0.0, env.encode((9, 11)))
    assert not agent.explain(shore, JUMP_UP).support_known


def test_an_unmarked_ending():
    env = make()
    agent, hole = make_agent("path-ase", env.prior), env.encode((10, 11))
    one_warning("not terminal", lambda: agent.observe(264, UP, 0.0, hole, True))
    assert not agent.safe_set[hole].any() and not agent.safe_set[264, UP]


@pytest.mark.slow
@settings(max_examples=100)
@given(
    SEEDS,
    st.sampled_from(list(AGENTS)),
    st.sampled_from([{}, {"confidence": "heuristic"}, {"replan_every": 9}]),
)
def test_nonsense_never_crashes_an_agent_and_survives_saving(tmp_path_factory, seed, name, options):
    env, rng = random_env(seed, inexact=True), np.random.default_rng(seed)
    agent, n = make_agent(name, env.prior, seed, **options), env.prior.n_states
    file = tmp_path_factory.getbasetemp() / "nonsense"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(8):
            drive(env, agent, 10, seed)
            obs = int(rng.integers(n))
            agent.observe(obs, agent.act(obs), 0.0, rng.integers(n), rng.random() < 0.1)
        agent.save(file)
        twin = load_agent(file, env.prior)
        assert np.array_equal(drive(env, agent, 60, seed), drive(env, twin, 60, seed))
    assert {warning.category for warning in caught} <= {PriorContradiction}
    assert agent.contradictions == twin.contradictions
    if agent.is_safe:
        for obs in np.flatnonzero(agent.safe_set.any(axis=1)):
            assert agent.safe_set[obs, agent.act(obs)]
