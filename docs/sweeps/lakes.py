"""`known_table` on random lakes, beside dynamic programming on their true tables."""

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

from agents import Shield
from ase_gym import presets

RISK, EPISODES = 0.3, 400
LAKES = [(50, 8, 0.8, 320), (10, 16, 0.9, 640)]  # how many, their side, share of ice, and steps


def in_hole(successor, reward, terminated):
    return terminated and not reward


def lake_of(rows, steps):
    return gym.make("FrozenLake-v1", desc=rows, max_episode_steps=steps)


def solve(lake, goal_worth):
    """Return P(goal) and P(hole) of the policy that maximises goal_worth · P(goal) − P(hole)."""
    tiles = lake.unwrapped.desc.ravel()
    moves = np.zeros((len(tiles), 4, len(tiles)))
    for state, action in np.ndindex(len(tiles), 4):
        for chance, successor, *_ in lake.unwrapped.P[state][action]:
            moves[state, action, successor] += chance
    ends = np.stack([tiles == b"G", tiles == b"H"], axis=1).astype(float)
    for _ in range(lake.spec.max_episode_steps):
        after = moves @ ends
        ends = after[np.arange(len(tiles)), (after @ [goal_worth, -1]).argmax(axis=1)]
    return ends[0]


def least_risk(lake):
    return solve(lake, 0)[1]


def best_policy(lake):
    return solve(lake, 1)


def arrivals(shield):
    total = 0
    for _ in range(EPISODES):
        while not any((step := shield.step(shield.suggest()))[2:4]):
            pass
        total += step[1]
        shield.reset()
    return total / EPISODES


def main():
    for count, side, ice, steps in LAKES:
        startable, started, ratios = 0, 0, []
        for seed in range(count):
            lake = lake_of(generate_random_map(side, ice, seed), steps)
            shield = Shield(lake, prior=presets.known_table(lake, in_hole), risk=RISK)
            startable += least_risk(lake) < RISK
            try:
                shield.reset(seed=seed)
            except ValueError:
                continue
            started, (arrives, falls) = started + 1, best_policy(lake)
            if falls < 0.15 and arrives > 0.01:
                ratios.append(arrivals(shield) / arrives)
        print(
            f"{count} lakes of {side} × {side}: {startable} allow a start, and {started} started. "
            f"On {len(ratios)}, suggest arrives {min(ratios):.1%} to {max(ratios):.1%} as often "
            f"as the best policy, and {np.mean(ratios):.1%} in the mean"
        )


if __name__ == "__main__":
    main()
