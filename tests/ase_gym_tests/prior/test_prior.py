import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from ase_gym import Classes, Functions, NoAnalogy, Prior, Reach, Translation
from tests.helpers import SEEDS

LINE = {
    "n_states": 4,
    "n_actions": 2,
    "start": 0,
    "rewards": [0, 0, -1, 1],
    "terminal": lambda s: s >= 2,
    "gamma": 0.9,
    "tau": 0.5,
    "initial_safe_set": lambda s, a: s == a == 0,
}


def test_tables_may_be_functions_or_per_state():
    prior = Prior(**LINE)
    assert prior.danger.tolist() == [[False] * 2, [False] * 2, [True] * 2, [False] * 2]
    assert prior.goal.tolist() == [False, False, False, True]
    assert (prior.delta(0, 0, 0, 0), prior.delta(0, 0, 1, 0)) == (0, 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.tau = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": 4}, "start must be an integer from 0 to 3, not 4"),
        ({"tau": 1.5}, r"tau must be a number in \(0, 1\], not 1.5"),
        ({"rewards": [0, 1]}, r"rewards must have shape \(4, 2\), not \(2,\)"),
        ({"rewards": [0, np.nan, 0, 0]}, r"rewards\[1, 0\] must be finite"),
        ({"terminal": [0, 1, 2, 3]}, r"terminal\[2\] must be True or False"),
        ({"rewards": lambda s, a: a}, "the same for all actions of terminal state 2"),
        ({"rewards": [-0.1, -0.1, -1, 1]}, "state 0 with action 0, which is dangerous"),
        ({"initial_safe_set": [0, 1, 0, 0]}, "no action for the start"),
        ({"initial_safe_set": [1, 0, 0, 1]}, "state 3 with action 0, which is terminal"),
        ({"analogy": NoAnalogy(5, 2)}, r"the analogy is for \(5, 2\)"),
        ({"analogy": print}, "analogy must be a Translation"),
        ({"reach": Reach.of([[0]])}, "the reach is for 1 states, not 4"),
        ({"reach": Reach.of([[0], [], [2], [3]])}, "the reach of state 1 is empty"),
    ],
)
def test_bad_priors(changes, message):
    with pytest.raises(ValueError, match=message):
        Prior(**{**LINE, **changes})


def test_bad_analogies():
    wild = Prior(**LINE, analogy=Functions(4, 2, lambda *_: 9, lambda s, a, s2, a2: 3 * a2))
    with pytest.raises(
        ValueError, match=r"delta\(0, 0, 1, 1\) must be a number in \[0, 2\], not 3"
    ):
        wild.delta(0, 0, 1, 1)
    with pytest.raises(ValueError, match=r"alpha\(0, 0, 1, 1, 0\) must be an integer from 0 to 3"):
        wild.alpha(0, 0, 1, 1, 0)
    with pytest.raises(ValueError, match=r"states 0 and 2 share the coordinates \[1\]"):
        Translation([1, 2, 1], 2)


def test_classes_by_key():
    same = Prior(**LINE, analogy=Classes(4, 2, lambda s, a: "push" if a else None))
    assert (same.delta(0, 1, 1, 1), same.delta(0, 0, 1, 0), same.alpha(0, 1, 3, 1, 1)) == (0, 2, 3)
    moved = Prior(**LINE, analogy=Classes(4, 2, lambda s, a: a, lambda s, a, t, s2, a2: t - s + s2))
    assert moved.alpha(0, 1, 1, 1, 1) == 2


def test_a_stopped_pair_learns_but_does_not_teach():
    free = {**LINE, "rewards": np.zeros(4), "terminal": np.zeros(4)}
    prior = Prior(**free, analogy=Translation(range(4), 2, stopped=lambda s, a: s in (0, 3)))
    assert [prior.delta(1, 0, 3, 0), prior.delta(3, 0, 1, 0), prior.delta(3, 0, 0, 0)] == [0, 2, 2]
    assert prior.alpha(1, 0, 2, 3, 0) == 3


@given(SEEDS, st.integers(1, 3))
def test_chained_classes_are_the_components_of_the_claims(seed, radius):
    rng = np.random.default_rng(seed)
    points = np.unique(rng.integers(0, 12, (25, 2)), axis=0)
    n, analogy = len(points), Translation(points, 1, radius=radius)
    label = analogy.sharing(np.ones(n, bool), chained=True).label
    claims = analogy.distances(*np.indices((n, n)).reshape(2, -1)).reshape(n, n) == 0
    components = connected_components(claims)[1]
    assert np.array_equal(label[:, None] == label, components[:, None] == components)


def test_reach_within_shares_places():
    reach = Reach.within([0, 0, 1, 2, 4], 1)
    assert [sorted(reach[s]) for s in range(5)] == [[0, 1, 2], [0, 1, 2], [0, 1, 2, 3], [2, 3], [4]]
