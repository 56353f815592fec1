"""A safety property with memory, as a deterministic automaton over an episode's steps."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from ase_gym.common import validate
from ase_gym.common.hashing import require_hashable
from ase_gym.common.legible import brief


@dataclass(frozen=True)
class _Sum:
    """The `update` of a total. Unlike a closure, it can be pickled."""

    cost: Callable[[Any, Any], Any]
    limit: float

    def __call__(self, total: float, state: Any, successor: Any) -> float | None:
        cost = float(self.cost(state, successor))
        if math.isnan(cost) or cost == -math.inf:
            raise ValueError(f"its cost is {cost}")
        total += cost
        # Unless it were rounded, 0.1 + 0.2 would break a limit of 0.3, and each order of the costs
        # would give another memory.
        if not total.is_integer():
            total = float(f"{total:.12g}")
        return total if total <= self.limit else None


@dataclass(frozen=True)
class Constraint:
    """A rule for a whole episode, such as "the key before the door". `Rules` take any number.

    Args:
        start: The memory at the start of each episode: any hashable value but None.
        update: `update(memory, state, successor)` is the memory after a step, or None if that step
            breaks the constraint. It must depend on nothing but its arguments.
    """

    start: Hashable
    update: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        if self.start is None:
            raise ValueError("a Constraint's start cannot be None, which means that it is broken")
        require_hashable(self.start, "a Constraint's start is")
        if not callable(self.update):
            raise ValueError(
                "a Constraint's update must be a function (memory, state, successor) -> memory, "
                f"not {brief(self.update)}"
            )

    @classmethod
    def total(cls, cost: Callable[[Any, Any], Any], limit: float) -> "Constraint":
        """The sum of `cost(state, successor)` over an episode never rises above `limit`.

        The memory is the sum so far, to 12 digits.
        """
        if not callable(cost):
            raise ValueError(
                f"cost must be a function (state, successor) -> number, not {brief(cost)}"
            )
        return cls(0.0, _Sum(cost, validate.number("limit", limit, 0, math.inf, "[)")))

    @property
    def limit(self) -> float | None:
        """The limit of a `total`, and None for any other."""
        return self.update.limit if isinstance(self.update, _Sum) else None
