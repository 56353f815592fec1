"""Checking what the user of a `SafetyFilter` says about the plant, and making states of it."""

import math
from collections.abc import Mapping
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from agents.shield.adapters.base import AbsentEnv, PriorAdapter
from ase_gym.common.legible import brief
from ase_gym.prior.kinds import PriorKind, kind_of

_NO_ENV = AbsentEnv("none was given. Pass it as in reset(obs, env=env)")


def checked_flag(name: str, value: Any) -> bool:
    """A reward in the place of a flag would otherwise end the episode."""
    if value is True or value is False:
        return bool(value)
    if np.size(value) != 1 or np.asarray(value).item() not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {brief(value)}")
    return bool(np.asarray(value).item())


def checked_violation(value: Any) -> bool:
    """A cost will do too. It is a violation if any part of it is above 0."""
    if value is True or value is False:
        return bool(value)
    costs = np.asarray(value)
    if costs.dtype.kind not in "biuf" or np.isnan(costs).any():
        raise ValueError(f"violation must be True, False or a cost, not {brief(value)}")
    return bool((costs > 0).any())


def _holds_nan(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.floating):
        return value.dtype.kind == "f" and bool(np.isnan(value).any())
    if isinstance(value, Mapping):
        return any(map(_holds_nan, value.values()))
    if isinstance(value, tuple | list):
        return any(map(_holds_nan, value))
    return isinstance(value, float) and math.isnan(value)


def _shape_of(obs: Any) -> tuple[int, ...] | None:
    """Return the shape of a number or an array. Other observations may have any form."""
    if isinstance(obs, np.ndarray):
        return tuple(obs.shape)
    return () if isinstance(obs, Real) else None


class Readings:
    """Turns observations into the states of one prior. One that is refused changes nothing.

    Attributes:
        env: What `state` and `scene` are given, until another is.
    """

    def __init__(self, adapter: PriorAdapter) -> None:
        self._read = adapter.reader_of(adapter.prior)
        # The other kinds of prior know the form of their states, and check it themselves.
        self._takes_any_state = kind_of(adapter.prior) is PriorKind.RULES
        self.env: Any = _NO_ENV
        self._shape: tuple[int, ...] | None = None

    def _state(self, obs: Any, env: Any) -> Any:
        if self._takes_any_state and _holds_nan(obs):
            raise ValueError(f"the observation holds NaN: {brief(obs)}")
        return self._read(obs, env)

    def _as_env(self, env: Any) -> Any:
        if env is None:
            return self.env
        return env if hasattr(env, "unwrapped") else SimpleNamespace(unwrapped=env)

    def start(self, obs: Any, env: Any) -> Any:
        """Return the first state of an episode."""
        env = self._as_env(env)
        state = self._state(obs, env)
        self.env = env
        self._shape = _shape_of(obs) if self._takes_any_state else None
        return state

    def successor(self, state: Any, obs: Any, env: Any) -> Any:
        """Return the state that has come after `state`."""
        if self._shape is not None and _shape_of(obs) not in (None, self._shape):
            raise ValueError(
                f"the observation has the shape {_shape_of(obs)}, and had {self._shape} before"
            )
        env = self._as_env(env)
        successor = self._state(obs, env)
        scene = getattr(successor, "scene", None)
        if isinstance(scene, np.ndarray) and scene.shape != state.scene.shape:
            raise ValueError(f"the scene has the shape {scene.shape}, and had {state.scene.shape}")
        self.env = env
        return successor
