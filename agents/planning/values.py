"""Value iteration, optimistic or not, under an action mask.

Values start low and are swept in place, nearest the reward first. A state is backed up again only
when something that it depends on has moved. "Moved" is relative, so a goal worth 1e-200 is found
as surely as one worth 1.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.certify.analogies.graph import Graph, Groups
from ase_gym.common.compiled import INDEX, Floats, Ints, Mask, inner, kernel

_STRIDES_BEHIND, _WINDOW_SWEEPS = 3, 8


class Regions(NamedTuple):
    """Where an unseen successor may lie: R sets of states, and the inverse of that relation."""

    of_pair: Ints  # (P,)
    start: Ints  # (R + 1,) region r is `states[start[r]:start[r + 1]]`
    states: Ints
    holding_start: Ints  # (S + 1,) state s is in `holding[holding_start[s]:holding_start[s + 1]]`
    holding: Ints


class Beliefs(NamedTuple):
    """The candidate transitions of each class."""

    probabilities: Floats  # (G, K)
    widths: Floats  # (G,) the L1 radius around those
    open: Mask  # (G,) whether mass may go to an unseen successor
    optimistic: bool  # if not, widths are 0 and an open class is uniform over its region


class Task(NamedTuple):
    """What to maximise."""

    rewards: Floats  # (P,)
    allowed: Mask  # (P,)
    final: Mask  # (P,) pairs that are worth their reward and nothing after it
    discounts: Floats  # (P,) γ, or a little less for a pair that is better avoided
    gamma: float
    trust: float = 1.0  # the share of its value that an unseen successor counts for
    rough: bool = False  # whether a loose tolerance will do
    fineness: float = 1.0  # shrinks every tolerance, where large rewards could hide small ones


@inner
def optimistic_mean(
    values: Floats, graph: Graph, beliefs: Beliefs, pair: int, unseen: float
) -> float:
    """Return the highest expected value among the candidate transitions of a pair that was tried.

    Up to half the width of mass moves from the worst successors to the best, which may be an
    `unseen` one (-inf if there can be none).
    """
    label = graph.label[pair]
    budget = beliefs.widths[label] / 2
    # Each round drains the lowest value above `cut`. The first is nearly always enough.
    cut, moved = -np.inf, 0.0
    while True:
        best, lowest, mass, total = unseen, np.inf, 0.0, 0.0
        for slot in range(graph.size[label]):
            value = values[INDEX(graph.successors[pair, slot])]
            chance = beliefs.probabilities[label, slot]
            best = max(best, value)
            if value > cut:
                total += chance * value
                mass = chance if value < lowest else mass + chance * (value == lowest)
                lowest = min(lowest, value)
        if lowest >= best:
            return float(best)
        if moved + mass >= budget:
            return float(total - (budget - moved) * lowest + budget * best)
        cut, moved = lowest, moved + mass


@inner
def _q(
    pair: int,
    graph: Graph,
    beliefs: Beliefs,
    task: Task,
    regions: Regions,
    values: Floats,
    beyond: Floats,
) -> float:
    if task.final[pair]:
        return float(task.rewards[pair])
    label = graph.label[pair]
    future = task.trust * beyond[regions.of_pair[pair]] if beliefs.open[label] else -np.inf
    if graph.size[label] == 1 and not beliefs.open[label]:
        future = values[INDEX(graph.successors[pair, 0])]
    elif graph.size[label] > 0:
        future = optimistic_mean(values, graph, beliefs, pair, future)
    # A lower discount is meant as a cost, so it must not shrink a loss.
    discount = task.discounts[pair] if future >= 0 else 2 * task.gamma - task.discounts[pair]
    return float(task.rewards[pair] + discount * future)


@inner
def _region_value(region: int, regions: Regions, values: Floats, optimistic: bool) -> float:
    first, last = regions.start[region], regions.start[region + 1]
    best, total = -np.inf, 0.0
    for at in range(first, last):
        best, total = max(best, values[regions.states[at]]), total + values[regions.states[at]]
    return float(best if optimistic else total / (last - first))


class Schedule(NamedTuple):
    """In which order states are backed up, and which of them wait on each node."""

    order: Ints
    dependents: Groups


class _Sweep(NamedTuple):
    values: Floats  # (S,)
    beyond: Floats  # (R,) the value of an unseen successor in each region
    stale: Mask  # (S + R,) states to back up again, and regions that have moved
    start: Ints
    dependents: Ints


@inner
def _mark(node: int, sweep: _Sweep) -> None:
    for edge in range(sweep.start[node], sweep.start[node + 1]):
        sweep.stale[sweep.dependents[edge]] = True


@inner
def _move_regions(
    state: int, old: float, sweep: _Sweep, regions: Regions, optimistic: bool
) -> None:
    """Pass a state's new value on to the regions that hold it."""
    new, beyond = sweep.values[state], sweep.beyond
    for region in regions.holding[regions.holding_start[state] : regions.holding_start[state + 1]]:
        node = len(sweep.values) + region
        if optimistic and new > beyond[region]:
            beyond[region] = new
            _mark(node, sweep)
        elif not optimistic or old == beyond[region]:
            sweep.stale[node] = True


@inner
def _refresh_regions(sweep: _Sweep, regions: Regions, optimistic: bool) -> None:
    for region in range(len(sweep.beyond)):
        node = len(sweep.values) + region
        if sweep.stale[node] and sweep.start[node + 1] > sweep.start[node]:
            sweep.beyond[region] = _region_value(region, regions, sweep.values, optimistic)
            _mark(node, sweep)
        sweep.stale[node] = False


@inner
def _sweep(
    states: Ints,
    graph: Graph,
    beliefs: Beliefs,
    task: Task,
    regions: Regions,
    sweep: _Sweep,
    tolerance: float,
) -> bool:
    """Back up those of `states` that are stale. Return whether any value moved.

    Values only rise, or only fall if `tolerance` is negative, so that rounding cannot cycle.
    """
    values, beyond, stale, start, _ = sweep
    n_actions, moved = graph.n_actions, False
    uses_regions = start[-1] > start[len(values)]
    for state in states:
        if not stale[state]:
            continue
        stale[state], old, new = False, values[state], -np.inf
        for action in range(n_actions):
            pair: Any = INDEX(state * n_actions + action)
            if task.allowed[pair]:
                new = max(new, _q(pair, graph, beliefs, task, regions, values, beyond))
        if (new - old) * np.sign(tolerance) > abs(tolerance * new):
            values[state], moved = new, True
            _mark(state, sweep)
            if uses_regions:
                _move_regions(state, old, sweep, regions, beliefs.optimistic)
    return moved


class Solution(NamedTuple):
    values: Floats
    beyond: Floats
    converged: bool


@kernel
def _settle(
    order: Ints,
    graph: Graph,
    beliefs: Beliefs,
    task: Task,
    regions: Regions,
    sweep: _Sweep,
    tolerance: float,
    most_sweeps: int,
) -> bool:
    # A window slides outward from the reward and settles before it moves on, so that states far
    # away are not redone for each correction near by. On a map, a ring has about √S states.
    stride = 2 * int(np.sqrt(len(order))) + 1
    for _ in range(most_sweeps):
        _refresh_regions(sweep, regions, beliefs.optimistic)
        moved = False
        for first in range(0, len(order), stride):
            window = order[max(0, first - _STRIDES_BEHIND * stride) : first + stride]
            for _ in range(_WINDOW_SWEEPS):
                if not _sweep(window, graph, beliefs, task, regions, sweep, tolerance):
                    break
                moved = True
        if not moved:
            return True
    return False


def iterate(
    graph: Graph,
    beliefs: Beliefs,
    task: Task,
    regions: Regions,
    schedule: Schedule,
    values: Floats,
    tolerance: float,
    most_sweeps: int,
) -> Solution:
    """Sweep `values` in place until none is more than `tolerance` of itself from its backup."""
    problem, n_regions = (graph, beliefs, task, regions), len(regions.start) - 1
    order, dependents = schedule
    sweep = _Sweep(values, np.zeros(n_regions), np.ones(len(values) + n_regions, bool), *dependents)
    return Solution(values, sweep.beyond, _settle(order, *problem, sweep, tolerance, most_sweeps))


@kernel
def _choose(
    graph: Graph,
    beliefs: Beliefs,
    task: Task,
    regions: Regions,
    solution: Solution,
    preference: Floats,
    tie: float,
    q: Floats,
    policy: Ints,
) -> None:
    n_actions, label = graph.n_actions, graph.label
    for state in range(len(policy)):
        first, best, chosen = state * n_actions, -np.inf, -1
        for action in range(n_actions):
            q[action] = -np.inf
            if task.allowed[first + action]:
                q[action] = _q(
                    first + action, graph, beliefs, task, regions, solution.values, solution.beyond
                )
                best = max(best, q[action])
        for action in range(n_actions if best > -np.inf else 0):
            if q[action] >= best - tie * abs(best) and (
                chosen < 0 or preference[label[first + action]] > preference[label[first + chosen]]
            ):
                chosen = action
        policy[state] = chosen


def greedy(
    graph: Graph,
    beliefs: Beliefs,
    task: Task,
    regions: Regions,
    solution: Solution,
    preference: Floats,
    tie: float,
) -> Ints:
    """Return the best action of each state, or -1 where none is allowed.

    Actions within `tie` of the best, relatively, go by the class's `preference`, then by order.
    """
    q, policy = np.empty(graph.n_actions), np.empty(len(solution.values), np.int32)
    _choose(graph, beliefs, task, regions, solution, preference, tie, q, policy)
    return policy


@inner
def _champion(region: int, regions: Regions, values: Floats) -> int:
    best: int = regions.states[regions.start[region]]
    for at in range(regions.start[region], regions.start[region + 1]):
        if values[regions.states[at]] > values[best]:
            best = regions.states[at]
    return best


@kernel
def _find_leaps(
    graph: Graph,
    beliefs: Beliefs,
    regions: Regions,
    solution: Solution,
    policy: Ints,
    champions: Ints,
    found: Ints,
) -> None:
    for state in range(len(policy)):
        pair = state * graph.n_actions + policy[state]
        if policy[state] < 0 or not beliefs.open[graph.label[pair]]:
            continue
        region = regions.of_pair[pair]
        best, seen = solution.beyond[region], -np.inf
        for slot in range(graph.size[graph.label[pair]]):
            seen = max(seen, solution.values[graph.successors[pair, slot]])
        # Where all is worth 0, nothing draws the plan anywhere.
        if best > seen and (best != 0 or seen > -np.inf):
            if champions[region] < 0:
                champions[region] = _champion(region, regions, solution.values)
            found[state] = champions[region]


def leaps(
    graph: Graph, beliefs: Beliefs, regions: Regions, solution: Solution, policy: Ints
) -> Ints:
    """Return the unseen successor that optimism sends each state's action to, or -1."""
    champions, found = np.full(len(solution.beyond), -1), np.full(len(policy), -1)
    _find_leaps(graph, beliefs, regions, solution, policy, champions, found)
    return found
