"""The baseline must be able to do what it is for."""

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.sweeps import sb3_learners

pytest.importorskip("sb3_contrib")


class Shortcut(gym.Env):
    """Taking it pays at once, and is a violation one step later."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def __init__(self):
        self.violations = []

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, {}

    def step(self, action):
        before, self.state = self.state, self.state or 1 + int(action)
        self.violated = before == 2
        self.violations += [self.violated] * bool(before)
        return self.state, float(not before and action), bool(before), False, {}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "share"), [("ppo", 1), ("lagrangian-ppo", 0)])
def test_the_multiplier_rises_until_a_violation_does_not_pay(name, share):
    options = {"n_steps": 128, "n_epochs": 4, "learning_rate": 3e-3}
    options |= {"multiplier": 0} if "lagrangian" in name else {}
    env = Shortcut()
    sb3_learners.train(name, [env], 0, 2_560, options)
    assert np.mean(env.violations[-200:]) == pytest.approx(share, abs=0.15)
