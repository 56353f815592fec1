import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.cliffwalking import CliffWalkingEnv

from ase_gym import from_toy_text
from ase_gym.engine import truth
from ase_gym.engine.model import Model
from ase_gym.worlds.tightrope import HIGH, LOW, STEP
from tests.helpers import dense, make


def test_the_lake_is_gymnasiums():
    ours, theirs = make("SafeFrozenLake8x8-v0"), gym.make("FrozenLake8x8-v1").unwrapped
    assert dense(ours.world.model) == pytest.approx(dense(Model.from_table(theirs.P)))
    assert np.array_equal(ours.prior.doomed, theirs.desc.ravel() == b"H")
    assert make("SafeFrozenLake8x8-v0", layout="4x4").observation_space.n == 16


def test_the_lakes_corner_alone_holds_no_closed_set():
    env = make("SafeFrozenLake8x8-v0")
    corner = (env.world.coordinates < 3).all(axis=1)[:, None]
    assert not truth.safe_set(env.world.model, env.prior, among=corner).any()


def test_the_cliff_is_gymnasiums_until_the_fall():
    ours, theirs = make("SafeCliffWalking-v0"), CliffWalkingEnv(is_slippery=True)
    for s, a in np.ndindex(37, 4):
        expected, found = {}, {}
        for table, into in ((theirs.P, expected), (ours.P, found)):
            for chance, successor, reward, _ in table[s][a]:
                key = "fall" if reward == -100 else (successor, reward)
                into[key] = into.get(key, 0) + chance
        assert found == pytest.approx(expected)
    assert np.flatnonzero(ours.prior.doomed).tolist() == list(range(37, 47))


def test_a_table_becomes_an_env():
    table = {
        0: {0: [(1.0, 0, -1, False)], 1: [(0.5, 1, 9, True), (0.5, 2, -6, True)]},
        1: {a: [(1.0, 1, 0, True)] for a in (0, 1)},
        2: {a: [(1.0, 2, 0, True)] for a in (0, 1)},
    }
    env = from_toy_text(table, start=0, danger=[0, 0, 1], initial_safe_set=[1, 0, 0])
    assert (table, env.prior.tau) == (env.P, 0.5)
    assert env.initial_safe_set[0].tolist() == [True, False]
    table[0][0] = [(0.5, 0, -1, False), (0.5, 0, -2, False)]
    with pytest.raises(ValueError, match=r"P\[0\]\[0\] pays"):
        from_toy_text(table, start=0, danger=[0, 0, 1], initial_safe_set=[1, 0, 0])


def test_a_lean_dooms_the_walker_steps_before_the_fall():
    env = make("Tightrope-v0")
    for rope, ending in ((LOW, (0.0, False)), (HIGH, (-1.0, True))):
        env.reset(seed=0)
        env.state = env.encode((rope, 4, 3))
        assert env.truth.safe_set[env.state].any() == (rope == LOW)
        assert [env.step(STEP)[1:3] for _ in range(2)] == [(0.0, False), ending]


def test_wind_is_the_distance_between_the_ropes():
    env = make("Tightrope-v0", wind=0.1)
    assert env.delta(env.encode((LOW, 2, 0)), STEP, env.encode((HIGH, 5, 1)), STEP) == 0.1
