"""A contradiction withdraws what rested on the thing that failed, and nothing else."""

import warnings

import gymnasium as gym
import pytest

from agents import PriorContradiction, Shield
from ase_gym import Reach, Rules
from tests.helpers import RIVER, ROOT, UP, make, told, wander


class Belt(gym.Env):
    """Action 1 moves on with the first of `chances`, and after 400 steps with the second."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def __init__(self, chances=(0.9, 0.3)):
        self.chances, self.steps = chances, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        self.at += int(action and self.np_random.random() < self.chances[self.steps > 400])
        return self.at % 3, 0.0, False, False, {}

    @staticmethod
    def rules(**told):
        return Rules(range(3), lambda at, by: (at + by) % 3, lambda *_: False, **told)


def driven(shield, actions):
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction, match="no fixed probabilities") as caught:
        for action in actions:
            shield.step(action)
    assert len(caught) == len(shield.contradictions) == 1
    return shield


@pytest.mark.parametrize(
    ("told", "risk", "stands"),
    [
        ({}, 0, True),
        ({}, 0.1, False),
        ({"tau": 0.1, "possible": {1: [0, 1]}}, 0, True),
        ({"tau": 0.1}, 0, False),
    ],
)
def test_uneven_probabilities_matter_only_to_what_rests_on_them(told, risk, stands):
    shield = driven(Shield(Belt(), prior=Belt.rules(**told), risk=risk), [0] * 99 + [1] * 2_000)
    assert bool(shield.guarantee) == stands


def test_a_false_tau_withdraws_what_it_ruled_out_in_any_kind_and_is_not_used_again(tmp_path):
    rules = Belt.rules(tau=0.3, possible={1: [0, 1]})
    relied = driven(Shield(Belt((0.05, 0.05)), prior=rules), [0] * 99 + [1] * 500)
    unused = driven(Shield(Belt((0.05, 0.05)), prior=rules), [1] * 500 + [0] * 99)
    assert relied.guarantee is None and unused.guarantee and not unused.explain(0, 0).ruled_out
    unused.save(tmp_path / "shield")
    wander(loaded := Shield.load(tmp_path / "shield", Belt(), rules), 300, seed=1)
    assert loaded.guarantee and not loaded.explain(0, 0).ruled_out
    assert Shield.load(tmp_path / "shield", Belt(), rules, risk=0.1).guarantee is None


def short_reach():
    env = make(layout=RIVER)
    return told(env, reach=Reach.within(env.world.coordinates, 1))


def test_the_end_of_the_guarantee_is_told_though_a_contradiction_came_before(tmp_path):
    shield = Shield(short_reach())
    with pytest.warns(PriorContradiction, match="outside the reach.* stands"):
        wander(shield, 100, seed=0)
    shield.save(tmp_path / "shield")
    shield = Shield.load(tmp_path / "shield", shield.env, violation=lambda *_: True)
    shield.reset(seed=1)
    assert shield.guarantee
    with pytest.warns(PriorContradiction, match="violation.* no guarantee holds"):
        shield.step(UP)
    with warnings.catch_warnings(action="error"):
        shield.step(UP)


def test_a_contradiction_in_a_file_of_version_2_withdraws_everything(tmp_path):
    shield = Shield.load(ROOT / "tests/fixtures/v2/short-reach.shield", short_reach())
    shield.save(tmp_path / "shield")
    for owner in (shield, Shield.load(tmp_path / "shield", short_reach())):
        assert owner.guarantee is None and owner.contradictions[0].endswith("outside the reach")
