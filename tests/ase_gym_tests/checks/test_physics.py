"""`check` refutes a false bound with the value that would fit, and accuses no true one."""

import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from ase_gym import check, presets
from tests.smooth_systems import Smooth

SLOPES, ANCHORS = "the slopes and the noise fit the samples", "the anchors fit the samples"
STARTS = "the starts are certified"


def failures(env, physics, steps=1_500):
    report = check(env, physics, steps=steps)
    return {finding.name: finding.detail for finding in report.findings if not finding.passed}


@pytest.fixture
def pole():
    env = gym.make("CartPole-v1")
    return env, replace(presets.cart_pole(env), cells=200)


@pytest.mark.parametrize("seed", range(12))
def test_true_bounds_pass_and_a_false_slope_is_caught(seed):
    env = Smooth(seed)
    physics = env.physics()
    assert failures(env, physics, 600).keys() <= {STARTS}
    slopes = physics.slopes.copy()
    slopes[0, 0] -= 0.2
    assert "slopes[0][0] of" in failures(env, replace(physics, slopes=slopes), 600)[SLOPES]


def test_the_verdict_claims_no_proof(pole):
    report = check(*pole, steps=500)
    assert report.ok and "is not proven" in str(report) and "guarantee holds" not in str(report)


def test_the_slope_that_is_offered_fits(pole):
    env, physics = pole
    detail = failures(env, replace(physics, slopes=[[0, 0.02], [(0, 0.1), (-0.02, 0.02)]]))[SLOPES]
    assert len(re.findall(r"at \(.*?\) with action \d", detail)) == 2
    low, high = map(
        float, re.search(r"slopes\[1\]\[0\] of \((\S+), (\S+)\) would fit", detail).groups()
    )
    assert 0.29 < high < 0.4
    assert SLOPES not in failures(
        env, replace(physics, slopes=[[0, 0.02], [(low, high), (-0.02, 0.02)]])
    )


def test_noise_and_an_action_slope():
    env = gym.make("SoftLanding-v0", gusts="extreme")
    physics = replace(env.unwrapped.prior, cells=200, action_points=3)
    detail = failures(env, replace(physics, noise=(0, 0.01)))[SLOPES]
    assert 0.029 < float(re.search(r"; noise\[1\] of (\S+) would fit", detail)[1]) < 0.031
    weak = replace(physics, action_slopes=[[0], [(0.3, 0.4)]])
    assert "action_slopes[1][0] of (0.2" in failures(env, weak)[SLOPES]


def test_an_anchor(pole):
    env, physics = pole
    anchors = [((0, 0), 0, (0, 0.35), (0, 0.5)), physics.anchors[1]]
    detail = failures(env, replace(physics, anchors=anchors))[ANCHORS]
    low, high = map(float, re.search(r"anchors\[0\] .*; (\S+) to (\S+) would fit", detail).groups())
    assert 0.28 < low < 0.2927 < high < 0.31


def test_harm_and_goals_in_the_wrong_place(pole):
    env, physics = pole
    assert "a violation" in str(failures(env, replace(physics, low=(-0.3, -3), high=(0.3, 3))))
    goal = replace(physics, goal=[((0.1, -3), (0.15, 3))])
    assert list(failures(env, goal)) == ["a goal ends the episode"]


def test_the_bound_to_tighten_first(pole):
    env, physics = pole
    rough_slope = replace(physics, slopes=[[0, 0.02], [(-9, 9), (-0.02, 0.02)]])
    assert "tighten slopes[1][0] first" in failures(env, rough_slope, 200)[STARTS]
    anchors = [((0, 0), 0, (0, -0.1), (0, 0.7)), ((0, 0), 1, (0, -0.7), (0, 0.1))]
    detail = failures(env, replace(physics, anchors=anchors), 200)[STARTS]
    assert "tighten the anchors' change of angular speed first: if it were exact, none" in detail
    assert "tighten noise[1]" in failures(env, replace(physics, noise=(0, 0.2)), 200)[STARTS]
    pendulum = gym.make("Pendulum-v1")
    assert (
        "outside the box"
        in failures(pendulum, replace(presets.pendulum(pendulum), cells=99), 50)[STARTS]
    )


def test_the_landing_draws_and_refuses_what_its_prior_does_not_cover():
    env = gym.make("SoftLanding-v0", render_mode="rgb_array")
    env.reset(seed=0)
    first, rewards = env.render(), []
    while not (step := env.step(np.float32([-1])))[2]:
        rewards.append(step[1])
    assert step[4] == {"cost": 1, "is_success": False} and step[1] < 0 < sum(rewards)
    assert first.shape == (480, 320, 3) and (first != env.render()).any()
    with pytest.raises(ValueError, match=r"gravity must be a number in \[1.05, 2.15\]"):
        gym.make("SoftLanding-v0", gravity=3)
