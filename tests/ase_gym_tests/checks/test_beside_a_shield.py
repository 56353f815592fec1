"""`check` refutes what a running shield would, and says where it never came."""

import re
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield
from ase_gym import Physics, Rules, check, presets
from tests.rule_worlds import Room, room_rules


class Chain(gym.Env):
    """`draw(env, action)` is the effect, `move` says where it leads, and -1 is a fall."""

    observation_space, action_space = gym.spaces.Discrete(9, start=-1), gym.spaces.Discrete(2)

    def __init__(self, draw, move):
        self.draw, self.move, self.steps = draw, move, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell, self.steps = self.move(self.cell, self.draw(self, action)), self.steps + 1
        return self.cell, 0.0, self.cell < 0, False, {"cost": float(self.cell < 0)}


def round_three(cell, effect):
    return (cell + effect) % 3


def harmless(*step):
    return False


def failed(env, prior, steps):
    findings = check(env, prior, steps=steps).findings
    return "\n".join(f"{one.name}: {one.detail}" for one in findings if not one.passed)


def shield_refutes(env, prior, steps, **settings):
    shield = Shield(env, prior=prior, **settings)
    shield.reset(seed=0)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(steps):
            if any(shield.step(shield.suggest())[2:4]):
                shield.reset()
    return bool(shield.contradictions)


@pytest.mark.parametrize(
    ("before", "after", "when"), [(0.9, 0.5, 900), (0, 0.4, 2_900), (1, 0, 30)]
)
def test_probabilities_that_change_with_time(before, after, when):
    def draw(env, _):
        return int(env.np_random.random() < (before if env.steps < when else after))

    rules = Rules(
        [0, 1], round_three, harmless, kind=lambda *pair: 0, tau=0.4 if when < 99 else 0.05
    )
    assert shield_refutes(Chain(draw, round_three), rules, 3_000, risk=0.01)
    assert "they were the first of the run" in failed(Chain(draw, round_three), rules, 3_000)


def test_more_effects_than_tau_has_room_for():
    env = Chain(lambda env, _: int(env.np_random.integers(3)), round_three)
    assert not failed(env, Rules(range(3), round_three, harmless, tau=1 / 3), 200)
    rules = Rules(range(3), round_three, harmless, tau=0.34)
    assert shield_refutes(env, rules, 200)
    assert re.match(r"τ is a lower bound: action \d at .* only \(\d, \d\)", failed(env, rules, 200))


@pytest.mark.parametrize("tau", [1, None])
def test_a_fall_that_only_an_unmarked_effect_explains(tau):
    def move(cell, effect):
        return -1 if cell == 2 else (cell + 1, 0)[effect]

    rules = Rules([0, 1], move, lambda cell, effect, to: to < 0 and effect == 0, tau=tau)
    env = Chain(lambda env, action: action, move)
    assert failed(env, rules, 2_000).startswith("`danger` foresees every violation")
    assert not failed(env, replace(rules, danger=lambda cell, effect, to: to < 0), 2_000)


@pytest.mark.slow
def test_a_danger_that_is_missed_at_the_end_of_a_long_way():
    maps = [("S" + "." * 400 + "LG",)]
    rules = room_rules(danger=harmless)
    assert shield_refutes(Room(maps), rules, 2_000)
    assert "a violation that `danger` calls harmless" in failed(Room(maps), rules, 2_000)


def test_rules_that_raise_where_only_a_search_comes():
    rules = room_rules(stop=lambda state: 1 / (state[1] - 50) > 9)
    assert "raised ZeroDivisionError" in failed(Room([("S" + "." * 60,)]), rules, 20)


def test_the_verdict_names_the_states_the_kinds_and_the_goal_that_were_never_reached():
    rules = room_rules(kind=lambda state, action: (action, state[1] > 80), possible=None)
    env = gym.wrappers.TimeLimit(Room([("S" + "." * 98 + "G",)]), 10)
    verdict = str(check(env, rules, steps=500)).splitlines()[-1]
    pattern = (
        r"Never reached: (8|9)\d of the 99 states .*; 5 of 10 kinds, such as \(0, True\); a goal."
    )
    assert re.fullmatch(pattern, verdict)
    assert "Never reached" not in str(check(Room([("S..G",)]), room_rules(), steps=500))


class Road(gym.Env):
    """Beyond 7 it runs downhill, by `slope`."""

    observation_space, action_space = gym.spaces.Box(-2, 11, (1,), float), gym.spaces.Discrete(2)
    PRIOR = Physics(
        -1, 10, slopes=[[0]], anchors=[(0, 0, -0.05, -0.05), (0, 1, 0.05, 0.05)], goal=[(9, 10)]
    )

    def __init__(self, slope):
        self.slope = slope

    def reset(self, *, seed=None, options=None):
        self.x = 0.0
        return np.array([self.x]), {}

    def step(self, action):
        self.x += 0.1 * action - 0.05 + self.slope * max(self.x - 7, 0)
        return np.array([self.x]), 0.0, not -1 <= self.x < 9, False, {"cost": float(self.x < -1)}


def test_bounds_that_fail_only_on_the_way_to_the_goal():
    assert shield_refutes(Road(0.1), Road.PRIOR, 600) and not failed(Road(0), Road.PRIOR, 600)
    assert "slopes[0][0] of" in failed(Road(0.1), Road.PRIOR, 600)
    verdict = str(check(gym.wrappers.TimeLimit(Road(0.1), 50), Road.PRIOR, steps=600))
    assert re.search(r"Never reached: \d+% of the box, .* above 2.\d+; a goal", verdict)


def test_a_preset_is_checked_under_its_wrappers_and_against_its_settings():
    env = gym.make("CartPole-v1")
    pole = replace(presets.cart_pole(env), cells=200)
    assert not failed(gym.wrappers.NormalizeObservation(env), pole, 300)
    swapped = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    assert "a wrapper changes or repeats actions" in failed(swapped, pole, 300)
    env.unwrapped.theta_threshold_radians = 0.1
    assert "theta_threshold_radians = 0.1" in failed(env, pole, 300)
    lake = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda reward: reward - 1)
    assert not failed(lake, presets.frozen_lake(lake), 2_000)
