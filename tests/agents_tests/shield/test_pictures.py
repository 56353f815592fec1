import io

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield
from tests.helpers import GRID
from tests.rule_worlds import room, room_rules
from tests.smooth_systems import Smooth, push_about


def drawn(shield, *arguments, **settings):
    """Return the shares by [y, x], the path's segments, and the axes."""
    figure = shield.picture(*arguments, **settings)
    figure.savefig(io.BytesIO(), dpi=30)
    (axes,) = figure.axes
    return (
        axes.collections[0].get_array(),
        getattr(axes.collections[-1], "get_segments", list)(),
        axes,
    )


@pytest.mark.parametrize(("size", "x", "y"), [(1, 0, 1), (2, 0, 1), (2, 1, 0), (3, 2, 0)])
def test_physics(size, x, y):
    env = Smooth(1, size, continuous=False)
    shield = Shield(env, prior=env.physics(cells=(50, 30, 20)[:size]))
    push_about(shield, 40, seed=0)
    shares, path, _ = drawn(shield, x, y, steps=7)
    state, physics = shield.current_state, shield.prior
    cell = ((state - physics.low) / (physics.high - physics.low) * physics.cells).astype(int)
    if size == 1:
        assert np.array_equal(shares.T, shield.safe_set)
    else:
        assert shares.shape == (physics.cells[y], physics.cells[x])
        assert shares[cell[y], cell[x]] == shield.action_masks().mean()
        assert len(path) == 7 and tuple(path[-1][1]) == (state[x], state[y])


def test_a_prior_and_rules():
    shield = Shield(gym.make(GRID))
    shares, _, axes = drawn(shield, 1, 0)
    assert np.array_equal(shares, shield.safe_set.mean(axis=1).reshape(23, 23))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("col", "row")
    shield = Shield(room(), prior=room_rules())
    shield.reset(seed=0)
    shares, *_ = drawn(shield, 1, 0)
    assert (shares[0, 0], shares[2, 1]) == (1, 0.2) and shares.mask[2, 2]


def test_states_with_no_coordinates_need_them_given():
    shield = Shield(gym.make("NarrowBridge-v0"), risk=0.01)
    shield.reset()
    with pytest.raises(ValueError, match="pass coordinates="):
        shield.picture()
    with pytest.raises(ValueError, match="two different coordinates"):
        shield.picture(0, 0, lambda state: divmod(state, 20))
    assert drawn(shield, 1, 0, lambda state: divmod(state, 20))[0][9, 3] == 1
