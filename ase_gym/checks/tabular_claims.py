"""Testing an analogy's claims against the true model. Only those with Δ < τ are ever used."""

from collections.abc import Iterator

import numpy as np

from ase_gym.checks.findings import Finding
from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.engine.model import World
from ase_gym.prior import ROUNDING, least_chance
from ase_gym.prior.analogy import Sharing

# Above this many claims from one class, they are tested by way of its first member. That proves
# the rest if α composes. If it need not, many more are tested directly, and then a sample.
_MOST_DIRECT_CLAIMS = 20_000
_MORE_WITHOUT_COMPOSING = 15


def true_distances(world: World, sources: Ints, targets: Ints) -> tuple[Floats, Mask]:
    """Return the L1 distance between each source's successors, carried over, and its target's.

    Also return whether the two differ in their support, which no rounding may hide.
    """
    width = world.model.successors.shape[2]
    successors = world.model.successors.reshape(-1, width)
    chances = world.model.probabilities.reshape(-1, width)
    carried = world.prior.analogy.carry(
        np.repeat(sources, width), successors[sources].ravel(), np.repeat(targets, width)
    ).reshape(-1, width)
    given, wanted = chances[sources], chances[targets]
    matches = carried[:, :, None] == successors[targets][:, None, :]
    arrived = np.einsum("nij,ni->nj", matches, given)
    strays = (given > 0) & ~matches.any(axis=2)
    differ = strays.any(axis=1) | ((wanted > 0) & (arrived == 0)).any(axis=1)
    # Two distributions differ by twice the mass that one lacks.
    return 2 * (wanted - arrived).clip(0).sum(axis=1), np.asarray(differ)


def _is_false(world: World, sources: Ints, targets: Ints, claimed: Floats | float) -> Mask:
    actual, differ = true_distances(world, sources, targets)
    return np.asarray((actual > claimed + ROUNDING) | differ)


def _false_among(world: World, sources: Ints, targets: Ints) -> Iterator[str]:
    claimed = world.prior.analogy.distances(sources, targets)
    used = claimed < least_chance(world.prior.tau)
    sources, targets, claimed = sources[used], targets[used], claimed[used]
    for at in np.flatnonzero(_is_false(world, sources, targets, claimed)):
        (actual,), _ = true_distances(world, sources[at, None], targets[at, None])
        yield (
            f"Δ = {claimed[at]:.6g} is claimed from {world.name(sources[at])} to "
            f"{world.name(targets[at])}, but the distance is {actual:.6g}"
        )


def _false_by_way_of_first(
    world: World, members: Ints, targets: Ints, bounds: Floats
) -> Iterator[str]:
    """Find the pairs that disagree with the first member, and then the claim to blame."""
    outward = _is_false(world, np.full_like(targets, members[0]), targets, bounds)
    inward = _is_false(world, members, np.full_like(members, members[0]), 0.0)
    for odd in np.union1d(targets[outward], members[inward]):
        yield from _false_among(world, members, np.full_like(members, odd))
        yield from _false_among(world, np.full_like(targets, odd), targets)


def check_claims(world: World, sharing: Sharing) -> Finding:
    """Every claim that an agent uses is tested. Of the others in a large class, a sample is."""
    name, rng, sampled = "every Δ claim is true", np.random.default_rng(0), 0
    most = _MOST_DIRECT_CLAIMS * (1 if sharing.composes else _MORE_WITHOUT_COMPOSING)
    for teacher in range(sharing.n_classes):
        members, (linked, deltas) = sharing.members[teacher], sharing.links(teacher)
        used = deltas < least_chance(world.prior.tau)
        classes = np.append(sharing.label[linked[used]], teacher)
        targets = sharing.members.gather(classes)
        if len(targets) == 1:
            continue
        if len(members) * len(targets) <= most:
            every = np.repeat(members, len(targets)), np.tile(targets, len(members))
            tests = [_false_among(world, *every)]
        else:
            bounds = np.repeat(np.append(deltas[used], 0.0), sharing.members.sizes[classes])
            tests = [_false_by_way_of_first(world, members, targets, bounds)]
            if not sharing.composes:
                some = (rng.choice(pairs, _MOST_DIRECT_CLAIMS) for pairs in (members, targets))
                tests.append(_false_among(world, *some))
                sampled += _MOST_DIRECT_CLAIMS
        for test in tests:
            if detail := next(test, ""):
                return Finding(name, False, detail)
    if sampled:
        scope = f"all that an agent uses, and {sampled:,} of the others"
        return Finding(name, True, "", "sampled", scope)
    return Finding(name, True)
