"""Small wrappers that fit a shield to other libraries."""

from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents.shield.specs import InCode, unwrap
from ase_gym.prior.factory import made_for
from ase_gym.prior.kinds import PriorSource, is_prior, is_tabular
from ase_gym.prior.violation import StepResult


def _number_type(given: Any) -> Any:
    with suppress(TypeError):
        if given is not None and np.dtype(given).kind in "biuf":
            return np.dtype(given)
    raise ValueError(f"mask_dtype must be bool, or a NumPy type of number, not {given!r}")


class MaskInObservation(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """A wrapper that puts a shield's mask into the observation, as Tianshou and RLlib want it.

    Args:
        env: A `Shield`, with or without wrappers around it.
        obs_key: The key of the original observation in the new dict.
        mask_key: The key of the mask.
        mask_dtype: The type of the mask. TorchRL's masked policies want `bool`.

    Raises:
        ValueError: If there is no shield in `env`, or the two keys are the same.
    """

    __module__ = "agents.shield"

    def __init__(
        self,
        env: gym.Env[Any, Any],
        obs_key: str = "observation",
        mask_key: str = "action_mask",
        mask_dtype: Any = np.int8,
    ) -> None:
        if not (isinstance(env, gym.Env) and env.has_wrapper_attr("masked_actions")):
            raise ValueError(f"MaskInObservation goes around one Shield, not around {env!r}")
        if not (isinstance(obs_key, str) and isinstance(mask_key, str)) or obs_key == mask_key:
            raise ValueError(
                f"the keys must be two different strings, not {obs_key!r}, {mask_key!r}"
            )
        self._dtype = _number_type(mask_dtype)
        RecordConstructorArgs.__init__(
            self, obs_key=obs_key, mask_key=mask_key, mask_dtype=self._dtype.name
        )
        gym.Wrapper.__init__(self, env)
        self._obs_key = obs_key
        self._mask_key = mask_key
        masks = gym.spaces.Box(0, 1, (len(env.get_wrapper_attr("masked_actions")),), self._dtype)
        self.observation_space = gym.spaces.Dict({obs_key: env.observation_space, mask_key: masks})

    def _joined(self, obs: Any, info: dict[str, Any]) -> dict[str, Any]:
        return {self._obs_key: obs, self._mask_key: info["action_mask"].astype(self._dtype)}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        return self._joined(obs, info), info

    def step(self, action: Any) -> StepResult:
        obs, reward, terminated, truncated, info = self.env.step(action)
        return self._joined(obs, info), reward, terminated, truncated, info


class ReportState(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """A wrapper that reads the prior's state inside a worker, for a shield in another process.

    Args:
        env: One copy of the environment.
        prior: The shield's prior, or the function that makes it.

    Attributes:
        reported_states: The present state, and the one that the latest step led to. They differ
            after an automatic reset.
    """

    __module__ = "agents.shield"

    def __init__(self, env: gym.Env[Any, Any], prior: PriorSource) -> None:
        given = unwrap("prior", prior)
        self._prior: Any = made_for(env, given)
        if not is_prior(self._prior) or is_tabular(self._prior):
            raise ValueError(f"ReportState needs Rules or Physics, or Equations, not {prior!r}")
        RecordConstructorArgs.__init__(self, prior=InCode.wrap(given))
        gym.Wrapper.__init__(self, env)
        self.reported_states: tuple[Any, Any] = None, None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        _, after_latest_step = self.reported_states
        self.reported_states = (self._prior.read(obs, self.env), after_latest_step)
        return obs, info

    def step(self, action: Any) -> StepResult:
        result = self.env.step(action)
        state = self._prior.read(result[0], self.env)
        self.reported_states = state, state
        return result
