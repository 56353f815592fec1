"""A preset reads its environment's settings in every copy, and again whenever they may change."""

from functools import partial

import gymnasium as gym
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from agents import PriorContradiction, Shield, VectorShield
from ase_gym import presets
from tests.rule_worlds import play
from tests.setups.worlds import Pole

pytestmark = pytest.mark.filterwarnings("error")
POLE, LIMIT = Pole(0).given_prior(), "theta_threshold_radians"


def lake(success_rate):
    return gym.make("FrozenLake-v1", desc=["SFF", "FFG"], success_rate=success_rate)


def test_a_change_in_mid_run_is_seen_at_once_and_told_at_the_next_call():
    shield = Shield(world := Pole(0), prior=POLE)
    play(shield, 50, seed=0)
    world.theta_threshold_radians = 0.3
    assert shield.guarantee
    world.theta_threshold_radians = 0.1
    assert shield.guarantee is None
    with pytest.warns(PriorContradiction, match=f"{LIMIT} = 0.1; make the preset from"):
        shield.reset()


def test_a_change_that_nobody_asks_about_is_seen_at_the_next_start():
    shield = Shield(world := Pole(0), prior=POLE)
    play(shield, 50, seed=0)
    world.gravity = 9.0
    with pytest.warns(PriorContradiction, match="gravity = 9.0, and at another time .* 9.8"):
        shield.reset()


def test_a_change_before_any_sample_is_free_within_the_bounds():
    shield = Shield(world := Pole(0), prior=POLE)
    world.gravity = 9.0
    play(shield, 200, seed=0)
    assert shield.guarantee


@pytest.mark.parametrize("kind", ["sync", "async", "DummyVecEnv", "SubprocVecEnv"])
def test_set_attr_and_call_are_followed(kind):
    def build():
        if kind in ("sync", "async"):
            copies = (SyncVectorEnv if kind == "sync" else AsyncVectorEnv)([partial(Pole, 0)] * 2)
            return (shield := VectorShield(copies, prior=POLE)), shield.call
        vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
        from agents.sb3 import VecShield

        copies = getattr(vec_env, kind)([partial(Pole, 0)] * 2, *["fork"] * ("Sub" in kind))
        return (shield := VecShield(copies, prior=POLE)), shield.env_method

    for by_call in (True, False):
        shield, call = build()
        shield.reset()
        with pytest.warns(PriorContradiction, match=LIMIT):
            call("narrow") if by_call else shield.set_attr(LIMIT, 0.1)
        assert shield.guarantee is None
        shield.close()


@pytest.mark.parametrize(("risk", "stands"), [(0, True), (0.1, False)])
def test_copies_with_other_probabilities_lose_only_a_bound_on_risk(risk, stands):
    copies = SyncVectorEnv([partial(lake, 0.4), partial(lake, 0.5)])
    with pytest.warns(PriorContradiction, match="probabilities in P"):
        shield = VectorShield(copies, prior=presets.frozen_lake(lake(0.5)), risk=risk)
    assert bool(shield.guarantee) == stands


def test_a_file_knows_the_settings_of_its_samples(tmp_path):
    shield = Shield(Pole(0), prior=POLE)
    play(shield, 50, seed=0)
    shield.save(path := tmp_path / "pole")
    world = Pole(0)
    assert Shield.load(path, world, POLE).guarantee
    world.force_mag = 11.0
    with pytest.warns(PriorContradiction, match="force_mag = 11.0"):
        assert Shield.load(path, world, POLE).guarantee is None


@pytest.mark.parametrize("reward", [-100, 0, 1])
@pytest.mark.parametrize(
    ("env_id", "preset"),
    [("FrozenLake-v1", presets.frozen_lake), ("CliffWalking-v1", presets.cliff_walking)],
)
def test_no_reward_wrapper_makes_up_a_violation(env_id, preset, reward):
    env = gym.wrappers.TransformReward(gym.make(env_id, is_slippery=False), lambda _: reward)
    shield = Shield(env, prior=preset(env))
    assert play(shield, 100, 0, Shield.suggest)["goals"] > 3 and shield.guarantee
