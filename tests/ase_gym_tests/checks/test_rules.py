"""`check` finds each way in which `Rules` can be false, and accuses no true ones."""

import re

import gymnasium as gym
import numpy as np
import pytest

from ase_gym import check
from tests.helpers import GRID
from tests.rule_worlds import Dense, Room, random_maps, room_rules, step_on, tile

STEPS = 3_000


def failures(env, rules, steps=STEPS, **settings):
    report = check(env, rules, steps=steps, **settings)
    return {finding.name: finding.detail for finding in report.findings if not finding.passed}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_true_rules_pass_and_the_verdict_claims_no_proof(seed):
    dense = Dense(seed, 8, 6, sparse=True)
    for env, rules in (
        (Room(list(random_maps(seed, 9))), room_rules()),
        (dense, dense.rules(tau=0.3)),
    ):
        report = check(env, rules, steps=STEPS, seed=seed)
        assert report.ok and "Tested in full: 0; sampled: 6" in str(report), report


def test_a_successor_that_no_effect_explains():
    found = failures(Room(), room_rules(effects=["stay", "up", "down", "left"]))
    assert re.match(
        r"action 4 at state \(\d, \d.* led to", found["an effect explains every successor"]
    )


@pytest.mark.slow
def test_a_violation_that_danger_misses():
    rules = room_rules(danger=lambda s, e, t: tile(t) == "L" and t[:2] != (3, 0))
    assert "led to (3, 0," in failures(Room(), rules)["`danger` foresees every violation"]

    class Silent(Room):
        def step(self, action):
            return *super().step(action)[:4], {}

    report = check(Silent(), rules, steps=STEPS)
    assert report.ok and re.search(r"note .* led to \(3, 0,.* pass `violation`", str(report))
    assert failures(Silent(), rules, violation=lambda obs, reward, ended, *_: ended and not reward)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sticky", "words"),
    [
        (lambda row, column: row == 0, r"state\[0\] is (at most )?0"),
        (lambda row, column: column >= 3, r"state\[1\] is at most 2"),
        (lambda row, column: (row + column) % 2, "it had come often before"),
    ],
)
def test_probabilities_that_differ_within_a_kind(sticky, words):
    class Patchy(Room):
        def effect_of(self, action):
            self.stick = 0.7 if sticky(*self.place[:2]) else 0.25
            return super().effect_of(action)

    env = Patchy([("S.....", *["......"] * 5)])
    assert re.search(
        words, failures(env, room_rules(), 8_000)["the probabilities are the same within a kind"]
    )
    apart = room_rules(kind=lambda s, a: (a, sticky(*s[:2])), possible=None)
    assert not failures(env, apart)


def test_a_kind_that_lumps_actions_together():
    found = failures(Room(), room_rules(kind=lambda s, a: min(a, 1)))
    assert "where the action is" in found["the probabilities are the same within a kind"]


def test_an_effect_rarer_than_tau():
    found = failures(Room(stick=0.03), room_rules())
    assert re.search(r"'stay' came in only \d+ of \d+ steps \(such as", found["τ is a lower bound"])


def test_a_map_left_out_of_the_state():
    env = Room(list(random_maps(0, 9)))
    rules = room_rules(
        state=lambda obs, env: env.place[:2],
        move=lambda s, e: step_on((*s, env.place[2]), e)[:2],
        danger=lambda s, e, t: tile((*t, env.place[2])) == "L",
        goal=None,
    )
    assert (
        "the map too, into the state" in failures(env, rules)["the functions keep to their answers"]
    )
    rng = np.random.default_rng(0)
    assert "`stop` gave" in str(
        check(Room(), room_rules(stop=lambda s: rng.random() < 0.5), steps=99)
    )


def test_a_goal_that_ends_nothing():
    assert list(failures(Room(), room_rules(goal=lambda s, e, t: t[:2] == (1, 1)))) == [
        "a goal ends the episode"
    ]


def test_the_bridges_own_rules_and_bad_arguments():
    assert check(gym.make("NarrowBridge-v0"), steps=STEPS).ok
    for env, settings, message in (
        (gym.make(GRID), {"steps": 5}, "are for rollouts"),
        (Room(), {"prior": room_rules(), "steps": 0}, "steps must be an integer of at least 1"),
        (Room(), {"prior": "rules"}, "must be a Prior, Rules or Physics"),
    ):
        with pytest.raises(ValueError, match=message):
            check(env, **settings)
