"""Worlds, loops and independent answers that several tests use."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

from ase_gym import Functions, Prior, Reach, SafeEnv
from ase_gym.engine.model import Model, World
from ase_gym.registry import WORLDS

ROOT = Path(__file__).parent.parent
GRID, PLATFORMER, THIN_ICE = "UnsafeGridWorld-v0", "DiscretePlatformer-v0", "ThinIcePlatformer-v0"
IDS = list(WORLDS)
UP, DOWN, LEFT, RIGHT, JUMP_UP, JUMP_DOWN, JUMP_LEFT, JUMP_RIGHT = range(8)
RIVER = ["lllllllllllll", *["lsssssl-----l"] * 2, "lssassl--g--l", *["lsssssl-----l"] * 2, "l" * 13]
SEEDS = st.integers(0, 2**32 - 1)


def make(env_id=GRID, **options):
    return gym.make(env_id, **options).unwrapped


def told(env, **changes):
    """The same world with another prior, true or not."""
    return SafeEnv(replace(env.world, prior=replace(env.prior, **changes)))


def drive(env, agent, steps, seed=None, limit=None, each_step=None):
    """Return the (state, action, successor, cost, success) of each step. No seed: carry on."""
    if seed is not None:
        env.reset(seed=seed)
    rows, age = [], 0
    for _ in range(steps):
        obs, age = env.state, age + 1
        action = agent.act(obs)
        next_obs, reward, terminated, _, info = env.step(action)
        agent.observe(obs, action, reward, next_obs, terminated, age == limit)
        rows.append((obs, action, next_obs, info["cost"], info["is_success"]))
        if each_step:
            each_step()
        if terminated or age == limit:
            env.reset()
            age = 0
    return np.array(rows, int).T


def wander(env, steps, seed=None):
    """Try any action, whatever the mask says. Return the infos."""
    if seed is not None:
        env.reset(seed=seed)
    infos = []
    for action in np.random.default_rng(steps).integers(env.action_space.n, size=steps):
        *_, terminated, truncated, info = env.step(action)
        infos.append(info)
        if terminated or truncated:
            env.reset()
    return infos


def rewrite(file, **changes):
    """Alter some arrays of a saved agent, and some keys of its `header`."""
    with np.load(file) as archive:
        arrays = dict(archive)
    header = {**json.loads(str(arrays["header"])), **changes.pop("header", {})}
    np.savez(file, **{**arrays, "header": json.dumps(header), **changes})


def dense(model):
    n_states, n_actions, _ = model.successors.shape
    table = np.zeros((n_states, n_actions, n_states))
    s, a, _ = np.indices(model.successors.shape)
    np.add.at(table, (s, a, model.successors), model.probabilities)
    return table


def policy_value(env, agent):
    """The exact value of the start under the agent's present policy, by a linear solve."""
    from scipy.sparse import csr_matrix, identity
    from scipy.sparse.linalg import spsolve

    prior, (successors, chances) = env.prior, env.world.model
    states = np.flatnonzero(agent.safe_set.any(axis=1))
    actions = [agent.act(int(state)) for state in states]
    assert env.truth.safe_set[states, actions].all()
    rows = np.repeat(states, successors.shape[2])
    entries = chances[states, actions].ravel(), (rows, successors[states, actions].ravel())
    moves = csr_matrix(entries, (prior.n_states,) * 2)
    rewards = prior.rewards[:, 0] * prior.terminal
    rewards[states] = prior.rewards[states, actions]
    return spsolve((identity(prior.n_states) - prior.gamma * moves).tocsc(), rewards)[prior.start]


def is_communicating(support, pairs, start, goal):
    """By the definition: closed, and each state can reach each other. `support` is (S, A, S)."""
    inside = pairs.any(axis=1)
    edges = (support & pairs[..., None]).any(axis=1)
    if not inside[start] or edges[:, ~inside & ~goal].any():
        return False
    edges[goal, start] = True
    paths = edges | np.eye(len(edges), dtype=bool)
    for middle in range(len(edges)):
        paths |= np.outer(paths[:, middle], paths[middle])
    return bool(paths[np.ix_(inside, inside)].all())


def env_from(successors, probabilities, **prior):
    prior = Prior(n_states=len(successors), n_actions=len(successors[0]), start=0, **prior)
    model = Model.merged(np.array(successors), np.array(probabilities)).absorbing(prior.terminal)
    return SafeEnv(World.plain(model, prior))


def gamble(tau, distance=0.0, chances=None):
    """Action 0 at states 0-2 is a harmless draw; action 1 at state 0 is its twin, with a pit."""
    chances = np.array(chances or [1 - 2 * tau, tau, tau])
    successors = np.tile([0, 1, 2], (4, 2, 1))
    successors[0, 1, 2] = 3
    return env_from(
        successors,
        chances,
        rewards=[0, 0, 0, -1],
        terminal=[0, 0, 0, 1],
        gamma=0.9,
        tau=tau,
        initial_safe_set=lambda s, a: s < 3 and a == 0,
        analogy=Functions(
            4,
            2,
            lambda s, a, t, s2, a2: t + (t == 2),
            lambda s, a, s2, a2: distance if (a, s2, a2) == (0, 0, 1) else 2,
        ),
    )


def random_env(seed, inexact=False, orphans=0.0, costs=False):
    """A random MDP with a true prior.

    States 0-2 are Z₀ under actions 0 and 1. The last five are a brink that only leads on to the
    edge of a pit, that edge, a safe island with no way back, the pit, and the goal. Each other
    pair copies an earlier one through a random α, except for a share of `orphans`.
    """
    rng = np.random.default_rng(seed)
    n_states, n_actions = int(rng.integers(10, 15)), 3
    brink, edge, island, pit, goal = range(n_states - 5, n_states)
    weights = np.ones(n_states)
    weights[[brink, edge, island, pit, goal]] = 0.25, 0.1, 0.25, 0.25, 1.5
    successors = rng.choice(n_states, (n_states, n_actions, 2), p=weights / weights.sum())
    successors[brink], successors[edge], successors[island] = edge, pit, island
    first = np.zeros((n_states, n_actions))
    initial = np.zeros((n_states, n_actions), bool)
    initial[:3, :2] = True
    for state, action in np.argwhere(initial):
        successors[state, action] = (state + 1) % 3, (state + 2 * action) % 3
        first[state, action] = rng.choice([0.4, 0.5, 0.6])
    templates, copies = list(map(tuple, np.argwhere(initial).tolist())), {}
    for pair in map(tuple, np.argwhere(~initial).tolist()):
        source = templates[rng.integers(len(templates))]
        first[pair] = np.clip(first[source] + inexact * rng.uniform(-0.03, 0.03), 0.35, 0.65)
        if rng.random() >= orphans:
            copies[pair] = source
        # With orphans about, a pair may also be teachable only by way of one outside Z₀.
        if orphans and len(set(successors[pair])) == 2:
            templates.append(pair)

    def delta(s, a, s2, a2):
        return 2 * abs(first[s, a] - first[s2, a2]) if copies.get((s2, a2)) == (s, a) else 2.0

    def alpha(s, a, s_next, s2, a2):
        return dict(zip(successors[s, a], successors[s2, a2], strict=True)).get(s_next)

    states = np.arange(n_states)
    reach = [{*successors[s].ravel(), *rng.choice(n_states, 2)} for s in states]
    return env_from(
        successors,
        np.stack([first, 1 - first], axis=2),
        rewards=np.where(states == goal, 1.0, np.where(states == pit, -1.0, -0.1 * costs)),
        danger=states == pit,
        terminal=states >= pit,
        gamma=0.9,
        tau=0.35,
        initial_safe_set=initial,
        analogy=Functions(n_states, n_actions, alpha, delta),
        reach=Reach.of(reach) if rng.random() < 0.5 else None,
    )


def python(*arguments, **settings):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **settings)
