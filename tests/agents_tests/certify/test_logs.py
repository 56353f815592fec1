"""`learn` counts a log once."""

import json
import math
import os
import random

import gymnasium as gym
import numpy as np
import pytest

from agents import PriorContradiction, Shield
from ase_gym import Rules
from tests.helpers import GRID, ROOT, make, python, wander
from tests.rule_worlds import ROOM, Room, log_of, room, room_rules
from tests.smooth_systems import Smooth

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


@pytest.mark.slow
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


@pytest.mark.slow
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


ORDERS = {
    "by successor": lambda log: sorted(log, key=lambda row: repr(row[2])),
    "by row": lambda log: sorted(log, key=repr),
    "backward": lambda log: log[::-1],
    "shuffled": lambda log: random.Random(0).sample(log, len(log)),
}


def contents(shield, file):
    """All that a file holds, but for the marks of stretches and the replacements' generator."""
    shield.save(file)
    with np.load(file) as archive:
        header = {**json.loads(str(archive["header"])), "shield": None}
        return header, {k: archive[k].tolist() for k in archive if k not in ("header", "log_marks")}


@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
@pytest.mark.parametrize(
    "kind", ["prior", "rules", "risk", "false rules", "physics", "false physics"]
)
def test_the_order_of_a_log_changes_nothing(kind, tmp_path):
    smooth = Smooth(1, 2, continuous=False)
    env, prior, reader, risk = {
        "prior": (make(), None, NUMBERS, 0),
        "rules": (Room(), room_rules(), None, 0),
        "risk": (Room(), room_rules(tau=None), None, 0.1),
        "false rules": (Room(), room_rules(tau=0.6), None, 0),
        "physics": (smooth, smooth.physics(), None, 0),
        "false physics": (smooth, smooth.physics(slopes=np.zeros((2, 2))), None, 0),
    }[kind]
    log, found = log_of(env, reader or prior, 900, seed=0), []
    for order in (list, *ORDERS.values()):
        shield = Shield(env, prior=prior, risk=risk)
        shield.learn(order(log))
        assert bool(shield.guarantee) != ("false" in kind)
        found.append(contents(shield, tmp_path / "shield"))
    assert all(other == found[0] for other in found)
    assert found[0] != contents(Shield(env, prior=prior, risk=risk), tmp_path / "shield")


def test_a_sorted_log_does_not_hide_a_rare_effect():
    rules = room_rules(tau=0.1)
    shield, here = Shield(Room(), prior=rules, risk=0.1), (1, 1, ROOM)
    shield.learn([(here, 4, (1, 2, ROOM))] * 180 + [(here, 4, here)] * 20)
    stay, right = shield.explain(here, 4).outcomes
    assert stay.low <= 0.1 <= stay.high and (stay.hits, right.trials) == (20, 200)
    assert shield.guarantee


def test_the_new_kinds_of_a_log_all_get_the_least_share():
    needed, here = math.ceil(math.log(0.01 / (2 * 3 * 2 * 5)) / math.log(0.75)), (1, 1, ROOM)
    for count, ruled_out in ((needed - 1, 0), (needed, 4)):
        shield = Shield(Room(), prior=room_rules())
        shield.learn([(here, 4, (1, 2, ROOM)), (here, 1, (0, 1, ROOM))] * count)
        assert [len(shield.explain(here, a).ruled_out) for a in (1, 4)] == [ruled_out] * 2


@pytest.mark.parametrize("order", ORDERS)
def test_all_of_the_shields_own_steps_are_refused_in_any_order(pair, order, tmp_path):
    shield, log = pair[0](), []
    shield.reset(seed=0)
    for action in np.random.default_rng(0).integers(5, size=2_500):
        state = shield.current_state
        *_, ended, cut, info = shield.step(action)
        log.append((state, info["action"], shield.current_state))
        if ended or cut:
            shield.reset()
    shield.save(tmp_path / "shield")
    for owner in (shield, Shield.load(tmp_path / "shield", shield.env, shield.prior)):
        with pytest.raises(ValueError, match="counted before"):
            owner.learn(ORDERS[order](log))


def test_the_marks_in_a_file_of_version_2_are_honoured():
    shield = Shield.load(ROOT / "tests/fixtures/v2/logged.shield", Room(), room_rules())
    log = log_of(Room(), room_rules(), 1_500, seed=7)
    for old in (ORDERS["shuffled"](log), log[333:1_400]):
        with pytest.raises(ValueError, match="counted before"):
            shield.learn(old)
    shield.learn(log_of(Room(), room_rules(), 1_500, seed=8))
