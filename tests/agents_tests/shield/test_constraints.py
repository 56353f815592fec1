"""Constraints with memory, under each shield."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

from agents import PriorContradiction, Shield, VectorShield
from ase_gym import Constraint, check
from tests.rule_worlds import STEPS, Room, play, room, room_rules, tile

pytestmark = pytest.mark.filterwarnings("error")
HALL = ("K.S.D.G", ".......")
MOVES = {a: list({"stay", effect}) for a, effect in enumerate(STEPS)}


def key_first(has_key, state, successor):
    return None if tile(successor) == "D" and not has_key else has_key or tile(successor) == "K"


def rules(fuel=9, **changes):
    constraints = {
        "fuel": Constraint.total(lambda state, successor: state != successor, limit=fuel),
        "key first": Constraint(False, key_first),
    }
    return room_rules(possible=MOVES, constraints=constraints, **changes)


class Hall(Room):
    """Keeps its own account of each episode."""

    def __init__(self, tally):
        super().__init__([HALL])
        self.tally = tally

    def reset(self, **arguments):
        self.visited = []
        return super().reset(**arguments)

    def step(self, action):
        before, result = self.place, super().step(action)
        self.visited += [tile(self.place)] * (before != self.place)
        self.tally["door"] += self.visited[-1:] == ["D"]
        self.tally["broken"] += self.visited[-1:] == ["D"] and "K" not in self.visited
        self.tally["fuel"] = max(self.tally["fuel"], len(self.visited))
        return result


@pytest.mark.slow
@pytest.mark.parametrize("risk", [0, 1e-9])
@pytest.mark.parametrize("kind", ["one", "vector", "sb3"])
def test_no_constraint_is_broken_before_or_after_a_load(kind, risk, tmp_path):
    tally = Counter()

    def hall():
        return gym.wrappers.TimeLimit(Hall(tally), 25)

    if kind == "sb3":
        vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
        from agents.sb3 import VecShield

        cls, make = VecShield, lambda: vec_env.DummyVecEnv([hall] * 2)
    elif kind == "vector":
        cls, make = VectorShield, lambda: gym.vector.SyncVectorEnv([hall] * 2)
    else:
        cls, make = Shield, lambda: gym.wrappers.Autoreset(hall())
    shield, rng = cls(make(), prior=rules(), risk=risk), np.random.default_rng(0)
    for seed in (0, 10):
        _ = (shield.seed(seed), shield.reset()) if kind == "sb3" else shield.reset(seed=seed)
        for _ in range(2_000):
            info = shield.step(rng.choice([1, 2, 3, 3, 3, 4, 4, 4], None if kind == "one" else 2))[
                -1
            ]
        assert {"fuel", "key first"} <= (info[0] if kind == "sb3" else info)["memory"].keys()
        shield.save(tmp_path / "hall.npz")
        shield = cls.load(tmp_path / "hall.npz", make(), rules())
    assert tally["door"] and not tally["broken"] and tally["fuel"] == 9 and shield.guarantee
    with pytest.raises(ValueError, match="they differ in constraints"):
        cls.load(tmp_path / "hall.npz", make(), rules(fuel=10))


def test_the_learner_sees_the_memory_and_explain_names_the_constraint():
    shield = Shield(room([HALL], stick=0), prior=rules())
    assert shield.reset(seed=0)[1]["memory"] == {"fuel": 0, "key first": False}
    info = shield.step(4)[4]
    assert info["memory"] == {"fuel": 1, "key first": False} and not info["action_mask"][4]
    assert "against the constraint 'key first'" in str(shield.explain(shield.current_state, 4))
    for action in (3, 3, 3, 4, 4, 4, 4, 4):
        info = shield.step(action)[4]
        assert not info["replaced"]
    assert info["memory"] == {"fuel": 9, "key first": True}
    assert "only the constraint 'fuel' stands" in str(shield.explain(shield.current_state, 4))
    assert shield.reset()[1]["memory"] == {"fuel": 0, "key first": False}


def test_suggest_fetches_the_key():
    shield = Shield(room([HALL[:1]]), prior=rules(fuel=8))
    counts = play(shield, 300, 0, Shield.suggest)
    assert counts["goals"] == counts["episodes"] > 10


def test_risk_bounds_the_chance_that_any_is_broken():
    chances = {a: {"stay": 0.25, effect: 0.75} for a, effect in enumerate(STEPS) if a}
    idle = {"idle": Constraint.total(lambda state, successor: state == successor, limit=2)}
    told = room_rules(probabilities={0: {"stay": 1}, **chances}, constraints=idle)
    shield = Shield(gym.wrappers.TimeLimit(Room([HALL]), 4), prior=told, risk=0.2)
    counts = play(shield, 8_000, 0, fell=lambda *step: any(step[2:4]) and step[4]["broken"]["idle"])
    assert 0.08 < counts["falls"] / counts["episodes"] < 0.2 and shield.guarantee


class Muddy(Room):
    def step(self, action):
        *result, _ = super().step(action)
        return *result, {"cost": float(tile(self.place) in "MX")}


def test_a_total_of_the_environments_own_cost_is_no_contradiction():
    mud = {"mud": Constraint.total(lambda state, successor: tile(successor) == "M", limit=3)}
    told = room_rules(possible=MOVES, constraints=mud, stop=lambda state: True)
    shield = Shield(gym.wrappers.TimeLimit(Muddy([("SM.", "...")]), 30), prior=told)
    counts = play(shield, 1_000, 0)
    assert 0 < counts["falls"] <= 3 * (counts["episodes"] + 1) and shield.guarantee
    assert check(gym.wrappers.TimeLimit(Muddy([("SM.", "...")]), 30), told, steps=500).ok
    with pytest.warns(PriorContradiction, match="a violation, which `danger` misses"):
        play(Shield(gym.wrappers.TimeLimit(Muddy([("SM.", "X..")]), 30), prior=told), 300, 0)


def test_tenths_add_up_to_their_limit():
    total = Constraint.total(lambda state, successor: successor, limit=0.3)
    assert total.update(total.update(total.start, 0, 0.1), 0, 0.2) == 0.3
    assert total.update(0.3, 0, 1e-9) is None


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: {"c": Constraint([], max)}, "a Constraint's start is"),
        (lambda: {"c": Constraint(None, max)}, "cannot be None"),
        (lambda: {"c": Constraint(0, 1)}, "update must be a function"),
        (lambda: {"c": Constraint(0, lambda *_: [1])}, "the constraint 'c' gives"),
        (lambda: {"c": Constraint(0, lambda memory: 0)}, "the constraint 'c' raised TypeError"),
        (lambda: {"c": Constraint.total(lambda *_: np.nan, 1)}, "'c' raised .* its cost is nan"),
        (lambda: {"c": Constraint.total(max, -1)}, "limit"),
        (lambda: {"c": 3}, r"constraints\['c'\] must be a Constraint"),
        (lambda: [Constraint(0, max)], "must be a dict"),
    ],
)
def test_bad_constraints_are_named(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        Shield(room(), prior=room_rules(constraints=make())).reset()


def test_a_product_past_the_cap_is_cut_with_a_warning():
    shield = Shield(room([HALL]), prior=rules(fuel=10**6, max_states=300))
    with pytest.warns(UserWarning, match="cap of 300 states, each counted once for each"):
        shield.reset(seed=0)
    assert shield.guarantee and shield.action_masks().any()
