"""What all our environments share: a spec that can be stored, and keys to play them by."""

import os
import warnings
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


# Other libraries pass these through every layer.
_PASSED_ON = {"reset_mask", "minari_autoseed"}


def warn_of_options(options: Mapping[str, Any] | None) -> None:
    """Gymnasium's interface lets any wrapper pass options down, so they are not refused."""
    if options and (unused := sorted(map(str, options.keys() - _PASSED_ON))):
        warnings.warn(f"this world has no reset options, so {unused} have no effect", stacklevel=3)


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

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        warn_of_options(options)
        return super().reset(seed=seed)

    def get_keys_to_action(self) -> dict[tuple[int, ...], Any]:
        """Return `keys` as `gymnasium.utils.play` asks for them."""
        from ase_gym.drawing.window import key_code

        return {tuple(sorted(map(key_code, names))): action for names, action in self.keys.items()}
