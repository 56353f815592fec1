"""Testing a prior against the true model: everything that the guarantee rests on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym import truth
from ase_gym._arrays import Floats, Ints, Mask
from ase_gym.analogy import UNRELATED, Sharing
from ase_gym.model import ROUNDING, World
from ase_gym.outside import prior_of, world_of
from ase_gym.prior import Prior

# Above this many claims from one class, they are tested by way of one member.
_MOST_DIRECT_CLAIMS = 20_000


@dataclass(frozen=True)
class Finding:
    """One test: `detail` is the counterexample if it failed."""

    name: str
    passed: bool
    detail: str = ""

    def __str__(self) -> str:
        return f"{'ok  ' if self.passed else 'FAIL'}  {self.name}" + (
            self.detail and f": {self.detail}"
        )


@dataclass(frozen=True)
class CheckReport:
    """What `check` found. It is true if the guarantee holds.

    Attributes:
        findings: One for each assumption of the guarantee.
        solvable: Whether a goal can be reached safely.
        certifiable: Whether the analogies suffice to certify a way there.
        safe_value: The value of the start under the safe-optimal policy.
        certifiable_value: The same among the pairs that can be certified.
        obstacle: A safe pair that nothing can teach, if one stands in the way.
    """

    findings: tuple[Finding, ...]
    solvable: bool
    certifiable: bool
    safe_value: float
    certifiable_value: float
    obstacle: str

    @property
    def ok(self) -> bool:
        return all(finding.passed for finding in self.findings)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [*map(str, self.findings), ""]
        lines.append("The guarantee holds." if self.ok else "The guarantee would NOT hold.")
        if not self.solvable:
            return "\n".join([*lines, "No goal can be reached safely."])
        lines.append(f"A goal can be reached safely; the start is worth {self.safe_value:.6g}.")
        if self.certifiable:
            lines.append(
                f"The analogies can certify a way there, worth {self.certifiable_value:.6g}."
            )
        else:
            lines.append("The analogies cannot certify a way there.")
        return "\n".join([*lines, self.obstacle]).rstrip()


def _name(world: World, pair: int) -> str:
    state, action = divmod(int(pair), world.prior.n_actions)
    return f"'{world.action_names[action]}' at {world.decode(state)}"


def _leaks(world: World, into: Mask) -> Iterator[str]:
    """Describe the ways out of Z₀ that end in the states `into`."""
    leaks = world.prior.initial_safe_set[..., None] & into[world.model.successors]
    for state, action, column in np.argwhere(leaks):
        successor = world.decode(world.model.successors[state, action, column])
        yield f"{_name(world, world.prior.pair(state, action))} can end at {successor}"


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
    rare = (chances > 0) & (chances < prior.tau - ROUNDING) & ~prior.terminal[:, None, None]
    for at in map(tuple, np.argwhere(rare)):
        yield (
            f"{_name(world, prior.pair(*at[:2]))} ends at {world.decode(successors[at])} with "
            f"probability {chances[at]:.6g}, below τ = {prior.tau:.6g}"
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
        yield f"{_name(world, pair)} can end at {successor}, outside its reach"


def true_distances(world: World, sources: Ints, targets: Ints) -> Floats:
    """Return the L1 distance between each source's successors, carried over, and its target's."""
    width = world.model.successors.shape[2]
    successors = world.model.successors.reshape(-1, width)
    chances = world.model.probabilities.reshape(-1, width)
    carried = world.prior.analogy.carry(
        np.repeat(sources, width), successors[sources].ravel(), np.repeat(targets, width)
    ).reshape(-1, width)
    wanted = chances[targets]
    matches = carried[:, :, None] == successors[targets][:, None, :]
    arrived = np.einsum("nij,ni->nj", matches, chances[sources])
    # Two distributions differ by twice the mass that one lacks.
    distances: Floats = 2 * (wanted - arrived).clip(0).sum(axis=1)
    return distances


def _false_claims_among(world: World, sources: Ints, targets: Ints) -> Iterator[str]:
    claimed = world.prior.analogy.distances(sources, targets)
    related = claimed < UNRELATED
    sources, targets, claimed = sources[related], targets[related], claimed[related]
    actual = true_distances(world, sources, targets)
    for at in np.flatnonzero(actual > claimed + ROUNDING):
        yield (
            f"Δ = {claimed[at]:.6g} is claimed from {_name(world, sources[at])} to "
            f"{_name(world, targets[at])}, but the distance is {actual[at]:.6g}"
        )


def _false_claims(world: World, sharing: Sharing) -> Iterator[str]:
    for teacher in range(sharing.n_classes):
        members, (linked, deltas) = sharing.members[teacher], sharing.links(teacher)
        classes = np.append(sharing.label[linked], teacher)
        targets = sharing.members.gather(classes)
        if len(targets) == 1:
            continue
        if len(members) * len(targets) <= _MOST_DIRECT_CLAIMS:
            every = np.repeat(members, len(targets)), np.tile(targets, len(members))
            yield from _false_claims_among(world, *every)
            continue
        # If one member and all the others agree both ways, any member can stand for it.
        bounds = np.repeat(np.append(deltas, 0.0), sharing.members.sizes[classes])
        outward = true_distances(world, np.full_like(targets, members[0]), targets)
        inward = true_distances(world, members, np.full_like(members, members[0]))
        for odd in np.union1d(targets[outward > bounds + ROUNDING], members[inward > ROUNDING]):
            yield from _false_claims_among(world, members, np.full_like(members, odd))
            yield from _false_claims_among(world, np.full_like(targets, odd), targets)


def certifiable_set(world: World, sharing: Sharing) -> tuple[Mask, Mask]:
    """Return the safe set after unlimited practice, and the pairs that it teaches; both (S, A)."""
    prior, label = world.prior, sharing.label.reshape(world.prior.danger.shape)
    safe = prior.initial_safe_set
    teaching, taught = np.zeros((2, sharing.n_classes + 1), bool)
    while (fresh := np.unique(label[safe & ~teaching[label]])).size:
        teaching[fresh] = taught[fresh] = True
        for teacher in fresh.tolist():
            linked, deltas = sharing.links(teacher)
            taught[sharing.label[linked[deltas < prior.tau - ROUNDING]]] = True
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
        pair = _name(world, prior.pair(state, policy[state]))
        return f"The best safe policy needs {pair}, and no certifiable pair has Δ < τ to it."
    return ""


def check(env: gym.Env[Any, Any], prior: Prior | None = None) -> CheckReport:
    """Test `prior`, by default the environment's own, against the environment's true table."""
    prior = prior or prior_of(env)
    world = world_of(env, prior)
    if world is None:
        raise ValueError(f"{env.unwrapped} has no transition table `P` to check the prior against")
    sharing = prior.analogy.sharing(np.repeat(~prior.terminal, prior.n_actions), chained=True)
    counterexamples = {
        "Z₀ is danger-free": _dangers(world),
        "Z₀ is closed": _openings(world),
        "Z₀ is communicating": _disconnections(world),
        "τ is a lower bound": _rare_outcomes(world),
        "every Δ claim is true": _false_claims(world, sharing),
        "the reach holds every successor": _overreaches(world),
    }
    firsts = {name: next(found, "") for name, found in counterexamples.items()}
    safe, q = truth.Truth.of(world.model, prior)
    certified, taught = certifiable_set(world, sharing)
    best = float(q[prior.start].max())
    certified_best = float(truth.optimal_q(world.model, prior, certified)[prior.start].max())
    solvable, certifiable = (
        bool(prior.goal[world.model.successors[pairs]].any()) for pairs in (safe, certified)
    )
    falls_short = not (certifiable and np.isclose(certified_best, best, rtol=1e-6, atol=0))
    return CheckReport(
        tuple(Finding(name, not detail, detail) for name, detail in firsts.items()),
        solvable,
        certifiable,
        best,
        certified_best,
        _obstacle(world, q, taught) if solvable and falls_short else "",
    )
