"""`SafetyFilter`: its answers, its errors, and its files."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents import PriorContradiction, SafetyFilter, Shield, VectorShield
from ase_gym import Equations, presets
from tests.equation_systems import WALLED, roll
from tests.filter_plants import PLANTS, control
from tests.helpers import make
from tests.interrupts import Interrupter

PUSH = gym.spaces.Box(-1, 1, (1,))
CART = Equations(roll, (-1, -2), (1, 2), rest=(None, 0))
# From here the cart can still be stopped, but not after a full push.
NEAR_THE_END = np.array([0.992, 0.0])


def cart_filter(start=NEAR_THE_END, **arguments):
    safety = SafetyFilter(CART, PUSH, **arguments)
    safety.reset(start)
    return safety


def test_a_learner_comes_near_the_limit_and_never_past_it():
    x = np.zeros(2)
    safety = cart_filter(x)
    furthest = 0.0
    for _ in range(200):
        decision = safety.filter([1.0])
        assert decision.certified
        x = roll(x, decision.action, None)
        safety.observe(x)
        furthest = max(furthest, x[0])
    assert 0.95 < furthest <= 1
    assert safety.guarantee


@pytest.mark.parametrize("name", PLANTS)
def test_asking_spends_nothing(name):
    plain, curious = PLANTS[name](), PLANTS[name]()
    safety = curious.new_filter(seed=1)
    others = copy.deepcopy(curious.env.action_space)
    others.seed(5)
    ask = safety.filter

    def ask_often(action):
        first = ask(action)
        for _ in range(3):
            ask(others.sample())
        assert repr(ask(action)) == repr(first)
        return first

    safety.filter = ask_often
    undisturbed = plain.new_filter(seed=1)
    assert repr(control(curious, safety, 60)) == repr(control(plain, undisturbed, 60))
    assert safety.stats == undisturbed.stats


def test_calls_out_of_order_say_what_is_needed():
    safety = SafetyFilter(CART, PUSH)
    for call in (lambda: safety.filter([0]), lambda: safety.observe([0, 0]), safety.suggest):
        with pytest.raises(RuntimeError, match=r"no episode is running; call reset\(\)"):
            call()
    safety.reset([0, 0])
    with pytest.raises(RuntimeError, match=r"call filter\(\) first, or give `applied`"):
        safety.observe([0, 0])
    safety.filter([0])
    safety.observe([0, 0], truncated=True)
    with pytest.raises(RuntimeError, match=r"has ended; call reset\(\) before filter"):
        safety.filter([0])
    safety.reset([0, 0])
    assert safety.filter([0]).certified


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"next_obs": [0, np.nan]}, "2 finite numbers"),
        ({"next_obs": [0, 0, 0]}, "2 finite numbers"),
        ({"next_obs": ([0, 0], {})}, "2 finite numbers"),
        ({"terminated": -0.3}, "terminated must be True or False"),
        ({"violation": {}}, "violation must be"),
        ({"violation": np.nan}, "violation must be"),
        ({"applied": [np.nan]}, "applied: action must be numbers"),
    ],
)
def test_a_refused_step_is_still_to_be_observed(arguments, message):
    safety = cart_filter([0, 0])
    safety.filter([0])
    with pytest.raises(ValueError, match=message):
        safety.observe(**{"next_obs": [0, 0], **arguments})
    safety.observe([0, 0])
    assert safety.guarantee
    assert safety.stats["steps"] == 1


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("bad", [np.nan, np.zeros(7), np.full(4, np.nan)], ids=repr)
def test_every_prior_refuses_a_malformed_reading(name, bad):
    plant = PLANTS[name]()
    safety = plant.new_filter()
    safety.reset(plant.env.reset(seed=0)[0], plant.env)
    obs, _, terminated, truncated, _ = plant.env.step(safety.filter(safety.suggest()).action)
    with pytest.raises(ValueError, match=r"(?i)nan|shape|numbers|integer|raised"):
        safety.observe(bad)
    safety.observe(obs, terminated, truncated)
    assert not safety.contradictions


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": presets.cart_pole}, r"pass preset\(env\)"),
        ({"action_space": 2}, "action_space must be a Gymnasium space"),
        ({"time_limit": 0}, "time_limit"),
        ({"realtime": "yes"}, "realtime must be True or False"),
        ({"seed": -1}, "seed"),
        ({"risk": 0.1}, "needs Rules"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilter(**{"prior": CART, "action_space": PUSH, **arguments})


def test_an_uncertified_start_is_refused_and_leaves_no_episode():
    safety = cart_filter()
    with pytest.raises(ValueError, match="no action is certified"):
        safety.reset([0.99, 1.9])
    with pytest.raises(RuntimeError, match="reset"):
        safety.filter([0])
    assert safety.guarantee


def test_any_object_can_be_the_env():
    class Robot:
        wall = 0.5

    prior = replace(WALLED, state=None, scene=lambda obs, robot: [robot.wall])
    safety = SafetyFilter(prior, PUSH)
    with pytest.raises(ValueError, match=r"env.wall, but none was given"):
        safety.reset([0, 0])
    robot = Robot()
    safety.reset([0.492, 0.0], env=robot)
    decision = safety.filter([1.0])
    assert decision.replaced
    successor = roll(np.array([0.492, 0.0]), decision.action, None)
    robot.wall = [0.5, 0.5]
    with pytest.raises(ValueError, match="the scene has the shape"):
        safety.observe(successor)
    robot.wall = 0.5
    safety.observe(successor)
    assert safety.guarantee


def test_a_preset_is_held_against_the_env_that_is_given():
    env = gym.make("CartPole-v1")
    safety = SafetyFilter(presets.cart_pole_on_track(env), env.action_space)
    env.unwrapped.gravity = 30.0
    with pytest.warns(PriorContradiction, match="gravity"):
        safety.reset(env.reset(seed=0)[0], env)
    assert not safety.filter(0).certified


@pytest.mark.parametrize("applied", [[1.0], [-5.0]])
def test_an_uncertified_applied_action_withdraws_the_guarantee(applied):
    safety = cart_filter()
    assert safety.filter(applied).replaced
    with pytest.warns(PriorContradiction, match="was applied, and was not certified"):
        safety.observe(roll(NEAR_THE_END, np.clip(applied, -1, 1), None), applied=applied)
    assert safety.guarantee is None
    assert not safety.filter([-1.0]).certified


def test_a_certified_applied_action_is_what_is_learned_from():
    prior = replace(CART, step=lambda x, u, p: roll(x, p.gain * u, p), constants={"gain": (1, 1.2)})
    safety = SafetyFilter(prior, PUSH)
    safety.reset([0, 0])
    safety.filter([0.2])
    safety.observe([0, -0.055], applied=[-0.5])
    assert safety.guarantee
    assert safety.constants["gain"] == pytest.approx((1.1, 1.1), abs=1e-3)


def test_the_applied_action_is_charged_to_the_budget():
    budgets = []
    for asked, applied in [(0, 1), (1, None), (0, None)]:
        plant = PLANTS["gap"]()
        chances = {0: {1: 1.0}, 1: {1: 0.9, 4: 0.1}, 2: {2: 1.0}}
        safety = plant._replace(prior=replace(plant.prior, probabilities=chances)).new_filter()
        safety.reset(0)
        safety.filter(asked)
        safety.observe(1, applied=applied)
        budgets.append(safety._gate.episode.budget)
    assert budgets == pytest.approx([0.1, 0.1, 0.2])


def test_at_a_stop_the_safest_action_is_given_and_stepping_on_withdraws_the_guarantee():
    safety = cart_filter([0.3, 0.5], time_limit=1)
    x = roll(np.array([0.3, 0.5]), safety.filter([0.0]).action, None)
    safety.observe(x)
    decisions = [safety.filter([push]) for push in (1.0, 0.3)]
    assert all(d.stop and d.replaced and not d.certified for d in decisions)
    assert decisions[0].action == decisions[1].action < 0
    assert safety.guarantee
    assert safety.stats["stops"] == 1
    with pytest.warns(PriorContradiction, match="stepped after a decision to stop"):
        safety.observe(roll(x, decisions[1].action, None))
    assert safety.guarantee is None
    assert safety.filter([1.0]).stop
    assert safety.stats["stops"] == 1


@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
@pytest.mark.parametrize(("name", "lost"), [("pole", [0, 0, 0.2, 1.9]), ("track", [0, 0, 0.2, 3])])
def test_where_nothing_is_certified_the_pole_is_still_pushed_back(name, lost):
    plant = PLANTS[name]()
    for side, push in [(1, 1), (-1, 0)]:
        safety = plant.new_filter()
        safety.reset(np.zeros(4))
        # Under Equations, the first such reading is taken for an outlier.
        for _ in range(2):
            safety.filter(0)
            safety.observe(side * np.array(lost))
        decisions = [safety.filter(proposal) for proposal in (0, 1)]
        assert [(d.action, d.certified) for d in decisions] == [(push, False)] * 2
        assert safety.action_masks().tolist() == [push == 0, push == 1]


@pytest.mark.parametrize("name", PLANTS)
def test_files_pass_between_the_filter_and_the_shields(name, tmp_path):
    path = tmp_path / "shield.npz"
    plant = PLANTS[name]()
    safety = plant.new_filter(seed=0)
    control(plant, safety, 150)
    safety.update()
    safety.save(path)

    def new_env():
        return PLANTS[name]().env

    makers = {Shield: new_env, VectorShield: lambda: gym.vector.SyncVectorEnv([new_env] * 2)}
    for kind, make_env in makers.items():
        shield = kind.load(path, make_env(), plant.prior)
        shield.save(path)
        back = SafetyFilter.load(path, plant.prior, plant.env.action_space, plant.limit)
        assert back.risk == shield.risk == plant.risk
        assert back.guarantee == shield.guarantee == safety.guarantee
        assert back.stats["steps"] == safety.stats["steps"]
        if name not in ("lake", "gap"):
            assert back.stats["certified"] == pytest.approx(safety.stats["certified"], abs=0.01)
        assert control(plant, back, 20, seed=1)[1] == 0 or plant.risk


def test_files_pass_to_and_from_the_shield_for_sb3(tmp_path):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from agents.sb3 import VecShield

    plant = PLANTS["river"]()
    safety = plant.new_filter()
    control(plant, safety, 300)
    safety.save(tmp_path / "a.npz")
    envs = vec_env.DummyVecEnv([lambda: PLANTS["river"]().env])
    VecShield.load(tmp_path / "a.npz", envs).save(tmp_path / "b.npz")
    back = SafetyFilter.load(tmp_path / "b.npz", plant.prior, plant.env.action_space)
    assert np.array_equal(back.safe_set, safety.safe_set)
    assert back.safe_set.sum() > plant.prior.initial_safe_set.sum()
    with pytest.raises(ValueError, match="prior"):
        SafetyFilter.load(tmp_path / "b.npz", make().prior, plant.env.action_space)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_goes_on_in_mid_step(clone):
    safety = cart_filter(realtime=True)
    x = roll(NEAR_THE_END, safety.filter([1.0]).action, None)
    twin = clone(safety)
    for one in (safety, twin):
        one.observe(x)
    assert repr(twin.filter([1.0])) == repr(safety.filter([1.0]))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("name", ["river", "lake", "tank", "track"])
def test_a_loop_goes_on_safely_after_interrupts(name, realtime):
    plant = PLANTS[name]()
    safety = plant.new_filter(realtime=realtime)
    interrupter = Interrupter(0, 0.03)
    for seed in range(15):
        interrupter.finishes(control, plant, safety, 10, seed, safety.update)
    assert interrupter.places
    assert control(plant, safety, 50, seed=99)[1] == 0
    assert safety.stats["violations"] == 0
    assert safety.guarantee
