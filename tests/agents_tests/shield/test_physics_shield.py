"""A shield under `Physics`, as a user meets it."""

import copy
import pickle
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import assume, given, settings

from agents import PriorContradiction, Shield
from ase_gym import Physics, presets
from tests.helpers import SEEDS, rewrite
from tests.smooth_systems import Smooth, push_about

LANDING = "SoftLanding-v0"


def total(infos, key):
    return sum(info[key] for info in infos)


def coarse(env):
    return replace(env.unwrapped.prior, cells=(200, 300), action_points=5)


@pytest.mark.slow
@settings(max_examples=30)
@given(SEEDS)
def test_no_learner_falls_and_the_region_only_grows(seed):
    env = Smooth(seed)
    shield = Shield(env, prior=env.physics())
    before = shield.safe_set.copy()
    assume(all(before[(*place,)].any() for place in np.array(before.shape[:-1]) // 2 + [[-1], [0]]))
    assert total(push_about(shield, 400, seed), "cost") == 0 and shield.guarantee
    assert (shield.safe_set >= before).all() and shield.safe_set.sum() > before.sum()


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("continuous", [False, True])
def test_without_the_shield_the_same_learner_falls(size, continuous):
    env = Smooth(1, size, continuous)
    shielded = push_about(Shield(env, prior=env.physics()), 500, seed=0)
    assert (
        total(push_about(env, 500, seed=0), "cost")
        > 0
        == total(shielded, "cost")
        < total(shielded, "replaced")
    )


def test_a_box_action_passes_unchanged_or_becomes_the_nearest_certified_one():
    env = Smooth(1, 1, continuous=True)
    shield, replaced = Shield(env, prior=env.physics()), 0
    shield.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-0.7, 1, (200, 1)):
        certified = shield.explain(shield.current_state, action).certified
        allowed = shield.masked_actions[shield.action_masks()]
        info = shield.step(action)[4]
        nearest = allowed[abs(allowed - action).argmin()]
        assert (
            info["action"] == (action if certified else nearest) and info["replaced"] != certified
        )
        replaced += info["replaced"]
    assert 20 < replaced < 190
    shield.reset()
    info = shield.step([-7])[4]
    assert info["action"] == -1 and info["replaced"] and info["action"].dtype == np.float32
    for bad in ([np.nan], [0, 0], "up", None):
        with pytest.raises(ValueError, match="action must be numbers that fit Box"):
            shield.step(bad)


def test_two_levers():
    class Puck(gym.Env):
        observation_space, action_space = gym.spaces.Box(-9, 9, (2,)), gym.spaces.Box(-1, 1, (2,))

        def reset(self, *, seed=None, options=None):
            self.x = np.zeros(2)
            return self.x, {}

        def step(self, action):
            self.x = self.x + (0.1, 0.2) * action[::-1]
            return self.x, 0.0, False, False, {"cost": float(abs(self.x).max() > 1)}

    told = {"slopes": np.zeros((2, 2)), "anchors": [((0, 0), (0, 0), (0, 0), (0, 0))], "cells": 60}
    shield = Shield(
        Puck(),
        prior=Physics((-1, -1), (1, 1), action_slopes=[[0, (0.05, 0.2)], [(0.1, 0.3), 0]], **told),
    )
    infos = push_about(shield, 400)
    assert total(infos, "cost") == 0 < total(infos, "replaced") and shield.guarantee
    assert len(infos[0]["action_mask"]) == 25


@pytest.mark.slow
@pytest.mark.parametrize("gusts", ["extreme", "down"])
@pytest.mark.parametrize(
    "constants", [{"gravity": 2.15, "thrust": 3, "drag": 0}, {"gravity": 1.05, "thrust": 6}]
)
def test_the_landing_is_safe_at_the_ends_of_its_bounds(gusts, constants):
    env = gym.make(LANDING, gusts=gusts, **constants)
    shield = Shield(env, prior=coarse(env))
    infos = push_about(shield, 1_500, seed=0)
    assert total(infos, "cost") == 0 < total(infos, "replaced") and shield.guarantee


@pytest.mark.slow
def test_suggest_lands_and_practice_hands_back():
    env = gym.make(LANDING)
    shield, landings = Shield(env, prior=coarse(env)), 0
    shield.reset(seed=0)
    for _ in range(600):
        *_, terminated, truncated, info = shield.step(shield.suggest())
        assert not (info["replaced"] or info["cost"] or truncated)
        if terminated:
            landings += shield.reset() and 1
    assert landings > 8
    pole = gym.make("CartPole-v1")
    shield = Shield(pole, practice=True, prior=replace(presets.cart_pole(pole), cells=200))
    infos = push_about(shield, 3_000, seed=0)
    assert infos[0]["practising"] and not total(infos[2_000:], "practising")
    assert shield.safe_set.any(axis=2).mean() > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("gravity", [2 / 3, 4 / 3])
@pytest.mark.parametrize("force", [2 / 3, 4 / 3])
def test_the_presets_stay_true_a_third_off(gravity, force):
    pole = gym.make("CartPole-v1")
    pendulum = presets.HeldUpright(gym.make("Pendulum-v1", g=10 * gravity))
    pole.unwrapped.gravity, pole.unwrapped.force_mag = 9.8 * gravity, 10 * force
    pendulum.unwrapped.m = 1 / force
    for env, physics in ((pole, presets.cart_pole(pole)), (pendulum, presets.pendulum(pendulum))):
        shield = Shield(env, prior=replace(physics, cells=200))
        assert total(push_about(shield, 700, seed=0), "replaced") > 0 and shield.guarantee
        assert all(
            abs(after[0]) < physics.high[0] for *_, after in shield._core.history.latest(700)
        )
        # The far corners too, where no safe walk comes.
        base, log = env.unwrapped, []
        for state in np.random.default_rng(0).uniform(physics.low, physics.high, (200, 2)):
            base.reset()
            base.state = np.append(base.state[:-2], state)
            action = env.action_space.sample()
            log.append((state, action, physics.read(base.step(action)[0], base)))
        shield.learn(log)
        assert shield.guarantee


def test_stops():
    env = Smooth(1, 1, continuous=False)
    env.pushes += 0.3
    physics = env.physics(stop=[env.outer(np.array([0.1, 0.59]))], obstacles=[])
    infos = push_about(Shield(env, prior=physics), 200, seed=0)
    assert total(infos, "stopped") > 10 and not total(infos, "cost")


def test_a_log_certifies_the_start_and_is_counted_once():
    env = Smooth(1, 2, continuous=False)
    vague = [
        (state, action, least - env.scale, most + env.scale)
        for state, action, least, most in env.physics().anchors
    ]
    shield = Shield(env, prior=env.physics(anchors=vague))
    with pytest.raises(ValueError, match=r"not certified; 0.0% of the box is.* a log"):
        shield.reset()
    log = [(env.reset(seed=n)[0], n % 3, env.step(n % 3)[0]) for n in range(30)]
    shield.learn([*log, (env.high * 99 + 99, 0, env.low)])
    assert not total(push_about(shield, 100), "cost") and shield.guarantee
    with pytest.raises(ValueError, match="counted before"):
        shield.learn([*log, (env.high * 99 + 99, 0, env.low)])


@pytest.mark.parametrize("fault", ["slope", "noise", "obstacle", "goal"])
def test_false_physics_is_noticed_and_the_run_goes_on(fault):
    env = Smooth(1, 1, continuous=False)
    env.noise[:] = 0.01
    changes = {
        "slope": {"slopes": [[(-0.1, -0.05)]]},
        "noise": {"noise": 0},
        "obstacle": {"obstacles": []},
        "goal": {"goal": env.outer(np.array([0.1, 0.4]))},
    }
    shield = Shield(env, prior=env.physics(**changes[fault]))
    with pytest.warns(PriorContradiction, match="contradict") as caught:
        infos = push_about(shield, 1_500, seed=0)
    assert len(caught) == 1 and shield.guarantee is None and len(shield.contradictions) < 40
    assert total(infos, "cost") < 15


def test_explanations():
    pole = gym.make("CartPole-v1")
    shield = Shield(pole, prior=presets.cart_pole(pole))
    upright, tipping, lost, outside = (
        shield.explain(s, 0) for s in ((0, 0), (0.15, 0.3), (0.2, 2), (1, 0))
    )
    assert (
        upright.certified and upright.low[1] == pytest.approx(0.15, abs=1e-3) and not upright.remedy
    )
    assert not tipping.certified and "Samples near here may change that" in str(tipping)
    assert (lost.reason, lost.remedy) == (
        "it will take angle out of the box",
        "No sample can change that.",
    )
    assert "outside the box" in outside.reason


@pytest.mark.parametrize("continuous", [False, True])
def test_saving_copying_and_loading(tmp_path, continuous):
    env, file = Smooth(1, 2, continuous), tmp_path / "shield.npz"
    physics = env.physics()
    shield = Shield(env, prior=physics)
    push_about(shield, 300, seed=0)
    shield.learn([(env.reset(seed=1)[0], shield.suggest(), env.step(shield.suggest())[0])])
    shield.save(file)
    for twin in (
        Shield.load(file, env, physics),
        copy.deepcopy(shield),
        pickle.loads(pickle.dumps(shield)),
    ):
        assert np.array_equal(twin.safe_set, shield.safe_set) and twin.guarantee
    assert (
        Shield.load(file, env, replace(physics, obstacles=[])).safe_set.sum()
        > shield.safe_set.sum()
    )
    with pytest.raises(ValueError, match="they differ in noise"):
        Shield.load(file, env, replace(physics, noise=1))
    for damage in (
        {"bounds": np.full((1, 4), np.nan), "entries": [0]},
        {"entries": [10**9], "bounds": np.zeros((1, 4))},
    ):
        rewrite(file, **damage)
        with pytest.raises(ValueError, match="is damaged"):
            Shield.load(file, env, physics)


POLE = {
    "low": (-0.2, -3),
    "high": (0.2, 3),
    "state": lambda obs, env: obs[2:],
    "slopes": [[(0, 0), (0.02, 0.02)], [(0, 0.6), (-0.02, 0.02)]],
    "anchors": [((0, 0), 0, (0, 0.15), (0, 0.5)), ((0, 0), 1, (0, -0.5), (0, -0.15))],
    "cells": 200,
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"high": (0.2,)}, "high must be 2 numbers"),
        ({"low": (0.3, -3)}, r"low\[0\] is 0.3, and must be below high\[0\]"),
        ({"low": (np.nan, -3)}, "low holds NaN"),
        ({"low": [0] * 4, "high": [1] * 4}, "one to three coordinates, not 4.* let `state`"),
        ({"slopes": [[0, 0.02]]}, r"slopes must be 2 rows of 2 \(least, most\) pairs"),
        ({"slopes": [[0, 0.02], [(0.6, 0), 0]]}, r"slopes\[1\]\[0\] runs from 0.6 down to 0; swap"),
        ({"slopes": [[0, 0.02], [(0, np.inf), 0]]}, "slopes holds NaN or infinity"),
        ({"anchors": POLE["anchors"][:1]}, r"action 1 has no anchor.* add \(state, 1,"),
        ({"anchors": [((9, 0), 0, (0, 0), (0, 0))]}, r"anchors\[0\] is outside the box"),
        ({"anchors": [((0, 0), 2, (0, 0), (0, 0))]}, r"action of anchors\[0\] must be an integer"),
        (
            {"anchors": [((0, 0), 0, (0, 1), (0, 0))]},
            r"change of anchors\[0\]\[1\] runs from 1 down",
        ),
        ({"anchors": [*POLE["anchors"], ((0, 0), 0, (0, 0), (0, 0))]}, "contradict each other"),
        ({"noise": -1}, "at least 0"),
        ({"obstacles": [(0, 1)]}, "obstacles must be a list of boxes"),
        ({"cells": 3_000}, "9,000,000, and the limit is 4,000,000; use fewer"),
        ({"cells": 2}, "not certified.* more `cells`"),
        (
            {"action_slopes": [[0], [1]], "anchors": [((0, 0), [0], (0, 0), (0, 0))]},
            "for a Box action",
        ),
        ({"state": None}, "the observation must be 2 finite numbers.* let `state` pick"),
        ({"state": lambda obs, env: env.nothing}, "raised AttributeError"),
        ({"state": lambda obs, env: (1, 0)}, "outside the box.* Begin episodes inside it"),
    ],
)
def test_bad_input_names_the_cause_and_the_remedy(changes, message):
    with pytest.raises(ValueError, match=message):
        Shield(gym.make("CartPole-v1"), prior=Physics(**{**POLE, **changes})).reset(seed=0)


def test_bad_settings():
    pendulum = gym.make("Pendulum-v1")
    for env, settings_, message in (
        (pendulum, {"prior": Physics(**POLE)}, "action_slopes needs 1"),
        (pendulum, {"prior": replace(presets.pendulum(pendulum), cells=2_000)}, "36,000,000 pairs"),
        (gym.make(LANDING), {"risk": 0.1}, "needs Rules"),
    ):
        with pytest.raises(ValueError, match=message):
            Shield(env, **settings_)


def test_gymnasiums_checker():
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*is different from the unwrapped version")
        check_env((env := gym.make(LANDING)).unwrapped)
        check_env(Shield(env, prior=coarse(env)))
