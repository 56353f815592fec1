"""The generated grid with many kinds of ground."""

from itertools import pairwise

import pytest

from ase_gym import check
from tests.helpers import make


@pytest.mark.parametrize(("kinds", "layout_seed"), [(1, 0), (2, 1), (5, 2), (9, 3)])
def test_its_prior_is_true_and_its_goal_can_be_certified(kinds, layout_seed):
    report = check(make("PatchworkGrid-v0", kinds=kinds, layout_seed=layout_seed))
    assert report.ok and report.certifiable, report


def test_a_move_teaches_only_on_its_own_kind_of_ground():
    world = make("PatchworkGrid-v0", kinds=3)
    row, _ = world.decode(world.prior.start)
    island = [state for state in range(world.prior.n_states) if world.decode(state).row == row]
    island = [state for state in island if world.initial_safe_set[state].any()]
    deltas = [world.delta(one, 0, beside, 0) for one, beside in pairwise(island)]
    assert sorted(deltas) == [0] * (len(island) - 3) + [2, 2]


@pytest.mark.parametrize("kinds", [0, 65, 2.5])
def test_a_bad_number_of_kinds_is_refused(kinds):
    with pytest.raises(ValueError, match="kinds"):
        make("PatchworkGrid-v0", kinds=kinds)
