"""Other packages' environments: finding them by their ids alone, and naming what is missing."""

import importlib
from importlib.util import find_spec
from typing import Any

import gymnasium as gym

from ase_gym.registry import SAFETY_GYMNASIUM
from ase_gym.worlds import safety_gymnasium_import as its_import

# How an id begins, and the package that has it.
OWNERS = {"MiniGrid-": "minigrid", "racetrack-": "racetrackgym", "InvertedPendulum-": "mujoco"}
_EXTRAS = {
    "minigrid": "gallery",
    "racetrackgym": "gallery",
    "pygame": "gallery",
    "mujoco": "mujoco",
    "stable_baselines3": "sb3",
    "sb3_contrib": "sb3",
}
# Gymnasium 1.2 gave these worlds new version numbers, and left their defaults as they were.
_EARLIER_IDS = {"CliffWalking-v1": "CliffWalking-v0"}


class MissingPackage(ValueError):
    """Something needs a package that one of our extras installs."""


def require(package: str, what: str) -> None:
    if find_spec(package) is None:
        extra = _EXTRAS[package]
        raise MissingPackage(
            f'{what} needs {package}, from the "{extra}" extra: pip install ".[{extra}]"'
        )


def prepare(env_id: str) -> dict[str, str]:
    """Have the package that owns an id register it. Return the arguments that have no default."""
    if env_id.removeprefix("ase_gym:") == SAFETY_GYMNASIUM and (lack := its_import.lack()):
        raise MissingPackage(lack)
    for start, package in OWNERS.items():
        if env_id.removeprefix(f"{package}:").startswith(start):
            require(package, env_id)
            module = importlib.import_module(package)
            if package == "racetrackgym":
                # Importing is not enough for it, so `module:Id` would not find its tracks.
                module.register_racetrack_envs()
                return {"rt_args": ""}
    return {}


def registered_id(env_id: str) -> str:
    """Return the id that the installed Gymnasium has for a world."""
    earlier = _EARLIER_IDS.get(env_id)
    if earlier in gym.registry and env_id not in gym.registry:
        return str(earlier)
    return env_id


def require_pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise ImportError("a DataFrame needs pandas: pip install pandas") from None
