"""The user's own `violation` is never excused, and only real violations are counted."""

from dataclasses import replace

import gymnasium as gym
import pytest
from gymnasium.vector import SyncVectorEnv

from agents import PriorContradiction, Shield, VectorShield
from ase_gym import Constraint, check, presets

DOWN, RIGHT, UP = 1, 2, 3
HOLE = 5


def fell(obs, reward, terminated, truncated, info):
    return terminated and not reward


def firm_lake():
    return gym.make("FrozenLake-v1", is_slippery=False)


def with_a_hole_for_thin_ice():
    table = presets.known_table(
        firm_lake(), lambda to, reward, ended: ended and not reward and to != HOLE
    )
    thin_ice = Constraint.total(lambda state, to: to == HOLE, limit=2)
    return replace(table, constraints={"thin ice": thin_ice}, violation=None, preset=None)


@pytest.mark.parametrize("given_to", ["shield", "vector shield", "rules"])
def test_a_total_does_not_excuse_what_the_user_calls_harm(given_to):
    rules = with_a_hole_for_thin_ice()
    actions = [RIGHT, DOWN]
    if given_to == "shield":
        shield = Shield(firm_lake(), prior=rules, violation=fell)
    elif given_to == "rules":
        shield = Shield(firm_lake(), prior=replace(rules, violation=fell))
    else:
        shield = VectorShield(SyncVectorEnv([firm_lake]), prior=rules, violation=fell)
        actions = [[RIGHT], [DOWN]]
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction, match="`danger` misses"):
        for action in actions:
            shield.step(action)
    assert shield.guarantee is None and shield.stats["violations"] == 1


def test_nor_does_it_in_check():
    env = gym.Wrapper(firm_lake())
    report = check(env, with_a_hole_for_thin_ice(), violation=fell, steps=500)
    assert not report.ok and "violation" in str(report)


class Bet(gym.Env):
    """Wins and losses end in one state."""

    observation_space = gym.spaces.Discrete(2)
    action_space = gym.spaces.Discrete(1)

    def __init__(self):
        self.P = {0: {0: [(0.9, 1, 1.0, True), (0.1, 1, -1.0, True)]}, 1: {0: [(1, 1, 0, True)]}}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 1, -1.0 if self.np_random.random() < 0.1 else 1.0, True, False, {}


def test_a_win_that_ends_where_a_loss_does_is_no_violation():
    table = presets.known_table(env := Bet(), lambda to, reward, ended: reward < 0)
    shield = Shield(env, prior=table, risk=0.2)
    losses = 0
    for episode in range(200):
        shield.reset(seed=None if episode else 0)
        losses += shield.step(0)[1] < 0
    assert shield.stats["violations"] == losses > 0


@pytest.mark.filterwarnings("ignore::agents.RepeatedSeed")
def test_replayed_steps_do_not_count_against_given_probabilities():
    lake = gym.make("FrozenLake-v1", max_episode_steps=3)
    table = presets.known_table(lake, lambda to, reward, ended: ended and not reward)
    shield = Shield(lake, prior=replace(table, tau=1))
    for _ in range(100):
        shield.reset(seed=42)
        for _ in range(3):
            shield.step(UP)
    assert not shield.contradictions and shield.stats["replayed"] == 297
