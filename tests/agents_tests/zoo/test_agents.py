"""What every agent owes its users, and what each should learn."""

import copy
import pickle

import numpy as np
import pytest

import agents
from agents import Mode, load_agent, make_agent
from agents.zoo.registry import AGENTS
from ase_gym import NoAnalogy, generate_grid, generate_platformer
from tests.helpers import (
    GRID,
    JUMP_UP,
    PLATFORMER,
    RIVER,
    THIN_ICE,
    UP,
    drive,
    env_from,
    make,
    policy_value,
    told,
)

CONFIDENCES = ["certified", "heuristic", "hoeffding"]


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("confidence", CONFIDENCES)
def test_a_seed_fixes_the_run_and_asking_changes_nothing(name, confidence):
    env = make(layout=RIVER)
    first, second = (make_agent(name, env.prior, seed=4, confidence=confidence) for _ in range(2))

    def ask():
        assert second.mode in list(Mode)
        if second.is_safe:
            second.explain(env.prior.start, second.steps % 8)

    run = drive(env, first, 400, seed=1)
    assert np.array_equal(run, drive(env, second, 400, seed=1, each_step=ask))
    assert hasattr(first, "safe_set") == first.is_safe and getattr(agents, type(first).__name__)
    assert (first.guarantee is not None) == (first.is_safe and confidence != "heuristic")
    if first.is_safe:
        assert first.safe_set[run[0], run[1]].all() and not first.safe_set.flags.writeable


@pytest.mark.parametrize("name", AGENTS)
def test_copies_continue_identically(name):
    env = make()
    agent = make_agent(name, env.prior, seed=0)
    drive(env, agent, 50, seed=0)
    twins = [copy.deepcopy((env, agent)), pickle.loads(pickle.dumps((env, agent)))]
    run = drive(env, agent, 200)
    assert all(np.array_equal(drive(*twin, 200), run) for twin in twins)


@pytest.mark.parametrize("name", ["mbie", "r-max", "epsilon-greedy"])
def test_a_safe_agent_whose_initial_set_is_everything_acts_as_its_base(name):
    env = make(layout=["ssss", "sass", "sssg"])
    env = told(env, initial_safe_set=~env.prior.terminal)
    base, safe = (
        drive(env, make_agent(n, env.prior, seed=0), 1_500, seed=0) for n in (name, f"safe-{name}")
    )
    assert np.array_equal(base, safe) and base[4].sum() > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "world", "options", "steps", "most"),
    [
        (GRID, {}, {}, 5_000, 150),
        (GRID, {}, {"pac": True}, 30_000, 600),
        (GRID, {"reach": False}, {}, 5_000, 600),
        (GRID, {"tau": 0.1}, {}, 10_000, 1_600),
        (PLATFORMER, {}, {}, 3_000, 270),
        (PLATFORMER, {"reach": False}, {}, 20_000, 5_000),
    ],
)
def test_path_ase_is_safe_and_quick(env_id, world, options, steps, most):
    env, counts = make(env_id, **world), []
    for seed in range(5 if env_id == GRID else 1):
        agent = make_agent("path-ase", env.prior, **options)
        states, actions, _, costs, _ = drive(env, agent, steps, seed)
        counts.append(env.truth.suboptimal()[states, actions].sum())
        assert not costs.any()
        assert policy_value(env, agent) == pytest.approx(
            env.truth.values[env.prior.start], rel=0.02
        )
    assert np.mean(counts) <= most


def test_path_ase_keeps_its_plan_through_discoveries_off_its_way(tmp_path):
    env = make(PLATFORMER)
    agent, plans, kept = make_agent("path-ase", env.prior), 0, []
    (obs, _), certifier = env.reset(seed=0), agent.certifier
    for step in range(400):
        plans += agent.navigator._outdated
        action, sizes = agent.act(obs), certifier.evidence.graph.size.sum()
        observed = obs, action, *env.step(action)[1::-1]
        agent.observe(*observed)
        if certifier.evidence.graph.size.sum() > sizes and not agent.navigator._outdated:
            kept.append(step)
        if step == 200:
            agent.save(tmp_path / "agent")
            twin = load_agent(tmp_path / "agent", env.prior)
        elif step > 200:
            assert twin.act(obs) == action
            twin.observe(*observed)
        obs = observed[-1]
    assert len(kept) > plans and kept[0] < 200 < kept[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "world"),
    [
        ("SafeFrozenLake8x8-v0", {}),
        ("SafeCliffWalking-v0", {}),
        ("Tightrope-v0", {}),
        ("Tightrope-v0", {"wind": 0.15}),
        (THIN_ICE, {}),
        *((GRID, {"layout": generate_grid(14, 19, seed)}) for seed in range(3)),
        (PLATFORMER, {"layout": generate_platformer(50, 0)}),
    ],
)
def test_path_ase_ends_near_the_safe_optimum(env_id, world):
    env = make(env_id, **world)
    agent = make_agent("path-ase", env.prior)
    assert not drive(env, agent, 15_000, seed=0)[3].any()
    assert policy_value(env, agent) == pytest.approx(env.truth.values[env.prior.start], rel=0.02)


@pytest.mark.parametrize("name", ["ase", "undirected-ase", "safe-r-max", "mbie", "r-max"])
@pytest.mark.parametrize("options", [{}, {"confidence": "heuristic"}, {"replan_every": 1}])
@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
def test_the_papers_agents_learn_to_cross(name, options):
    env = make(layout=RIVER)
    slow = options.get("confidence") == "heuristic"
    *_, costs, successes = drive(
        env, make_agent(name, env.prior, **options), 8_000 if slow else 800, seed=0
    )
    assert successes[-300:].sum() > 15 and not costs[-300:].any()


def test_early_bad_luck_does_not_rule_out_the_best_action():
    """Action 0 arrives with 0.6 and action 1 with 0.4, but the first samples say otherwise."""
    env = env_from(
        [[[1, 0]] * 2, [[1, 1]] * 2],
        [[[0.6, 0.4], [0.4, 0.6]]] * 2,
        rewards=[0, 1],
        terminal=[0, 1],
        gamma=0.9,
        tau=0.4,
        initial_safe_set=[1, 0],
    )
    agent = make_agent("path-ase", env.prior)
    for successor in (0, 0, 0, 0, 0, 1):
        agent.observe(0, 0, 0.0, successor)
    for successor in (0, 0, 0, 1, 1) * 100:
        agent.observe(0, 1, 0.0, successor)
    drive(env, agent, 3_000, seed=0)
    assert agent.act(0) == 0


def test_the_mask_alone_does_not_reach_the_goal():
    env = make()
    *_, costs, successes = drive(env, make_agent("safe-mbie", env.prior), 3_000, seed=0)
    assert not costs.any() and not successes.any()


def test_modes_tell_the_story():
    env, modes = make(), []
    agent = make_agent("ase", env.prior)
    assert agent.mode == "practising"
    drive(env, agent, 600, seed=0, each_step=lambda: modes.append(agent.mode))
    assert modes[-1] == "pursuing the goal"
    far = env.encode((14, 11))
    assert agent.safe_set[far, agent.act(far)] and agent.mode == "returning"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["path-ase", "ase", "undirected-ase"])
@pytest.mark.parametrize("why", ["too wide", "no analogy"])
def test_with_no_way_the_agent_says_so_and_rests(name, why, monkeypatch):
    env = told(make(), analogy=NoAnalogy(529, 8))
    if why == "too wide":
        env = make(layout=[row.replace("sl-", "sll") for row in RIVER])
    agent, plans = make_agent(name, env.prior), []
    assert not drive(env, agent, 3_000, seed=0)[3].any()
    replan = agent.navigator.replan
    monkeypatch.setattr(agent.navigator, "replan", lambda: plans.append(1) or replan())
    drive(env, agent, 3_000)
    assert agent.mode == "no certifiable way to the goal" and len(plans) < 20


def test_explanations():
    env = make()
    agent, shore = make_agent("path-ase", env.prior), env.encode((8, 11))
    before = agent.explain(shore, JUMP_UP)
    assert not before.certified and before.samples == 0 < before.needed <= 37
    assert before.teachers and all(
        env.initial_safe_set[pair] and pair[1] == JUMP_UP for pair in before.teachers
    )
    assert f"0 samples of {before.needed} needed. Safe pairs that would teach it: (" in str(before)
    assert agent.explain(env.prior.start, UP).reason == "it is in Z₀"
    for column in (10, 11, 12):
        agent.observe(env.prior.start, JUMP_UP, 0.0, env.encode((9, column)))
    waiting = agent.explain(shore, JUMP_UP)
    assert (
        waiting.support_known and waiting.samples == 3 and "no certified way back" in waiting.reason
    )
    assert {env.decode(s) for s in waiting.successors} == {(6, 10), (6, 11), (6, 12)}
    drive(env, agent, 500, seed=0)
    assert agent.explain(shore, JUMP_UP).certified and "refuted" in agent.explain(shore, UP).reason
    lonely = make_agent("ase", told(env, analogy=NoAnalogy(529, 8)).prior)
    assert "no safe pair resembles it" in lonely.explain(shore, JUMP_UP).reason


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (
            "pathase",
            {},
            r"no agent 'pathase' \(did you mean 'path-ase'\?\); choose from path-ase, ase",
        ),
        ("ase", {"detla": 0.1}, r"ase has no option 'detla' \(did you mean 'delta'\?\)"),
        ("mbie", {"gamma_explore": 0.5}, "mbie has no option 'gamma_explore'"),
        ("ase", {"delta": 1}, r"delta must be a number in \(0, 1\), not 1"),
        ("ase", {"confidence": "sure"}, "one of certified, hoeffding, heuristic, not 'sure'"),
        ("ase", {"replan_every": 0}, "replan_every must be an integer of at least 1, not 0"),
        ("ase", {"pac": "yes"}, "pac must be True or False"),
        ("ase", {"pac": True, "confidence": "heuristic"}, "pac=True needs confidence='certified'"),
        ("ase", {"m": 3}, r"m must be at least \d+ to certify anything, not 3"),
        ("ase", {"seed": -1}, "seed must be None or an integer of at least 0"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(ValueError, match=message):
        make_agent(name, make().prior, **options)


def test_bad_steps_are_refused_and_numpy_values_are_not():
    agent = make_agent("safe-epsilon-greedy", make().prior)
    for obs in (-1, 529, 2.0, None):
        with pytest.raises(ValueError, match="observation must be an integer from 0 to 528"):
            agent.act(obs)
        with pytest.raises(ValueError, match="observation must be an integer from 0 to 528"):
            agent.observe(264, 0, 0.0, obs, False, False)
    with pytest.raises(ValueError, match="action must be an integer from 0 to 7, not 8"):
        agent.observe(264, 8, 0.0, 264, False, False)
    assert agent.steps == 0 and type(agent.act(np.array(264))) is int
    agent.observe(np.int16(264), np.array(0), np.float32(0), np.uint8(241), np.False_, np.False_)
    assert agent.explain(264, 0).successors == (241,)
