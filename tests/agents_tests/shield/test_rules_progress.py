"""Under `Rules`, the shield gets as far as what it knows allows, and says what would help."""

import pytest

import benchmarks
from agents import Shield
from agents.certify.rules import graph_cache
from ase_gym import presets
from benchmarks.sweeps.worlds import make_env
from tests.rule_worlds import ROAD, play, room, room_rules


def test_a_search_that_was_cut_is_made_again_once_more_is_known():
    known = {"possible": {a: ["stay"] for a in range(4)}, "tau": 1, "max_states": 60}
    shield = Shield(room([ROAD], stick=0), prior=room_rules(**known))
    with pytest.warns(UserWarning, match="cap of 60 states"):
        shield.reset(seed=0)
    shield.learn([((5, 5, ROAD), 4, (5, 6, ROAD))])
    shield.reset()
    assert [shield.step(4)[2] for _ in range(31)][-1]


def test_no_samples_are_asked_for_where_each_safe_place_hides_the_effect():
    # In this corridor a step up is a step into the wall, except under the lava.
    tiles = ("...L", "S...")
    rules = room_rules(
        move=lambda at, way: at if way == "up" and at[1] < 3 else room_rules().move(at, way),
        possible={
            0: ["stay"],
            1: ["stay"],
            2: ["stay"],
            3: ["left", "stay"],
            4: ["right", "stay", "up"],
        },
    )
    shield = Shield(room([tiles]), prior=rules)
    shield.reset(seed=0)
    remedy = shield.explain((1, 3, tiles), 4).remedy
    assert "more samples" not in remedy and "each hides the effect" in remedy
    shield = Shield(room([tiles]), prior=room_rules(possible=rules.possible))
    shield.reset(seed=0)
    assert "more samples" in shield.explain((1, 3, tiles), 4).remedy


def test_the_bounds_are_not_made_anew_for_each_new_kind(monkeypatch):
    made, bounds = [], graph_cache.Bounds
    monkeypatch.setattr(graph_cache, "Bounds", lambda *given: made.append(1) or bounds(*given))
    rules = room_rules(kind=lambda state, action: (*state[:2], action), possible=None, tau=0.01)
    play(Shield(room([ROAD]), prior=rules), 500, 0)
    assert len(made) < 100


@pytest.mark.slow
def test_suggest_practises_its_way_off_the_noisy_start():
    pytest.importorskip("racetrackgym")
    track = make_env("racetrack-barto_small-v0", {"rt_args": "--noise", "max_episode_steps": 100})
    shield = Shield(track, prior=presets.racetrack, risk=0.01)
    assert play(shield, 3_000, 0, Shield.suggest, shield.prior.violation)["goals"] > 10


def test_a_sweep_counts_a_broken_constraint(tmp_path):
    world = {"env": "tests.rule_worlds:Road-v0", "prior": "tests.rule_worlds:SHORT_OF_FUEL"}
    settings = {"steps": 300, "seeds": 1, "workers": 1, "report": False, "out": tmp_path}
    results = benchmarks.run(worlds=[world], agents=["random", "shielded-random"], **settings)
    assert [row["violations"] for row in results.rows()] == [10, 0]
