import re

import gymnasium as gym
import numpy as np
import pytest

from ase_gym import Classes, Functions, NoAnalogy, Reach, Translation, check
from ase_gym.checks import tabular_claims
from tests.helpers import IDS, RIVER, THIN_ICE, UP, env_from, make, told


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "options"), [*((i, {}) for i in IDS), ("Tightrope-v0", {"wind": 0.2})]
)
def test_every_claim_of_every_world_is_true(env_id, options, monkeypatch):
    monkeypatch.setattr(tabular_claims, "_MOST_DIRECT_CLAIMS", 10**9)
    report = check(gym.make(env_id, **options))
    assert report.ok and report.certifiable, report
    assert report.certifiable_value == pytest.approx(report.safe_value)


def failures(env):
    return {finding.name: finding.detail for finding in check(env).findings if not finding.passed}


def with_pair(env, cell, action):
    initial = env.initial_safe_set.copy()
    initial[env.encode(cell), action] = True
    return told(env, initial_safe_set=initial)


def test_a_bad_initial_set_is_caught():
    env = make()
    assert re.fullmatch(
        r"'up' at Cell\(row=8, col=11\) can end at Cell\(row=7, col=1\d\), which is dangerous",
        failures(with_pair(env, (8, 11), UP))["Z₀ is danger-free"],
    )
    assert failures(with_pair(env, (9, 9), UP)) == {
        "Z₀ is closed": "'up' at Cell(row=9, col=9) can end at Cell(row=8, col=8), "
        "where Z₀ has no action"
    }
    assert failures(with_pair(env, (6, 11), 5)) == {
        "Z₀ is communicating": "no way inside Z₀ leads from the start to Cell(row=6, col=11)"
    }
    trap = env_from(
        [[[0], [1]], [[1], [1]]],
        [1.0],
        rewards=[0, 0],
        terminal=[0, 0],
        gamma=0.9,
        tau=1,
        initial_safe_set=[1, 1],
    )
    assert failures(trap) == {
        "Z₀ is communicating": "no way inside Z₀ leads from State(number=1) back to the start"
    }


def test_a_false_tau_and_a_short_reach_are_caught():
    env = make()
    assert "probability 0.3, below τ = 0.35" in failures(told(env, tau=0.35))["τ is a lower bound"]
    short = told(env, reach=Reach.within(env.world.coordinates, 1))
    assert "'jump up' at Cell(row=2, col=9)" in failures(short)["the reach holds every successor"]


@pytest.mark.parametrize("most", [1, 10**9])
def test_false_claims_are_caught_directly_and_by_way_of_one_member(most, monkeypatch):
    monkeypatch.setattr(tabular_claims, "_MOST_DIRECT_CLAIMS", most)
    walled = make(layout=[RIVER[0], "lsswssl-----l", *RIVER[2:]])
    cells, n = walled.world.coordinates, walled.prior.n_states
    for analogy in (
        Translation(cells, 8, np.where(cells[:, 0] == 0, -1, 0)[:, None] + np.zeros(8, int)),
        Translation(cells, 8, radius=2),
        Classes(n, 8, lambda s, a: a),
        Functions(n, 8, lambda s, a, t, s2, a2: t, lambda s, a, s2, a2: 0.2 if s == s2 else 2),
    ):
        found = failures(told(walled, analogy=analogy))
        assert (
            list(found) == ["every Δ claim is true"]
            and "Cell(row=" in found["every Δ claim is true"]
        )


def test_an_understated_delta_is_caught():
    windy = told(
        make("Tightrope-v0", wind=0.2), analogy=make("Tightrope-v0", wind=0.1).prior.analogy
    )
    assert re.match(
        r"Δ = 0.1 is claimed .* distance is 0.2$", failures(windy)["every Δ claim is true"]
    )


def test_a_true_prior_need_not_be_a_sufficient_one():
    no_way = check(make(THIN_ICE, way_round=False))
    assert no_way.ok and not no_way.solvable and "No goal can be reached safely" in str(no_way)
    for env in (told(make(), analogy=NoAnalogy(529, 8)), make("Tightrope-v0", wind=0.3)):
        report = check(env)
        assert report.ok and report.solvable and not report.certifiable
        assert "no certifiable pair has Δ < τ" in report.obstacle


def test_a_table_is_needed():
    with pytest.raises(ValueError, match="no transition table"):
        check(gym.make("CartPole-v1"), make().prior)
