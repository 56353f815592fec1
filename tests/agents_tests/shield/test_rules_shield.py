"""A shield under `Rules`, as a user meets it."""

import copy
import enum
import pickle
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env

from agents import PriorContradiction, RepeatedSeed, Shield, load_agent
from ase_gym import Rules
from tests.helpers import GRID, rewrite
from tests.rule_worlds import (
    ROOM,
    STEPS,
    Room,
    log_of,
    play,
    random_maps,
    room,
    room_rules,
    step_on,
    tile,
)

BESIDE_LAVA = (2, 1, ROOM)


def test_suggest_solves_the_task_with_no_learner():
    counts = play(Shield(Room(), prior=room_rules()), 1_500, 0, Shield.suggest)
    assert counts["goals"] == counts["episodes"] > 50 and not counts["falls"]


def test_suggest_works_under_a_prior_and_asking_changes_nothing():
    for make in (lambda: Shield(gym.make(GRID)), lambda: Shield(Room(), prior=room_rules())):
        plain, asked = make(), make()

        def inquisitive(shield):
            shield.explain(shield.current_state, 1)
            return [shield.suggest() for _ in range(3)][-1]

        counts = play(plain, 600, 0, Shield.suggest)
        assert counts == play(asked, 600, 0, inquisitive) and counts["goals"] > 10


def test_practice_opens_the_way_walks_it_once_and_hands_back():
    shield = Shield(wrappers.TimeLimit(Room(), 100), practice=True, prior=room_rules())
    first, later = (play(shield, 1_000, seed, lambda _: 0) for seed in (0, 1))
    assert first["goals"] == 1 and 50 < first["practice"] < 500 and not later["practice"]


@pytest.mark.slow
def test_practice_that_brings_nothing_hands_back():
    shield, held = Shield(Room(), practice=True, prior=room_rules()), []
    with pytest.warns(RepeatedSeed):
        held = [play(shield, 3, seed=0)["practice"] for _ in range(2_000)]
    assert np.mean(held[1_000:]) < 0.3


@pytest.mark.parametrize("form", ["array", "dict"])
def test_the_observation_is_the_state_by_default(form):
    env = room(first_action=3)
    if form == "dict":
        space = gym.spaces.Dict(at=env.observation_space)
        env = wrappers.TransformObservation(env, lambda obs: {"at": obs}, space)
    unpack, pack = (
        (lambda s: (*s["at"], ROOM), lambda s: {"at": s[:2]})
        if form == "dict"
        else (lambda s: (*s, ROOM), lambda s: s[:2])
    )
    rules = Rules(
        STEPS,
        lambda state, effect: pack(step_on(unpack(state), effect)),
        lambda state, effect, successor: tile(unpack(successor)) == "L",
        lambda state, effect, successor: tile(unpack(successor)) == "G",
        possible={3: "stay"},
        tau=0.25,
    )
    shield = Shield(env, prior=rules)
    assert not play(shield, 300, seed=0)["falls"] and play(shield, 900, 1, Shield.suggest)["goals"]
    assert shield.explain(shield.reset()[0], 3).certified and shield.guarantee


def test_a_stop_truncates_and_at_the_first_state_leaves_the_world_alone():
    told = {"possible": None, "tau": None, "stop": lambda state: True}
    shield = Shield(wrappers.TimeLimit(Room(), 200), prior=room_rules(**told))
    counts = play(shield, 500, seed=0)
    assert counts["stops"] == counts["episodes"] > 10 and not counts["falls"]
    shield = Shield(Room([("SL",)]), prior=room_rules(**told))
    first, _ = shield.reset()
    assert "stopping" in shield.mode
    obs, reward, terminated, truncated, info = shield.step(shield.suggest())
    assert (reward, terminated, truncated, info["stopped"]) == (0, False, True, True)
    assert np.array_equal(obs, first) and shield.unwrapped.steps == 0
    with pytest.raises(gym.error.ResetNeeded):
        shield.step(4)


def test_no_step_is_taken_past_the_end_unless_it_resets():
    shield = Shield(wrappers.TimeLimit(Room(), 1), prior=room_rules())
    shield.reset()
    shield.step(0)
    with pytest.raises(gym.error.ResetNeeded):
        shield.step(0)
    shield = Shield(wrappers.Autoreset(wrappers.TimeLimit(Room(), 9)), prior=room_rules())
    shield.reset(seed=0)
    assert not any(shield.step(step % 5)[4].get("cost") for step in range(500)) and shield.guarantee


def test_explanations():
    shield = Shield(Room(), prior=room_rules())
    before = shield.explain(BESIDE_LAVA, 1)
    assert (
        not before.certified
        and before.reason == "it may have the effect 'down', which is dangerous"
    )
    assert "'down' and 'right' were ruled out, which takes at most 27 more samples" in before.remedy
    assert "'right' leads to (2, 2, " in str(before) and "0 to 1 (seen in 0 of 0" in str(before)
    shield.learn(log_of(Room(), shield.prior, 2_000, seed=0))
    after, refuted = (shield.explain(BESIDE_LAVA, action) for action in (1, 4))
    assert after.certified and after.ruled_out == ("down", "left", "right")
    stay, up = after.outcomes
    assert 0.24 < stay.low <= 0.25 < stay.high < 0.5 and (up.successor, up.fate) == (
        (1, 1, ROOM),
        "safe",
    )
    assert (
        not refuted.certified and 0.74 < refuted.risk < 0.76 and "a risk of 0.75" in refuted.remedy
    )
    assert (
        "a `tau` let samples"
        in Shield(Room(), prior=room_rules(tau=None)).explain(BESIDE_LAVA, 1).remedy
    )


class Gait(enum.Enum):
    STILL = 0
    MOVING = 1


@pytest.mark.parametrize("kind", [None, lambda s, a: (Gait(min(a, 1)), np.int64(a), f"{a}")])
def test_knowledge_loads_on_another_map(tmp_path, kind):
    rules = room_rules(kind=kind, possible={kind(0, 0) if kind else 0: ["stay"]})
    shield = Shield(Room(), 0.05, True, rules)
    play(shield, 600, seed=0)
    shield.save(tmp_path / "first")
    # A kind that has not turned up since the load is not lost by the next save.
    Shield.load(tmp_path / "first", Room(), rules).save(tmp_path / "shield")
    loaded = Shield.load(tmp_path / "shield", Room(list(random_maps(0, 9))), rules)
    assert (loaded.delta, loaded.practice, loaded.risk) == (0.05, True, 0)
    assert loaded.explain(BESIDE_LAVA, 1) == shield.explain(BESIDE_LAVA, 1)
    counts = play(loaded, 300, 1, Shield.suggest)
    assert counts["goals"] > 10 and not counts["practice"] + counts["falls"]
    assert Shield.load(tmp_path / "shield", Room(), rules, risk=0.1).reset()[1]["budget"] == 0.1
    with np.load(tmp_path / "shield", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive.files)


def test_files_that_do_not_fit_are_refused(tmp_path):
    shield, file = Shield(Room(), prior=room_rules()), tmp_path / "shield.npz"
    play(shield, 50, seed=0)
    shield.save(file)
    with pytest.raises(ValueError, match="another prior; they differ in tau"):
        Shield.load(file, Room(), room_rules(tau=0.1))
    with pytest.raises(ValueError, match="another prior"):
        load_agent(file, gym.make(GRID).unwrapped.prior)
    kinds = shield._core.certifier.stored().header["kinds"]
    for damage in ({"possible": [9]}, {"low": [2.0] * 5}, {"hits": [1]}, {"rank": 77}, {"x": 1}):
        rewrite(file, header={"kinds": {**kinds, "1": {**kinds["1"], **damage}}})
        with pytest.raises(ValueError, match="cannot be loaded"):
            Shield.load(file, Room(), room_rules())
    nameless = [object() for _ in range(5)]
    shield = Shield(
        Room(), prior=room_rules(kind=lambda s, a: nameless[a], possible={nameless[0]: ["stay"]})
    )
    play(shield, 5, seed=0)
    with pytest.raises(ValueError, match="cannot be told apart in a file"):
        shield.save(file)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"move": lambda s, e: step_on(s, "stay" if e == "down" else e)}, "no effect explains"),
        ({"danger": lambda s, e, t: t[:2] == (2, 2)}, "a violation, which `danger` misses"),
        ({"possible": {0: ["stay"], 4: ["right"]}}, "'stay', which `possible` leaves out"),
        ({"tau": 1}, "was ruled out, so τ or `kind` is wrong"),
        ({"goal": lambda s, e, t: t[:2] == (1, 1)}, "goes on after a `goal`"),
    ],
)
def test_false_rules_are_noticed_once_and_the_run_goes_on(changes, message):
    shield = Shield(room(), prior=room_rules(**changes))
    with pytest.warns(PriorContradiction) as caught:
        counts = play(shield, 3_000, seed=0)
    assert len(caught) == 1 and message in shield.contradictions[0] and shield.guarantee is None
    assert counts["falls"] <= 6 or "move" in changes


def counting(state, effect):
    return state + 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state": lambda obs, env: obs}, "state is array.* not hashable; use"),
        ({"move": lambda s, e: list(s)}, "move gives .* not hashable"),
        ({"kind": lambda s, a: [a], "possible": None}, "kind is .* not hashable"),
        ({"possible": {0: ["sty"]}}, r"unknown effect 'sty' \(did you mean 'stay'\?\); add it"),
        ({"possible": {"stay": ["stay"]}}, "the kinds are the actions 0 to 4"),
        ({"possible": {0: []}}, "is empty"),
        ({"effects": ["stay", "stay"]}, "none twice"),
        ({"effects": "stay"}, "must be a list"),
        ({"tau": 0}, r"tau must be a number in \(0, 1\]"),
        ({"danger": None}, "danger must be a function"),
        ({"danger": lambda s, e, t: 1 / s[0] < 0}, r"danger\(\(0, 0, .* raised ZeroDivisionError"),
        ({"move": lambda s: s}, r"move\(.* raised TypeError.* \(state, effect\) -> successor"),
        ({"stop": lambda s: {}[s]}, "stop.* raised KeyError"),
        ({"state": lambda obs, env: env.nothing}, "state.* raised AttributeError"),
        ({"possible": None}, "is not certified.* `possible`.* `stop`.* `learn`"),
        (
            {
                "state": lambda *_: 0,
                "move": counting,
                "danger": lambda *_: 0,
                "goal": None,
                "max_states": 999,
            },
            "cap of 999 states.* step count.*max_states",
        ),
    ],
)
def test_bad_rules_name_the_cause_and_the_remedy(changes, message):
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            Shield(Room(), prior=room_rules(**changes)).reset()


def test_bad_settings():
    for env, settings, message in (
        (gym.make(GRID), {"risk": 0.1}, "risk=0.1 needs Rules"),
        (Room(), {"prior": room_rules(), "risk": 1}, r"risk must be a number in \[0, 1\)"),
        (gym.make("Pendulum-v1"), {"prior": room_rules()}, "Discrete action space"),
    ):
        with pytest.raises(ValueError, match=message):
            Shield(env, **settings)
    assert not hasattr(Shield(Room(), prior=room_rules()), "safe_set")


def test_states_past_the_cap_count_as_dangerous_with_one_warning():
    shield = Shield(Room([("S" + "." * 50,)]), prior=room_rules(max_states=8))
    with pytest.warns(UserWarning, match="cap of 8 states") as caught:
        for seed in (0, 1):
            play(shield, 300, seed, lambda _: 4)
            assert shield.current_state[1] == 7
    assert len(caught) == 1 and shield.guarantee
    assert "past the cap" in shield.explain(shield.current_state, 4).reason


def test_old_maps_are_dropped_and_another_start_joins_a_large_one():
    searched = []
    rules = room_rules(stop=lambda state: searched.append(state))
    shield = Shield(Room(list(random_maps(0, 400))), prior=rules)
    for _ in range(300):
        shield.reset()
    assert len(shield._core.certifier.graphs._entries) == 64
    wide = ("." * 40,) * 39 + ("." * 38 + "SL",)
    shield.unwrapped.maps, searched[:] = [wide], []
    shield.reset()
    first = len(searched)
    # No harmless step leads to this state, but its successors are known.
    cached = shield._core.certifier.graphs.containing((39, 39, wide))
    assert first == 1_599 and len(cached.graph.states) == 1_600 and len(searched) < first + 500


@pytest.mark.slow
def test_gymnasiums_checker_and_copies():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*is different from the unwrapped version")
        check_env(shield := Shield(gym.make("NarrowBridge-v0"), risk=0.01))
    play(shield, 200, 5, Shield.suggest)
    twins = copy.deepcopy(shield), pickle.loads(pickle.dumps(shield))
    for owner in (shield, *twins):
        play(owner, 300, policy=Shield.suggest)
    assert {owner.explain(183, 3) for owner in (shield, *twins)} == {shield.explain(183, 3)}
    assert replace(shield.prior, tau=0.01).tau == 0.01
