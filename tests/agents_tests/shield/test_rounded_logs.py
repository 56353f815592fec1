"""However a log was rounded, the true constant stays possible, and the guarantee stands."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents import Shield
from ase_gym import Equations
from ase_gym.logs.rounding import Rounding
from tests.helpers import SEEDS

pytestmark = pytest.mark.filterwarnings("error")
GAIN = 0.124
FORMATS = st.sampled_from(["%.1f", "%.2f", "%.3f", "%.6f", "%.2g", "%.3g", "%.5g", "%.17g"])


class Level(gym.Env):
    observation_space = gym.spaces.Box(-9, 9, (1,), float)
    action_space = gym.spaces.Box(-1, 1, (1,))


def prior(low=-1.0):
    constants = {"gain": (0.1, 0.15)}
    return Equations(lambda x, u, p: x + p.gain * u, [low], [1], constants=constants, rest=[0])


def true_log(seed, size=20, actions=None):
    rng = np.random.default_rng(seed)
    states = rng.uniform(-0.8, 0.8, size)
    inputs = rng.uniform(-1, 1, size) if actions is None else rng.choice(actions, size)
    return np.column_stack([states, inputs, states + GAIN * inputs])


def exported(values, fmt):
    return np.char.mod(fmt, values).astype(float)


def gain_after(log, low=-1.0, **told):
    shield = Shield(Level(), prior=prior(low))
    shield.learn(log, **told)
    least, most = shield.constants["gain"]
    assert shield.guarantee and least <= GAIN <= most
    return most - least


@pytest.mark.parametrize("low", [-1, -np.inf])
def test_rounding_is_seen_whether_or_not_a_side_is_infinite(low):
    assert gain_after([([0.0], [1.0], [0.12])], low) > 0.01
    assert gain_after(exported(true_log(0), "%.3f"), low) < 0.01


@pytest.mark.parametrize("coarse", ["%.1f", "%.3f", "%.2g"])
def test_joined_exports_teach_what_the_finer_one_does(coarse):
    joined = np.vstack([exported(true_log(0), coarse), exported(true_log(1), "%.6f")])
    assert gain_after(joined) < 1e-4


@pytest.mark.parametrize("fmt", ["%.1f", "%.2f"])
def test_rounded_actions_beside_full_states(fmt):
    log = true_log(0)
    log[:, 1] = exported(log[:, 1], fmt)
    assert gain_after(log) < 0.04


def test_a_log_in_float16():
    assert gain_after(true_log(0).astype(np.float16)) < 0.01


def test_set_points_are_exact_if_they_are_quarters_or_the_user_says_so():
    assert gain_after(true_log(0, actions=[-1, -0.25, 0.5])) < 1e-5
    tenths = true_log(0, actions=[-0.3, 0.7])
    assert gain_after(tenths) > 1e-3
    assert gain_after(tenths, exact=True) < 1e-5


@given(SEEDS, FORMATS, FORMATS, st.sampled_from([1, 30, 2_000]))
def test_no_value_of_two_joined_exports_is_further_off_than_is_allowed(seed, one, other, scale):
    true = scale * true_log(seed, 80)
    # Some values of each export show decimals, without which it would count as exact.
    true[::40] = 0.4321
    read = np.vstack([exported(true[:40], one), exported(true[40:], other)])
    rows = [((state,), (action,), (successor,)) for state, action, successor in read]
    allowed = [
        [rounding.state[0], rounding.action[0], rounding.state[0]]
        for rounding in Rounding.of_rows(rows, prior(-np.inf))
    ]
    assert (abs(read - true) <= allowed + 1e-7 * abs(true)).all()
