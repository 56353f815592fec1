"""Plants whose sensors err, hide coordinates or fall silent, and whose actions come late."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ase_gym
from agents import PriorContradiction, SafetyFilter, Shield, VectorShield
from ase_gym import Equations
from benchmarks.cli.encoder_plants import EncoderPlant
from tests.helpers import ROOT
from tests.plain_plants import CART, PUSH, TRUE_GAIN, Plain, drive

WITH_ENCODER = replace(
    CART, measure=lambda x, p: [x[0]], sensor_noise=1e-3, start=((-0.1, -0.01), (0.1, 0.01))
)
HEATER = Equations(
    lambda x, u, p: x + p.gain * (u + 1) - 0.02 * (x - 21),
    low=10,
    high=60,
    constants={"gain": (0.5, 0.7)},
    sensor_noise=0.25,
)


class Sensed(Plain):
    """Each reading is off by its whole bound, one way or the other."""

    def __init__(self, prior=WITH_ENCODER, start=(0, 0), truth=TRUE_GAIN, delay=None, space=PUSH):
        super().__init__(prior, start, space, truth)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (prior.n_readings,), np.float64)
        self._delay = prior.delay if delay is None else delay
        self.offset = 0.0

    def _reading(self):
        prior = self.prior
        exact = np.array(prior.measure(self.x, self.p)) if prior.measure else self.x
        bounds = 0 if prior.sensor_noise is None else prior.sensor_noise
        return exact + bounds * self.np_random.choice([-1, 1], len(exact)) + self.offset

    def reset(self, **arguments):
        idle = np.zeros(1) if self.prior.idle is None else self.prior.idle
        self._queue = [idle if self.prior.inputs is None else 1] * self._delay
        return super().reset(**arguments)

    def step(self, action):
        self._queue.append(action)
        return super().step(self._queue.pop(0))


def furthest(shield, action, steps):
    """Return the largest first coordinate. The truth must stay in the estimate all along."""
    world = shield.unwrapped
    reached = []

    def act(obs):
        low, high = shield.estimate
        assert ((low <= world.x) & (world.x <= high)).all()
        reached.append(world.x[0])
        return action

    drive(shield, act, steps)
    return max(reached)


def test_a_noisy_thermometer_is_not_taken_for_a_push():
    assert 59 < furthest(Shield(Sensed(HEATER, [21], {"gain": 0.68})), [1], 110) < 60


def test_a_hidden_speed_is_estimated_and_the_gain_is_learned():
    shield = Shield(Sensed())
    assert 0.97 < furthest(shield, [1], 40) < 1
    assert shield.estimate[1][1] - shield.estimate[0][1] < 0.05
    low, high = shield.constants["gain"]
    assert 1.04 < low <= 1.05 <= high < 1.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        replace(CART, delay=3, idle=0.5),
        replace(WITH_ENCODER, delay=2),
        replace(WITH_ENCODER, backup=lambda x, p: [p.rest[0] - x[0] - 2 * x[1]], delay=1),
        replace(WITH_ENCODER, measure=lambda x, p: [np.sinh(x[0]) + 0.1 * p.gain]),
        replace(CART, measure=lambda x, p: [x[0] + x[1], x[0] - x[1]], sensor_noise=1e-3),
        replace(WITH_ENCODER, constants=None, per_episode=CART.constants),
        replace(WITH_ENCODER, delay=1, margins=lambda x, u, p: [0.3 - u[0] * x[1]]),
    ],
    ids=["delay", "both", "own backup", "nonlinear", "mixed", "per episode", "input margin"],
)
def test_each_kind_comes_near_the_wall(prior):
    assert 0.9 < furthest(Shield(Sensed(prior)), [1], 45) < 1


@pytest.mark.slow
def test_discrete_actions_with_a_delay():
    prior = replace(CART, constants=TRUE_GAIN, inputs=[-1, 0, 1], sensor_noise=1e-4, delay=1)
    assert 0.5 < furthest(Shield(Sensed(prior, space=gym.spaces.Discrete(3))), 2, 40) < 1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "share"), [("planar quadrotor", 0.02), ("cart-pole", 0.01)])
def test_unstable_plants_from_their_encoders(name, share):
    plant = EncoderPlant(name, share)
    safety = SafetyFilter(plant.prior, plant.action_space, realtime=True)
    safety.reset(plant.reset(seed=0)[0])
    nearest = 0
    for _ in range(150):
        reading, _, fell, _, _ = plant.step(safety.filter(np.ones(plant.action_space.shape)).action)
        safety.observe(reading)
        nearest = max(nearest, (abs(plant.state) / plant.prior.high).max())
        assert safety.guarantee and not fell
    assert nearest > 0.9


def test_without_sensors_the_estimate_is_the_reading():
    safety = SafetyFilter(CART, PUSH)
    with pytest.raises(gym.error.ResetNeeded):
        _ = safety.estimate
    safety.reset([0.5, 0])
    low, high = safety.estimate
    assert (low < [0.5, 0]).all() and np.allclose([low, high], [0.5, 0], atol=1e-6)


def test_missing_readings_widen_the_estimate_until_no_plan_is_left():
    safety = SafetyFilter(replace(WITH_ENCODER, noise=(0, 0.01)), PUSH, realtime=True)
    safety.reset([0.0])
    widths = []
    with pytest.warns(PriorContradiction, match="a reading is missing"):
        while safety.guarantee:
            safety.observe([np.nan], applied=safety.filter([0]).action)
            widths.append(np.ptp(safety.estimate, axis=0)[0])
    assert 5 < len(widths) < 200 and (np.diff(widths) > 0).all()


def test_nan_is_an_error_without_sensors():
    safety = SafetyFilter(replace(CART, delay=1), PUSH)
    with pytest.raises(ValueError, match="2 finite numbers"):
        safety.reset([0, np.nan])


def test_an_impossible_reading_is_passed_over_and_a_second_one_is_believed():
    world = Sensed(HEATER, [21], {"gain": 0.6})
    shield = Shield(world)
    drive(shield, [0], 3)
    world.offset = -5
    with pytest.warns(PriorContradiction, match="has coordinate 0 at 1[78]"):
        shield.step([0])
    assert shield.guarantee is None and shield.estimate[0] <= world.x <= shield.estimate[1]
    shield.step([0])
    assert shield.estimate[1] < world.x - 4


def test_without_sensors_too_the_shield_acts_on_its_prediction():
    safety = SafetyFilter(replace(CART, constants={"gain": 1}), PUSH)
    safety.reset([0.999, 0])
    with pytest.warns(PriorContradiction):
        safety.observe([0.0, 0], applied=safety.filter([0]).action)
    assert safety.filter([1]).replaced
    safety.observe([0.0, 0])
    assert not safety.filter([1]).replaced


@pytest.mark.parametrize(
    ("world", "hint"),
    [
        (Sensed(CART, delay=2), "this may be a delay"),
        (Sensed(replace(CART, sensor_noise=1e-3)), "may be a sensor's error"),
    ],
)
def test_a_contradiction_says_what_it_looks_like(world, hint):
    shield = Shield(world, prior=CART)
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction, match=hint):
        for _ in range(5):
            shield.step([1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": None}, "`measure` hides coordinate 1, so give start"),
        ({"sensor_noise": -1}, "for reading 0 it is -1"),
        ({"sensor_noise": (1, 1)}, "1 number, one for each reading"),
        ({"start": ((1, 0), (0, 0))}, "coordinate 0 from 1 to 0"),
        ({"start": ((5, 0), (6, 0))}, "outside the box"),
        ({"start": 3}, r"start must be \(low, high\)"),
        ({"measure": lambda x, p: [x[0] + p.wind]}, "no disturbance or scene"),
        ({"delay": -1}, "delay must be"),
        ({"delay": 33}, "the limit is 32"),
        ({"idle": 0}, "give `delay`"),
        ({"delay": 1, "idle": (0, 0)}, "idle has 2 numbers, and the input has 1 part"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilter(replace(WITH_ENCODER, **changes), PUSH)


def test_a_first_reading_must_fit_the_start():
    safety = SafetyFilter(WITH_ENCODER, PUSH)
    with pytest.raises(ValueError, match=r"no state in `start` explains .* coordinate 0 at 0.5"):
        safety.reset([0.5])
    safety.reset([0.05])
    assert safety.guarantee


@pytest.mark.slow
def test_a_start_that_is_too_wide_is_named():
    with pytest.raises(ValueError, match="a narrower `start`"):
        SafetyFilter(replace(WITH_ENCODER, start=((0, -1.9), (0, 1.9))), PUSH).reset([0.0])


@pytest.mark.slow
def test_files_and_copies(tmp_path):
    prior = replace(CART, sensor_noise=1e-3, delay=1)
    shield = Shield(Sensed(prior))
    furthest(shield, [1], 25)
    shield.save(tmp_path / "cart.shield")
    loaded = SafetyFilter.load(tmp_path / "cart.shield", prior, PUSH)
    low, high = loaded.constants["gain"]
    assert 1.04 < low <= 1.05 <= high < 1.06 and loaded.guarantee
    with pytest.raises(ValueError, match="differ in sensor_noise"):
        SafetyFilter.load(tmp_path / "cart.shield", replace(prior, sensor_noise=2e-3), PUSH)
    copies = [copy.deepcopy(shield), pickle.loads(pickle.dumps(shield)), shield]
    assert len({one.step([1])[4]["action"].item() for one in copies}) == 1


def test_a_file_of_format_version_4_with_sensors_still_opens():
    shield = Shield.load(ROOT / "tests/fixtures/current/encoder.shield", Sensed())
    low, high = shield.constants["gain"]
    assert shield.stats["steps"] == 40 and 1.04 < low <= 1.05 <= high < 1.06
    assert 0.9 < furthest(shield, [1], 40) < 1 and shield.guarantee


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["VectorShield", "VecShield"])
def test_each_copy_has_its_own_estimate(kind):
    makers = [Sensed, Sensed]
    if kind == "VectorShield":
        envs = gym.vector.SyncVectorEnv(makers)
        shield = VectorShield(envs, prior=WITH_ENCODER)
    else:
        envs = pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv(makers)
        shield = pytest.importorskip("agents.sb3").VecShield(envs, prior=WITH_ENCODER)
    shield.reset()
    for _ in range(35):
        shield.step(np.float32([[1], [-1]]))
        states = np.array([env.unwrapped.x for env in envs.envs])
        assert ((shield.estimate[0] <= states) & (states <= shield.estimate[1])).all()
    assert shield.guarantee and shield.stats["violations"] == 0 and abs(states[:, 0]).min() > 0.8


@pytest.mark.slow
def test_explain_suggest_and_picture():
    prior = replace(WITH_ENCODER, goal=lambda x, p: [x[0] - 5], names=("place", "speed"))
    shield = Shield(Sensed(prior))
    drive(shield, lambda _: shield.suggest(), 12)
    account = shield.explain(shield.current_state, [0])
    assert account.certified and len(account.low) == 2
    labels = [text.get_text() for text in shield.picture().subfigs[0].legends[0].get_texts()]
    assert {"estimate", "readings"} <= set(labels)


@pytest.mark.slow
def test_check_by_rollouts():
    assert ase_gym.check(Sensed(), steps=150).ok
    report = ase_gym.check(Sensed(delay=2), steps=150)
    assert not report.ok and "try delay=2" in str(report)
    report = ase_gym.check(Sensed(start=(0.5, 0)), steps=20)
    assert "FAIL  each first reading" in str(report)


@pytest.mark.slow
def test_a_margin_binds_the_idle_input():
    prior = replace(CART, delay=1, idle=1, margins=lambda x, u, p: [0.5 - u[0]])
    with pytest.raises(ValueError, match="a margin may fall below 0 in step 1"):
        SafetyFilter(prior, PUSH).reset([0, 0])
