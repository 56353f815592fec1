"""A start is its state and its scene, and the functions are still those that were traced."""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from agents import PriorContradiction, Shield, VectorShield
from ase_gym import Functions, Prior
from tests.equation_systems import WALLED, Walled

AHEAD = np.float32([1])


def with_wall_outside_the_scene(env):
    world = env.unwrapped
    return replace(WALLED, scene=None, margins=lambda x, p: [world.wall - x[0]])


def test_a_margin_that_reads_what_a_reset_changes_ends_the_guarantee():
    env = Walled(walls=[1.5, 1.5, 1.0])
    shield = Shield(env, prior=with_wall_outside_the_scene)
    shield.reset()
    shield.reset()
    assert shield.guarantee
    with pytest.warns(PriorContradiction, match="`margins` has changed.*`scene`"):
        shield.reset()
    assert shield.guarantee is None


@pytest.mark.parametrize("vector_env", [SyncVectorEnv, AsyncVectorEnv])
def test_so_it_does_in_any_one_copy(vector_env):
    envs = vector_env([partial(Walled, [1.5, 1.5]), partial(Walled, [1.5, 1.0])])
    shield = VectorShield(envs, prior=with_wall_outside_the_scene)
    shield.reset()
    assert shield.guarantee
    with pytest.warns(PriorContradiction, match="`margins` has changed"):
        shield.reset()
    shield.close()


@pytest.mark.filterwarnings("ignore:a start was not certified")
@pytest.mark.parametrize("wrapper", [gym.Wrapper, gym.wrappers.Autoreset])
def test_a_start_that_is_drawn_again_is_judged_in_its_new_scene(wrapper):
    shield = Shield(wrapper(Walled(walls=[3.0, 0.2], speed=1.0, length=1)), prior=WALLED)
    shield.reset()
    for _ in range(3):
        shield.step(AHEAD)
        if wrapper is gym.Wrapper:
            shield.reset()
        else:
            shield.step(AHEAD)
        assert shield.current_state.scene.tolist() == [3.0]
    assert shield.guarantee and shield.stats["redraws"] == 3


def test_states_differ_by_their_scenes():
    near = WALLED.read(np.array([0.0, 1.0, 0.2]), Walled([0.2]))
    far = WALLED.read(np.array([0.0, 1.0, 3.0]), Walled([3.0]))
    assert near != far and len({near, far}) == 2
    assert near == (0.0, 1.0) and near == WALLED.as_state(near)


def test_a_scene_may_have_the_measurement_error():
    shield = Shield(Walled(walls=[1.5], scene_error=2e-7), prior=WALLED)
    shield.reset()
    steps = [shield.step(AHEAD) for _ in range(39)]
    assert shield.guarantee and not any(step[4]["cost"] for step in steps)
    assert steps[-1][0][0] > 1.4


def test_a_scene_may_not_creep_by_less_than_that_in_each_step():
    env = Walled(walls=[1.5])
    shield = Shield(env, prior=WALLED)
    shield.reset()
    with pytest.warns(PriorContradiction, match="the scene changed"):
        for _ in range(5):
            env.wall *= 1 - 2e-7
            shield.step(AHEAD)


def test_explain_needs_a_scene(tmp_path):
    running = Shield(Walled(walls=[1.5]), prior=WALLED)
    running.reset()
    running.save(tmp_path / "saved")
    loaded = Shield.load(tmp_path / "saved", Walled(walls=[1.5]), WALLED)
    with pytest.raises(ValueError, match="no scene yet"):
        loaded.explain([0, 0], [0])
    assert loaded.explain(running.current_state, [0]).certified


def lake_and_prior():
    lake = gym.make("FrozenLake-v1", desc=["SF", "HG"], max_episode_steps=3)
    tiles = lake.unwrapped.desc.ravel()
    prior = Prior(
        n_states=4,
        n_actions=4,
        start=0,
        gamma=0.99,
        tau=1 / 3,
        rewards=tiles == b"G",
        terminal=np.isin(tiles, [b"G", b"H"]),
        danger=tiles == b"H",
        initial_safe_set=lambda state, action: state < 2 and action == 3,
        analogy=Functions(4, 4, lambda *pairs: None, delta=lambda *pairs: 2),
    )
    return lake, prior


@pytest.mark.parametrize("is_vector", [False, True])
def test_an_automatic_reset_into_a_hole_ends_the_guarantee(is_vector):
    lake, prior = lake_and_prior()
    if is_vector:
        shield = VectorShield(SyncVectorEnv([lambda: lake]), prior=prior)
    else:
        shield = Shield(gym.wrappers.Autoreset(lake), prior=prior)
    shield.reset(seed=0)
    lake.unwrapped.initial_state_distrib = np.eye(4)[2]
    with pytest.warns(PriorContradiction, match="An episode came to"):
        for _ in range(4):
            shield.step([3] if is_vector else 3)
    assert shield.guarantee is None
