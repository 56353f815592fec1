"""The graphs that were searched lately, each with its bounds. Old ones are dropped."""

from collections.abc import Sequence
from typing import Any

from agents.certify.rules.bounds import Bounds
from agents.certify.rules.invariant_set import Transitions
from agents.certify.rules.state_graph import StateGraph
from ase_gym.effects.causes import CauseTable
from ase_gym.effects.counts import EffectCounts
from ase_gym.effects.memories import Automata
from ase_gym.prior.rules import Rules
from ase_gym.prior.violation import Violation

_MOST_GRAPHS = 64
_MOST_WEIGHT = 300_000
# A search that is not done after this many states looks whether it has run into the last one.
_FIRST_LOOK = 400


class CachedGraph:
    """A graph, the cause tables of the pairs that were taken in it, and its latest bounds."""

    def __init__(self, graph: StateGraph) -> None:
        self.graph = graph
        self.tables: dict[tuple[int, int], CauseTable] = {}
        self.bounds: Bounds | None = None
        self.bounds_for: tuple[int, int] | None = None

    @property
    def weight(self) -> int:
        """Its memory, in states."""
        bounds = self.bounds.weight if self.bounds else 0
        return len(self.graph.states) + 3 * len(self.tables) + bounds


class StateGraphCache:
    """The graphs of one set of `rules`."""

    def __init__(
        self,
        rules: Rules,
        counts: EffectCounts,
        actions: range,
        limit: int | None,
        scale: float,
        violation: Violation | None = None,
    ) -> None:
        self.rules = rules
        self.counts = counts
        self.actions = actions
        self.limit = limit
        self._scale = scale
        self.automata = Automata(rules, violation)
        self._entries: list[CachedGraph] = []
        self._harmful: set[tuple[Any, int]] = set()

    def forget(self) -> None:
        self._entries = []

    def avoid(self, state: Any, effects: Sequence[int]) -> None:
        """Take these effects at `state` for dangerous from now on."""
        found = {(state, effect) for effect in effects}
        if not found.issubset(self._harmful):
            self._harmful |= found
            self.forget()

    def _holding(self, state: Any) -> CachedGraph | None:
        for cached in self._entries:
            # In a search that hit its cap, only the first state has its due room.
            number = cached.graph.number.get(state)
            if number is not None and not cached.graph.capped:
                return cached
            if number == 0 and not cached.graph.is_outdated():
                return cached
        return None

    def _begun_at(self, state: Any) -> CachedGraph:
        graph = StateGraph(self.rules, self.automata, self.counts, self.actions, self._harmful)
        graph.add(state)
        return CachedGraph(graph)

    def peek(self, state: Any) -> CachedGraph:
        """Return a graph that holds `state`, and leave the cache as it is."""
        cached = self._holding(state) or self._begun_at(state)
        cached.graph.search()
        return cached

    def containing(self, state: Any) -> CachedGraph:
        """Return a graph that holds `state`, and keep it as the latest."""
        cached = self._holding(state)
        if cached is None:
            cached = self._begun_at(state)
            if not cached.graph.search(_FIRST_LOOK):
                cached = self._joined(cached, state)
        # If the rules raise in the search, no half of a graph may stay behind.
        others = [
            other
            for other in self._entries
            if other is not cached and not other.graph.is_outdated()
        ]
        self._entries = others
        cached.graph.search()
        kept = [cached]
        weight = cached.weight
        for other in others[: _MOST_GRAPHS - 1]:
            weight += other.weight
            if weight <= _MOST_WEIGHT:
                kept.append(other)
        self._entries = kept
        return cached

    def _joined(self, begun: CachedGraph, state: Any) -> CachedGraph:
        """Add a start to the latest graph, if the search that has begun there leads into it.

        On a large map, another start mostly leads into states that are known already.
        """
        if not self._entries:
            return begun
        latest = self._entries[0]
        known = latest.graph
        has_room = not known.capped and 2 * len(known.states) <= self.rules.max_states
        if has_room and any(found in known.number for found in begun.graph.states):
            known.add(state)
            return latest
        return begun

    def bounds(self, cached: CachedGraph) -> Bounds:
        """Return what today's probabilities prove about a graph."""
        graph = cached.graph
        wanted = self.counts.version, len(graph.states)
        if cached.bounds is None or cached.bounds_for != wanted:
            transitions = Transitions(graph.successors, graph.kind_of, graph.stops)
            known = graph.kinds.now()
            is_exact = not known.learned.any()
            cached.bounds = Bounds(
                transitions, known.intervals(), self.limit, self._scale, is_exact
            )
            cached.bounds_for = wanted
        return cached.bounds
