"""`check` under `Equations`: the step that no constants explain, and what the starts lack."""

import ast
import re
from dataclasses import replace

import gymnasium as gym
import pytest

from agents import Shield
from ase_gym import check, presets
from tests import equation_systems as systems

FIT, STARTS = "some constants explain every step", "the starts are certified"


def details(env, prior, steps=400):
    report = check(env, prior, steps=steps)
    return {finding.name: finding.detail for finding in report.findings if not finding.passed}


@pytest.fixture
def pole():
    env = gym.make("CartPole-v1")
    return env, replace(presets.cart_pole_on_track(env), preset=None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CartPole", "InvertedPendulum", "planar quadrotor", "tank"])
def test_true_equations_pass(name):
    if name == "InvertedPendulum":
        pytest.importorskip("mujoco")
    env = systems.HAZARDS[name][0](1)
    report = check(env, systems.prior_for(env), steps=500)
    assert report.ok and "is not proven" in str(report) and report.unreached, report


@pytest.mark.slow
def test_the_noise_that_is_offered_fits():
    env = gym.make("PlanarQuadrotor-v0", gusts="extreme")
    calm = replace(env.unwrapped.prior, disturbances={"gust_across": 0, "gust_up": 0}, preset=None)
    detail = details(env, calm)[FIT]
    assert re.match(
        r"at best, with mass = [\d.]+, inertia = 0.02\d*, the step from .* outside", detail
    )
    noise = ast.literal_eval(re.search(r"noise=(\(.*\)) would fit", detail)[1])
    assert noise[3] == pytest.approx(0.04 * 0.3, rel=0.2) and noise[5] == 0
    assert FIT not in details(env, replace(calm, noise=noise))


@pytest.mark.slow
def test_harm_and_a_goal_in_the_wrong_place(pole):
    env, told = pole
    wide = replace(told, low=(-2.4, -4, -0.4, -4), high=(2.4, 4, 0.4, 4))
    assert "was a violation" in str(details(env, wide))
    assert list(details(env, replace(told, goal=lambda x, p: x[2] - 0.1))) == [
        "a goal ends the episode"
    ]


@pytest.mark.slow
def test_what_to_narrow_and_how_long_a_log(pole):
    env, told = pole
    exact = {"gravity": 9.8, "push": 10 / 1.1, "share": 0.1 / 1.1, "length": 0.5}
    rough = replace(told, stop=None, constants={**exact, "push": (-2, 12), "share": (0.09, 0.092)})
    detail = details(env, rough)[STARTS]
    assert "a narrower range for constants['push']," in detail
    length = int(re.search(r"A log of (\d+) steps to `learn` from would do", detail)[1])
    assert length <= 12 and not details(env, replace(told, stop=None, constants=exact))
    noisy = replace(told, constants=exact, noise=0.05)
    assert "has a plan with less `noise`" in details(env, noisy)[STARTS]
    with pytest.raises(ValueError, match="no action is certified"):
        Shield(env, prior=rough).reset(seed=0)


@pytest.mark.slow
def test_a_rest_that_cannot_be_kept_is_a_finding(pole):
    assert "cannot stay near" in details(pole[0], replace(pole[1], rest=(0, 2, 0, 0)))[STARTS]


def test_a_margin_that_reads_what_a_reset_changes_is_a_finding():
    env = systems.Walled(walls=[1.5, 1.0])
    told = replace(systems.WALLED, scene=None, margins=lambda x, p: [env.wall - x[0]])
    detail = details(env, told)["the functions depend on their arguments alone"]
    assert "`margins` has changed" in detail and "`scene`" in detail
    assert not details(env, systems.WALLED)


def test_a_scene_may_have_the_measurement_error_and_no_more():
    assert not details(systems.Walled(walls=[1.5], scene_error=2e-7), systems.WALLED)
    found = details(systems.Walled(walls=[1.5], scene_error=1e-5), systems.WALLED)
    assert list(found) == ["the scene is fixed for an episode"]
