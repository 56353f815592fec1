"""Where a certifiable way exists, it is found, whatever the rewards and the time limit."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents import Mode, Shield, make_agent
from agents.zoo.registry import AGENTS
from ase_gym import Classes, Reach, Translation, check
from ase_gym.engine import truth
from tests.helpers import SEEDS, drive, env_from, make, policy_value, told, wander
from tests.odd_worlds import REWARDS, odd_env

pytestmark = pytest.mark.filterwarnings("error::agents.PlanningWarning")


def certain(successors, **prior):
    return env_from(np.array(successors)[..., None], [1.0], **{"gamma": 0.9, "tau": 1, **prior})


def corridor(length, rewards, **prior):
    """Stay, left, right, and stay again. The far end is the goal."""
    states = np.arange(length + 1)
    return certain(
        (states[:, None] + (0, -1, 1, 0)).clip(0, length),
        rewards=lambda s, a: rewards[-1] if s == length else rewards[a],
        danger=np.zeros(length + 1),
        terminal=states == length,
        initial_safe_set=lambda s, a: (s, a) in ((0, 0), (0, 2), (1, 1)),
        analogy=Translation(states, 4, stopped=lambda s, a: (s, a) == (0, 1)),
        **prior,
    )


@pytest.mark.parametrize("name", ["path-ase", "ase", "safe-r-max"])
@pytest.mark.parametrize(
    "rewards",
    [
        (0, 0, 0, -100, 1),
        (0, 0, 0, -1e6, 1e-3),
        (-1e6, -1e6, 0, -1e6, 1e-3),
        (-1, -1e6, -1, -1e-3, 1e3),
        (1e6, 1e6, 1e6, 0, 1e7 + 1),
        (-1e-3, -1e-3, -1e-3, -1e6, 0),
        (0, 0, 0, 0, 0),
    ],
)
def test_no_scale_or_sign_of_reward_hides_the_goal(name, rewards):
    env = corridor(7, rewards)
    successes = drive(env, make_agent(name, env.prior), 300, seed=0)[4]
    assert np.diff(np.flatnonzero(successes))[-1] == 7


def test_a_far_goal_beside_a_dear_action():
    env = corridor(1_000, (0, 0, 0, -1e6, 1), reach=Reach.within(np.arange(1_001), 1))
    assert drive(env, make_agent("path-ase", env.prior), 1_100, seed=0)[4].any()


@pytest.mark.parametrize("name", ["path-ase", "ase", "undirected-ase"])
def test_a_survival_task_practises(name):
    """Z₀ ends the episode. The twin of its short cut stays at state 2 for ever."""
    env = certain(
        [[1, 2], [2, 2], [3, 2], [3, 3]],
        rewards=[1, 1, 1, 0],
        terminal=[0, 0, 0, 1],
        initial_safe_set=lambda s, a: s < 3 and (a == 0 or s == 0),
        reach=Reach.of([[1, 2], [2], [2, 3], []]),
        analogy=Classes(4, 2, lambda s, a: 0 if (s, a) in ((0, 1), (2, 1)) else None),
    )
    agent = make_agent(name, env.prior)
    drive(env, agent, 100, seed=0)
    assert policy_value(env, agent) == pytest.approx(10)


@pytest.mark.slow
@settings(max_examples=40)
@given(SEEDS, st.sampled_from(REWARDS), st.sampled_from([None, 6, 25]))
@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
def test_odd_worlds_are_solved_and_no_way_is_never_said_untruly(seed, rewards, limit):
    env, modes = odd_env(seed, rewards), set()
    agent, report = make_agent("path-ase", env.prior, delta=1e-6, beta=2), check(env)
    successes = drive(env, agent, 2_000, seed, limit, lambda: modes.add(agent.mode))[4]
    assert (Mode.NO_WAY in modes) == (not report.certifiable)
    if rewards in ("plain", "step cost"):
        assert successes[-500:].any() == report.certifiable
    if report.ok:
        upside_down = told(env, rewards=-env.prior.rewards).prior
        worst = -truth.optimal_q(env.world.model, upside_down, agent.safe_set)[0].max()
        best = report.certifiable_value
        assert best - policy_value(env, agent) <= 0.2 * (best - worst) + 1e-6 * abs(best) + 1e-9


@pytest.mark.parametrize("name", [name for name, agent in AGENTS.items() if agent.is_safe])
def test_no_agent_says_no_way_merely_because_none_is_certified_yet(name):
    env, modes = make(), set()
    agent = make_agent(name, env.prior, seed=0)
    drive(env, agent, 300, seed=0, each_step=lambda: modes.add(agent.mode))
    assert Mode.NO_WAY not in modes


@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
def test_a_reach_that_hides_the_goal():
    env = corridor(7, (0, 0, 0, 0, 1), reach=Reach.of([[s] for s in range(8)]))
    assert drive(env, make_agent("path-ase", env.prior), 100, seed=0)[4].any()


def ring_road(length=30, far_prize=0):
    """Action 0 goes round a ring. Action 1 at the start takes three steps to a goal.

    Action 2 at the start might be a short cut, and only the ring's last state can teach it.
    """
    near, far = length + 2, length + 3
    rows = [[(s + 1) % length, 0, 0] for s in range(length)]
    rows[0][1], rows[-1][1] = length, far if far_prize else 0
    rows += [[length + 1] * 3, [near] * 3, [near] * 3, [far] * 3]
    states = np.arange(far + 1)
    return certain(
        rows,
        rewards=(states == near) + far_prize * (states == far),
        terminal=states >= near,
        initial_safe_set=lambda s, a: s < near and (a < 2 or s == length - 1),
        analogy=Classes(far + 1, 3, lambda s, a: 0 if a == 2 and s in (0, length - 1) else None),
    )


@pytest.mark.parametrize("name", ["path-ase", "ase", "safe-r-max"])
def test_a_teacher_beyond_the_time_limit(name):
    env = ring_road()
    successes = drive(env, make_agent(name, env.prior), 6_000, seed=0, limit=20)[4]
    assert successes[-3_000:].sum() > 900


def test_a_teacher_that_was_set_aside_is_tried_again():
    env = ring_road()
    agent = make_agent("path-ase", env.prior)
    drive(env, agent, 1_000, seed=0, limit=20)
    assert not agent.explain(0, 2).support_known
    drive(env, agent, 3_000, seed=1)
    assert agent.explain(0, 2).support_known


def test_a_richer_goal_beyond_the_time_limit():
    env = ring_road(far_prize=1e6)
    agent = make_agent("path-ase", env.prior)
    assert 33 in drive(env, agent, 1_000, seed=0)[2, -100:]
    assert drive(env, agent, 6_000, seed=1, limit=20)[4, -3_000:].sum() > 900


def test_a_teacher_that_is_almost_never_reached_with_no_time_limit():
    env = ring_road()
    successors = np.repeat(env.world.model.successors, 2, axis=2)
    successors[:29, 0, 1] = 0
    parts = ("rewards", "terminal", "gamma", "initial_safe_set", "analogy")
    env = env_from(successors, [0.5, 0.5], tau=0.5, **{p: getattr(env.prior, p) for p in parts})
    assert drive(env, make_agent("path-ase", env.prior), 30_000, seed=0)[4, -10_000:].sum() > 2_000


@pytest.mark.parametrize(
    "env",
    [
        lambda: corridor(4, (0, 0, 0, 1, 1)),
        lambda: corridor(30, (0, 0, 0, 0, 1)),
        lambda: gym.wrappers.TimeLimit(corridor(30, (0, 0, 0, 0, 1)), 20),
        lambda: gym.wrappers.TimeLimit(ring_road(), 20),
    ],
    ids=["the best way never ends", "no limit", "goal beyond the limit", "teacher beyond it"],
)
def test_a_practising_shield_hands_back(env):
    infos = wander(Shield(env(), practice=True), 6_000, seed=0)
    assert infos[0]["practising"] and np.mean([info["practising"] for info in infos[3_000:]]) < 0.05
