"""An episode that the shield stops counts, wherever the statistics are kept."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import RecordEpisodeStatistics, vector

from agents import Shield, VectorShield
from tests.setups.worlds import Gap

RULES = Gap(0).given_prior()
# Action 0 ends at the goal with chance 0.2 and at the stop with 0.3, or else is taken again.
TRUE_RETURN = 0.4


def gap():
    return Gap(0)


def shielded(env):
    return Shield(env, prior=RULES)


@pytest.mark.parametrize("is_inside", [True, False])
def test_gymnasiums_of_one(is_inside):
    monitor = RecordEpisodeStatistics(gap() if is_inside else shielded(gap()), 1_000)
    env, seen = shielded(monitor) if is_inside else monitor, []
    for episode in range(100):
        env.reset(seed=episode)
        steps = [env.step(0)]
        while not any(steps[-1][2:4]):
            steps.append(env.step(0))
        seen.append((steps[-1][1], len(steps)))
        assert (steps[-1][4]["episode"]["r"], steps[-1][4]["episode"]["l"]) == seen[-1]
    assert list(zip(monitor.return_queue, monitor.length_queue, strict=True)) == seen
    assert 0.2 < np.mean(monitor.return_queue) < 0.6


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("where", ["each", "inside", "outside"])
def test_gymnasiums_of_many(where, mode):
    def kept(envs, place):
        return vector.RecordEpisodeStatistics(envs, 1_000) if where == place else envs

    make_one = (lambda: RecordEpisodeStatistics(gap(), 1_000)) if where == "each" else gap
    inner = kept(copies := gym.vector.SyncVectorEnv([make_one] * 3, autoreset_mode=mode), "inside")
    envs, returns = kept(VectorShield(inner, prior=RULES), "outside"), []
    envs.reset(seed=0)
    for _ in range(100):
        _, rewards, terminated, truncated, _ = envs.step(np.zeros(3, int))
        returns += rewards[terminated | truncated].tolist()
    monitors = {"each": copies.envs, "inside": [inner], "outside": [envs]}[where]
    assert sorted(r for monitor in monitors for r in monitor.return_queue) == sorted(returns)
    assert 0 < sum(returns) < len(returns)


@pytest.mark.parametrize("where", ["inside", "outside", "each copy", "around the copies"])
def test_evaluate_policy_gives_the_true_return(where):
    evaluation = pytest.importorskip("stable_baselines3.common.evaluation")
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

    from agents.sb3 import VecShield

    class Walker:
        def predict(self, obs, **_):
            return np.zeros(len(obs), int), None

    env = {
        "inside": lambda: DummyVecEnv([lambda: shielded(Monitor(gap()))]),
        "outside": lambda: DummyVecEnv([lambda: Monitor(shielded(gap()))]),
        "each copy": lambda: VecShield(make_vec_env(gap, 2), prior=RULES),
        "around the copies": lambda: VecMonitor(VecShield(DummyVecEnv([gap] * 2), prior=RULES)),
    }[where]()
    env.seed(0)
    mean, _ = evaluation.evaluate_policy(Walker(), env, n_eval_episodes=600)
    assert mean == pytest.approx(TRUE_RETURN, abs=0.07)
