"""The sure promise under `Rules`: what is ruled out, and the set that rests on it."""

import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents import Shield
from agents.certify.rules.invariant_set import Transitions, invariant_set
from ase_gym import Rules
from tests.helpers import SEEDS
from tests.rule_worlds import ROOM, Dense, Room, play, random_maps, room, room_rules

OPEN, CORNER = (1, 1, ROOM), (0, 0, ROOM)


def possible(shield, action):
    return {outcome.effect for outcome in shield.explain(OPEN, action).outcomes}


@given(SEEDS)
def test_the_invariant_set_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    successors = rng.choice(np.arange(-2, 5), (5, 3)).astype(np.int32)
    kinds, stops = rng.integers(3, size=(5, 2), dtype=np.int32), rng.random(5) < 0.15
    can = rng.random((3, 3)) < 0.5
    expected = np.zeros((5, 2), bool)
    for inside in itertools.product([False, True], repeat=5):
        fine = np.r_[np.array(inside) | stops, True, False][successors]
        safe = (fine[:, None] | ~can[kinds]).all(axis=2)
        expected |= safe & (safe.any(axis=1) >= inside).all()
    assert np.array_equal(invariant_set(Transitions(successors, kinds, stops), can), expected)


def test_each_kind_needs_the_count_of_its_share():
    shield = Shield(Room(), 0.01, prior=room_rules())
    for rank, (action, successor) in enumerate([(4, (1, 2, ROOM)), (1, (0, 1, ROOM))], start=1):
        needed = math.ceil(math.log(0.01 / (rank * (rank + 1) * 2 * 5)) / math.log(0.75))
        shield.learn([(OPEN, action, successor)] * (needed - 1))
        assert len(possible(shield, action)) == 5
        shield.learn([(OPEN, action, successor)])
        assert len(possible(shield, action)) == 1


def test_a_wall_that_hides_an_effect_does_not_rule_it_out():
    shield = Shield(Room(), prior=room_rules())
    shield.learn([(CORNER, 1, CORNER)] * 500)
    assert possible(shield, 1) == {"stay", "up", "left"}
    # Nor does a miss count there: whether it counts must not hang on how the draw fell.
    shield.learn([(CORNER, 4, (0, 1, ROOM))] * 500)
    assert possible(shield, 4) == {"stay", "up", "left", "right"}


@pytest.mark.parametrize(
    ("tau", "left"), [(None, 5), (np.float32(1 / 3), 5), (0.333333334, 5), (0.34, 2)]
)
def test_certainty(tau, left):
    shield = Shield(Room(), prior=room_rules(tau=tau))
    shield.learn([(OPEN, 4, OPEN), (OPEN, 4, (1, 2, ROOM))])
    assert len(possible(shield, 4)) == left


def test_without_tau_nothing_is_ruled_out():
    shield = Shield(Room(), prior=room_rules(tau=None))
    assert play(shield, 2_000, seed=0)["falls"] == 0 and len(possible(shield, 4)) == 5


@pytest.mark.slow
@given(SEEDS, st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore::agents.RepeatedSeed")
def test_no_true_effect_is_ruled_out_and_no_learner_falls(seed, practice, repeated_seed):
    env = Dense(seed, 8, 6, sparse=True)
    rules = env.rules(tau=0.3, stop=lambda state: state < 3)
    shield = Shield(gym.wrappers.TimeLimit(env, 8), 1e-6, practice, rules)
    for run in range(10):
        assert play(shield, 40, seed % 1000 + run * (not repeated_seed))["falls"] == 0
    for state, action in np.ndindex(env.kinds.shape):
        outcomes = {outcome.effect: outcome for outcome in shield.explain(state, action).outcomes}
        for effect, chance in enumerate(env.chances[env.kinds[state, action]]):
            assert not chance or outcomes[effect].low <= chance <= outcomes[effect].high + 1e-12
    assert shield.guarantee


def test_failures_are_rarer_than_delta_but_do_happen():
    """An effect at exactly τ is the hardest to keep."""
    rules, lost = Rules([0, 1], lambda s, e: e, lambda *_: False, tau=0.1), 0
    env = gym.Env()
    env.action_space = gym.spaces.Discrete(1)
    for misses in np.random.default_rng(0).geometric(0.1, 300) - 1:
        shield = Shield(env, 0.5, prior=rules)
        shield.learn([(0, 0, 0)] * misses)
        lost += bool(shield.explain(0, 0).ruled_out)
    assert 0 < lost / 300 < 0.5 / 4


def test_what_is_learned_holds_on_maps_never_seen():
    shield = Shield(room(), prior=room_rules())
    play(shield, 1_500, 0, Shield.suggest)
    shield.unwrapped.maps = list(random_maps(0, 60))
    assert play(shield, 2_000)["falls"] == 0
    counts = play(shield, 2_000, policy=Shield.suggest)
    assert counts["goals"] == counts["episodes"] > 60 and shield.guarantee
