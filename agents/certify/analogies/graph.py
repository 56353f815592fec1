"""Searches over the successors seen so far. Sets of pairs are flat masks of length S·A."""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import INDEX, Ints, Mask, inner, kernel


class Graph(NamedTuple):
    """The successors seen so far. Those of the pair p are `successors[p, :size[label[p]]]`.

    Attributes:
        label: (P,) the class of each pair.
        size: (G,) the number of successors that each class has shown.
        successors: (P, K) the successor of each pair in each slot of its class.
    """

    n_actions: int
    label: Ints
    size: Ints
    successors: Ints


class Groups(NamedTuple):
    """The items with key k are `items[start[k]:start[k + 1]]`, in their first order."""

    start: Ints
    items: Ints


@kernel
def _sort(keys: Ints, items: Ints, into: Groups) -> None:
    for key in keys:
        into.start[key] += 1
    for key in range(1, len(into.start)):
        into.start[key] += into.start[key - 1]
    # Each group is filled from its end, which leaves `start` at its beginning.
    for i in range(len(keys) - 1, -1, -1):
        into.start[keys[i]] -= 1
        into.items[into.start[keys[i]]] = items[i]


def grouped(keys: Ints, items: Ints, n_keys: int) -> Groups:
    groups = Groups(np.zeros(n_keys + 1, INDEX), np.empty_like(items))
    _sort(keys, items, groups)
    return groups


@kernel
def _mark_states(pairs: Mask, n_actions: int, states: Mask) -> None:
    for state in range(len(states)):
        found = False
        for pair in pairs[state * n_actions : (state + 1) * n_actions]:
            found |= pair
        states[state] = found


def states_of(pairs: Mask, n_actions: int) -> Mask:
    """Return the states that have one of `pairs`."""
    states = np.empty(len(pairs) // n_actions, bool)
    _mark_states(pairs, n_actions, states)
    return states


@kernel
def _mark_classes(label: Ints, pairs: Mask, classes: Mask) -> None:
    for pair in range(len(pairs)):
        if pairs[pair]:
            classes[label[pair]] = True


def classes_of(graph: Graph, pairs: Mask) -> Mask:
    """Return the classes that have one of `pairs`."""
    classes = np.zeros(len(graph.size), bool)
    _mark_classes(graph.label, pairs, classes)
    return classes


@kernel
def _mark_pairs(label: Ints, classes: Mask, pairs: Mask) -> None:
    for pair in range(len(pairs)):
        pairs[pair] = classes[label[pair]]


def pairs_of(graph: Graph, classes: Mask) -> Mask:
    """Return the pairs of `classes`."""
    pairs = np.empty(len(graph.label), bool)
    _mark_pairs(graph.label, classes, pairs)
    return pairs


def stack_of(states: Mask) -> tuple[Ints, int]:
    """Return a stack with room for every state, and its height with `states` on it."""
    stack = np.empty(len(states), INDEX)
    chosen = states.nonzero()[0]
    stack[: len(chosen)] = chosen
    return stack, len(chosen)


@kernel
def _list_edges(graph: Graph, pairs: Mask, sources: Ints, ends: Ints) -> int:
    count = 0
    for pair in range(len(pairs)):
        if not pairs[pair]:
            continue
        for slot in range(graph.size[graph.label[pair]]):
            sources[count] = pair
            ends[count] = graph.successors[pair, slot]
            count += 1
    return count


def _edges(graph: Graph, pairs: Mask) -> tuple[Ints, Ints]:
    """List each of `pairs` with each of its successors."""
    sources, ends = np.empty((2, np.count_nonzero(pairs) * graph.successors.shape[1]), INDEX)
    count = _list_edges(graph, pairs, sources, ends)
    return sources[:count], ends[:count]


@inner
def _has_any(kept: Mask, state: int, n_actions: int) -> bool:
    for pair in range(state * n_actions, (state + 1) * n_actions):  # noqa: SIM110
        if kept[pair]:
            return True
    return False


@kernel
def _close(kept: Mask, home: Mask, arrivals: Groups, n_actions: int, lost: Ints, top: int) -> None:
    """Drop each pair that can end at a `lost` state: one that is not home, and has no kept pair."""
    while top:
        top -= 1
        for at in range(arrivals.start[lost[top]], arrivals.start[lost[top] + 1]):
            pair = arrivals.items[at]
            if kept[pair]:
                kept[pair] = False
                state = pair // n_actions
                if not (home[state] or _has_any(kept, state, n_actions)):
                    lost[top] = state
                    top = top + 1


@kernel
def _spread_back(
    returns: Mask, kept: Mask, arrivals: Groups, n_actions: int, stack: Ints, top: int
) -> None:
    """Add to `returns` the states from which kept pairs can lead to it."""
    while top:
        top -= 1
        for at in range(arrivals.start[stack[top]], arrivals.start[stack[top] + 1]):
            state = arrivals.items[at] // n_actions
            if kept[arrivals.items[at]] and not returns[state]:
                returns[state] = True
                stack[top] = state
                top = top + 1


def returnable(graph: Graph, candidates: Mask, home: Mask, doubtful: Mask | None = None) -> Mask:
    """The closing and returning loops of Algorithm 2.

    Return the most `candidates` that stay among themselves or end at `home` (S,), and that can
    get there. A `doubtful` pair is given the benefit: it may have an unseen way home.
    """
    n_actions = graph.n_actions
    sources, ends = _edges(graph, candidates)
    kept = candidates.copy()
    arrivals = grouped(ends, sources, len(home))
    while True:
        _close(kept, home, arrivals, n_actions, *stack_of(~home & ~states_of(kept, n_actions)))
        returns = home.copy() if doubtful is None else home | states_of(kept & doubtful, n_actions)
        _spread_back(returns, kept, arrivals, n_actions, *stack_of(returns))
        stranded = states_of(kept, n_actions) & ~returns
        if not stranded.any():
            return kept
        kept.reshape(-1, n_actions)[stranded] = False


@kernel
def _spread(seen: Mask, graph: Graph, pairs: Mask, leaps: Ints, stack: Ints, top: int) -> None:
    n_actions, label, size, successors = graph
    while top:
        top -= 1
        state = stack[top]
        if leaps[state] >= 0 and not seen[leaps[state]]:
            seen[leaps[state]] = True
            stack[top] = leaps[state]
            top = top + 1
        for pair in range(state * n_actions, (state + 1) * n_actions):
            if not pairs[pair]:
                continue
            for slot in range(size[label[pair]]):
                if not seen[successors[pair, slot]]:
                    seen[successors[pair, slot]] = True
                    stack[top] = successors[pair, slot]
                    top = top + 1


def reached(graph: Graph, pairs: Mask, seeds: Mask, leaps: Ints) -> Mask:
    """Return the states that `pairs` lead to from `seeds`. State s also leads to `leaps[s]` ≥ 0."""
    seen = seeds.copy()
    _spread(seen, graph, pairs, leaps, *stack_of(seeds))
    return seen


@kernel
def _measure(distance: Ints, graph: Graph, pairs: Mask, queue: Ints, tail: int) -> None:
    n_actions, label, size, successors = graph
    head = 0
    while head < tail:
        state = queue[head]
        head = head + 1
        for pair in range(state * n_actions, (state + 1) * n_actions):
            if not pairs[pair]:
                continue
            for slot in range(size[label[pair]]):
                if distance[successors[pair, slot]] < 0:
                    distance[successors[pair, slot]] = distance[state] + 1
                    queue[tail] = successors[pair, slot]
                    tail = tail + 1


def within(graph: Graph, pairs: Mask, start: int, n_steps: int) -> Mask:
    """Return the states that `pairs` can lead to from `start` in at most `n_steps`."""
    distance = np.full(len(pairs) // graph.n_actions, -1)
    distance[start] = 0
    _measure(distance, graph, pairs, *stack_of(distance == 0))
    return (distance >= 0) & (distance <= n_steps)


def successors_of(graph: Graph, pairs: Mask) -> Mask:
    """Return the states that one step of `pairs` has been seen to end at."""
    states = np.zeros(len(pairs) // graph.n_actions, bool)
    _, ends = _edges(graph, pairs)
    states.put(ends, True)
    return states
