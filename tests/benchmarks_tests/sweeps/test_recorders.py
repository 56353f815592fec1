"""A sweep counts the same falls whatever wrappers do to rewards and observations."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from ase_gym import presets
from benchmarks.sweeps.ending_recorder import EndingRecorder

WORLDS = {
    "CliffWalking-v1": presets.cliff_walking,
    "Taxi-v4": presets.taxi,
    "FrozenLake-v1": presets.frozen_lake,
    "CartPole-v1": presets.cart_pole,
}


@pytest.mark.parametrize("env_id", WORLDS)
@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.NormalizeReward,
        lambda env: wrappers.TransformReward(env, lambda reward: 1 - reward),
        lambda env: wrappers.NormalizeObservation(wrappers.FlattenObservation(env)),
    ],
)
def test_the_same_falls_under_a_wrapper(env_id, wrap):
    def falls(env):
        recorder = EndingRecorder(env, WORLDS[env_id](env))
        recorder.reset(seed=0)
        for action in np.random.default_rng(0).integers(env.action_space.n, size=400).tolist():
            if any(recorder.step(action)[2:4]):
                recorder.reset()
        return recorder.result()[1].violations.tolist()

    bare = falls(gym.make(env_id))
    assert any(bare) and falls(wrap(gym.make(env_id))) == bare
