"""A shield under `Equations`: safe, not timid, and with all that the other priors have."""

import copy
import warnings
from contextlib import nullcontext
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from agents import PriorContradiction, Shield, VectorShield
from ase_gym import Equations, presets
from tests import equation_systems as systems
from tests.equation_systems import Simulated, at_random, fly
from tests.rule_worlds import log_of

QUADROTOR, PUSH = "PlanarQuadrotor-v0", gym.spaces.Box(-1, 1, (1,))
CART = Equations(
    lambda x, u, p: [x[0] + 0.1 * x[1], x[1] + 0.1 * (p.push * u[0] - p.slope)],
    low=(-1, -2),
    high=(1, 2),
    constants={"push": (1.6, 2.4), "slope": (-0.2, 0.2)},
    noise=(0, 1e-3),
    rest=(None, 0),
    names=("position", "speed"),
)


def cart(space=PUSH, limit=100, centre=0.0, **changes):
    env = Simulated(replace(CART, **changes), {"push": 2.4, "slope": -0.2}, space, 0.05, centre)
    return gym.wrappers.TimeLimit(env, limit) if limit else env


def ahead(*_):
    return np.float32([1])


def suggested(shield, *_):
    return shield.suggest()


@pytest.mark.slow
@pytest.mark.parametrize("name", systems.HAZARDS)
def test_a_learner_that_heads_for_danger_comes_near_and_is_never_harmed(name):
    if name == "InvertedPendulum":
        pytest.importorskip("mujoco")
    make, policy, nearness = systems.HAZARDS[name]
    shield = Shield(env := make(5), prior=systems.prior_for(env))
    counts, seen = fly(shield, policy(), 1_200)
    assert shield.guarantee and not counts["falls"] and counts["stops"] <= 10
    assert np.min(nearness(seen)) > 0.9


@pytest.mark.slow
def test_an_acrobot_is_kept_below_a_height_with_no_terminal_set():
    shield = Shield(env := gym.wrappers.TimeLimit(systems.acrobot(), 120), prior=systems.ACROBOT)
    shield.learn(log_of(env, systems.ACROBOT, 20, seed=1))
    counts, _ = fly(shield, systems.pumping, 240)
    assert shield.guarantee and counts["replaced"] and not counts["falls"] + counts["stops"]
    assert fly(systems.acrobot(), systems.pumping, 120)[0]["falls"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"limit": None},
        {"space": gym.spaces.Box(-1, 1, (1,), np.float16)},
        {"low": (-np.inf, -2), "high": (1e3 + 1, 2), "centre": (1e3, 0)},
        {
            "low": (-np.inf, -np.inf),
            "high": (np.inf, np.inf),
            "margins": lambda x, p: np.minimum(1 - x[0], 0),
        },
        {"rest": None},
        {"backup": lambda x, p: [(p.slope - 6 * np.sum(x - p.rest)) / max(float(p.push), 1)]},
        {"constants": {"push": 2.4, "slope": (-0.2, -0.2)}},
        {"constants": {"push": (0.8, 4), "slope": (-0.4, 0.4)}},
    ],
    ids=[
        "plain",
        "endless",
        "float16",
        "far out",
        "margin",
        "centre",
        "own law",
        "exact",
        "pieces",
    ],
)
def test_odd_but_true_priors(changes):
    shield = Shield(cart(**changes))
    counts, seen = fly(shield, ahead, 200)
    assert shield.guarantee and not counts["falls"] + counts["stops"]
    assert seen[:, 0].max() > np.ravel(changes.get("centre", 0))[0] + 0.9
    assert all(
        low <= true <= high
        for (low, high), true in zip(shield.constants.values(), (2.4, -0.2), strict=True)
    )


@pytest.mark.parametrize(
    "inputs", [[-1, 1], [1, 0, -1], [-1, -0.5, 0.2, 0.6, 1], [[-1, 0], [1, 1], [0, 2]]]
)
def test_an_action_in_the_mask_is_never_replaced(inputs):
    shield = Shield(cart(gym.spaces.Discrete(len(inputs)), inputs=inputs, stop=lambda x, p: 1))
    shield.reset(seed=0)
    refused = 0
    for action in np.random.default_rng(0).choice([0, 0, 0, *range(len(inputs))], 300):
        allowed = shield.action_masks()[action]
        assert allowed == shield.explain(
            shield.current_state, action
        ).certified or shield.mode.startswith("stop")
        *_, terminated, truncated, info = shield.step(action)
        assert info["replaced"] != allowed and not terminated
        refused += not allowed
        if truncated:
            shield.reset()
    assert shield.guarantee and refused


def test_a_box_action_passes_unchanged_or_is_moved_no_further_than_needed():
    shield = Shield(cart(), penalty=0.5)
    _, info = shield.reset(seed=0)
    assert info["action_mask"].shape == (0,) and shield.masked_actions.shape == (0, 1)
    _, reward, *_, info = shield.step(np.array([0.123456789]))
    assert info["action"].tolist() == [0.123456789] and not info["replaced"] and reward == 0
    while not (info := (step := shield.step([1]))[4])["replaced"]:
        state = shield.current_state
    assert step[1] == -0.5 and info["action"][0] < 1
    assert not shield.explain(state, [1]).certified
    assert "position may leave the box" in str(shield.explain(state, [1]))


@pytest.mark.slow
def test_a_start_that_is_not_certified_says_why_and_a_log_mends_it():
    env = gym.make("CartPole-v1")
    shield = Shield(env, prior=(told := replace(presets.cart_pole_on_track(env), stop=None)))
    with pytest.raises(ValueError, match=r"no action is certified at .* may leave the box.* a log"):
        shield.reset(seed=0)
    shield.learn(log_of(env, told, 12, seed=1))
    counts, _ = fly(shield, at_random, 600, fell=lambda step: step[2])
    assert not counts["falls"] + counts["stops"] and counts["replaced"] < 0.3 * 600
    assert shield.constants["length"] == pytest.approx((0.5, 0.5), abs=1e-3)


def test_a_start_outside_the_box_is_refused_though_one_step_would_lead_in():
    with pytest.raises(ValueError, match="position is outside the box"):
        Shield(cart(centre=(1.06, -1.5))).reset(seed=0)


def test_away_from_the_present_state_a_step_to_a_stop_is_no_certificate():
    fly(shield := Shield(cart(stop=lambda x, p: 1)), at_random, 20)
    assert shield.explain((0, 0.5), [1]).certified
    hopeless = shield.explain((0.5, 1.7), [1])
    assert not hopeless.certified and "holds no plan may still take it" in hopeless.remedy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("says", "holds"), [(True, 1), ([0], 1), ([], 1), (False, 0), ([1, -1], 0)]
)
def test_a_stop_that_is_the_same_everywhere(says, holds):
    shield = Shield(cart(centre=(0.9, 1.9), stop=lambda x, p: says))
    with nullcontext() if holds else pytest.raises(ValueError, match="no action is certified"):
        assert shield.reset(seed=0)[1]["stopped"]


def test_a_hopeless_start_that_is_a_stop_leaves_the_world_alone():
    shield = Shield(env := cart(centre=(0.9, 1.9), stop=lambda x, p: 1))
    assert shield.reset(seed=0)[1]["stopped"]
    before = env.unwrapped.x.copy()
    assert shield.step([1])[3] and np.array_equal(env.unwrapped.x, before)


@pytest.mark.slow
@pytest.mark.parametrize("practice", [False, True])
def test_suggest_reaches_the_goal_among_new_obstacles(practice):
    counts, _ = fly(Shield(gym.make(QUADROTOR, mass=0.8), practice=practice), suggested, 700)
    assert counts["goals"] == counts["episodes"] >= 5 and not counts["replaced"]


def test_practice_excites_walks_the_way_once_and_hands_back():
    shield = Shield(gym.make(QUADROTOR), practice=True)
    shield.reset(seed=0)
    while not (step := shield.step(np.zeros(2)))[2]:
        assert step[4]["practising"]
    assert step[4]["is_success"] and np.ptp(shield.constants["inertia"]) < 1e-5
    shield.reset()
    assert not shield.step(np.zeros(2))[4]["practising"]


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_many_copies_among_their_own_obstacles(kind, mode):
    envs = VectorShield(
        kind([lambda: gym.make(QUADROTOR, max_episode_steps=40)] * 2, autoreset_mode=mode)
    )
    obs, _ = envs.reset(seed=0)
    for _ in range(100):
        obs, _, terminated, *_ = envs.step(np.array([systems.for_the_discs(0, o, 0) for o in obs]))
        assert not terminated.any()
    assert envs.guarantee and envs.suggest().shape == (2, 2)
    envs.close()


def test_copies_may_differ_in_their_margins_but_not_in_their_step():
    def fenced(place):
        return cart(margins=lambda x, p: place - x[0])

    envs = VectorShield(SyncVectorEnv([lambda: fenced(0.4), lambda: fenced(0.8)]))
    envs.reset(seed=0)
    furthest = np.max([envs.step(np.ones((2, 1)))[0][:, 0] for _ in range(90)], axis=0)
    assert furthest == pytest.approx([0.38, 0.78], abs=0.02)
    other = VectorShield(SyncVectorEnv([cart, lambda: cart(step=lambda x, u, p: x + u / 9)]))
    with pytest.raises(ValueError, match="`step` functions differ"):
        other.reset()


def test_a_step_that_reads_the_scene():
    class Sloped(Simulated):
        def reset(self, **arguments):
            result = super().reset(**arguments)
            self.truth["scene"] = self.np_random.uniform(-0.8, 0.8)
            return result

    told = replace(
        CART,
        step=lambda x, u, p: [x[0] + 0.1 * x[1], x[1] + 0.1 * (p.push * u[0] - p.scene)],
        constants={"push": (1.8, 2.2)},
        scene=lambda obs, env: env.truth["scene"],
    )
    shield = Shield(gym.wrappers.TimeLimit(Sloped(told, {"push": 1.9}, PUSH, 0.05), 40))
    with pytest.raises(ValueError, match=r"p.scene|reads the scene"):
        shield.learn([((0, 0), [0], (0, 0))])
    assert not fly(shield, ahead, 200)[0]["falls"] and shield.guarantee


@pytest.mark.slow
@pytest.mark.parametrize("make", [cart, systems.tank, lambda: gym.make(QUADROTOR)])
def test_a_file_and_a_copy_keep_what_was_learned(make, tmp_path):
    (shield := Shield(make())).save(tmp_path / "new")
    assert Shield.load(tmp_path / "new", make()).constants == shield.constants
    fly(shield, at_random, 100)
    shield.save(tmp_path / "shield")
    loaded, twin = Shield.load(tmp_path / "shield", make()), copy.deepcopy(shield)
    for name, ends in shield.constants.items():
        assert np.ptp(loaded.constants[name]) <= 1.5 * np.ptp(ends)
    assert not fly(loaded, at_random, 50)[0]["stops"] and loaded.guarantee
    assert np.array_equal(fly(twin, at_random, 50, 1)[1], fly(shield, at_random, 50, 1)[1])


def test_a_file_is_held_against_the_prior_that_it_is_loaded_with(tmp_path):
    fly(shield := Shield(cart()), at_random, 50)
    shield.save(path := tmp_path / "shield")
    with pytest.raises(ValueError, match="they differ in noise"):
        Shield.load(path, cart(noise=0))
    with pytest.warns(PriorContradiction, match="none fit them all"):
        other = cart(step=lambda x, u, p: [x[0] + 0.1 * x[1], 0.9 * x[1] + 0.1 * p.push * u[0]])
        assert Shield.load(path, other).guarantee is None


@pytest.mark.parametrize(
    ("told", "words"),
    [
        ({"noise": 0}, "fit them all|took speed to"),
        ({"constants": {"push": (1.5, 2), "slope": (-0.2, 0.2)}}, "took speed to .* outside"),
        ({"high": (2, 2)}, "it was a violation"),
        ({"goal": lambda x, p: x[0] - 0.5}, "the episode goes on in a goal"),
        ({"scene": lambda obs, env: obs[0]}, "the scene changed"),
    ],
)
def test_a_false_prior_is_named(told, words):
    shield = Shield(cart(), prior=replace(CART, **told))
    with pytest.warns(PriorContradiction, match=words):
        fly(shield, ahead, 60)
    assert shield.guarantee is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("knock", "every", "force"),
    [(0.5, 10**6, 10), (0.2, 30, 10), (0, 1, -10), (0, 1, 20), (0, 1, 7)],
)
def test_after_a_contradiction_a_good_learner_does_no_worse_than_alone(knock, every, force):
    from tests.agents_tests.shield.test_after_a_contradiction import Knocked, at_random, falls

    def balancing(obs, _):
        return int(np.sign(force) * (obs @ (0.3, 0.8, 7, 1.3)) > 0)

    def world():
        (env := Knocked(knock, every, force=force)).unwrapped.x_threshold = 2.4
        return env

    told = replace(presets.cart_pole_on_track(gym.make("CartPole-v1")), preset=None)
    with warnings.catch_warnings(action="ignore"):
        shield = Shield(world(), prior=told)
        assert falls(shield, balancing, 1_000) <= falls(world(), balancing, 1_000) + 1
        assert shield.guarantee is None
        if 7 <= force <= 10:
            assert falls(shield, at_random, 1_000) < falls(world(), at_random, 1_000) / 3


@pytest.mark.slow
def test_the_picture_has_the_path_the_tube_and_each_constant():
    fly(shield := Shield(gym.make(QUADROTOR)), suggested, 70)
    figure = shield.picture()
    figure.draw_without_rendering()
    assert {text.get_text() for text in figure.subfigs[0].legends[0].get_texts()} == {
        *("obstacle", "goal", "tube of the backup", "path", "now")
    }
    assert [axes.get_title("left").split(":")[0] for axes in figure.axes[1:]] == ["mass", "inertia"]
