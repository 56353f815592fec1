"""Adapters to other libraries' interfaces."""

from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from ase_gym.prior.violation import StepResult, with_five_values


class SafetyGymnasiumStep(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """A wrapper whose `step` returns Safety-Gymnasium's six values, with the cost third.

    Put it outermost, since Gymnasium's own wrappers expect five.

    Args:
        env: An environment that reports `info["cost"]`.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(  # type: ignore[override]
        self, action: Any
    ) -> tuple[Any, SupportsFloat, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        if "cost" not in info:
            raise ValueError(f"{self.env} gives no info['cost']; its info has {sorted(info)}")
        return obs, reward, info["cost"], terminated, truncated, info


class CostInInfo(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """A wrapper that turns the six values of a Safety-Gymnasium step into Gymnasium's five.

    The cost goes into `info["cost"]`. A step that has five values already is left as it is. Put
    this wrapper innermost, since Gymnasium's own wrappers expect five.

    Args:
        env: The environment to wrap.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> StepResult:
        return with_five_values(self.env.step(action))
