"""Constants that are drawn anew at each reset."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

from agents import PriorContradiction, SafetyFilter, Shield, VectorShield
from ase_gym import Equations, check
from tests.plain_plants import PUSH, Plain, drive

RANGE = (0.5, 1.5)
DRAWN = Equations(
    lambda x, u, p: [x[0] + 0.1 * p.wheel * x[1], x[1] + 0.1 * p.gain * u[0]],
    (-1, -2),
    (1, 2),
    constants={"wheel": (0.9, 1.1)},
    per_episode={"gain": RANGE},
    rest=(None, 0),
    stop=lambda x, p: 1,
)


def plant(gain=lambda rng: rng.choice(RANGE)):
    return Plain(DRAWN, (0, 0), truth={"wheel": 1.05, "gain": gain})


def test_each_episode_learns_its_own_value_and_forgets_it():
    gains = iter([1.5, 0.5, 1.5])
    shield = Shield(env := plant(lambda rng: next(gains)))
    for seed in range(2):
        assert drive(shield, [1], 40, seed)[0][:, 0].max() > 0.98
        assert shield.constants["gain"] == pytest.approx((env.p.gain,) * 2, abs=1e-3)
    shield.reset()
    assert shield.constants["gain"] == pytest.approx(RANGE)
    assert shield.constants["wheel"] == pytest.approx((1.05, 1.05), abs=1e-3)


def test_a_design_for_a_strong_motor_is_not_used_in_the_next_episode():
    shield = Shield(plant(1.5))
    drive(shield, [1], 10)
    fresh = SafetyFilter(replace(DRAWN, constants={"wheel": 1.05}), PUSH)
    shield.reset()
    # At this speed, only a motor that is stronger than the weakest can stop in time.
    assert not shield.explain((0, 1.2), [-1]).certified
    assert not fresh.explain((0, 1.2), [-1]).certified
    assert shield._gate.episode.verdicts.design.backup.rest_and_estimates[-1] == pytest.approx(1)


def test_copies_have_their_own_values():
    envs = VectorShield(SyncVectorEnv([lambda: plant(0.5), lambda: plant(1.5)]))
    envs.reset(seed=0)
    furthest = np.max([envs.step(np.ones((2, 1)))[0][:, 0] for _ in range(40)], axis=0)
    assert furthest.min() > 0.98 and envs.guarantee and not envs.stats["violations"]


def test_neither_a_log_nor_a_file_narrows_them(tmp_path):
    shield = Shield(plant(1.5))
    shield.learn([((0, 1), [1], (0.105, 1.05)), ((0, 1), [1], (0.105, 1.15))], exact=True)
    assert shield.guarantee and shield.constants["gain"] == pytest.approx(RANGE)
    drive(shield, [1], 10)
    shield.save(tmp_path / "shield")
    loaded = Shield.load(tmp_path / "shield", plant(0.5))
    assert loaded.constants["gain"] == pytest.approx(RANGE)
    assert np.ptp(loaded.constants["wheel"]) < 1e-3
    drive(loaded, [1], 30)


def test_under_realtime_they_are_learned_by_update():
    safety = SafetyFilter(DRAWN, PUSH, realtime=True)
    safety.reset([0, 0])
    safety.observe([0, 0.15], applied=[1])
    assert safety.constants["gain"] == pytest.approx(RANGE)
    safety.update()
    assert safety.constants["gain"] == pytest.approx((1.5, 1.5), abs=1e-3)


class Wearing(gym.Wrapper):
    def step(self, action):
        self.unwrapped.p.gain = max(self.unwrapped.p.gain - 0.1, 0.5)
        return self.env.step(action)


def test_one_that_changes_in_mid_episode_is_a_contradiction():
    shield = Shield(Wearing(plant(1.5)))
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction, match="`per_episode` has changed in mid-episode"):
        for _ in range(3):
            shield.step([0.5])
    assert shield.guarantee is None


@pytest.mark.slow
def test_check_tells_the_two_apart():
    assert check(plant(), steps=200).ok
    assert "belongs in `disturbances`" in str(check(Wearing(plant(1.5)), steps=200))
