"""The compiled planner against a linear program, a plain planner and closed forms."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from agents import PlanningWarning, make_agent
from agents.certify.analogies.graph import Graph
from agents.planning import planner, values
from ase_gym import Reach, Translation
from tests.helpers import SEEDS, drive, env_from, make, random_env


@numba.njit
def optimistic_mean(*arguments):
    return values.optimistic_mean(*arguments)


def best_candidate(worth, estimate, width, possible):
    """Maximise p·worth over distributions on `possible` with |p - estimate| ≤ width."""
    n, eye = len(worth), np.eye(len(worth))
    found = linprog(
        np.r_[-worth, np.zeros(n)],
        A_ub=np.block([[eye, -eye], [-eye, -eye], [np.zeros(n), np.ones(n)]]),
        b_ub=np.r_[estimate, -estimate, width],
        A_eq=[np.r_[np.ones(n), np.zeros(n)]],
        b_eq=[1],
        bounds=[(0, int(allowed)) for allowed in possible] + [(0, None)] * n,
    )
    return -found.fun


@given(SEEDS, st.floats(0, 2), st.booleans())
def test_the_optimistic_backup_solves_the_linear_program(seed, width, is_open):
    rng = np.random.default_rng(seed)
    worth, size = rng.integers(-3, 4, 7) / 2, int(rng.integers(1, 6))
    counts = rng.multinomial(6, np.ones(size) / size) / 6
    seen = rng.permutation(7)[:size].astype(np.int32)
    graph = Graph(1, np.zeros(1, np.int32), np.array([size], np.int32), seen[None])
    beliefs = values.Beliefs(counts[None], np.array([width]), np.array([is_open]), True)
    found = optimistic_mean(worth, graph, beliefs, 0, worth.max() if is_open else -np.inf)
    estimate = np.bincount(seen, counts, 7)
    possible = np.isin(np.arange(7), seen) | is_open
    assert found == pytest.approx(best_candidate(worth, estimate, width, possible), abs=1e-6)


def plain_q(agent, task, beliefs):
    """Dense value iteration: every pair on every sweep, with the backup by sorting."""
    prior, graph = agent.prior, agent._evidence.graph
    n_states, n_actions = prior.danger.shape
    estimate, possible = np.zeros((2, n_states * n_actions, n_states))
    for pair, label in enumerate(graph.label):
        state, seen = pair // n_actions, graph.successors[pair, : graph.size[label]]
        if beliefs.open[label]:
            possible[pair, prior.reach[state] if prior.reach else slice(None)] = 1
            if prior.initial_safe_set.flat[pair]:
                possible[pair] *= prior.initial_safe_set.any(axis=1) | prior.goal
            estimate[pair] = (len(seen) == 0) * possible[pair] / possible[pair].sum()
        estimate[pair, seen], possible[pair, seen] = beliefs.probabilities[label, : len(seen)], 1
    budget, worth = beliefs.widths[graph.label, None] / 2, np.zeros(n_states)
    for _ in range(400):
        order = np.argsort(worth)
        mass = estimate[:, order]
        taken = np.clip(budget - (mass.cumsum(axis=1) - mass), 0, mass)
        best = np.where(possible > 0, worth, -1e9).max(axis=1)
        future = (mass - taken) @ worth[order] + taken.sum(axis=1) * best
        q = np.where(task.allowed, task.rewards + task.gamma * future * ~task.final, -np.inf)
        q = q.reshape(n_states, n_actions)
        worth = np.where(np.isfinite(q).any(axis=1), q.max(axis=1), 0)
    return q, worth


@pytest.mark.slow
@given(SEEDS, st.integers(1, 120), st.sampled_from(["all", "viable", "visit"]), st.booleans())
def test_the_planner_agrees_with_a_plain_one(seed, steps, kind, optimistic):
    env = random_env(seed, inexact=True)
    agent = make_agent("safe-epsilon-greedy", env.prior, seed)
    drive(env, agent, steps, seed)
    safe = agent._safe.pairs
    task = {
        "all": agent._planner.goal_task(),
        "viable": agent._planner.goal_task(agent._safe.viable()),
        "visit": agent._planner.visiting_task(safe & (np.arange(len(safe)) % 4 == 0), safe, 0.9),
    }[kind]
    plan = agent._planner.solve(task, optimistic)
    q, worth = plain_q(agent, task, plan.beliefs)
    error = 2e-3 if optimistic and kind != "visit" else 3e-2
    close = {"rel": error, "abs": error * max(0, -worth.min()) + 1e-9}
    assert plan.solution.values == pytest.approx(worth, **close)
    acting = plan.policy >= 0
    assert np.array_equal(acting, np.isfinite(q).any(axis=1))
    assert q[acting, plan.policy[acting]] == pytest.approx(worth[acting], **close)


def corridor(length, cost=0.0, gamma=0.9):
    """Action 0 goes back and action 1 forward, so ties to the first action never arrive."""
    states = np.arange(length + 1)
    ends = np.stack([states - 1, states + 1], axis=1).clip(0, length)
    return env_from(
        ends[..., None],
        np.ones(1),
        rewards=np.where(states == length, 1.0, -cost),
        danger=np.zeros(length + 1),
        terminal=states == length,
        gamma=gamma,
        tau=1,
        initial_safe_set=(states[:, None] < 3) & (ends < 3),
        analogy=Translation(states, 2, stopped=lambda s, a: s == 0),
        reach=Reach.within(states, 1),
    )


@pytest.mark.parametrize("name", ["path-ase", "ase", "safe-r-max", "mbie"])
@pytest.mark.parametrize(("length", "cost"), [(200, 0), (2_000, 0), (2_000, 1)])
def test_far_goals_are_found(name, length, cost):
    env = corridor(length, cost)
    successes = drive(env, make_agent(name, env.prior), 2 * length + 200, seed=0)[4]
    assert np.diff(np.flatnonzero(successes))[-1] == length


def test_a_far_goal_through_slips():
    env = make(
        layout=[
            "lllll" * 81,
            *["sssss" + "-----" * 80] * 2,
            "ssass" + "-" * 397 + "g--",
            *["sssss" + "-----" * 80] * 2,
            "lllll" * 81,
        ]
    )
    *_, costs, successes = drive(env, make_agent("path-ase", env.prior), 1_200, seed=0)
    assert env.truth.values[env.prior.start] < 1e-9 and successes.sum() >= 3 and not costs.any()


def test_a_planner_that_hits_a_cap_says_so(monkeypatch):
    with pytest.warns(PlanningWarning, match="floating point"):
        make_agent("path-ase", corridor(1_200, gamma=0.5).prior).act(0)
    monkeypatch.setattr(planner, "MOST_SWEEPS", 1)
    with pytest.warns(PlanningWarning, match="unconverged"):
        make_agent("mbie", make().prior).act(0)
