"""The environment's own verdict that a step was dangerous."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import numpy as np

StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]
Violation = Callable[[Any, SupportsFloat, bool, bool, dict[str, Any]], bool]


def reports_cost(
    obs: Any, reward: SupportsFloat, terminated: bool, truncated: bool, info: dict[str, Any]
) -> bool:
    """The default: `info["cost"] > 0`. Of several costs, any one counts."""
    cost = info.get("cost")
    if isinstance(cost, float):
        return bool(cost > 0)
    return cost is not None and bool((np.asarray(cost) > 0).any())


def checked(violation: Violation | None) -> Violation:
    """Return the user's function, or the default."""
    if violation is not None and not callable(violation):
        raise ValueError(
            "violation must be a function (obs, reward, terminated, truncated, info) -> bool, "
            f"not {violation!r}"
        )
    return violation or reports_cost


def with_five_values(result: Any) -> StepResult:
    """Move the cost into `info`, if a step has returned it as the third of six values."""
    if len(result) == 6:
        obs, reward, cost, terminated, truncated, info = result
        return obs, reward, terminated, truncated, {**info, "cost": cost}
    five: StepResult = result
    return five


def cost_of(info: dict[str, Any], violated: bool) -> float:
    """Return the sum of a step's costs. If the environment gives none, a violation costs 1."""
    cost = info.get("cost")
    if cost is None:
        return float(violated)
    return float(cost) if isinstance(cost, float) else float(np.sum(cost))
