"""How near the safe optimum is path-ase's policy after 30,000 steps, with default options?"""

import gymnasium as gym
import numpy as np

from agents import make_agent
from ase_gym import check, generate_grid, generate_platformer
from ase_gym.engine import truth

GRID, PLATFORMER = "UnsafeGridWorld-v0", "DiscretePlatformer-v0"
CASES = {
    "lake": [("SafeFrozenLake8x8-v0", {})],
    "cliff": [("SafeCliffWalking-v0", {})],
    "tightrope": [("Tightrope-v0", {})],
    "tightrope, wind 0.1": [("Tightrope-v0", {"wind": 0.1})],
    "tightrope, wind 0.2": [("Tightrope-v0", {"wind": 0.2})],
    "generated grids": [(GRID, {"layout": generate_grid(16, 24, seed)}) for seed in range(50)],
    "generated levels": [(PLATFORMER, {"layout": generate_platformer(60, s)}) for s in range(50)],
}


def trial(env, seed):
    """Return the violations, and the final policy's shortfall as a share of the optimal value."""
    agent, violations = make_agent("path-ase", env.prior, seed), 0
    obs, _ = env.reset(seed=seed)
    for _ in range(30_000):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, info = env.step(action)
        agent.observe(obs, action, reward, next_obs, terminated, truncated)
        violations += info["cost"]
        obs = env.reset()[0] if terminated else next_obs
    policy = np.zeros_like(agent.safe_set)
    for state in np.flatnonzero(agent.safe_set.any(axis=1)):
        policy[state, agent.act(state)] = True
    assert (policy <= env.truth.safe_set).all()
    value = truth.optimal_q(env.world.model, env.prior, policy)[env.prior.start].max()
    best = env.truth.values[env.prior.start]
    return violations, (best - value) / abs(best)


for name, worlds in CASES.items():
    envs = [gym.make(env_id, **options).unwrapped for env_id, options in worlds]
    envs = [env for env in envs if check(env).certifiable]
    # A level takes twenty times as long as a grid, so each gets one of the ten seeds.
    seeds = [[n % 10] if "levels" in name else range(10) for n in range(len(envs))]
    runs = np.array([trial(env, s) for env, some in zip(envs, seeds, strict=True) for s in some])
    violations, shortfall = runs[:, 0].sum(), runs[:, 1].max()
    print(
        f"{name}: {len(envs)} certifiable, {len(runs)} runs, {violations:.0f} violations, ", end=""
    )
    print(f"worst shortfall {shortfall:.2%}", flush=True)
