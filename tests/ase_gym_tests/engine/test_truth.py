import itertools

import numpy as np
import pytest
from hypothesis import given

from ase_gym.engine import truth
from ase_gym.engine.model import Model
from tests.helpers import SEEDS, dense, is_communicating, make


@given(SEEDS)
def test_the_largest_communicating_set_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    model = Model.merged(rng.integers(5, size=(5, 2, 2)), np.full(2, 0.5))
    goal, allowed = np.arange(5) == 4, (rng.random((5, 2)) < 0.9) & (np.arange(5) < 4)[:, None]
    expected, support = np.zeros_like(allowed), dense(model) > 0
    for choice in itertools.product([False, True], repeat=allowed.sum()):
        pairs = allowed.copy()
        pairs[allowed] = choice
        expected |= pairs & is_communicating(support, pairs, 0, goal)
    assert np.array_equal(truth.largest_communicating(model, allowed, 0, goal), expected)


def test_a_far_goal_keeps_its_value():
    env = make(layout=["sas" + "-" * 998 + "g"], slip=0)
    assert env.truth.values[env.prior.start] == pytest.approx(0.9**500, rel=1e-9, abs=0)
