"""`learn` counts a log once."""

import os
import random

import gymnasium as gym
import numpy as np
import pytest

from agents import PriorContradiction, Shield
from ase_gym import Rules
from tests.helpers import GRID, ROOT, make, python, wander
from tests.rule_worlds import ROOM, Room, log_of, room, room_rules

MOVES = {action: ["stay", way] for action, way in enumerate(["up", "down", "left", "right"], 1)}
NUMBERS = Rules([0], max, max)


@pytest.fixture(params=["rules", "prior"])
def pair(request):
    """A function that makes a shield, and one that makes a log for it."""
    if request.param == "rules":
        return (
            lambda: Shield(room(), prior=room_rules(possible={0: ["stay"], **MOVES})),
            lambda steps, seed: log_of(Room(), room_rules(), steps, seed),
        )
    return lambda: Shield(make()), lambda steps, seed: log_of(make(), NUMBERS, steps, seed)


def knowledge(shield):
    shield.reset(seed=99)
    return [str(shield.explain(shield.current_state, action)) for action in range(1, 5)]


def test_old_samples_are_refused_and_nothing_is_counted(pair, tmp_path):
    make_shield, make_log = pair
    shield, log, more = make_shield(), make_log(3_000, 0), make_log(1_000, 1)
    untaught = knowledge(shield)
    shield.learn(iter(log))
    taught = knowledge(shield)
    shield.save(tmp_path / "shield")
    loaded = Shield.load(tmp_path / "shield", shield.env, shield.prior)
    shuffled = random.Random(0).sample(log, len(log))
    for owner in (shield, loaded):
        for old in (log, shuffled, log[777:2_000], more + log[:1_500], more * 40):
            with pytest.raises(ValueError, match="none of it is counted"):
                owner.learn(old)
        assert knowledge(owner) == taught != untaught
    shield.learn(more)
    assert knowledge(shield) != taught


def test_fresh_logs_and_made_up_ones_are_not_refused(pair):
    make_shield, make_log = pair
    shield = make_shield()
    for seed in range(12):
        shield.learn(make_log(600, seed))
    shield.learn(make_log(8, 50) * 5)
    shield.learn([])
    assert shield.guarantee


def test_the_shields_own_steps_are_refused(pair):
    shield, log = pair[0](), []
    shield.reset(seed=0)
    for step in range(3_000):
        state = shield.current_state
        *_, ended, cut, info = shield.step(random.Random(step).randrange(5))
        log.append((state, info["action"], shield.current_state))
        if ended or cut:
            shield.reset()
    for old in (log, log[:1_000], log[-1_100:]):
        with pytest.raises(ValueError, match="counted before"):
            shield.learn(old)


def test_a_log_is_known_again_in_another_process(tmp_path):
    script = (
        "import sys; from agents import Shield; from tests.rule_worlds import *\n"
        "rules = room_rules(kind=lambda s, a: frozenset({str(a), 'x'}), possible=None)\n"
        "if sys.argv[2] == '1': shield = Shield(Room(), prior=rules)\n"
        "else: shield = Shield.load(sys.argv[1], Room(), rules)\n"
        "print(len(shield.explain((1, 1, ROOM), 4).outcomes))\n"
        "shield.learn(log_of(Room(), rules, 900, 0)); shield.save(sys.argv[1])"
    )
    first, second = (
        python(
            "-c", script, tmp_path / "shield", n, cwd=ROOT, env={**os.environ, "PYTHONHASHSEED": n}
        )
        for n in "12"
    )
    assert (first.stdout, second.stdout) == ("5\n", "2\n"), first.stderr
    assert "counted before" in second.stderr


def test_a_log_opens_the_way_under_a_prior_in_the_middle_of_an_episode():
    shield = Shield(gym.make(GRID))
    shield.reset(seed=0)
    shield.suggest()
    shield.learn(np.array(log_of(make(), NUMBERS, 2_000, 1)))
    assert shield.safe_set.sum() == 490
    infos = []
    while not (infos and infos[-1]["is_success"]):
        infos.append(shield.step(shield.suggest())[4])
    assert len(infos) < 40 and not any(info["replaced"] for info in infos)
    assert not any(info["cost"] for info in wander(shield, 200, seed=2))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (((0, 0, ROOM), 1), r"transition 1 must be \(state, action, successor\)"),
        (((0, 0, ROOM), 5, (0, 0, ROOM)), "transition 1: action must be an integer from 0 to 4"),
        (((0, 0, ROOM), 1, (3, 3, ROOM)), "no effect leads from .* as transition 1 does"),
        (({1: []}, 1, (0, 0, ROOM)), "transition 1: the state is .* not hashable"),
    ],
)
def test_a_malformed_log_is_refused_whole(row, message):
    shield = Shield(Room(), prior=room_rules(tau=1))
    with pytest.raises(ValueError, match=message):
        shield.learn([((1, 1, ROOM), 4, (1, 2, ROOM)), row])
    assert not shield.explain((1, 1, ROOM), 4).ruled_out and shield.guarantee


def test_a_log_can_contradict_the_prior():
    shield = Shield(Room(), prior=room_rules())
    with pytest.warns(PriorContradiction, match="'right', which `possible` leaves out"):
        shield.learn([((1, 1, ROOM), 0, (1, 2, ROOM))])
    assert shield.guarantee is None
