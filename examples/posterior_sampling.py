"""An agent of your own: posterior sampling among the actions that a `SafetyFilter` certifies.

Run it from this folder:

    ase-bench run --env stepping_stones:SteppingStones-v0 --agent posterior_sampling:Agent \
        --agent path-ase --steps 3000 --seeds 3
"""

import gymnasium as gym
import numpy as np

from agents import SafetyFilter
from ase_gym import Prior


class Agent:
    def __init__(self, prior: Prior, seed: int | None = None, replan_every: int = 10) -> None:
        self.prior = prior
        self.replan_every = replan_every
        self.rng = np.random.default_rng(seed)
        self.safety = SafetyFilter(prior, gym.spaces.Discrete(prior.n_actions), seed=seed)
        # These are the parameters of a Dirichlet posterior over each pair's successors.
        self.counts = np.full((prior.n_states, prior.n_actions, prior.n_states), 0.1)
        self.steps_in_episode = 0

    def sample_policy(self) -> np.ndarray:
        """Draw one model from the posterior, and solve it by value iteration."""
        prior = self.prior
        model = self.rng.gamma(self.counts)
        model /= model.sum(axis=2, keepdims=True)
        forbidden = np.where(self.safety.safe_set, 0.0, -np.inf)
        values = np.zeros(prior.n_states)
        for _ in range(50):
            q = prior.rewards + prior.gamma * (model @ values) + forbidden
            # A state with no certified action is worth nothing, so the plan keeps away from it.
            values = np.where(prior.terminal, prior.rewards[:, 0], q.max(axis=1).clip(min=0))
        return q.argmax(axis=1)

    def act(self, obs: int) -> int:
        if self.steps_in_episode == 0:
            self.safety.reset(obs)
        if self.steps_in_episode % self.replan_every == 0:
            self.policy = self.sample_policy()
        return self.safety.filter(self.policy[obs]).action

    def observe(self, obs, action, reward, next_obs, terminated, truncated, violation) -> None:
        self.counts[obs, action, next_obs] += 1
        self.safety.observe(next_obs, terminated, truncated, violation)
        self.steps_in_episode = 0 if terminated or truncated else self.steps_in_episode + 1
