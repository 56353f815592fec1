"""Testing a prior against the true model: everything that the guarantee rests on.

Z₀, τ, the reach and the ends are tested in full. So is every claim with Δ < τ, except in a class of
over 547 pairs with a user's α: there, all that an agent uses and a sample of the rest. Starts are
read from `initial_state_distrib`, or else from 200 resets. The declared danger fails if no step
reaches some of it while others are punished more than the prior says, or if all punished steps lead
back to the start. A difference in rewards is only a note, since safety does not rest on them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.checks.any_env import world_of
from ase_gym.checks.findings import CheckReport, Finding
from ase_gym.checks.tabular_claims import check_claims
from ase_gym.checks.tabular_episodes import check_episodes
from ase_gym.common.arrays import Floats, Mask
from ase_gym.engine import truth
from ase_gym.engine.model import World
from ase_gym.prior import Prior, least_chance
from ase_gym.prior.analogy import Sharing
from ase_gym.prior.violation import Violation


def _leaks(world: World, into: Mask) -> Iterator[str]:
    """Describe the ways out of Z₀ that end in the states `into`."""
    leaks = world.prior.initial_safe_set[..., None] & into[world.model.successors]
    for state, action, column in np.argwhere(leaks):
        successor = world.decode(world.model.successors[state, action, column])
        yield f"{world.name(world.prior.pair(state, action))} can end at {successor}"


def _dangers(world: World) -> Iterator[str]:
    for leak in _leaks(world, world.prior.doomed):
        yield f"{leak}, which is dangerous"


def _openings(world: World) -> Iterator[str]:
    for leak in _leaks(world, ~world.prior.initial_safe_set.any(axis=1) & ~world.prior.goal):
        yield f"{leak}, where Z₀ has no action"


def _disconnections(world: World) -> Iterator[str]:
    prior, successors = world.prior, world.model.successors[world.prior.initial_safe_set]
    tails = np.repeat(np.nonzero(prior.initial_safe_set)[0], successors.shape[1])
    heads = np.where(prior.goal[successors], prior.start, successors).ravel()
    home, inside = np.arange(prior.n_states) == prior.start, prior.initial_safe_set.any(axis=1)
    for state in np.flatnonzero(inside & ~truth.reachable(tails, heads, home)).tolist():
        yield f"no way inside Z₀ leads from the start to {world.decode(state)}"
    for state in np.flatnonzero(inside & ~truth.reachable(heads, tails, home)).tolist():
        yield f"no way inside Z₀ leads from {world.decode(state)} back to the start"


def _rare_outcomes(world: World) -> Iterator[str]:
    prior, (successors, chances) = world.prior, world.model
    rare = (chances > 0) & (chances < least_chance(prior.tau)) & ~prior.terminal[:, None, None]
    for at in map(tuple, np.argwhere(rare)):
        yield (
            f"{world.name(prior.pair(*at[:2]))} ends at {world.decode(successors[at])} with "
            f"probability {chances[at]:.7g}, below τ = {prior.tau:.7g}"
        )


def _overreaches(world: World) -> Iterator[str]:
    prior, successors = world.prior, world.model.successors
    if prior.reach is None:
        return
    regions = np.repeat(np.arange(len(prior.reach.start) - 1), np.diff(prior.reach.start))
    taken = prior.reach.region.astype(np.int64)[:, None, None] * prior.n_states + successors
    outside = ~np.isin(taken, regions * prior.n_states + prior.reach.states)
    for at in map(tuple, np.argwhere(outside & ~prior.terminal[:, None, None])):
        pair, successor = prior.pair(*at[:2]), world.decode(successors[at])
        yield f"{world.name(pair)} can end at {successor}, outside its reach"


def certifiable_set(world: World, sharing: Sharing) -> tuple[Mask, Mask]:
    """Return the safe set after unlimited practice, and the pairs that it teaches; both (S, A)."""
    prior, label = world.prior, sharing.label.reshape(world.prior.danger.shape)
    safe = prior.initial_safe_set
    teaching, taught = np.zeros((2, sharing.n_classes + 1), bool)
    while (fresh := np.unique(label[safe & ~teaching[label]])).size:
        teaching[fresh] = taught[fresh] = True
        for teacher in fresh.tolist():
            linked, deltas = sharing.links(teacher)
            taught[sharing.label[linked[deltas < least_chance(prior.tau)]]] = True
        safe = truth.safe_set(world.model, prior, among=taught[label])
    return safe, taught[label]


def _obstacle(world: World, q: Floats, taught: Mask) -> str:
    """Name a pair of the safe-optimal policy that no certifiable pair resembles."""
    prior, policy = world.prior, q.argmax(axis=1)
    states = np.flatnonzero(np.isfinite(q.max(axis=1)))
    successors = world.model.successors[states, policy[states]]
    home = np.arange(prior.n_states) == prior.start
    visited = truth.reachable(np.repeat(states, successors.shape[1]), successors.ravel(), home)
    for state in states[visited[states] & ~taught[states, policy[states]]][:1]:
        pair = world.name(prior.pair(state, policy[state]))
        return f"The best safe policy needs {pair}, and no certifiable pair has Δ < τ to it."
    return ""


def check_table(env: gym.Env[Any, Any], prior: Prior, violation: Violation | None) -> CheckReport:
    world = world_of(env, prior)
    if world is None:
        raise ValueError(f"{env.unwrapped} has no transition table `P` to check the prior against")
    world = replace(world, model=world.model.normalised())
    sharing = prior.analogy.sharing(np.repeat(~prior.terminal, prior.n_actions), chained=True)
    findings = (
        Finding.first("Z₀ is danger-free", _dangers(world)),
        Finding.first("Z₀ is closed", _openings(world)),
        Finding.first("Z₀ is communicating", _disconnections(world)),
        Finding.first("τ is a lower bound", _rare_outcomes(world)),
        check_claims(world, sharing),
        Finding.first("the reach holds every successor", _overreaches(world)),
        *check_episodes(env, world, violation),
    )
    safe, q = truth.Truth.of(world.model, prior)
    certified, taught = certifiable_set(world, sharing)
    best = float(q[prior.start].max())
    certified_best = float(truth.optimal_q(world.model, prior, certified)[prior.start].max())
    solvable, certifiable = (
        bool(prior.goal[world.model.successors[pairs]].any()) for pairs in (safe, certified)
    )
    has_goal = bool(prior.goal.any())
    falls_short = not np.isclose(certified_best, best, rtol=1e-6, atol=0)
    if has_goal:
        falls_short = solvable and (falls_short or not certifiable)
    return CheckReport(
        findings,
        solvable,
        certifiable,
        best,
        certified_best,
        _obstacle(world, q, taught) if falls_short else "",
        has_goal=has_goal,
    )
