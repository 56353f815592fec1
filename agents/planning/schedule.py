"""In which order value iteration backs states up: nearest the reward first."""

import numpy as np

from agents.certify.analogies.graph import Graph, Groups, grouped, stack_of, states_of
from agents.planning.values import Beliefs, Regions, Schedule, Task
from ase_gym.common.compiled import INDEX, Ints, Mask, inner, kernel


@kernel
def _list_dependencies(
    graph: Graph, beliefs: Beliefs, task: Task, regions: Regions, edges: Ints, listed_for: Ints
) -> int:
    """List each state with each node that its value depends on, once. Return how many those are."""
    n_actions, label, size, successors = graph
    n_states, count = len(label) // n_actions, 0
    for state in range(n_states):
        for pair in range(state * n_actions, (state + 1) * n_actions):
            if not task.allowed[pair] or task.final[pair]:
                continue
            seen = size[label[pair]]
            for slot in range(seen + beliefs.open[label[pair]]):
                node = successors[pair, slot] if slot < seen else n_states + regions.of_pair[pair]
                if listed_for[node] != state:
                    listed_for[node] = state
                    edges[0, count], edges[1, count] = node, state
                    count += 1
    return count


def _dependents(graph: Graph, beliefs: Beliefs, task: Task, regions: Regions) -> Groups:
    """Return the states that depend on each node: each state, and after them each region."""
    n_nodes = len(graph.label) // graph.n_actions + len(regions.start) - 1
    edges = np.empty((2, len(graph.label) * (graph.successors.shape[1] + 1)), INDEX)
    listed_for = np.full(n_nodes, -1, np.int32)
    count = _list_dependencies(graph, beliefs, task, regions, edges, listed_for)
    return grouped(edges[0, :count], edges[1, :count], n_nodes)


@inner
def _enqueue(node: int, dependents: Groups, seen: Mask, queue: Ints, tail: int) -> int:
    for state in dependents.items[dependents.start[node] : dependents.start[node + 1]]:
        if not seen[state]:
            seen[state], queue[tail], tail = True, state, tail + 1
    return tail


@kernel
def _outward(dependents: Groups, regions: Regions, seen: Mask, queue: Ints, tail: int) -> int:
    """Add to the queue, breadth first, all that depends on what is in it. Return its length."""
    n_states, head = len(queue), 0
    seen_regions = seen[n_states:]
    while head < tail:
        state, head = queue[head], head + 1
        tail = _enqueue(state, dependents, seen, queue, tail)
        for region in regions.holding[
            regions.holding_start[state] : regions.holding_start[state + 1]
        ]:
            if not seen_regions[region]:
                seen_regions[region] = True
                tail = _enqueue(n_states + region, dependents, seen, queue, tail)
    return tail


def _nearest_first(task: Task, n_actions: int, dependents: Groups, regions: Regions) -> Ints:
    """Order the states that have an action by their distance from a reward."""
    rewarded = states_of(task.allowed & (task.rewards > 0), n_actions)
    seen = np.concatenate([rewarded, np.zeros(len(regions.start), bool)])
    queue, tail = stack_of(rewarded)
    tail = _outward(dependents, regions, seen, queue, tail)
    cut_off = states_of(task.allowed, n_actions) & ~seen[: len(queue)]
    return np.concatenate([queue[:tail], cut_off.nonzero()[0].astype(INDEX)])


def schedule_of(graph: Graph, beliefs: Beliefs, task: Task, regions: Regions) -> Schedule:
    """It rests on what is seen, open, allowed, final and rewarded, and on no other number."""
    dependents = _dependents(graph, beliefs, task, regions)
    return Schedule(_nearest_first(task, graph.n_actions, dependents, regions), dependents)
