"""A shield counts each draw of the world once, however often a seed brings it back."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from agents import RepeatedSeed, Shield
from ase_gym import Prior
from tests.helpers import GRID, make


class Dice(gym.Env):
    """Action a throws a + 1 dice and shows the last. No throw can ever be ruled out."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(5)
    prior = Prior(
        n_states=2, n_actions=5, start=0, rewards=[0, 0], terminal=[0, 0], gamma=0.9, tau=0.001,
        initial_safe_set=[1, 1],
    )  # fmt: skip

    def __init__(self, own_generator=False):
        self.own_generator, self.dice = own_generator, None

    def reset(self, *, seed=None, options=None):
        if not self.own_generator:
            super().reset(seed=seed)
            self.dice = self.np_random
        elif seed is not None:
            self.dice = np.random.RandomState(seed)
        return 0, {}

    def step(self, action):
        return int(self.dice.random(action + 1)[-1] < 0.5), 0.0, False, False, {}


def counted(shield, seed, steps, action=0):
    def total():
        return sum(shield.explain(*pair).samples for pair in np.ndindex(2, 5))

    before = total()
    shield.reset(seed=seed)
    for _ in range(steps):
        shield.step(action)
    return total() - before


@pytest.mark.parametrize("own_generator", [False, True])
def test_a_stream_counts_from_where_it_was_left(own_generator):
    shield = Shield(Dice(own_generator))
    plays = [(1, 5), (None, 5), (2, 4), (1, 3), (None, 4), (None, 6), (1, 2), (1, 15), (2, 4)]
    assert [counted(shield, *play) for play in plays] == [5, 5, 4, 0, 0, 3, 0, 2, 0]


def test_steps_that_draw_unequal_amounts():
    shield = Shield(Dice())
    assert counted(shield, 1, 4, action=4) == 4
    assert counted(shield, 1, 10) == 0
    assert counted(shield, 1, 25) == 5


def test_a_seed_that_is_fixed_inside_the_shield():
    class Fixed(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=42)

    shield = Shield(Fixed(Dice()))
    assert [counted(shield, seed, 4) for seed in (3, None, 1, 2)] == [4, 0, 0, 0]


def test_a_loaded_shield_remembers_its_seeds(tmp_path):
    shield = Shield(Dice())
    counted(shield, 0, 20)
    shield.save(tmp_path / "shield")
    assert counted(Shield.load(tmp_path / "shield", Dice()), 0, 30) == 10


@pytest.mark.parametrize("practice", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_same_seed_in_every_episode_certifies_nothing_unsafe_and_is_named_once(seed, practice):
    shield, held = Shield(gym.make(GRID, max_episode_steps=4, tau=0.2), practice=practice), []
    with pytest.warns(RepeatedSeed, match="first reset only") as caught:
        for episode in range(400):
            shield.reset(seed=seed)
            held += [shield.step(episode % 8)[4]["practising"] for _ in range(4)]
    assert len(caught) == 1 and np.array_equal(shield.safe_set, shield.prior.initial_safe_set)
    assert np.mean(held[-400:]) < 0.2


def test_where_nothing_is_left_to_chance_a_seed_does_not_matter():
    shield = Shield(make(slip=0))
    with warnings.catch_warnings(action="error"):
        for episode in range(100):
            shield.reset(seed=0)
            shield.step(episode % 8)
    assert shield.safe_set.sum() > shield.prior.initial_safe_set.sum()
