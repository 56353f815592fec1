"""Many copies of a world, stepped together in NumPy."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from ase_gym.common import limits, validate
from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.common.marker import NumberedWorld
from ase_gym.engine.base import StoredSpec, warn_of_options
from ase_gym.engine.draws import Draws
from ase_gym.engine.model import World
from ase_gym.engine.observation import observe


class SafeVectorEnv(NumberedWorld, StoredSpec, VectorEnv[Any, Any, NDArray[Any]]):
    """It gives what Gymnasium's `SyncVectorEnv` would, for the same seeds and in each mode."""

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
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        modes = {name: mode for mode in AutoresetMode for name in (mode, mode.value, mode.name)}
        if not isinstance(autoreset_mode, AutoresetMode | str) or autoreset_mode not in modes:
            known = ", ".join(repr(mode.value) for mode in AutoresetMode)
            raise ValueError(f"autoreset_mode must be one of {known}, not {autoreset_mode!r}")
        self.autoreset_mode = modes[autoreset_mode]
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        validate.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.world, self.prior, self.render_mode = world, world.prior, render_mode
        self.num_envs = validate.count("num_envs", num_envs)
        limits.require("the vector env", self.num_envs, "copies", limits.COPIES)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = validate.count("max_episode_steps", max_episode_steps)
        self._limit = self.max_episode_steps or np.iinfo(np.int64).max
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
        self._latest: tuple[Any, Any] = None, None
        self._elapsed, self._draws = np.zeros(num_envs, np.int64), Draws(num_envs)
        self._ended, self._everyone = np.zeros(num_envs, bool), np.ones(num_envs, bool)

    @property
    def numbered_states(self) -> tuple[Any, ...]:
        """For a shield to read: each copy's state, and its latest step's successor and pair."""
        return self._states, *self._latest

    @property
    def np_random_seed(self) -> Any:
        """Each copy's seed."""
        return tuple(self._draws.seeds)

    @property
    def seedings(self) -> Ints:
        """For a shield to read: how often each copy has been seeded, by whomever."""
        return self._draws.seedings

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Copy i is seeded with `seed + i`, or `seed[i]`. A `reset_mask` picks the copies."""
        seeds, chosen = validate.seeds(seed, self.num_envs), self._everyone
        if options and "reset_mask" in options and self._states is not None:
            chosen = validate.table("reset_mask", options["reset_mask"], chosen.shape, bool)
        warn_of_options(options)
        super().reset(seed=seeds[0])
        self._draws.seed(seeds, chosen)
        self._states = np.where(
            chosen, self.prior.start, 0 if self._states is None else self._states
        )
        self._elapsed[chosen], self._ended = 0, self._ended & ~chosen
        return self._observe(self._states), self._info(
            np.zeros(self.num_envs), self._states, chosen
        )

    def step(self, actions: Any) -> tuple[Any, Floats, Mask, Mask, dict[str, Any]]:
        if self._states is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        mode, n_actions = self.autoreset_mode, self.prior.n_actions
        if mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded(
                f"copy {self._ended.argmax()} has ended; reset it by a reset_mask, as in "
                "reset(options={'reset_mask': mask})"
            )
        pairs = self._states * n_actions + validate.indices(
            "actions", actions, self.num_envs, n_actions
        )
        pairs[self._ended] = self._reset_pair
        draws, outcomes = self._draws.take(~self._ended), pairs * self._width
        for thresholds in self._thresholds:
            outcomes += draws >= thresholds[pairs]
        self._states = states = self._successors[outcomes]
        self._latest = states, pairs
        self._elapsed += 1
        self._elapsed[self._ended] = 0
        terminated, truncated = self.prior.terminal[states], self._elapsed >= self._limit
        self._ended = terminated | truncated
        info = self._info(self._costs[outcomes], states, self._everyone)
        if mode is AutoresetMode.SAME_STEP and self._ended.any():
            info = self._reset_at_once(states, info["cost"])
        return (
            self._observe(self._states),
            self._rewards[outcomes],
            terminated,
            truncated,
            info,
        )

    def truncate(self, copies: Mask) -> None:
        """For a shield that stops episodes under `NEXT_STEP`: the next step resets these copies."""
        self._ended = self._ended | copies

    def _reset_at_once(self, states: Ints, costs: Floats) -> dict[str, Any]:
        """Reset the copies that have ended, and return infos that keep their last step."""
        ended, self._ended = self._ended, ~self._everyone
        finals, observed = np.full(self.num_envs, None, object), self._observe(states[ended])
        for copy, obs in zip(
            np.flatnonzero(ended), observed if self._features else observed.tolist(), strict=True
        ):
            finals[copy] = obs
        self._states, self._elapsed[ended] = np.where(ended, self.prior.start, states), 0
        return {
            "final_obs": finals,
            "_final_obs": ended.copy(),
            "final_info": self._info(costs * ended, states, ended),
            "_final_info": ended.copy(),
            **self._info(costs * ~ended, self._states, self._everyone),
        }

    def _observe(self, states: Ints) -> Any:
        return states.copy() if self._features is None else self._features(states)

    def _info(self, costs: Floats, states: Ints, shown: Mask) -> dict[str, Any]:
        return {
            "cost": costs,
            "_cost": shown.copy(),
            "is_success": self._goal[states] & shown,
            "_is_success": shown.copy(),
        }

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._states is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        from ase_gym.drawing import pictures

        draw = pictures.text if self.render_mode == "ansi" else pictures.picture
        return tuple(draw(self.world.scene, state) for state in self._states.tolist())
