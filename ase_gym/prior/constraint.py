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
    """A rule for a whole episode, such as "fetch the key before you open the door".

    Pass any number of them to `Rules` as `constraints`. A constraint keeps a memory of the episode
    so far.

    Args:
        start: The memory at the start of each episode. It may be any hashable value but None.
        update: `update(memory, state, successor)` returns the memory after a step, or None if that
            step breaks the constraint. It must depend only on its arguments.

    Raises:
        ValueError: If `start` is None or is not hashable, or `update` is not a function.

    Examples:
        >>> def key_first(has_key, state, successor):
        ...     if successor == "door" and not has_key:
        ...         return None
        ...     return has_key or successor == "key"
        >>> constraint = Constraint(False, key_first)
        >>> print(constraint.update(constraint.start, "hall", "door"))
        None
    """

    start: Hashable
    update: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        if self.start is None:
            raise ValueError(
                "a Constraint's start cannot be None, since a memory of None means that the "
                "constraint is broken"
            )
        require_hashable(self.start, "a Constraint's start is")
        if not callable(self.update):
            raise ValueError(
                "a Constraint's update must be a function (memory, state, successor) -> memory, "
                f"not {brief(self.update)}"
            )

    @classmethod
    def total(cls, cost: Callable[[Any, Any], Any], limit: float) -> "Constraint":
        """Return the constraint that a summed cost never rises above a limit in an episode.

        Its memory is the sum so far, to 12 digits.

        Args:
            cost: `cost(state, successor)` is the cost of a step.
            limit: The highest sum that is allowed.
        """
        if not callable(cost):
            raise ValueError(
                f"cost must be a function (state, successor) -> number, not {brief(cost)}"
            )
        return cls(0.0, _Sum(cost, validate.number("limit", limit, 0, math.inf, "[)")))

    @property
    def limit(self) -> float | None:
        """The limit of a constraint that `total` has made, and None for any other."""
        return self.update.limit if isinstance(self.update, _Sum) else None
