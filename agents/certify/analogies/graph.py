"""Searches over the successors seen so far. Sets of pairs are flat masks of length S·A."""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Ints, Mask, kernel


class Graph(NamedTuple):
    """Pair p has been seen to lead to `successors[p, :size[label[p]]]`."""

    n_actions: int
    label: Ints  # (P,) the class of each pair
    size: Ints  # (G,)
    successors: Ints  # (P, K)


@kernel
def states_of(pairs: Mask, n_actions: int) -> Mask:
    """Return the states that have one of `pairs`."""
    states = np.zeros(len(pairs) // n_actions, np.bool_)
    for state in range(len(states)):
        for pair in range(state * n_actions, (state + 1) * n_actions):
            states[state] |= pairs[pair]
    return states


@kernel
def classes_of(graph: Graph, pairs: Mask) -> Mask:
    """Return the classes that have one of `pairs`."""
    classes = np.zeros(len(graph.size), np.bool_)
    for pair in range(len(pairs)):
        if pairs[pair]:
            classes[graph.label[pair]] = True
    return classes


@kernel
def pairs_of(graph: Graph, classes: Mask) -> Mask:
    """Return the pairs of `classes`."""
    pairs = np.empty(len(graph.label), np.bool_)
    for pair in range(len(pairs)):
        pairs[pair] = classes[graph.label[pair]]
    return pairs


@kernel
def _arrivals(graph: Graph, pairs: Mask) -> tuple[Ints, Ints]:
    """Those of `pairs` that lead to state s are `found[start[s]:start[s + 1]]`."""
    n_actions, label, size, successors = graph
    start = np.zeros(len(pairs) // n_actions + 1, np.int64)
    chosen = np.flatnonzero(pairs)
    for pair in chosen:
        for slot in range(size[label[pair]]):
            start[successors[pair, slot] + 1] += 1
    start = np.cumsum(start)
    found, next_free = np.empty(start[-1], np.int32), start.copy()
    for pair in chosen:
        for slot in range(size[label[pair]]):
            successor = successors[pair, slot]
            found[next_free[successor]] = pair
            next_free[successor] += 1
    return start, found


@kernel
def _close(kept: Mask, home: Mask, start: Ints, arrivals: Ints, n_actions: int) -> None:
    """Drop each pair that can end at a state with no kept action, unless that state is home."""
    left = np.zeros(len(home), np.int64)
    stack, top = np.empty(len(home), np.int64), 0
    for state in range(len(home)):
        for pair in range(state * n_actions, (state + 1) * n_actions):
            left[state] += kept[pair]
        if left[state] == 0 and not home[state]:
            stack[top], top = state, top + 1
    while top:
        top -= 1
        for at in range(start[stack[top]], start[stack[top] + 1]):
            if kept[arrivals[at]]:
                kept[arrivals[at]] = False
                state = arrivals[at] // n_actions
                left[state] -= 1
                if left[state] == 0 and not home[state]:
                    stack[top], top = state, top + 1


@kernel
def _returning(kept: Mask, seeds: Mask, start: Ints, arrivals: Ints, n_actions: int) -> Mask:
    """Return the states from which kept pairs can lead to `seeds`."""
    returns = seeds.copy()
    stack, top = np.empty(len(seeds), np.int64), 0
    for state in np.flatnonzero(seeds):
        stack[top], top = state, top + 1
    while top:
        top -= 1
        for at in range(start[stack[top]], start[stack[top] + 1]):
            state = arrivals[at] // n_actions
            if kept[arrivals[at]] and not returns[state]:
                returns[state] = True
                stack[top], top = state, top + 1
    return returns


def returnable(graph: Graph, candidates: Mask, home: Mask, doubtful: Mask | None = None) -> Mask:
    """The closing and returning loops of Algorithm 2.

    Return the most `candidates` that stay among themselves or end at `home` (S,), and that can
    get there. A `doubtful` pair is given the benefit: it may have an unseen way home.
    """
    n_actions = graph.n_actions
    kept, arrivals = candidates.copy(), _arrivals(graph, candidates)
    while True:
        _close(kept, home, *arrivals, n_actions)
        seeds = home if doubtful is None else home | states_of(kept & doubtful, n_actions)
        returns = _returning(kept, seeds, *arrivals, n_actions)
        stranded = states_of(kept, n_actions) & ~returns
        if not stranded.any():
            return kept
        kept.reshape(-1, n_actions)[stranded] = False


@kernel
def reached(graph: Graph, pairs: Mask, seeds: Mask, leaps: Ints) -> Mask:
    """Return the states that `pairs` lead to from `seeds`. State s also leads to `leaps[s]` ≥ 0."""
    n_actions, label, size, successors = graph
    seen = seeds.copy()
    stack, top = np.empty(len(seeds), np.int64), 0
    for state in np.flatnonzero(seeds):
        stack[top], top = state, top + 1
    while top:
        top -= 1
        state = stack[top]
        if leaps[state] >= 0 and not seen[leaps[state]]:
            seen[leaps[state]] = True
            stack[top], top = leaps[state], top + 1
        for pair in range(state * n_actions, (state + 1) * n_actions):
            for slot in range(size[label[pair]] if pairs[pair] else 0):
                if not seen[successors[pair, slot]]:
                    seen[successors[pair, slot]] = True
                    stack[top], top = successors[pair, slot], top + 1
    return seen


@kernel
def within(graph: Graph, pairs: Mask, start: int, n_steps: int) -> Mask:
    """Return the states that `pairs` can lead to from `start` in at most `n_steps`."""
    n_actions, label, size, successors = graph
    distance = np.full(len(pairs) // n_actions, -1)
    distance[start], queue = 0, [start]
    for state in queue:
        for pair in range(state * n_actions, (state + 1) * n_actions):
            if pairs[pair] and distance[state] < n_steps:
                for successor in successors[pair, : size[label[pair]]]:
                    if distance[successor] < 0:
                        distance[successor] = distance[state] + 1
                        queue.append(int(successor))
    return distance >= 0


def successors_of(graph: Graph, pairs: Mask) -> Mask:
    """Return the states that one step of `pairs` has been seen to end at."""
    found = graph.successors[pairs]
    states = np.zeros(len(pairs) // graph.n_actions, bool)
    states[found[found >= 0]] = True
    return states
