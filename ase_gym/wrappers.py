"""Adapters to other libraries' interfaces."""

from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from ase_gym.prior.violation import StepResult, with_five_values


class SafetyGymnasiumStep(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """`step` returns Safety-Gymnasium's six values, with the cost as the third.

    Put it outermost: Gymnasium's own wrappers expect five.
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
    """Turns the six values of a Safety-Gymnasium step into five, with the cost in `info["cost"]`.

    Put it innermost, since Gymnasium's own wrappers expect five. A step of five values passes.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> StepResult:
        return with_five_values(self.env.step(action))
