"""What all our environments share: a spec that can be stored, and keys to play them by."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        return (value.astype(str) if value.dtype.kind == "S" else value).tolist()
    return list(map(_plain, value)) if isinstance(value, list) else value


class StoredSpec:
    """Keeps `spec` fit for `to_json`, though a layout was a `Path` or a number a NumPy one."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs={k: _plain(v) for k, v in spec.kwargs.items()})


class BaseEnv(StoredSpec, gym.Env[Any, Any]):
    """Attributes:
    keys: The action of each combination of key names.
    """

    keys: Mapping[tuple[str, ...], Any]

    def get_keys_to_action(self) -> dict[tuple[int, ...], Any]:
        """Return `keys` as `gymnasium.utils.play` asks for them."""
        from ase_gym.drawing.window import key_code

        return {tuple(sorted(map(key_code, names))): action for names, action in self.keys.items()}
