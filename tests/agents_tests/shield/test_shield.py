import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env

from agents import Shield, load_agent
from agents.planning.planner import Planner
from tests.helpers import GRID, IDS, PLATFORMER, make, wander


def total(infos, key):
    return sum(info[key] for info in infos)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("observation", ["discrete", "features"])
def test_gymnasiums_checker_only_remarks_that_it_is_a_wrapper(env_id, observation):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*is different from the unwrapped version")
        shield = Shield(gym.make(env_id, observation=observation))
        check_env(shield)
    assert isinstance(shield.spec.make(), Shield)


@pytest.mark.parametrize("env_id", IDS)
def test_random_play_is_safe_and_grows_the_set(env_id):
    shield = Shield(gym.make(env_id))
    infos = wander(shield, 6_000, seed=0)
    assert total(infos, "cost") == 0 and total(infos, "replaced") > 0
    assert (shield.safe_set <= shield.unwrapped.truth.safe_set).all()
    assert env_id != GRID or shield.safe_set.sum() == 490
    assert not np.shares_memory(infos[0]["action_mask"], infos[1]["action_mask"])


@pytest.mark.parametrize("practice", [False, True])
def test_an_action_in_the_mask_is_never_replaced(practice):
    shield = Shield(gym.make(GRID), practice=practice)
    _, info = shield.reset(seed=0)
    shield.action_space.seed(0)
    for step in range(600):
        mask = info["action_mask"]
        assert mask.dtype == np.int8 and np.array_equal(mask, shield.action_masks())
        action = shield.action_space.sample(mask if step % 2 else None)
        *_, terminated, truncated, info = shield.step(action)
        assert (
            info["replaced"] == (not mask[action]) == (info["action"] != action)
            and mask[info["action"]]
        )
        if terminated or truncated:
            _, info = shield.reset()


@pytest.mark.slow
def test_practice_opens_a_way_and_then_hands_over():
    infos = wander(Shield(gym.make(PLATFORMER), practice=True), 12_000, seed=0)
    arrivals = [info["practising"] for info in infos if info["is_success"]]
    assert total(infos, "cost") == 0 and arrivals[0] and not all(arrivals)
    assert infos[0]["practising"] and total(infos[-2_000:], "practising") == 0


def test_a_plain_shield_builds_no_planner(monkeypatch, tmp_path):
    monkeypatch.setattr(Planner, "__init__", lambda *_, **__: pytest.fail("a planner was built"))
    shield = Shield(gym.make(GRID))
    wander(shield, 300, seed=0)
    shield.save(tmp_path / "shield")
    assert total(wander(Shield.load(tmp_path / "shield", gym.make(GRID)), 300, 1), "cost") == 0


def test_under_and_over_other_wrappers():
    inner = wrappers.FrameStackObservation(
        gym.make(GRID, observation="features", max_episode_steps=9), 3
    )
    shield = Shield(wrappers.Autoreset(wrappers.TransformReward(inner, lambda r: 5 * r)))
    env = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(shield))
    env.reset(seed=0)
    costs = [shield.step(step % 8)[4]["cost"] for step in range(3_000)]
    assert not any(costs) and shield.guarantee and shield.safe_set.sum() == 490
    assert env.get_wrapper_attr("action_masks")().any()


def test_a_wrapper_that_changes_actions_inside_the_shield_is_caught():
    env = gym.make(GRID)
    shield = Shield(wrappers.TransformAction(env, lambda action: 7 - action, env.action_space))
    shield.reset()
    with pytest.raises(RuntimeError, match="belong outside the shield"):
        shield.step(0)
    assert shield.guarantee is None


def test_an_outside_env_with_a_given_prior():
    prior = make("SafeFrozenLake8x8-v0").prior
    shield = Shield(gym.make("FrozenLake8x8-v1"), prior=prior)
    shield.reset(seed=0)
    endings = []
    for step in range(5_000):
        obs, _, terminated, truncated, _ = shield.step(step % 4)
        if terminated or truncated:
            endings += [obs] * terminated
            shield.reset()
    assert set(endings) == {63}


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sync", "async"])
def test_in_gymnasiums_vector_envs(mode):
    extra = {"context": "spawn"} if mode == "async" else {}
    envs = gym.make_vec(f"ase_gym:{GRID}", 2, mode, extra, [Shield], max_episode_steps=30)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    infos = [envs.step(envs.action_space.sample())[4] for _ in range(500)]
    assert not total(infos, "cost").any() and infos[-1]["action_mask"].shape == (2, 8)
    assert all(envs.get_attr("guarantee"))
    envs.close()


@pytest.mark.parametrize("practice", [False, True])
def test_copied_or_saved_it_continues_exactly(tmp_path, practice):
    shield = Shield(gym.make(GRID), delta=0.05, practice=practice)
    wander(shield, 25, seed=0)
    shield.save(tmp_path / "shield")
    loaded = Shield.load(tmp_path / "shield", copy.deepcopy(shield.env))
    assert (loaded.delta, loaded.practice) == (0.05, practice)
    assert np.array_equal(load_agent(tmp_path / "shield", shield.prior).safe_set, shield.safe_set)
    twins = [loaded, copy.deepcopy(shield), pickle.loads(pickle.dumps(shield))]
    expected = wander(shield, 300)
    for twin in twins:
        np.testing.assert_equal(wander(twin, 300), expected)
    with pytest.raises(ValueError, match="another prior"):
        Shield.load(tmp_path / "shield", gym.make(GRID, tau=0.2))


def test_bad_input():
    for env, options, message in (
        (gym.make("FrozenLake-v1"), {}, "has no Prior"),
        (gym.make("FrozenLake-v1"), {"prior": make().prior}, r"must be Discrete\(8\)"),
        (gym.make(GRID), {"delta": 0}, "delta must be a number in"),
        (gym.make_vec(GRID, 2), {}, "wrap each copy"),
    ):
        with pytest.raises(ValueError, match=message):
            Shield(env, **options)
    shield = Shield(gym.make(GRID))
    with pytest.raises(gym.error.ResetNeeded):
        shield.step(0)
    shield.reset()
    with pytest.raises(ValueError, match="from 0 to 7, not -1"):
        shield.step(-1)
