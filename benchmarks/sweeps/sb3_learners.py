"""Stable-baselines3's PPO as a learner to score. It needs the `sb3` extra."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from benchmarks.sweeps import packages

_OURS_TO_SET = ("policy", "env", "seed", "_init_setup_model")
_OF_LAGRANGIAN = ("multiplier", "multiplier_rate")
_NUMERIC = spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary


def _algorithm(name: str) -> Any:
    for package in ("stable_baselines3", "sb3_contrib"):
        packages.require(package, "PPO")
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO

    return MaskablePPO if "maskable" in name else PPO


def options_of(name: str, env: gym.Env[Any, Any]) -> list[str]:
    if "maskable" in name and not isinstance(env.action_space, spaces.Discrete):
        raise ValueError(f"MaskablePPO needs a Discrete action, not {env.action_space}")
    parameters = inspect.signature(_algorithm(name)).parameters
    own = _OF_LAGRANGIAN if "lagrangian" in name else ()
    return [key for key in parameters if key not in _OURS_TO_SET] + [*own]


def _for_a_network(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """Flatten an observation that has parts, and leave out words such as Minigrid's mission."""
    space = env.observation_space
    if isinstance(space, spaces.Dict):
        keys = [key for key, part in space.items() if isinstance(part, _NUMERIC)]
        env = gym.wrappers.FilterObservation(env, keys)
    return env if isinstance(space, _NUMERIC) else gym.wrappers.FlattenObservation(env)


def train(
    name: str, env: gym.Env[Any, Any], seed: int, steps: int, options: Mapping[str, Any]
) -> None:
    algorithm, settings = _algorithm(name), dict[str, Any]({"device": "cpu", **options})
    from stable_baselines3.common.callbacks import ConvertCallback

    from benchmarks.sweeps.lagrangian import Lagrangian

    own = {key: settings.pop(key) for key in _OF_LAGRANGIAN if key in settings}
    model = algorithm("MlpPolicy", _for_a_network(env), seed=seed, **settings)
    # Left alone, PPO would finish its rollout.
    in_time = ConvertCallback(lambda *_: model.num_timesteps < steps)
    model.learn(steps, [in_time, Lagrangian(**own)] if "lagrangian" in name else in_time)
