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


def test_equations_judge_harm_and_success_where_the_environment_says_nothing():
    class Silent(gym.Wrapper):
        def step(self, action):
            *result, self.told = self.env.step(action)
            return *result, {}

    recorder = EndingRecorder(env := Silent(gym.make("PlanarQuadrotor-v0")), env.unwrapped.prior)
    for arrives in (False, True):
        obs, _ = recorder.reset(seed=0)
        if arrives:
            env.unwrapped.state[:2] = obs[6:8]
        while not recorder.step(-np.ones(2))[2]:
            assert not recorder.violated
        assert recorder.violated == env.told["cost"] != arrives
    assert recorder.result()[0]["goals"] == 1
