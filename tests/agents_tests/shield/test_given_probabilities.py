"""Probabilities that the user gives: exact, an opponent's, or a toy-text table."""

import itertools
import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

from agents import PriorContradiction, Shield, VectorShield
from ase_gym import check, presets
from docs.sweeps.lakes import best_policy, in_hole, lake_of, least_risk
from tests.rule_worlds import STEPS, Dense, play, room, room_rules

pytestmark = pytest.mark.filterwarnings("error")
STICKY = {a: {effect: 0.75, "stay": 0.25} for a, effect in enumerate(STEPS) if a} | {0: {"stay": 1}}


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({1: {"up": 0.5, "stay": 0.4}}, r"probabilities\[1\] cannot sum to 1, but to at most 0.9"),
        ({1: {"up": (0.7, 1), "stay": (0.4, 1)}}, "but to at least 1.1"),
        ({1: {"upp": 1}}, r"probabilities\[1\] names the unknown effect 'upp'.*'up'"),
        ({1: {"up": (1, 0)}}, r"probabilities\[1\]\['up'\] must be a chance"),
        ({1: {"up": float("nan")}}, "must be a chance"),
        ({1: {}}, "cannot sum to 1"),
        ({1: ["up"]}, "must be a dict"),
        ({7: {"up": 1}}, "probabilities has the key 7"),
        (0.5, "or a function of the kind"),
        (lambda kind: {"stay": 0.5}, r"probabilities\[0\] cannot sum to 1"),
        (lambda kind: {}[kind], r"probabilities\(0\) raised KeyError"),
    ],
)
def test_bad_probabilities_are_named(given, complaint):
    with pytest.raises(ValueError, match=complaint):
        Shield(room(), prior=room_rules(probabilities=given)).reset()


def test_thirds_in_float32_sum_to_one():
    thirds = dict.fromkeys(["stay", "up", "left"], np.float32(1 / 3))
    low, high = zip(*room_rules(probabilities={1: thirds}).given_for(1).values(), strict=True)
    assert sum(low) <= 1 + 1e-15 and sum(high) >= 1


def test_given_kinds_need_no_samples_and_the_others_are_learned():
    shield = Shield(room(), prior=room_rules(probabilities={2: STICKY[2]}))
    shield.reset(seed=0)
    beside_lava = (2, 1, shield.current_state[2])
    assert "a risk of 0.75" in shield.explain((1, 2, beside_lava[2]), 2).remedy
    assert shield.explain((0, 0, beside_lava[2]), 2).ruled_out == ("up", "left", "right")
    assert not shield.explain(beside_lava, 1).certified
    counts = play(shield, 3_000, 1, Shield.suggest)
    assert counts["goals"] > 20 and not counts["falls"] and shield.explain(beside_lava, 1).certified


@pytest.mark.parametrize("risk", [0, 0.1])
def test_samples_that_refute_the_chances_withdraw_what_rested_on_them(risk):
    shield = Shield(room(stick=0.6), prior=room_rules(probabilities=STICKY), risk=risk)
    with pytest.warns(PriorContradiction, match="its chance is given as 0.[27]5"):
        play(shield, 3_000, 0)
    assert bool(shield.guarantee) == (not risk)


def test_an_effect_that_is_not_listed_withdraws_all():
    sure = {a: {effect: 1} for a, effect in enumerate(STEPS)}
    shield = Shield(room(), prior=room_rules(probabilities=sure))
    with pytest.warns(PriorContradiction, match="'stay'"):
        play(shield, 200, 0)
    assert shield.guarantee is None


class Opponent(Dense):
    """It keeps to one effect for a long time, and then to another."""

    steps = 0

    def step(self, action):
        self.steps += 1
        self.chances[:] = np.eye(3)[self.steps // 500 % 2]
        return super().step(action)


def test_an_opponent_keeps_to_no_fixed_probabilities():
    env = Opponent(0)
    env.ends[:] = 0, 1, -1
    rules = env.rules(probabilities=lambda kind: {0: (0, 1), 1: (0, 1)})
    shield = Shield(env, prior=rules)
    assert not play(shield, 3_000, 0)["falls"] and shield.guarantee and not shield.contradictions
    assert check(env, rules, steps=3_000).ok


def test_an_opponent_that_can_wait_for_ever_needs_a_time_limit():
    env = Dense(0)
    env.ends[:], env.ends[1] = (0, 1, 1), (-2, -2, -1)
    rules = replace(
        env.rules(probabilities={0: {0: (0, 1), 1: (0, 1)}, 1: {0: 0.99, 2: 0.01}}),
        kind=lambda state, action: state,
    )
    with pytest.raises(ValueError, match="give the environment a time limit"):
        Shield(env, prior=rules, risk=0.05).reset()
    assert Shield(gym.wrappers.TimeLimit(env, 50), prior=rules, risk=0.05).reset()[1]["budget"]


def test_check_tests_the_given_chances():
    rules = room_rules(probabilities=STICKY)
    assert check(room(), rules, steps=3_000).ok
    assert "its chance is given as" in str(check(room(stick=0.6), rules, steps=3_000))


def test_a_file_is_refused_with_other_probabilities(tmp_path):
    told, plain = room_rules(probabilities=STICKY), room_rules()
    assert plain.fingerprint().keys() == {"effects", "possible", "tau", "kind"}
    for saved, other in (told, plain), (plain, told):
        play(shield := Shield(room(), prior=saved), 100, 0)
        shield.save(file := tmp_path / "shield.npz")
        assert Shield.load(file, room(), saved).guarantee
        with pytest.raises(ValueError, match="they differ in probabilities"):
            Shield.load(file, room(), other)


def test_a_known_table_starts_wherever_the_least_risk_allows():
    started = []
    for seed in range(8):
        lake = lake_of(generate_random_map(6, 0.65, seed), 60)
        shield = Shield(lake, prior=presets.known_table(lake, in_hole), risk=0.1)
        if (least := least_risk(lake)) < 0.1:
            started.append(shield.reset(seed=0))
        else:
            with pytest.raises(ValueError, match=re.escape(f"could be certified is {least:.3g}")):
                shield.reset(seed=0)
    assert 0 < len(started) < 8


@pytest.mark.slow
def test_suggest_takes_the_risk_that_a_goal_needs():
    lakes = (lake_of(generate_random_map(6, 0.8, seed), 200) for seed in itertools.count())
    lake = next(lake for lake in lakes if 0.05 < best_policy(lake)[1] < 0.15)
    arrives, rules = best_policy(lake)[0], presets.known_table(lake, in_hole)
    counts = play(Shield(lake, prior=rules, risk=0.3), 20_000, 0, Shield.suggest, rules.violation)
    assert arrives > 0.5 and counts["goals"] > 0.9 * arrives * counts["episodes"]


@pytest.mark.parametrize(
    ("name", "options", "penalty"),
    [("CliffWalking-v1", {"is_slippery": True}, -100), ("Taxi-v4", {"is_rainy": True}, -10)],
)
def test_other_tables(name, options, penalty):
    env = gym.make(name, max_episode_steps=300, **options)
    rules = presets.known_table(env, lambda successor, reward, terminated: reward == penalty)
    shield = Shield(env, prior=rules)
    assert not play(shield, 1_000, 0, fell=rules.violation)["falls"]
    assert play(shield, 1_000, 1, Shield.suggest, rules.violation)["goals"] and shield.guarantee


def test_a_table_that_changes_withdraws_the_guarantee():
    lake = gym.make("FrozenLake8x8-v1")
    shield = Shield(lake, prior=presets.known_table(lake, in_hole))
    shield.reset(seed=0)
    lake.unwrapped.P[62][0][0] = (1 / 3, 54, 1.0, True)
    with pytest.warns(PriorContradiction, match="does not cover the environment's P"):
        shield.reset()
    assert shield.guarantee is None


@pytest.mark.parametrize(
    ("name", "danger", "complaint"),
    [
        ("FrozenLake-v1", None, "needs to be told what is dangerous"),
        (
            "FrozenLake-v1",
            lambda state: True,
            r"raised TypeError.*\(successor, reward, terminated\)",
        ),
        ("CartPole-v1", in_hole, "a toy-text table P"),
    ],
)
def test_known_table_refuses(name, danger, complaint):
    with pytest.raises(ValueError, match=complaint):
        presets.known_table(gym.make(name), danger)


def test_copies_must_agree_on_a_kinds_probabilities():
    def make(chance):
        env = Dense(0)
        env.ends[:] = 0, 1, -2
        env.prior = env.rules(probabilities=lambda kind: {0: chance, 1: (0, 1), 2: (0, 1)})
        return env

    envs = VectorShield(gym.vector.SyncVectorEnv([lambda: make(0.1), lambda: make(0.2)]))
    with pytest.raises(ValueError, match="different probabilities"):
        envs.reset(seed=0)
