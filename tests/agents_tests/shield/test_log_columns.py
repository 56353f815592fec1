"""A log is read by its names, or refused. No column is taken for another in silence."""

from collections import Counter, namedtuple

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield
from agents.shield.logs import rows_of
from ase_gym import Equations, Rules

pd = pytest.importorskip("pandas")
STEPS = [((0.1, 0.2), (0.3, -0.3), (0.4, 0.5)), ((0.4, 0.5), (0.7, 0.2), (0.6, 0.7))]
COUNTED = [(0, 1, 1), (0, 1, 1), (1, 0, 0), (0, 0, 0)]


class Spaces(gym.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space = observation_space
        self.action_space = action_space


def continuous(**told):
    env = Spaces(gym.spaces.Box(-1, 1, (2,)), gym.spaces.Box(-0.7, 0.7, (2,)))
    return Shield(env, prior=Equations(lambda x, u, p: x + u, [-1, -1], [1, 1], **told))


def discrete():
    env = Spaces(gym.spaces.Discrete(2), gym.spaces.Discrete(2))
    return Shield(env, prior=Rules([0, 1], lambda s, e: e, lambda s, e, to: False, tau=0.1))


def read(log, shield=None):
    rows, _ = rows_of(log, (shield or discrete())._core)
    return rows


def frame(state_names, order=None, actions=("action_0", "action_1")):
    names = [*state_names, *actions, *(f"next_{name}" for name in state_names)]
    table = pd.DataFrame([np.hstack(step) for step in STEPS], columns=names)
    return table if order is None else table.iloc[:, list(order)]


def reads_steps(log, shield):
    return np.allclose([np.hstack(row) for row in read(log, shield)], [*map(np.hstack, STEPS)])


ORDERS = [np.random.default_rng(seed).permutation(6) for seed in range(40)]


@pytest.mark.parametrize("names", [("Height", "upward_speed"), ("s0", "s1"), ("obs_9", "obs_10")])
def test_named_or_numbered_columns_may_come_in_any_order(names):
    shield = continuous(names=("height", "upward speed"))
    assert all(reads_steps(frame(names, order), shield) for order in ORDERS)


@pytest.mark.parametrize(
    "order", [(5, 4, 3, 2, 1, 0), (2, 3, 5, 4, 1, 0), (1, 0, 2, 3, 4, 5), (0, 1, 2, 3, 5, 4)]
)
def test_other_columns_are_refused_if_they_seem_reordered(order):
    assert reads_steps(frame("xv"), continuous())
    with pytest.raises(ValueError, match="do not show their order"):
        read(frame("xv", order), continuous())


def test_columns_in_the_order_of_the_alphabet_are_refused():
    with pytest.raises(ValueError, match="do not show their order"):
        read(frame(["height", "climb"]).sort_index(axis=1), continuous())


def test_a_name_of_the_prior_in_another_place_is_refused():
    with pytest.raises(ValueError, match="Name them height, speed"):
        read(frame(["speed", "z"]), continuous(names=("height", "speed")))


def test_observations_are_not_sorted_for_a_prior_that_picks_its_own_state():
    with pytest.raises(ValueError, match="do not show their order"):
        read(frame(["obs_1", "obs_0"]), continuous(state=lambda obs, env: obs[::-1]))


def counted_frame(**more):
    return pd.DataFrame(COUNTED, columns=["state", "action", "next_state"]).assign(**more)


@pytest.mark.parametrize(
    "name", ["action_taken", "executed_action", "AppliedAction", "actual act", "performed_action"]
)
def test_the_action_that_was_taken_wins_over_the_one_proposed(name):
    assert read(counted_frame(**{name: [1, 1, 0, 0]}, action=0, safe_action=1)) == COUNTED


@pytest.mark.parametrize("name", ["safe_action", "filtered action", "action.1", "applied", "a"])
def test_another_action_that_may_have_been_taken_is_refused(name):
    assert read(counted_frame(**{name: [1, 1, 0, 0]})) == COUNTED
    with pytest.raises(ValueError, match=f"'action' and '{name}' hold different actions"):
        read(counted_frame(**{name: 0}))


def test_two_actions_that_both_claim_to_be_taken_are_refused():
    with pytest.raises(ValueError, match="different actions"):
        read(counted_frame(taken_action=0, executed_action=1))


def test_columns_that_are_only_about_an_action_are_ignored():
    others = {"proposed_action": 0, "next_action": 1, "action_prob": 1.0, "action_name": "left"}
    assert read(counted_frame(**others)) == COUNTED


@pytest.mark.parametrize("name", ["state.1", "next_state.1", "successor"])
def test_a_second_state_or_successor_is_refused(name):
    with pytest.raises(ValueError, match="leave one out"):
        read(counted_frame(**{name: 1}))


def test_a_counter_is_read_with_its_counts():
    assert sorted(read(Counter(COUNTED))) == sorted(COUNTED)
    with pytest.raises(ValueError, match="transition 0 must have a whole count"):
        read(Counter({(0, 1, 1): 0.5}))
    with pytest.raises(ValueError, match="the limit is 20,000,000"):
        read(Counter({(0, 1, 1): 10**12}))


@pytest.mark.parametrize("name", ["count", "n", "Frequency", "visit_count", "weight", 0])
def test_a_column_of_counts_is_refused(name):
    with pytest.raises(ValueError, match="how often each row occurred"):
        read(counted_frame().value_counts().reset_index(name=name))


@pytest.mark.parametrize("form", [set, lambda rows: dict(Counter(rows))])
def test_a_form_that_has_lost_its_counts_is_refused(form):
    with pytest.raises(ValueError, match="holds each transition once"):
        read(form(COUNTED))


def test_counts_do_not_matter_where_nothing_is_statistical():
    assert reads_steps(frame("xv").assign(count=[5, 2]), continuous())


def test_a_column_that_numbers_the_steps_is_no_count():
    table = pd.concat([counted_frame()] * 5).assign(step_count=[*range(10)] * 2)
    assert read(table) == COUNTED * 5


Shuffled = namedtuple("Shuffled", "action next_state reward state")
ORDINARY = {
    "whole floats": [tuple(map(float, row)) for row in COUNTED],
    "NumPy's floats": list(np.array(COUNTED, np.float32)),
    "columns of shape (N, 1)": tuple(np.array(COUNTED).T[:, :, None]),
    "dicts": [{"next_obs": to, "obs": s, "action": a, "info": {}} for s, a, to in COUNTED],
    "named tuples": [Shuffled(a, to, 0.0, s) for s, a, to in COUNTED],
    "named tuples of any names": [namedtuple("Row", "here move there")(*row) for row in COUNTED],
    "itertuples": list(counted_frame().itertuples()),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_form_is_read(form):
    rows = read(ORDINARY[form])
    assert rows == COUNTED and {type(part) for row in rows for part in row} == {int}


def test_a_record_is_refused_with_its_place():
    rows = [{"state": 0, "action": 1, "next_state": 1}, {"state": 0, "next_state": 1}]
    with pytest.raises(ValueError, match="transition 1: action"):
        read(rows)
    with pytest.raises(ValueError, match="columns are"):
        read([namedtuple("Row", "action here there")(1, 0, 1)])


def test_an_action_at_the_bound_of_a_float32_space_is_read():
    ((_, action, _),) = read([((0, 0), (0.7, -0.7), (0.7, -0.7))], continuous())
    assert action == (np.float32(0.7), -np.float32(0.7))
    with pytest.raises(ValueError, match="is outside"):
        read([((0, 0), (0.701, 0), (0.7, 0))], continuous())
