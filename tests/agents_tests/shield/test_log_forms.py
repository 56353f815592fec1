"""Logs as people keep them. Each form teaches what the same steps teach as a list."""

import io
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents import PriorContradiction, Shield
from ase_gym import presets
from ase_gym.logs.rounding import Rounding
from tests.helpers import SEEDS

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error")
WORLDS = {
    "numbered": (lambda: gym.make("ase_gym:UnsafeGridWorld-v0"), None),
    "rules": (lambda: gym.make("CliffWalking-v1", is_slippery=True), presets.cliff_walking),
    "physics": (lambda: gym.make("CartPole-v1"), presets.cart_pole),
    "box": (lambda: presets.HeldUpright(gym.make("Pendulum-v1")), presets.pendulum),
    "equations": (lambda: gym.make("CartPole-v1"), presets.cart_pole_on_track),
}


def new(world):
    make, prior = WORLDS[world]
    return Shield(make(), prior=prior)


@cache
def log_of(world):
    shield, rows = new(world), []
    shield.reset(seed=1)
    shield.action_space.seed(1)
    for _ in range(600):
        state, step = shield.current_state, shield.step(shield.action_space.sample())
        rows.append((state, step[4]["action"], shield.current_state))
        if any(step[2:4]):
            shield.reset()
    return rows


def learned(world, *log):
    (shield := new(world)).learn(*log)
    stored = shield._core.certifier.stored()
    return shield.constants or (stored.header, {k: v.tolist() for k, v in stored.arrays.items()})


def as_array(rows):
    return np.array([np.hstack(row) for row in rows])


def as_frame(rows):
    size = np.size(rows[0][0])
    names = [*(f"x{i}" for i in range(size)), "action", *(f"next_x{i}" for i in range(size))]
    return pd.DataFrame(as_array(rows), columns=names)


def through_text(rows, fmt="%.18e"):
    np.savetxt(text := io.StringIO(), as_array(rows), fmt)
    return np.loadtxt(io.StringIO(text.getvalue()))


def columns(rows):
    return tuple(map(np.array, zip(*rows, strict=True)))


FORMS = {
    "array": as_array,
    "loadtxt": through_text,
    "three arrays": columns,
    "three lists": lambda rows: [list(column) for column in zip(*rows, strict=True)],
    "frame": as_frame,
    "frame of cells": lambda rows: pd.DataFrame(rows, columns=["state", "action", "successor"]),
    "frame with no names": lambda rows: pd.DataFrame(as_array(rows)),
    "frame with more": lambda rows: as_frame(rows).assign(reward=1.0).reset_index(),
    "frame with both": lambda rows: as_frame(rows).assign(
        taken_action=lambda f: f.action, action=0
    ),
    "frame with gaps": lambda rows: as_frame(rows).reindex(range(-2, len(rows) + 1)),
    "records": lambda rows: as_frame(rows).to_records(),
    "dict": lambda rows: dict(
        zip(("next_obs", "Action ", "obs"), columns(rows)[::-1], strict=True)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_each_form_teaches_the_same(world):
    expected = learned(world, rows := log_of(world))
    assert expected != learned(world, [])
    assert learned(world, *columns(rows)) == expected
    assert [name for name, form in FORMS.items() if learned(world, form(rows)) != expected] == []


@pytest.mark.parametrize("count", [1, 3])
def test_few_rows_are_still_rows(count):
    expected = learned("numbered", rows := log_of("numbered")[:count])
    for log in through_text(rows), list(as_array(rows)), tuple(rows), as_frame(rows):
        assert learned("numbered", log) == expected
    assert learned("numbered", *columns(rows)) == expected


def test_a_log_is_known_again_in_another_form():
    (shield := new("numbered")).learn(rows := log_of("numbered"))
    with pytest.raises(ValueError, match="counted before"):
        shield.learn(through_text(rows))


@pytest.mark.parametrize(
    ("log", "complaint"),
    [
        (np.zeros((5, 4)), "4 columns cannot be"),
        (np.array([[1, 0.5, 1]]), "transition 0: action"),
        (np.array([[1, 0, 1], [1, 0, np.nan]]), "transition 1: .*nan"),
        ((np.ones(4), np.ones(4), np.ones(5)), "equally long"),
        ((np.ones(3), np.ones(3), np.ones(3)), "rows or columns"),
        ({"state": [1], "action": [1], "reward": [1], "done": [1]}, "columns are.*next_state"),
        ({"state": [1], "action": [1], "reward": [1]}, "columns are.*next_state"),
        ({"state": 1, "action": 1, "next_state": 1}, "must each be an array"),
        ({"state;action;next_state": ["1;0;1"]}, "right separator"),
        ({"action": [1], "from": [1], "to": [1]}, "columns are"),
    ],
)
def test_what_is_unclear_is_refused(log, complaint):
    with pytest.raises(ValueError, match=complaint):
        new("numbered").learn(log)


def test_replay_buffers_are_refused():
    class MyBuffer(list):
        pass

    (shield := new("numbered")).learn(MyBuffer(log_of("numbered")))
    buffers = [
        pytest.importorskip("stable_baselines3.common.buffers").ReplayBuffer(
            5, shield.observation_space, shield.action_space
        ),
        pytest.importorskip("tianshou.data").ReplayBuffer(5),
        pytest.importorskip("torchrl.data").ReplayBuffer(),
    ]
    for buffer in buffers:
        with pytest.raises(ValueError, match=r"replay buffer.*proposed, not those that were taken"):
            shield.learn(buffer)


def errors_of(steps, box):
    roundings = Rounding.of_rows([(tuple(state), 0, tuple(to)) for state, to in steps], box)
    return np.array([[rounding.state] for rounding in roundings])


@given(SEEDS, st.sampled_from("fg"), st.integers(1, 9), st.sampled_from(["f4", "f8"]))
def test_no_export_is_further_off_than_its_rounding_says(seed, style, digits, dtype):
    rng, box = np.random.default_rng(seed), presets.cart_pole(gym.make("CartPole-v1"))
    true = rng.uniform(box.low, box.high, (rng.integers(3, 30), 2, 2))
    read = np.char.mod(f"%.{digits}{style}", true).astype(dtype).astype(float)
    is_whole = (read == read.round()).all(axis=(0, 1))
    assert (is_whole | (abs(read - true) <= errors_of(read, box) + 3e-7 * box.high)).all()
    assert not errors_of(true, box).any()


@pytest.mark.slow
@pytest.mark.parametrize("fmt", ["%.6f", "%.4g", "%.2f"])
@pytest.mark.parametrize("world", ["physics", "box"])
def test_a_rounded_log_certifies_no_more_than_the_true_one(world, fmt):
    true, rounded = new(world), new(world)
    before = true.safe_set.sum()
    true.learn(log_of(world))
    rounded.learn(through_text(log_of(world), fmt))
    assert rounded.guarantee and not (rounded.safe_set > true.safe_set).any()
    assert fmt == "%.2f" or rounded.safe_set.sum() - before > 0.9 * (true.safe_set.sum() - before)


@pytest.mark.slow
@pytest.mark.parametrize("fmt", ["%.6f", "%.4g", "%.2f"])
def test_a_rounded_log_keeps_the_true_constants(fmt, tmp_path):
    (shield := new("equations")).learn(through_text(log_of("equations"), fmt))
    shield.save(tmp_path / "cart.npz")
    loaded = Shield.load(tmp_path / "cart.npz", gym.make("CartPole-v1"), shield.prior)
    truth = {"gravity": 9.8, "push": 10 / 1.1, "share": 0.1 / 1.1, "length": 0.5}
    for one in shield, loaded:
        assert one.guarantee and np.ptp(one.constants["push"]) < (2 if fmt == "%.2f" else 0.5)
        assert all(low <= truth[name] <= high for name, (low, high) in one.constants.items())


@pytest.mark.slow
def test_rounding_does_not_excuse_a_false_prior():
    env = gym.make("CartPole-v1")
    true = presets.cart_pole_on_track(env)
    false = replace(true, constants={**true.constants, "push": (10, 12)}, preset=None)
    with pytest.warns(PriorContradiction):
        Shield(env, prior=false).learn(through_text(log_of("equations"), "%.4f"))
