"""Where a question about an action is asked under `Rules`."""

from typing import Any, NamedTuple

import numpy as np

from agents.certify.protocol import ActionMask
from agents.certify.rules.bounds import Bounds
from agents.certify.rules.graph_cache import CachedGraph, StateGraphCache
from ase_gym.common.arrays import Floats
from ase_gym.effects.memories import Memory


class View(NamedTuple):
    """A state on its map, and what an episode there may still risk of the shield's `risk`."""

    graphs: StateGraphCache
    cached: CachedGraph
    bounds: Bounds
    number: int
    steps_left: int | None
    budget: float
    risk: float

    @property
    def state(self) -> Any:
        return self.graphs.automata.state_of(self.cached.graph.states[self.number])

    @property
    def memory(self) -> Memory:
        return self.graphs.automata.memory_of(self.cached.graph.states[self.number])

    def risks(self) -> Floats:
        """Return Q of each action."""
        return np.asarray(self.bounds.q(np.array([self.number]), self.steps_left)[0])

    def allowed(self) -> ActionMask:
        if self.risk:
            mask, _ = self.bounds.within(self.number, self.steps_left, self.budget)
            return mask
        return np.asarray(self.bounds.safe[self.number])

    def without(self, names: list[str]) -> "View":
        """Return the view in which some constraints no longer bind, as if they had been broken."""
        automata = self.graphs.automata
        pairs = zip(automata.names, self.memory, strict=True)
        memory = tuple(None if name in names else entry for name, entry in pairs)
        node = automata.node(self.state, memory)
        cached = self.graphs.peek(node)
        number = cached.graph.number[node]
        return self._replace(cached=cached, bounds=self.graphs.bounds(cached), number=number)
