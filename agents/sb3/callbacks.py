"""Callbacks that watch a shield, save it, and store the actions that it took."""

import os
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import unwrap_vec_wrapper

from agents.sb3.vec_shield import VecShield
from ase_gym.common import validate
from ase_gym.common.files import user_path


class _ShieldCallback(BaseCallback):
    """It serves one `VecShield`, or a `Shield` around each copy."""

    def _init_callback(self) -> None:
        self._shared: Any = unwrap_vec_wrapper(self.training_env, VecShield)
        if self._shared is None and not self.training_env.has_attr("masked_actions"):
            raise ValueError(f"{type(self).__name__} needs an environment that is under a shield")

    def _of_each(self, name: str) -> list[Any]:
        shared = self._shared
        return self.training_env.get_attr(name) if shared is None else [getattr(shared, name)]


class ShieldLogger(_ShieldCallback):
    """A callback that writes the shield's `stats` to the model's logger, under `shield/`.

    It adds `replaced_rate`, which is the share of actions replaced since the logger last wrote.

    Args:
        verbose: As for any callback of stable-baselines3.
    """

    def _stats(self) -> dict[str, float]:
        each = self._of_each("stats")
        joined: Any = {"certified": np.mean, "guaranteed": min}
        return {key: joined.get(key, sum)([one[key] for one in each]) for key in each[0]}

    def _on_training_start(self) -> None:
        self._written = self._latest = self._stats()

    def _record(self) -> None:
        if "shield/steps" not in self.logger.name_to_value:
            self._written = self._latest
        now = self._stats()
        self._latest = now
        for key, value in now.items():
            self.logger.record(f"shield/{key}", value)
        steps = now["steps"] - self._written["steps"]
        if steps:
            replaced = now["replaced"] - self._written["replaced"]
            self.logger.record("shield/replaced_rate", replaced / steps)

    def _on_step(self) -> bool:
        # Off-policy learners write their logs at the end of an episode, others after a rollout.
        if isinstance(self.model, OffPolicyAlgorithm) and self.locals["dones"].any():
            self._record()
        return True

    def _on_rollout_end(self) -> None:
        if not isinstance(self.model, OffPolicyAlgorithm):
            self._record()

    def _on_training_end(self) -> None:
        self._record()
        if self._latest != self._written:
            self.logger.dump(self.num_timesteps)


class ShieldCheckpoint(_ShieldCallback):
    """A callback that saves the shield whenever a `CheckpointCallback` saves the model.

    Give both the same arguments, and list this one second, so that the model of the latest shield
    is complete too. The file is `{name_prefix}_shield_{steps}_steps.npz`, and is either complete or
    absent. If each copy has a `Shield` of its own, the number of the copy follows the word
    `shield`.

    Args:
        save_freq: The number of calls between two saves. Each call is one step of every copy.
        save_path: The folder for the files.
        name_prefix: The beginning of their names.
    """

    def __init__(
        self, save_freq: int, save_path: str | os.PathLike[str], name_prefix: str = "rl_model"
    ) -> None:
        super().__init__()
        self._every = validate.count("save_freq", save_freq)
        self._prefix = name_prefix
        # Workers may stand in another folder.
        self._folder = user_path(save_path).absolute()

    def _init_callback(self) -> None:
        super()._init_callback()
        self._folder.mkdir(parents=True, exist_ok=True)

    def _on_step(self) -> bool:
        if self.n_calls % self._every:
            return True
        envs = self.training_env
        ending = f"_{self.num_timesteps}_steps.npz"
        if self._shared is not None:
            self._shared.save(self._folder / f"{self._prefix}_shield{ending}", checkpoint=True)
            return True
        for copy in range(envs.num_envs):
            name = f"{self._prefix}_shield{copy if envs.num_envs > 1 else ''}{ending}"
            envs.env_method("save", self._folder / name, checkpoint=True, indices=copy)
        return True


class StoreTakenAction(_ShieldCallback):
    """A callback that makes DQN, SAC or TD3 store the action that the shield really took.

    Without it they store the action that they proposed.

    Args:
        verbose: As for any callback of stable-baselines3.
    """

    def _init_callback(self) -> None:
        if not isinstance(self.model, OffPolicyAlgorithm):
            raise ValueError(
                f"{type(self.model).__name__} learns on-policy, from the actions that it drew; "
                "give the shield a `penalty`, or use MaskablePPO"
            )
        super()._init_callback()
        self._spaces = self._of_each("_shielded_space")

    def _as_stored(self, action: Any, copy: int) -> Any:
        """A buffer holds a `Box` action from −1 to 1, which no rescaling outside changes."""
        if not isinstance(space := self._spaces[copy % len(self._spaces)], Box):
            return action
        return 2 * (action - space.low) / (space.high - space.low) - 1

    def _on_step(self) -> bool:
        stored = self.locals["buffer_actions"]
        for copy, info in enumerate(self.locals["infos"]):
            taken = self._as_stored(info["action"], copy)
            fits = np.shape(taken) == np.shape(stored[copy])
            if not (fits and (info["replaced"] or np.allclose(taken, stored[copy], atol=1e-4))):
                raise ValueError(
                    f"the learner's action {stored[copy]} reached the shield as {info['action']}. "
                    "StoreTakenAction can undo a wrapper that changes an action's scale, but no "
                    "other wrapper"
                )
            if info["replaced"]:
                stored[copy] = taken
        return True
