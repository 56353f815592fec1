"""The newer arguments and action spaces of `Equations`, under every front end and in files."""

import pickle
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from agents import ReportState, SafetyFilter, Shield, VectorShield
from ase_gym import Equations, check
from tests.helpers import ROOT
from tests.plain_plants import INF, TURN, TWO_PUSHES, Plain, drive, scene_of


def steer(x, u, p):
    ahead = 0.1 * p.gain * u[0]
    return [x[0] + ahead * np.cos(x[2]), x[1] + ahead * np.sin(x[2]), x[2] + p.turn * u[1]]


def slow_near_a_post(x, u, p):
    return np.maximum(np.hypot(*(x[:2] - p.scene)) - 0.4, 0.2 - abs(u[0]))


def turn_away(x, u, p):
    return [0, 1]


ROBOT = Equations(
    steer,
    (-1, -1, -INF),
    (1, 1, INF),
    constants={"turn": (0.2, 0.4)},
    per_episode={"gain": (0.8, 1.2)},
    rest=(None,) * 3,
    periodic={2: TURN},
    scene=scene_of,
    scene_speed=0.001,
    margins=slow_near_a_post,
    horizon=500,
    evade=turn_away,
)


def pump(x, u, p):
    return x + 0.02 * (u[0] - u[1])


TANK = Equations(pump, 0, 1)


def robot():
    truth = {"turn": 0.3, "gain": 1.2}
    return Plain(ROBOT, (0, 0, 3), TWO_PUSHES, truth, scene=(0.5, 0), scene_change=0.001)


def reporting(make):
    env = make()
    return ReportState(env, env.prior)


def tank(space):
    return Plain(TANK, [0.5], space)


CASES = {
    "robot": (robot, np.float32([1, 0])),
    "MultiDiscrete": (partial(tank, gym.spaces.MultiDiscrete([3, 2])), np.array([2, 0])),
    "from 1": (partial(tank, gym.spaces.MultiDiscrete([3, 2], start=[1, 1])), np.array([3, 1])),
    "MultiBinary": (partial(tank, gym.spaces.MultiBinary(2)), np.int8([1, 0])),
}
each_case = pytest.mark.parametrize(("make", "action"), CASES.values(), ids=CASES)


@each_case
def test_a_shield_its_file_and_a_filter(make, action, tmp_path):
    shield = Shield(make())
    seen, taken = drive(shield, action, 60)
    assert abs(seen[:, 0]).max() > 0.85 and shield.stats["replaced"]
    assert all(map(shield.action_space.contains, taken))
    assert pickle.loads(pickle.dumps(shield)).step(action)[4]["cost"] == 0

    shield.save(tmp_path / "shield")
    plant = make()
    safety = SafetyFilter.load(tmp_path / "shield", plant.prior, plant.action_space, realtime=True)
    safety.reset(plant.reset(seed=0)[0], env=plant)
    for _ in range(60):
        obs, _, harmed, *_ = plant.step(safety.filter(action).action)
        safety.observe(obs, violation=harmed)
    assert safety.guarantee == shield.guarantee and safety.stats["steps"] == 120


@each_case
@pytest.mark.parametrize(
    "kind", [SyncVectorEnv, pytest.param(AsyncVectorEnv, marks=pytest.mark.slow)]
)
def test_a_vector_shield(make, action, kind):
    envs = VectorShield(kind([partial(reporting, make)] * 2))
    envs.reset(seed=0)
    for _ in range(40):
        *_, info = envs.step(np.array([action] * 2))
        assert envs.action_space.contains(info["action"])
    assert envs.guarantee and envs.stats["replaced"] and not envs.stats["violations"]
    assert envs.action_space.contains(envs.suggest())
    envs.close()


@each_case
@pytest.mark.slow
def test_a_shield_for_stable_baselines3(make, action):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from agents.sb3 import VecShield

    envs = VecShield(vec_env.DummyVecEnv([make] * 2))
    envs.reset()
    for _ in range(40):
        envs.step(np.array([action] * 2))
    assert envs.guarantee and envs.stats["replaced"] and not envs.stats["violations"]


@each_case
@pytest.mark.slow
def test_check_passes_them(make, action):
    report = check(make(), steps=300)
    assert report.ok, report


@pytest.mark.slow
def test_the_picture_shows_the_path_of_this_episode_in_a_scene_that_moves():
    shield = Shield(robot())
    drive(shield, [1, 0], 5)
    drive(shield, [1, 0], 20)
    assert len(shield.picture().axes[0].collections[-1].get_segments()) == 20


def test_a_mask_has_a_place_for_each_combination():
    shield = Shield(Plain(TANK, [0.97], gym.spaces.MultiDiscrete([3, 2])))
    shield.reset(seed=0)
    assert shield.masked_actions.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1], [2, 0], [2, 1]]
    assert shield.action_masks().tolist() == [True, True, True, True, False, True]
    assert not shield.explain([0.97], [2, 0]).certified
    shield.learn([([0.5], [2.0, 1.0], [0.52])])
    for wrong in ([3, 0], [1], [0.5, 0], "up"):
        with pytest.raises(ValueError, match="must be whole numbers that fit MultiDiscrete"):
            shield.step(wrong)
    with pytest.raises(ValueError, match="512 actions; the limit is 256"):
        Shield(tank(gym.spaces.MultiBinary(9)))


def test_a_file_knows_the_arguments_that_its_samples_rest_on(tmp_path):
    Shield(robot()).save(tmp_path / "shield")
    with pytest.raises(ValueError, match="they differ in scene_speed"):
        Shield.load(tmp_path / "shield", robot(), replace(ROBOT, scene_speed=0.5))
    assert Shield.load(
        tmp_path / "shield", robot(), replace(ROBOT, evade=None, horizon=9)
    ).guarantee


def test_a_file_of_format_version_4_still_opens():
    shield = Shield.load(ROOT / "tests/fixtures/current/robot.shield", robot())
    assert shield.stats["steps"] == 60 and "horizon of 500" in shield.guarantee
    assert shield.constants["turn"] == pytest.approx((0.3, 0.3), abs=1e-3)
    drive(shield, [1, 0], 20)
