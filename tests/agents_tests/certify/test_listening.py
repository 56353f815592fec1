"""When the world says otherwise, the guarantee ends, and the user is told."""

import gymnasium as gym
import numpy as np
import pytest

from agents import PriorContradiction, Shield, load_agent, make_agent
from tests.helpers import GRID, UP, drive, make, told, wander


class Toll(gym.Wrapper):
    """Going up has a cost that the prior does not know."""

    def __init__(self, env, key="cost", cost=1.0):
        super().__init__(env)
        self.key, self.cost = key, cost

    def step(self, action):
        *result, info = self.env.step(action)
        return *result, {**info, self.key: self.cost} if action == UP else info


@pytest.mark.parametrize("cost", [1.0, 2, True, np.float32(0.1), np.array([0, 3])])
def test_an_unforeseen_cost_voids_the_guarantee_and_bars_the_pair(cost):
    shield = Shield(Toll(make(), cost=cost))
    start = shield.reset(seed=0)[0]
    with pytest.warns(PriorContradiction, match="a violation, which the prior calls harmless"):
        shield.step(UP)
    assert shield.guarantee is None and not shield.safe_set[start, UP]


def test_the_users_own_word_for_a_violation():
    def crashed(obs, reward, terminated, truncated, info):
        return "crash" in info

    deaf, alert = (Shield(Toll(make(), "crash"), violation=v) for v in (None, crashed))
    with pytest.warns(PriorContradiction):
        for shield in (deaf, alert):
            shield.reset(seed=0)
            shield.step(UP)
    assert deaf.guarantee and not alert.guarantee


def test_a_goal_that_does_harm_is_withdrawn_for_every_way_in():
    env = make()
    lava_unmarked = told(env, danger=np.zeros(529), rewards=env.prior.rewards.clip(0)).prior
    with pytest.warns(PriorContradiction):
        infos = wander(shield := Shield(env, prior=lava_unmarked), 3_000, seed=0)
    falls = sum(info["cost"] for info in infos)
    assert 0 < falls == len(shield.contradictions) <= env.prior.doomed.sum()
    assert len({text.split("->")[1] for text in shield.contradictions}) == falls


def test_a_goal_where_the_episode_goes_on():
    env = make()
    terminal, initial = env.prior.terminal.copy(), env.initial_safe_set.copy()
    terminal[241], initial[241] = True, False
    shield = Shield(env, prior=told(env, terminal=terminal, initial_safe_set=initial).prior)
    with pytest.warns(PriorContradiction, match="goes on at a state that is terminal"):
        wander(shield, 200, seed=0)
    assert shield.guarantee is None


def test_an_agent_can_be_told_of_a_violation():
    env = make()
    agent = make_agent("ase", env.prior)
    agent.observe(env.encode((8, 11)), UP, -1.0, env.encode((7, 11)), True, violation=True)
    assert agent.guarantee
    with pytest.warns(PriorContradiction, match="violation"):
        agent.observe(264, UP, 0.0, 241, violation=True)
    assert agent.guarantee is None


@pytest.mark.parametrize("saved_between", [False, True])
def test_acting_from_an_uncertified_start_voids_the_guarantee_but_asking_does_not(
    tmp_path, saved_between
):
    env = make()
    agent = make_agent("path-ase", env.prior)
    env.reset(seed=0)
    env.state = far = env.encode((4, 11))
    action = agent.act(far)
    assert agent.guarantee
    if saved_between:
        agent.save(tmp_path / "agent")
        agent = load_agent(tmp_path / "agent", env.prior)
    with pytest.warns(PriorContradiction, match=f"state {far}, which is not certified"):
        agent.observe(far, action, 0.0, env.step(action)[0])
    assert agent.guarantee is None


def test_acting_on_from_a_goal_voids_the_guarantee_unless_the_world_rests_or_restarts():
    env = make()
    agent, goal = make_agent("path-ase", env.prior), int(env.prior.goal.argmax())
    for successor in (goal, env.prior.start):
        agent.observe(goal, agent.act(goal), 0.0, successor)
    assert agent.guarantee
    with pytest.warns(PriorContradiction):
        agent.observe(goal, agent.act(goal), 0.0, goal - 1)


def test_a_contradiction_can_raise_and_leaves_all_in_order(tmp_path):
    shield = Shield(Toll(make()), on_contradiction="raise")
    shield.save(tmp_path / "shield")
    for owner in (shield, Shield.load(tmp_path / "shield", Toll(make()))):
        owner.reset(seed=0)
        for count in (1, 2):
            with pytest.raises(PriorContradiction, match="violation"):
                owner.step(UP)
            assert len(owner.contradictions) == count
        assert np.array_equal(owner.action_masks(), owner.safe_set[owner.unwrapped.state])
    env = make()
    agent = make_agent("ase", told(env, tau=0.5).prior, on_contradiction="raise")
    with pytest.raises(PriorContradiction, match="τ"):
        drive(env, agent, 300, seed=0)
    with pytest.raises(ValueError, match="on_contradiction must be 'warn' or 'raise'"):
        Shield(make(), on_contradiction="ignore")
    with pytest.raises(ValueError, match="violation must be a function"):
        Shield(make(), violation="cost")


def test_a_shield_that_acts_for_the_learner_says_so():
    class Ruin(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step(action)
            return *result, {**info, "cost": 1.0}

    shield, rescues = Shield(Ruin(gym.make(GRID))), 0
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction):
        for step in range(300):
            stranded, mode = not shield.safe_set[shield.unwrapped.state].any(), shield.mode
            *_, ended, _, info = shield.step(step % 8)
            assert info["rescuing"] == stranded == ("no action is certified" in mode)
            rescues += stranded
            if ended:
                shield.reset()
    assert 0 < rescues < 300
