"""The wrappers that a set-up may stack, by name. Each may refuse a space by raising."""

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.wrappers import vector
from stable_baselines3.common import atari_wrappers, monitor, vec_env


class SameSeed(gym.Wrapper):
    def __init__(self, env, seed):
        super().__init__(env)
        self._seed = seed

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=self._seed, options=options)


def _mirrored(space):
    if isinstance(space, gym.spaces.Discrete):
        return lambda action: space.n - 1 - action
    return lambda action: space.low + space.high - action


def _scaled_observation(env):
    return wrappers.TransformObservation(
        env, lambda obs: np.float32(np.ravel(obs)) / 4, _flat(env.observation_space)
    )


def _flat(space):
    return gym.spaces.Box(-np.inf, np.inf, (int(np.prod(space.shape)),), np.float32)


NEUTRAL = {
    "TimeLimit": lambda env: wrappers.TimeLimit(env, 5),
    "OrderEnforcing": wrappers.OrderEnforcing,
    "PassiveEnvChecker": wrappers.PassiveEnvChecker,
    "Autoreset": wrappers.Autoreset,
    "TransformReward": lambda env: wrappers.TransformReward(env, lambda reward: reward - 1),
    "HarshReward": lambda env: wrappers.TransformReward(env, lambda reward: -100 * abs(reward)),
    "ClipReward": lambda env: wrappers.ClipReward(env, -1, 0),
    "NormalizeReward": wrappers.NormalizeReward,
    "ClipRewardEnv": atari_wrappers.ClipRewardEnv,
}
STATISTICS = {
    "RecordEpisodeStatistics": wrappers.RecordEpisodeStatistics,
    "Monitor": monitor.Monitor,
}
OBSERVATIONS = {
    "FlattenObservation": wrappers.FlattenObservation,
    "TransformObservation": _scaled_observation,
    "NormalizeObservation": wrappers.NormalizeObservation,
    "FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 2),
    "DelayObservation": lambda env: wrappers.DelayObservation(env, 1),
}
ACTIONS = {
    "StickyAction": lambda env: wrappers.StickyAction(env, 0.3),
    "TransformAction": lambda env: wrappers.TransformAction(
        env, _mirrored(env.action_space), env.action_space
    ),
    "MaxAndSkipObservation": lambda env: wrappers.MaxAndSkipObservation(env, 2),
}
SINGLE = {**NEUTRAL, **STATISTICS, **OBSERVATIONS, **ACTIONS}

GYMNASIUM_VECTOR = {
    "RecordEpisodeStatistics": vector.RecordEpisodeStatistics,
    "TransformReward": lambda envs: vector.TransformReward(envs, lambda reward: reward - 1),
    "NormalizeReward": vector.NormalizeReward,
    "FlattenObservation": vector.FlattenObservation,
    "NormalizeObservation": vector.NormalizeObservation,
    "TransformAction": lambda envs: vector.TransformAction(
        envs, _mirrored(envs.single_action_space)
    ),
}
SB3_VECTOR = {
    "VecMonitor": vec_env.VecMonitor,
    "VecNormalize": lambda envs: vec_env.VecNormalize(envs, norm_obs=False),
    "VecFrameStack": lambda envs: vec_env.VecFrameStack(envs, 2),
    "VecCheckNan": vec_env.VecCheckNan,
}
KEEP_STATISTICS = {*STATISTICS, "VecMonitor"}
