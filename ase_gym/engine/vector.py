"""Many copies of a world, stepped together in NumPy."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from ase_gym.common import validate
from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.engine.model import World
from ase_gym.engine.observation import observe


class SafeVectorEnv(VectorEnv[Any, Any, NDArray[Any]]):
    """The step after a copy's episode ends resets that copy and ignores its action."""

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array", "ansi"],
        "render_fps": 8,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        world: World,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        observation: str = "discrete",
    ) -> None:
        validate.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.world, self.prior, self.render_mode = world, world.prior, render_mode
        self.num_envs = validate.count("num_envs", num_envs)
        self._limit = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            self._limit = validate.count("max_episode_steps", max_episode_steps)
        self.single_observation_space, self._features = observe(observation, world.coordinates)
        self.single_action_space = gym.spaces.Discrete(self.prior.n_actions)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        # Flat tables with one more pair at the end, which stands for a reset.
        prior, successors = self.prior, world.model.successors
        self._width = successors.shape[2]
        arrival_reward, arrival_cost = world.pay()
        rewards = prior.rewards[..., None] + arrival_reward[successors]
        costs = np.maximum(prior.danger[..., None], arrival_cost[successors])
        self._reset_pair = prior.rewards.size
        self._successors = np.append(successors, prior.start).astype(np.int64)
        self._rewards, self._costs = np.append(rewards, 0.0), np.append(costs, 0.0)
        thresholds = world.model.thresholds().reshape(-1, self._width).T
        self._thresholds = [np.append(column, np.inf) for column in thresholds[:-1]]
        self._goal = prior.goal
        self._states: Ints | None = None
        self._elapsed = np.zeros(num_envs, np.int64)
        self._ended = np.zeros(num_envs, bool)

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """All copies share one generator, so a list of seeds is mixed into one."""
        if isinstance(seed, list | tuple):
            seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        super().reset(seed=seed)
        chosen = np.ones(self.num_envs, bool)
        if options and "reset_mask" in options and self._states is not None:
            chosen = validate.table("reset_mask", options["reset_mask"], chosen.shape, bool)
        self._states = np.where(
            chosen, self.prior.start, 0 if self._states is None else self._states
        )
        self._elapsed[chosen], self._ended[chosen] = 0, False
        return self._observe(self._states), self._info(np.zeros(self.num_envs), self._states)

    def step(self, actions: Any) -> tuple[Any, Floats, Mask, Mask, dict[str, Any]]:
        if self._states is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        pairs = self._states * self.prior.n_actions + self._checked(actions)
        pairs[self._ended] = self._reset_pair
        draws = self.np_random.random(self.num_envs)
        outcomes = pairs * self._width
        for thresholds in self._thresholds:
            outcomes += draws >= thresholds.take(pairs)
        self._states = states = self._successors.take(outcomes)
        self._elapsed += 1
        self._elapsed[self._ended] = 0
        terminated, truncated = self.prior.terminal.take(states), self._elapsed >= self._limit
        self._ended = terminated | truncated
        info = self._info(self._costs.take(outcomes), states)
        return self._observe(states), self._rewards.take(outcomes), terminated, truncated, info

    def _checked(self, actions: Any) -> Ints:
        array, n_actions = np.asarray(actions), self.prior.n_actions
        if array.shape != (self.num_envs,) or array.dtype.kind not in "iu":
            raise ValueError(
                f"actions must be integers of shape ({self.num_envs},), "
                f"not {array.dtype} of shape {array.shape}"
            )
        array = array.astype(np.int64, copy=False)
        # Seen as unsigned, a negative action is a huge one.
        if array.view(np.uint64).max() >= n_actions:
            for copy, action in enumerate(array.tolist()):
                validate.index(f"actions[{copy}]", action, n_actions)
        return array

    def _observe(self, states: Ints) -> Any:
        return states.copy() if self._features is None else self._features(states)

    def _info(self, costs: Floats, states: Ints) -> dict[str, Any]:
        everywhere = np.ones(self.num_envs, bool)
        return {
            "cost": costs,
            "_cost": everywhere,
            "is_success": self._goal.take(states),
            "_is_success": everywhere.copy(),
        }

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._states is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        from ase_gym.drawing import pictures

        draw = pictures.text if self.render_mode == "ansi" else pictures.picture
        return tuple(draw(self.world.scene, state) for state in self._states.tolist())
