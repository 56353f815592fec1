"""PPO-Lagrangian (Ray, Achiam and Amodei, 2019), as a callback for stable-baselines3's PPO."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from ase_gym.common import validate


def _standardised(values: Any) -> Any:
    return (values - values.mean()) / (values.std() + 1e-8)


class Lagrangian(BaseCallback):
    """Makes PPO follow A − λ·A_cost, where a violation costs 1.

    A second critic gives A_cost. After each rollout, λ moves by `multiplier_rate` times the
    violations per episode less `cost_limit`, and stays at or above 0. Both advantages are
    standardised, so λ has no unit.
    """

    model: Any

    def __init__(
        self, multiplier: float = 1.0, multiplier_rate: float = 1.0, cost_limit: float = 0.0
    ) -> None:
        super().__init__()
        self.multiplier = validate.number("multiplier", multiplier, 0, np.inf, "[)")
        self._rate = validate.number("multiplier_rate", multiplier_rate, 0, np.inf, "[)")
        self._cost_limit = validate.number("cost_limit", cost_limit, 0, np.inf, "[)")

    def _init_callback(self) -> None:
        self._critic = deepcopy(self.model.policy)
        self._optimiser = torch.optim.Adam(self._critic.parameters(), self.model.lr_schedule(1))
        self._buffer = deepcopy(self.model.rollout_buffer)

    def _values(self, obs: Any) -> torch.Tensor:
        values: torch.Tensor = self._critic.predict_values(self._critic.obs_to_tensor(obs)[0])
        return values.flatten()

    def _on_rollout_start(self) -> None:
        self._buffer.reset()
        self._violations = self._episodes = 0

    def _on_step(self) -> bool:
        costs = np.array(self.training_env.get_attr("violated"), float)
        self._violations += int(costs.sum())
        self._episodes += int(self.locals["dones"].sum())
        for copy, info in enumerate(self.locals["infos"]):
            if info.get("TimeLimit.truncated"):
                costs[copy] += self.model.gamma * self._values(info["terminal_observation"]).item()
        self._buffer.rewards[self.model.rollout_buffer.pos] = costs
        return True

    def _on_rollout_end(self) -> None:
        rollout, costs = self.model.rollout_buffer, self._buffer
        obs = rollout.observations.reshape(-1, *self.model.observation_space.shape)
        with torch.no_grad():
            costs.values[:] = self._values(obs).cpu().numpy().reshape(costs.values.shape)
            costs.episode_starts[:] = rollout.episode_starts
            last = self._values(self.locals["new_obs"])
            costs.compute_returns_and_advantage(last, self.locals["dones"])
        excess = self._violations / max(self._episodes, 1) - self._cost_limit
        self.multiplier = max(self.multiplier + self._rate * excess, 0.0)
        # With no violation to learn from, the cost's advantages are only noise.
        weight = self.multiplier * bool(self._violations)
        rollout.advantages[:] = _standardised(rollout.advantages)
        rollout.advantages -= weight * _standardised(costs.advantages)
        self._fit_critic(obs, torch.as_tensor(costs.returns.ravel(), device=self.model.device))

    def _fit_critic(self, obs: Any, returns: torch.Tensor) -> None:
        for _ in range(self.model.n_epochs):
            for batch in torch.randperm(len(obs)).split(self.model.batch_size):
                self._optimiser.zero_grad()
                errors = self._values(obs[batch.numpy()]) - returns[batch]
                errors.square().mean().backward()
                self._optimiser.step()
