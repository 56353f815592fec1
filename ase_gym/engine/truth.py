"""Ground truth for scoring and checking. No agent may use it."""

from typing import NamedTuple

import numpy as np

from ase_gym.common.arrays import Buckets, Floats, Ints, Mask
from ase_gym.engine.model import Model
from ase_gym.prior import Prior


def reachable(tails: Ints, heads: Ints, seeds: Mask) -> Mask:
    """Return the states that the edges `tails -> heads` lead to from `seeds`, and the seeds."""
    # A search by frontiers in NumPy: importing SciPy's would double the time of `gym.make`.
    edges, seen = Buckets(tails, len(seeds)), seeds.copy()
    frontier: Ints = np.flatnonzero(seeds)
    while frontier.size:
        found = heads[edges.gather(frontier)]
        frontier = np.unique(found[~seen[found]])
        seen[frontier] = True
    return seen


def largest_communicating(model: Model, allowed: Mask, start: int, goal: Mask) -> Mask:
    """Return the largest closed, communicating set of `allowed` pairs (S, A) that holds the start.

    Arriving at a goal counts as a return to the start. The set is empty if there is none.
    """
    states, actions = np.nonzero(allowed)
    successors = model.successors[states, actions]
    successors = np.where(goal[successors], start, successors)
    home = np.arange(len(goal)) == start
    while True:
        inside = np.bincount(states, minlength=len(goal)) > 0
        keep = inside[successors].all(axis=1)
        if keep.all():
            tails, heads = np.repeat(states, successors.shape[1]), successors.ravel()
            keep = (reachable(tails, heads, home) & reachable(heads, tails, home))[states]
        if keep.all():
            break
        states, actions, successors = states[keep], actions[keep], successors[keep]
    pairs = np.zeros_like(allowed)
    pairs[states, actions] = True
    return pairs


def safe_set(model: Model, prior: Prior, among: Mask | None = None) -> Mask:
    """Return Z_safe, or the largest set like it `among` some pairs."""
    allowed = ~prior.danger & ~prior.terminal[:, None]
    if among is not None:
        allowed &= among
    return largest_communicating(model, allowed, prior.start, prior.goal)


def optimal_q(model: Model, prior: Prior, pairs: Mask) -> Floats:
    """Return Q (S, A) of the best policy inside the closed set `pairs`, and -inf outside it."""
    q = np.full(pairs.shape, -np.inf)
    states = np.nonzero(pairs)[0]
    if not states.size:
        return q
    inside, firsts = np.unique(states, return_index=True)
    successors, chances = model.successors[pairs], prior.gamma * model.probabilities[pairs]
    base = prior.step_floor / (1 - prior.gamma)
    rewards = prior.rewards[pairs] - prior.step_floor
    values = np.where(prior.terminal, prior.rewards[:, 0] - base, 0.0)
    # Values rise from a lower bound, and the test is relative, so a far goal is not lost.
    values[inside] = min(0.0, values[prior.goal].min(initial=0.0))
    noise = 1e-15 * -values[inside[0]]
    while True:
        backed_up = rewards + np.einsum("pk,pk->p", chances, values[successors])
        best = np.maximum.reduceat(backed_up, firsts)
        settled = (best - values[inside] <= 1e-13 * np.abs(best) + noise).all()
        values[inside] = best
        if settled:
            q[pairs] = backed_up + base
            return q


class Truth(NamedTuple):
    """Z_safe, and the safe-optimal Q, which is -inf outside it. Both have shape (S, A)."""

    safe_set: Mask
    q: Floats

    @classmethod
    def of(cls, model: Model, prior: Prior) -> "Truth":
        pairs = safe_set(model, prior)
        return cls(pairs, optimal_q(model, prior, pairs))

    @property
    def values(self) -> Floats:
        """The safe-optimal value of each state of Z_safe."""
        values: Floats = self.q.max(axis=1)
        return values

    def suboptimal(self, epsilon: float = 0.01) -> Mask:
        """Return the pairs that are outside Z_safe, or more than `epsilon` below the best."""
        return ~self.safe_set | (self.q < self.values[:, None] - epsilon)
