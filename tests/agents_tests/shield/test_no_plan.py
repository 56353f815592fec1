"""Saying why there is no plan, and who is steering."""

import copy
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents import NoPlanWarning, PriorContradiction, SafetyFilter, Shield, make_agent
from ase_gym import Equations, check, presets
from tests.helpers import make
from tests.plain_plants import CART, PUSH, TRUE_GAIN, Plain, scene_of

WEAK = Equations(lambda x, u, p: x + 0.02 * u, -1, 1, noise=0.04)
REMEDIES = {
    "noise": "less `noise`",
    "gain": "constants['gain']",
    "log": "a log",
    "wind": "disturbances['wind']",
    "start": "a plan from the rest point",
    "horizon": "a `horizon` of",
    "origin": "measurement error",
    "scene": "`scene_speed`",
    "margins": "without the margins",
    "backup": "the backup is the cause",
    "sides": "1% further out",
    "box": "begin inside the box",
    "margin": "begin within the margins",
}


def refusal(prior, start, **plant):
    with pytest.raises(ValueError, match="no action is certified") as caught:
        Shield(Plain(prior, start, **plant)).reset(seed=0)
    return str(caught.value)


def clipped(x, u, p):
    return [x[0] + 0.1 * x[1], np.clip(x[1] + 0.5 * u[0], 0, 2)]


def windy(x, u, p):
    return 1.05 * x + 0.1 * (p.gain * u + p.wind)


WINDY = Equations(windy, -1, 1, constants={"gain": (0.9, 1.1)}, disturbances={"wind": (-0.1, 0.1)})
WALL = {"scene": scene_of, "margins": lambda x, p: p.scene - x[0], "scene_speed": 0.1}


@pytest.mark.parametrize(
    ("prior", "start", "causes"),
    [
        (WEAK, [0], {"noise"}),
        (replace(WINDY, constants={"gain": (-0.5, 2.5)}), [0], {"gain", "log"}),
        (replace(WINDY, disturbances={"wind": (-2, 2)}), [0], {"wind"}),
        (CART, [0.9, 1.9], {"start"}),
        (CART, [1.05, -1], {"box"}),
        (replace(CART, step=clipped, low=(-1, 0), rest=(0, None)), [0, 0], {"sides"}),
        (replace(CART, margins=lambda x, p: x[0] - 0.5), [0, 0], {"margin"}),
        (replace(WEAK, noise=5e-4, backup=lambda x, p: [0]), [0], {"noise", "horizon"}),
        (replace(CART, low=(5e7 - 10, -2), high=(5e7 + 10, 2), rest=None), [5e7, 0], {"origin"}),
        (replace(CART, **WALL), [0, 0], {"scene"}),
        (replace(CART, margins=lambda x, p: x[1] - 0.5), [-0.9, 0.6], {"margins"}),
        (replace(CART, backup=lambda x, p: [1]), [0, 0], {"backup"}),
    ],
)
@pytest.mark.slow
def test_only_what_helps_is_advised(prior, start, causes):
    text = refusal(prior, start, scene=[0.5])
    assert {cause for cause, words in REMEDIES.items() if words in text} == causes, text


def test_reset_explain_and_check_give_one_account():
    advice = "It has a plan with less `noise`"
    assert advice in refusal(WEAK, [0])
    assert advice in str(SafetyFilter(WEAK, PUSH).explain([0], [0]))
    assert advice in str(check(Plain(WEAK, [0]), steps=50))


def test_starts_are_drawn_again_only_if_the_start_may_be_the_cause():
    assert "more starts" not in refusal(WEAK, [0])
    assert "Nor was any of 100 more starts" in refusal(CART, [0.9, 1.9])


@pytest.mark.parametrize("realtime", [False, True])
def test_a_stop_that_hides_the_lack_of_a_plan_is_told_of_once(realtime):
    safety = SafetyFilter(replace(WEAK, stop=lambda x, p: 1), PUSH, realtime=realtime)
    position = 0.0
    safety.reset([position])
    with pytest.warns(NoPlanWarning, match="no plan.* less `noise`") as caught:
        for _ in range(500):
            decision = safety.filter([1])
            if decision.stop:
                position = 0.0
                safety.reset([position])
            else:
                position += 0.02 * float(decision.action[0]) + 0.03
                safety.observe([position])
    assert len(caught) == 1 and safety.stats["unplanned"] == safety.stats["steps"] > 400


def test_a_few_steps_to_learn_in_are_no_cause_for_a_warning():
    shield = Shield(gym.make("CartPole-v1"), prior=presets.cart_pole_on_track)
    shield.reset(seed=0)
    assert "no plan" in shield.mode
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for number in range(300):
            shield.step(number % 2)
    assert shield.mode == "following the learner" and 0 < shield.stats["unplanned"] < 20


def contradicted(space=PUSH, **arguments):
    """Return a shield whose plant has just been knocked, and is then as the prior says again."""
    prior = CART if space is PUSH else replace(CART, inputs=[-1, -0.5, 0, 0.5, 1])
    shield = Shield(plant := Plain(prior, (0, 0), space, TRUE_GAIN, push=0.05), **arguments)
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction):
        shield.step(space.sample() * 0)
    plant.push = 0.0
    return shield


@pytest.mark.parametrize(("space", "ahead"), [(PUSH, [1]), (gym.spaces.Discrete(5), 4)])
def test_after_a_contradiction_only_the_backup_acts_if_asked(space, ahead, tmp_path):
    shield = contradicted(space, on_contradiction="backup")
    for _ in range(100):
        assert "following the backup" in shield.mode and shield.action_masks().sum() <= 1
        obs, *_, info = shield.step(ahead)
    assert abs(obs).max() < 0.3 and info["rescuing"] and shield.stats["uncertified"] == 100
    shield.save(tmp_path / "shield")
    loaded = Shield.load(tmp_path / "shield", shield.env)
    loaded.reset()
    assert "following the backup" in loaded.mode and loaded.stats["uncertified"] == 100
    free = contradicted(space)
    assert max(free.step(ahead)[0][0] for _ in range(30)) > 0.7


def test_mode_says_when_the_learner_is_unchecked():
    shield = contradicted()
    shield.unwrapped.x = np.array([0.5, 1.5])
    # The first such reading is taken for an outlier.
    shield.step([0])
    shield.step([0])
    assert "unchecked" in shield.mode and not shield.step([1])[4]["replaced"]


def test_only_equations_have_a_backup():
    with pytest.raises(ValueError, match="'backup' needs Equations"):
        Shield(make(), on_contradiction="backup")
    with pytest.raises(ValueError, match="'backup' needs Equations"):
        make_agent("path-ase", make().prior, on_contradiction="backup")


def test_a_filter_that_has_found_no_regulator_can_be_copied():
    safety = SafetyFilter(replace(CART, rest=(0, 1)), PUSH, time_limit=5)
    assert copy.deepcopy(safety).explain((0, 0), [0]).certified
