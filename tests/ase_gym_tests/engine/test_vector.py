from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from ase_gym.engine.vector import SafeVectorEnv
from tests.helpers import GRID, IDS, UP, make


@pytest.mark.parametrize("env_id", IDS)
def test_each_copy_follows_the_table_and_resets_on_the_next_step(env_id):
    envs, single = gym.make_vec(env_id, 16, max_episode_steps=25), make(env_id)
    assert isinstance(envs, SafeVectorEnv)
    assert envs.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    envs.action_space.seed(0)
    states, ages, ended = envs.reset(seed=0)[0], np.zeros(16), np.zeros(16, bool)
    for _ in range(150):
        actions = envs.action_space.sample()
        successors, rewards, terminated, truncated, info = envs.step(actions)
        ages = np.where(ended, 0, ages + 1)
        for n in range(16):
            allowed = [row[1:] for row in single.P[states[n]][actions[n]]]
            expected = [(single.prior.start, 0, False)] if ended[n] else allowed
            assert (successors[n], rewards[n], terminated[n]) in expected
        assert np.array_equal(truncated, ages == 25)
        assert np.array_equal(info["cost"], single.prior.doomed[successors])
        assert np.array_equal(info["is_success"], single.prior.goal[successors])
        assert info["_cost"].all() and successors in envs.observation_space
        states, ended = successors, terminated | truncated


def test_the_chances_are_the_tables():
    envs, single = gym.make_vec(GRID, 20_000), make()
    envs.reset(seed=0)
    counts = Counter(envs.step(np.full(20_000, UP))[0].tolist())
    expected = {s: 20_000 * p for p, s, *_ in single.P[single.prior.start][UP]}
    assert counts == pytest.approx(expected, rel=0.05)


def test_features_frames_and_a_partial_reset():
    envs = gym.make_vec(GRID, 2, observation="features", render_mode="ansi")
    first, _ = envs.reset(seed=[1, 2])
    moved = envs.step([0, 0])[0]
    assert moved in envs.observation_space and len(envs.render()) == 2
    mixed, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert np.array_equal(mixed, [first[0], moved[1]])


def test_bad_actions():
    envs = gym.make_vec(GRID, 2)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset()
    for actions, message in (([0, -1], r"actions\[1\]"), ([8, 0], "0 to 7, not 8"), ([0], "shape")):
        with pytest.raises(ValueError, match=message):
            envs.step(actions)


def alike(ours, theirs):
    """Equal wherever Gymnasium's masks say that a value is there."""
    if isinstance(theirs, tuple):
        return all(map(alike, ours, theirs))
    if not isinstance(theirs, dict):
        return np.array_equal(np.array(list(ours)), np.array(list(theirs)))
    keys = [key for key in theirs if not key.startswith("_")]
    return ours.keys() == theirs.keys() and all(
        np.array_equal(ours[f"_{key}"], shown := theirs[f"_{key}"])
        and alike(*(i[key] if key == "final_info" else i[key][shown] for i in (ours, theirs)))
        for key in keys
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("observation", ["discrete", "features"])
def test_it_gives_what_gymnasiums_own_would(mode, observation):
    options = {"max_episode_steps": 12, "observation": observation}
    ours = gym.make_vec(GRID, 5, autoreset_mode=mode, **options)
    theirs = gym.make_vec(GRID, 5, "sync", {"autoreset_mode": mode}, **options)
    rng = np.random.default_rng(0)

    def reset(seed=None, mask=None):
        options = (None if mask is None else {"reset_mask": mask.copy()} for _ in range(2))
        assert alike(
            ours.reset(seed=seed, options=next(options)),
            theirs.reset(seed=seed, options=next(options)),
        )

    reset(3)
    for step in range(1_500):
        actions = rng.integers(8, size=5)
        result = theirs.step(actions)
        assert alike(ours.step(actions), result)
        ended = result[2] | result[3]
        if mode is AutoresetMode.DISABLED and ended.any():
            reset(mask=ended)
        if step in (100, 200):
            reset([None, 7, 7, None, step])
        if step in (150, 250):
            reset([None, None, 1, 2, 3], np.array([True, False, True, False, False]))


def test_bad_seeds_modes_and_a_copy_that_was_not_reset():
    with pytest.raises(ValueError, match="autoreset_mode must be one of"):
        gym.make_vec(GRID, 2, autoreset_mode="never")
    envs = gym.make_vec(GRID, 2, autoreset_mode="Disabled", max_episode_steps=1)
    with pytest.raises(ValueError, match="each of 2 copies, not 3"):
        envs.reset(seed=[1, 2, 3])
    envs.reset(seed=[None, None])
    envs.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded, match="copy 0 has ended"):
        envs.step([0, 0])
