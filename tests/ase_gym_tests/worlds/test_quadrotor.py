"""The planar quadrotor, without a shield."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.spatial.distance import pdist

import ase_gym  # noqa: F401

QUADROTOR = "PlanarQuadrotor-v0"


def test_gymnasiums_checker_has_no_remark():
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(QUADROTOR).unwrapped, skip_render_check=True)


def test_each_reset_has_other_discs_with_room_between_them():
    env, firsts = gym.make(QUADROTOR), set()
    for seed in range(100):
        discs = env.reset(seed=seed)[0][6:].reshape(-1, 3)
        assert (pdist(discs[:, :2]) - pdist(discs[:, 2:], lambda a, b: (a + b).item()) > 0.89).all()
        firsts.add(discs[1, 0])
    assert len(firsts) == 100


def test_with_the_rotors_off_it_falls_as_a_stone_and_crashes():
    env = gym.make(QUADROTOR, render_mode="rgb_array")
    speed, first, steps = env.reset(seed=0)[0][4], env.render(), 1
    while not (step := env.step(-np.ones(2)))[2]:
        steps += 1
    assert (speed - step[0][4]) / (0.04 * steps) == pytest.approx(9.81, abs=0.3)
    assert step[4] == {"cost": 1, "is_success": False} and env.step(np.zeros(2))[4]["cost"] == 0
    assert first.shape == (320, 512, 3) and (first != env.render()).any()


def test_text_and_bad_input():
    env = gym.make(QUADROTOR, render_mode="ansi")
    env.reset(seed=0)
    assert set(env.render()) == set(".#GQ\n")
    with pytest.raises(ValueError, match="two numbers from -1 to 1"):
        env.unwrapped.step([0, np.nan])
    with pytest.raises(ValueError, match=r"mass must be a number in \[0.75, 1.25\]"):
        gym.make(QUADROTOR, mass=2)
