"""Under `contacts`, a step beyond a margin teaches nothing, and contradicts nothing."""

from dataclasses import replace

import pytest

import ase_gym
from agents import PriorContradiction, SafetyFilter, Shield
from ase_gym import Equations
from tests.plain_plants import GAIN, PUSH, TRUE_GAIN, Plain, drive, slide

BEFORE_A_WALL = Equations(
    slide, -2, 2, constants=GAIN, margins=lambda x, p: [0.5 - x[0]], contacts=True
)
# The wall stops the last two of these steps.
LOG = [([0.3], [1], [0.405]), ([0.45], [1], [0.51]), ([0.51], [1], [0.51])]


class Walled(Plain):
    def step(self, action):
        _, *rest = super().step(action)
        self.x = self.x.clip(max=0.51)
        return self.x, *rest


def test_a_log_with_a_collision_is_learned_from():
    safety = SafetyFilter(BEFORE_A_WALL, PUSH)
    safety.learn(LOG, exact=True)
    assert safety.guarantee and safety.constants["gain"] == pytest.approx((1.05, 1.05), abs=1e-4)
    with pytest.warns(PriorContradiction):
        SafetyFilter(replace(BEFORE_A_WALL, contacts=False), PUSH).learn(LOG, exact=True)


def test_a_step_that_should_have_stayed_clear_is_still_a_contradiction():
    with pytest.warns(PriorContradiction, match="to 0.6,"):
        SafetyFilter(BEFORE_A_WALL, PUSH).learn([([0.0], [1], [0.6])], exact=True)
    safety = SafetyFilter(BEFORE_A_WALL, PUSH)
    safety.reset([0.45])
    safety.filter([1])
    with pytest.warns(PriorContradiction):
        safety.observe([0.505])


def test_the_shield_comes_up_to_the_contact():
    seen, _ = drive(Shield(Walled(BEFORE_A_WALL, [0], truth=TRUE_GAIN)), [1], 30)
    assert 0.49 < seen.max() < 0.5


@pytest.mark.parametrize("contacts", [False, True])
def test_check(contacts):
    env = Walled(replace(BEFORE_A_WALL, contacts=contacts), [0], truth=TRUE_GAIN)
    assert ase_gym.check(env, steps=500).ok == contacts


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="give `margins` too"):
        replace(BEFORE_A_WALL, margins=None)
    with pytest.raises(ValueError, match="contacts must be True or False"):
        replace(BEFORE_A_WALL, contacts=lambda x, p: x)
    prior = replace(BEFORE_A_WALL, scene=lambda *_: 0.5, margins=lambda x, p: [p.scene - x[0]])
    with pytest.raises(ValueError, match="each step needs its scene"):
        SafetyFilter(prior, PUSH).learn(LOG)
