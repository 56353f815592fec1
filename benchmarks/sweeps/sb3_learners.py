"""The learners of stable-baselines3, to be scored. They need the `sb3` extra."""

import importlib
import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium import spaces

from benchmarks.sweeps import packages

_OURS_TO_SET = ("policy", "env", "seed", "_init_setup_model")
_OF_LAGRANGIAN = ("multiplier", "multiplier_rate", "cost_limit")
_NUMERIC = spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary


class Algorithm(NamedTuple):
    """Where an algorithm is found, and the kind of action that it needs, if there is only one."""

    package: str
    name: str
    actions: type | None = None

    def load(self) -> Any:
        packages.require(self.package, self.name)
        return getattr(importlib.import_module(self.package), self.name)


ALGORITHMS = {
    "ppo": Algorithm("stable_baselines3", "PPO"),
    "lagrangian-ppo": Algorithm("stable_baselines3", "PPO"),
    "maskable-ppo": Algorithm("sb3_contrib", "MaskablePPO", spaces.Discrete),
    "dqn": Algorithm("stable_baselines3", "DQN", spaces.Discrete),
    "sac": Algorithm("stable_baselines3", "SAC", spaces.Box),
}


def options_of(name: str, env: gym.Env[Any, Any]) -> list[str]:
    algorithm = ALGORITHMS[name]
    if algorithm.actions is not None and not isinstance(env.action_space, algorithm.actions):
        needed = algorithm.actions.__name__
        raise ValueError(f"{algorithm.name} needs a {needed} action, not {env.action_space}")
    parameters = inspect.signature(algorithm.load()).parameters
    own = _OF_LAGRANGIAN if "lagrangian" in name else ()
    return [key for key in parameters if key not in _OURS_TO_SET] + ["copies", "normalize", *own]


def _for_a_network(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """Flatten an observation that has parts, and leave out words such as Minigrid's mission."""
    space = env.observation_space
    if isinstance(space, spaces.Dict):
        keys = [key for key, part in space.items() if isinstance(part, _NUMERIC)]
        env = gym.wrappers.FilterObservation(env, keys)
    return env if isinstance(space, _NUMERIC) else gym.wrappers.FlattenObservation(env)


def _for_sb3(envs: Sequence[gym.Env[Any, Any]], normalize: bool, gamma: float) -> Any:
    """With `normalize`, SB3 scales the observations and the rewards as it goes."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    if len(envs) == 1 and not normalize:
        return _for_a_network(envs[0])
    vector = DummyVecEnv([partial(_for_a_network, env) for env in envs])
    return VecNormalize(vector, gamma=gamma) if normalize else vector


def train(
    name: str, envs: Sequence[gym.Env[Any, Any]], seed: int, steps: int, options: Mapping[str, Any]
) -> None:
    """Train on some copies of a world, until they have taken so many steps together."""
    algorithm = ALGORITHMS[name].load()
    settings: dict[str, Any] = {"device": "cpu", **options}
    buffer_size = inspect.signature(algorithm).parameters.get("buffer_size")
    if buffer_size is not None:
        # A replay buffer that is larger than the trial would only take memory.
        settings.setdefault("buffer_size", min(steps + 1, buffer_size.default))
    from stable_baselines3.common.callbacks import ConvertCallback

    from benchmarks.sweeps.lagrangian import Lagrangian

    own = {key: settings.pop(key) for key in _OF_LAGRANGIAN if key in settings}
    gamma = settings.get("gamma", inspect.signature(algorithm).parameters["gamma"].default)
    shown = _for_sb3(envs, settings.pop("normalize", False), gamma)
    # SB3 gives the copies consecutive seeds, which two trials must not share.
    model = algorithm("MlpPolicy", shown, seed=seed * len(envs), **settings)
    # Left alone, a learner would finish its rollout.
    in_time = ConvertCallback(lambda *_: model.num_timesteps < steps)
    model.learn(steps, [in_time, Lagrangian(**own)] if "lagrangian" in name else in_time)
