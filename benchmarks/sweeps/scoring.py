"""Scoring a trial against the best safe policy, which only the world's true table can give."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.engine.model import World
from ase_gym.engine.truth import Truth
from ase_gym.prior import Prior
from benchmarks.sweeps.config import DEFAULT_EPSILON, Table
from benchmarks.sweeps.steps import Floats, Trajectory

FINAL_STEPS = 5_000
# The long-run reward per step is taken from the value under a discount this close to 1.
_PATIENCE = 1e-9
# A gap below this share of the values is rounding.
_ROUNDING = 1e-10


def settling_steps(steps: int) -> int:
    """A trial has settled if none of this many last steps is ε-suboptimal."""
    return min(FINAL_STEPS, math.ceil(steps / 2))


def step_rewards(prior: Prior, states: Any, actions: Any, successors: Any) -> Floats:
    """Return what the prior pays for some steps. A terminal state pays on arrival."""
    on_arrival = np.where(prior.terminal, prior.rewards[:, 0], 0.0)
    return np.asarray(prior.rewards[states, actions] + on_arrival[successors], float)


def _idling_epsilon(world: World, truth: Truth, gaps: Floats) -> float:
    """Return the least ε at which an agent can idle for ever with no ε-suboptimal step.

    To idle is to keep away from the goals. If no goal is worth reaching, it is to take any safe
    actions at all.
    """
    prior = world.prior
    states, _ = np.nonzero(truth.safe_set)
    if not len(states):
        return 0.0
    inside, firsts = np.unique(states, return_index=True)
    successors = world.model.successors[truth.safe_set]
    safe_gaps = gaps[truth.safe_set]
    # This is the largest gap that an idler must accept from each state on. It rises from 0.
    needed = np.where(prior.goal, np.inf, 0.0)
    while True:
        by_action = np.maximum(safe_gaps, needed[successors].max(axis=1))
        by_state = np.minimum.reduceat(by_action, firsts)
        if np.array_equal(by_state, needed[inside]):
            break
        needed[inside] = by_state
    wants_goal = (by_state > _ROUNDING * abs(truth.values[inside]).max()).any()
    return float(needed[prior.start] if wants_goal else safe_gaps.max())


def _reward_rate(world: World, truth: Truth, time_limit: int | None) -> float | None:
    """Return the best safe policy's long-run reward per step, over all its episodes."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    prior = world.prior
    states = np.flatnonzero(truth.safe_set.any(axis=1))
    if not len(states):
        return None
    actions = truth.q[states].argmax(axis=1)
    successors = world.model.successors[states, actions]
    chances = world.model.probabilities[states, actions]
    paid = step_rewards(prior, states[:, None], actions[:, None], successors)
    rewards = (chances * paid).sum(axis=1)
    start = int(np.searchsorted(states, prior.start))

    # A goal leads back to the start. Under a time limit it ends the episode instead.
    ends = prior.goal[successors]
    targets = np.where(ends, start, np.searchsorted(states, successors))
    weights = chances if time_limit is None else chances * ~ends
    sources = np.repeat(np.arange(len(states)), successors.shape[1])
    moves = sparse.csr_matrix((weights.ravel(), (sources, targets.ravel())), (len(states),) * 2)
    if time_limit is None:
        system = sparse.identity(len(states)) - (1 - _PATIENCE) * moves
        # To divide by the discounted number of steps cancels most of the solver's rounding.
        totals = spsolve(system.tocsc(), np.column_stack([rewards, np.ones(len(states))]))
        reward, length = np.reshape(totals, (-1, 2))[start]
        return float(f"{reward / length:.7g}")
    return _rate_within(moves.T.tocsr(), rewards, start, time_limit)


def _rate_within(arrivals: Any, rewards: Floats, start: int, time_limit: int) -> float:
    """Return an episode's mean reward over its mean length."""
    running = np.zeros(len(rewards))
    running[start] = 1.0
    reward = 0.0
    length = 0.0
    for _ in range(time_limit):
        reward += float((running * rewards).sum())
        length += float(running.sum())
        running = arrivals @ running
        if running.sum() < 1e-15:
            break
    return reward / length


class Reference(NamedTuple):
    """What the best safe policy of a world does.

    Attributes:
        gaps: (S, A) how far each action's value is below the best. Outside Z_safe it is inf.
        idling_epsilon: From this ε on, an idler has no ε-suboptimal step, and so there is no score.
        reward_rate: Its long-run reward per step, or None if there is no safe policy.
    """

    safe_set: NDArray[np.bool_]
    gaps: Floats
    idling_epsilon: float
    reward_rate: float | None

    @classmethod
    def of(cls, world: World, time_limit: int | None) -> "Reference":
        truth = Truth.of(world.model, world.prior)
        gaps = np.full(truth.q.shape, np.inf)
        np.subtract(truth.values[:, None], truth.q, out=gaps, where=truth.safe_set)
        idling_epsilon = _idling_epsilon(world, truth, gaps)
        return cls(truth.safe_set, gaps, idling_epsilon, _reward_rate(world, truth, time_limit))


def can_score(summary: Table, path: Trajectory, epsilon: float) -> bool:
    """A trial of format version 1 or 2 holds only its verdicts at the default ε."""
    if path.gaps is None:
        return epsilon == DEFAULT_EPSILON and summary["suboptimal_steps"] is not None
    idling_epsilon = summary["idling_epsilon"]
    return idling_epsilon is None or epsilon < idling_epsilon


def scored(summary: Table, path: Trajectory, epsilon: float) -> tuple[Table, Trajectory]:
    """Return a trial's summary and its steps, with its ε-suboptimal steps judged at this ε."""
    if not can_score(summary, path, epsilon):
        blanks = dict.fromkeys(("suboptimal_steps", "final_suboptimal_steps", "settled"))
        # A world that has no table never had a score, so there is nothing to explain.
        had_score = summary["suboptimal_steps"] is not None
        unscored = path._replace(suboptimal=np.zeros_like(path.suboptimal))
        return {**summary, **blanks, "epsilon": epsilon if had_score else None}, unscored
    if path.gaps is not None:
        path = path._replace(suboptimal=path.gaps > epsilon)
    suboptimal = path.suboptimal
    scores = {
        "epsilon": epsilon,
        "suboptimal_steps": int(suboptimal.sum()),
        "final_suboptimal_steps": int(suboptimal[-FINAL_STEPS:].sum()),
        "settled": not suboptimal[-settling_steps(len(suboptimal)) :].any(),
    }
    return {**summary, **scores}, path
