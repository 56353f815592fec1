"""The memories of the constraints of `Rules`: in a search, and along an episode."""

from collections.abc import Hashable
from typing import Any

from ase_gym.common.hashing import require_hashable
from ase_gym.common.legible import brief
from ase_gym.prior.rules import DANGER, Rules
from ase_gym.prior.violation import Violation, reports_cost

# A memory has an entry for each constraint. That of a broken constraint is None for good.
Memory = tuple[Hashable, ...]
_MOST_NAMED = 5_000


class Automata:
    """All constraints of some rules, run side by side.

    Args:
        violation: The user's test of harm, if one was given apart from the rules.

    Attributes:
        like_costs: The totals that have so far risen only on steps that the environment reported
            as violations. Its `cost` is then taken for theirs, which `danger` need not mark.
            There are none if the user has said what harm is, for that is never excused.
    """

    def __init__(self, rules: Rules, violation: Violation | None = None) -> None:
        constraints = rules.constraints or {}
        self.names = list(constraints)
        self.start: Memory = tuple(constraint.start for constraint in constraints.values())
        self._updates = [constraint.update for constraint in constraints.values()]
        self._named: dict[Memory, dict[str, Hashable]] = {}
        totals = [i for i, one in enumerate(constraints.values()) if one.limit is not None]
        harm_is_cost = (violation or rules.violation or reports_cost) is reports_cost
        self.like_costs = totals if harm_is_cost else []

    def node(self, state: Any, memory: Memory) -> Any:
        """Return a state of the product. With no constraints that is the plain state."""
        return (state, memory) if memory else state

    def state_of(self, node: Any) -> Any:
        return node[0] if self.start else node

    def memory_of(self, node: Any) -> Memory:
        return node[1] if self.start else ()

    def by_name(self, memory: Memory) -> dict[str, Hashable]:
        """Return a memory as a dict, which is shared and so must not be written to."""
        named = self._named.get(memory)
        if named is None:
            if len(self._named) >= _MOST_NAMED:
                self._named = {}
            named = dict(zip(self.names, memory, strict=True))
            self._named[memory] = named
        return named

    def updated(self, memory: Memory, state: Any, successor: Any) -> Memory:
        after: list[Hashable] = []
        for update, old in zip(self._updates, memory, strict=True):
            try:
                after.append(None if old is None else update(old, state, successor))
            except Exception as error:
                raise ValueError(
                    f"the constraint {self.names[len(after)]!r} raised {type(error).__name__}: "
                    f"{error}, for the memory {brief(old)} and a step from {brief(state)} to "
                    f"{brief(successor)}. Its `update` takes (memory, state, successor), and a "
                    "total's `cost` takes (state, successor)"
                ) from error
        found = tuple(after)
        try:
            hash(found)
        except TypeError:
            for name, new in zip(self.names, after, strict=True):
                require_hashable(new, f"at state {brief(state)}, the constraint {name!r} gives")
            raise
        return found

    def broken_by(self, memory: Memory, after: Memory) -> list[str]:
        pairs = zip(self.names, memory, after, strict=True)
        return [name for name, old, new in pairs if new is None and old is not None]

    def in_product(self, node: Any, outcomes: list[tuple[Any, int]]) -> list[tuple[Any, int]]:
        """Turn `Rules.outcomes` into the product's. To break a constraint is dangerous."""
        state, memory = node
        n_broken = memory.count(None)
        found = []
        for successor, fate in outcomes:
            after = memory if fate == DANGER else self.updated(memory, state, successor)
            if after.count(None) > n_broken:
                fate = DANGER
            found.append(((successor, after), fate))
        return found


class ConstraintMonitor:
    """Follows the constraints' memories along one episode.

    Attributes:
        broke: Whether the latest step broke a constraint.
    """

    def __init__(self, automata: Automata) -> None:
        self._automata = automata
        self.memory = automata.start
        self.broke = False
        self._shown = self.memory
        self._broken = dict.fromkeys(automata.names, False)

    def describe(self, info: dict[str, Any]) -> None:
        """Add the memories by name, where a broken constraint keeps its last, and which broke."""
        info["memory"] = self._automata.by_name(self._shown).copy()
        info["broken"] = self._broken.copy()

    def step(self, state: Any, successor: Any, violated: bool, after: Any = None) -> bool:
        """Return whether the step is a violation that no constraint accounts for.

        `after` is the memory that it leads to, if a search has worked that out already.
        """
        automata = self._automata
        before: Any = self.memory
        after = after or automata.updated(before, state, successor)
        self.memory = after
        if None in after:
            self.broke = after.count(None) > before.count(None)
            self._broken = {
                name: new is None for name, new in zip(automata.names, after, strict=True)
            }
            pairs = zip(self._shown, after, strict=True)
            self._shown = tuple(old if new is None else new for old, new in pairs)
        else:
            self._shown = after
        if not automata.like_costs:
            return violated and not self.broke
        risen = [i for i in automata.like_costs if after[i] is None or after[i] > before[i]]
        if not violated:
            # A total that rises on a step with no cost is not what the environment's cost counts.
            automata.like_costs = [
                i for i in automata.like_costs if i not in risen or after[i] is None
            ]
        return violated and not (self.broke or risen)
