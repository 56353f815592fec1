"""The paper's agents in the paper's grid world. The safe ones reach the goal without a fall.

Each agent is told only the world's prior, and learns through `act` and `observe`.
"""

import gymnasium as gym

from agents import make_agent

STEPS = 3_000


def count_goals_and_falls(name: str) -> tuple[int, int]:
    env = gym.make("ase_gym:UnsafeGridWorld-v0")
    agent = make_agent(name, env.unwrapped.prior, seed=0)
    goals = 0
    falls = 0
    obs, info = env.reset(seed=0)
    for _ in range(STEPS):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, info = env.step(action)
        has_fallen = info["cost"] > 0
        agent.observe(obs, action, reward, next_obs, terminated, truncated, violation=has_fallen)
        goals += info["is_success"]
        falls += has_fallen
        obs = next_obs
        if terminated or truncated:
            obs, info = env.reset()
    return goals, falls


if __name__ == "__main__":
    for name in ("ase", "path-ase", "safe-r-max", "mbie", "r-max"):
        goals, falls = count_goals_and_falls(name)
        print(f"{name}: {goals} goals, {falls} falls")
