"""A pickled or copied shield acts as the original does."""

import copy
import io
import pickle
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

from agents import Shield, VectorShield
from ase_gym import presets
from tests.equation_systems import WALLED, Walled
from tests.helpers import GRID

CASES = {
    "Prior": (GRID, None),
    "Rules": ("FrozenLake8x8-v1", presets.frozen_lake),
    "Physics": ("CartPole-v1", presets.cart_pole),
    "Equations": ("CartPole-v1", presets.cart_pole_on_track),
}


class AsInPython314(pickle.Pickler):
    def reducer_override(self, value):
        assert type(value).__module__ != "itertools", "Python 3.14 cannot pickle these"
        return NotImplemented


def pickled(shield):
    AsInPython314(file := io.BytesIO()).dump(shield)
    return pickle.loads(file.getvalue())


def record(shield, actions):
    """Return all that the learner is told as it takes some actions."""
    told = []
    for action in actions:
        obs, _, terminated, truncated, info = shield.step(action)
        told.append([obs, info["action"], info["action_mask"], info["stopped"], info["rescuing"]])
        if isinstance(shield, Shield) and (terminated or truncated):
            shield.reset()
    return [told, shield.stats, shield.constants, shield.contradictions]


def random_actions(shield, count):
    shield.action_space.seed(count)
    return [shield.action_space.sample() for _ in range(count)]


def assert_copies_act_alike(shield):
    copies = pickled(shield), copy.deepcopy(shield)
    actions = random_actions(shield, 120)
    expected = record(shield, actions)
    for twin in copies:
        np.testing.assert_equal(record(twin, actions), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
@pytest.mark.parametrize("how", ["single", "practice", "vector"])
def test_in_the_middle_of_a_run(kind, how):
    env_id, prior = CASES[kind]
    if how == "vector":
        shield = VectorShield(
            SyncVectorEnv([partial(gym.make, env_id)] * 2), prior=prior and (lambda env: prior(env))
        )
    else:
        shield = Shield(gym.make(env_id), prior=prior, practice=how == "practice")
    shield.reset(seed=0)
    record(shield, random_actions(shield, 9))
    assert_copies_act_alike(shield)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
@pytest.mark.parametrize("preset", [presets.cart_pole, presets.cart_pole_on_track])
def test_while_it_recovers_from_contradictions(preset):
    env = gym.make("CartPole-v1")
    shield = Shield(env, prior=replace(preset(env), preset=None))
    shield.reset(seed=0)
    record(shield, random_actions(shield, 30))
    env.unwrapped.force_mag *= 2
    assert_copies_act_alike(shield)
    assert shield.guarantee is None


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy])
def test_with_no_stop_a_doomed_start_is_refused(duplicate):
    shield = duplicate(Shield(Walled(walls=[0.2], speed=1.5), prior=WALLED))
    with pytest.raises(ValueError, match="no action is certified"):
        shield.reset()
