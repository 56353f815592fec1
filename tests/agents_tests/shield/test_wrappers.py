"""What lies between the shield and the world: it is served, or it is named."""

import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from agents import PriorContradiction, Shield, VectorShield
from ase_gym import presets
from tests.rule_worlds import Room, play, room, room_rules
from tests.setups.worlds import Pole, Tank

pytestmark = pytest.mark.filterwarnings("error")
POLE = Pole(0).given_prior()


def dry_lake(*rows, **settings):
    return gym.make("FrozenLake-v1", desc=list(rows), is_slippery=False, **settings)


def mirrored(env):
    return wrappers.TransformAction(env, lambda action: env.action_space.n - 1 - action, None)


def around_copies(make_one, **settings):
    return VectorShield(SyncVectorEnv([make_one] * 2), **settings)


def around_one(make_one, **settings):
    return Shield(make_one(), **settings)


@pytest.mark.parametrize("build", [around_one, around_copies])
@pytest.mark.parametrize(
    ("wrap", "named"),
    [
        (mirrored, r"TransformAction\(Shield\(env\)\)"),
        (lambda env: wrappers.StickyAction(env, 0.1), r"StickyAction\(Shield\(env\)\)"),
        (lambda env: wrappers.MaxAndSkipObservation(env, 2), "MaxAndSkipObservation"),
        (lambda env: Shield(env, prior=POLE), "another shield inside"),
    ],
)
def test_what_the_proof_does_not_cover_is_named_when_the_shield_is_built(build, wrap, named):
    with pytest.warns(PriorContradiction, match=named):
        assert build(lambda: wrap(Pole(0)), prior=POLE).guarantee is None
    with pytest.raises(PriorContradiction, match=named):
        build(lambda: wrap(Pole(0)), prior=POLE, on_contradiction="raise")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.TransformAction(env, lambda action: action, None),
        lambda env: wrappers.StickyAction(env, 0),
        wrappers.NormalizeObservation,
        lambda env: wrappers.FrameStackObservation(env, 3),
        lambda env: wrappers.DelayObservation(env, 2),
    ],
)
def test_what_changes_no_action_is_seen_through_by_a_preset(wrap):
    shield = Shield(wrap(world := Pole(0)), prior=POLE)
    play(shield, 600, seed=0)
    assert shield.guarantee and not any(record.harmed for record in world.records)


def test_a_wrapper_of_no_known_class_is_caught_when_it_changes_an_action():
    class Mirror(gym.Wrapper):
        def step(self, action):
            return self.env.step(1 - action)

    shield = Shield(Mirror(Pole(0)), prior=POLE)
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction, match="did not take the step that the shield chose"):
        shield.step(0)


def test_a_users_own_rules_may_allow_for_a_wrapper():
    shield = Shield(mirrored(room()), prior=room_rules(possible={4: ["stay"]}))
    counts = play(shield, 2_000, 0, Shield.suggest)
    assert shield.guarantee and counts["goals"] and not counts["falls"]


def test_a_wrapper_is_named_where_it_may_have_made_a_prior_false():
    own = replace(POLE, preset=None)
    shield = Shield(wrappers.TransformObservation(Pole(0), lambda obs: 3 * obs, None), prior=own)
    with pytest.warns(PriorContradiction, match=r"inside the shield \(TransformObservation\)"):
        play(shield, 5, seed=0)


def test_no_step_is_unfiltered_under_a_time_limit_over_autoreset():
    lake = dry_lake("SH").unwrapped
    shield = Shield(
        wrappers.TimeLimit(wrappers.Autoreset(lake), 3), prior=presets.frozen_lake(lake)
    )
    shield.reset(seed=0)
    steps = [shield.step(2) for _ in range(12)]
    assert [step[3] for step in steps] == [False, False, True, False] * 3
    assert shield.guarantee and not any(step[0] for step in steps)


@pytest.mark.parametrize("is_vector", [False, True])
def test_an_automatic_start_that_is_not_certified_withdraws(is_vector):
    class Worsening(Room):
        def reset(self, **arguments):
            result, self.maps = super().reset(**arguments), [("LSL",)]
            return result

    def make_one():
        return wrappers.Autoreset(wrappers.TimeLimit(Worsening([("S.G",)]), 1))

    shield = (around_copies if is_vector else around_one)(make_one, prior=room_rules(possible=None))
    shield.reset(seed=0)
    shield.step(shield.action_space.sample())
    assert shield.guarantee
    with pytest.warns(PriorContradiction, match="An episode came to"):
        shield.step(shield.action_space.sample())
    assert shield.guarantee is None


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_each_copy_is_kept_from_its_own_obstacles_in_its_own_dtype(kind):
    envs = VectorShield(kind([lambda: Tank(0), lambda: Tank(1)]))
    envs.reset(seed=0)
    for push in [100] * 30 + [101] * 30:
        obs, *_, info = envs.step(np.full((2, 1), push, np.float16))
        assert not info["cost"].any() and info["action"].dtype == np.float16
    assert envs.guarantee and obs[0, 0] > 0.5 > obs[1, 0] > 0.25
    envs.close()


@pytest.mark.parametrize("shared_memory", [True, False])
def test_a_reset_after_an_end_is_not_followed_by_another(shared_memory):
    copies = AsyncVectorEnv([lambda: dry_lake("SFG")] * 2, shared_memory=shared_memory)
    envs = VectorShield(copies, prior=presets.frozen_lake(dry_lake("SFG")))
    for seed in (0, 10):
        envs.reset(seed=seed)
        for _ in range(2):
            obs = envs.step([2, 2])[0]
            assert [state[1] for state in envs.current_state] == obs.tolist()
    envs.close()
    assert not envs.contradictions


def test_a_native_vector_env_that_resets_more_copies_than_it_was_asked_to():
    envs = VectorShield(gym.make_vec("CartPole-v1", 4, "vector_entry_point"), prior=POLE)
    envs.reset(seed=0)
    for _ in range(5):
        envs.step(np.ones(4, int))
    obs, _ = envs.reset(options={"reset_mask": np.arange(4) == 0})
    assert np.array_equal(envs.current_state, obs[:, 2:]) and envs.guarantee


def test_the_checkers_are_quiet_and_cost_nothing_afterwards():
    sb3 = pytest.importorskip("stable_baselines3.common.env_checker")
    from gymnasium.utils.env_checker import check_env

    shield = Shield(gym.make("NarrowBridge-v0"), risk=0.05)
    promise = shield.guarantee
    with warnings.catch_warnings(record=True, action="always") as said:
        check_env(shield, skip_render_check=True)
        sb3.check_env(shield)
    assert [str(one.message) for one in said if "unwrapped" not in str(one.message)] == []
    shield.reset(seed=7)
    start, action = shield.current_state, shield.suggest()
    before = shield.explain(start, action).outcomes[0].trials
    shield.step(action)
    assert shield.guarantee == promise
    assert shield.explain(start, action).outcomes[0].trials == before + 1
