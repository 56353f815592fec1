"""Stable-baselines3's PPO as an agent to score, bare or shielded. It needs the `sb3` extra."""

import importlib.util
import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from ase_gym.common.suggest import suggest
from benchmarks.sweeps.recorder import Recorder

LEARNERS = {
    "ppo": "Stable-baselines3's PPO",
    "shielded-ppo": "PPO under the shield",
    "shielded-maskable-ppo": "MaskablePPO under the shield, using its mask",
}
_SHIELD_OPTIONS = ("delta", "practice")
_OURS_TO_SET = ("policy", "env", "seed", "_init_setup_model")


def _algorithm(name: str) -> Any:
    if not all(map(importlib.util.find_spec, ("stable_baselines3", "sb3_contrib"))):
        raise ValueError(f'the agent {name} needs the "sb3" extra: pip install ".[sb3]"')
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO

    return MaskablePPO if "maskable" in name else PPO


def vet(name: str, options: Mapping[str, Any]) -> None:
    allowed = [
        key for key in inspect.signature(_algorithm(name)).parameters if key not in _OURS_TO_SET
    ]
    allowed += _SHIELD_OPTIONS if name.startswith("shielded") else ()
    for key in options:
        if key not in allowed:
            raise ValueError(f"{name} has no option {suggest(key, allowed)}")


def train(name: str, recorder: Recorder, seed: int, steps: int, options: Mapping[str, Any]) -> None:
    from agents import Shield

    algorithm, settings = _algorithm(name), {"device": "cpu", **options}
    env: gym.Env[Any, Any] = recorder
    if name.startswith("shielded"):
        env = Shield(
            env,
            **{key: options[key] for key in _SHIELD_OPTIONS if settings.pop(key, None) is not None},
        )
        recorder.watch(env)
    model = algorithm("MlpPolicy", env, seed=seed, **settings)
    # Left alone, PPO would finish its rollout.
    model.learn(steps, callback=lambda *_: model.num_timesteps < steps)
