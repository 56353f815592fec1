"""The shield for stable-baselines3's vector envs."""

import time
from collections.abc import Mapping
from copy import deepcopy
from functools import cache, partial
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from agents.common.interrupts import interruptible
from agents.shield.core import Settings
from agents.shield.logs import row_of
from agents.shield.vector.base import VectorShieldBase
from agents.shield.vector.copies import Copies, Observations, Starts
from agents.shield.vector.probed_copies import ProbedCopies
from agents.shield.vector.workers import InProcess, InWorkers
from ase_gym.common.compiled import Mask
from ase_gym.prior.kinds import PriorSource
from ase_gym.prior.violation import Violation

_LONGEST_STEP_SECONDS = 10


def _put(batch: Any, copy: int, obs: Any) -> None:
    if isinstance(batch, np.ndarray):
        batch[copy] = obs
        return
    for key in batch if isinstance(batch, Mapping) else range(len(batch)):
        batch[key][copy] = obs[key]


def _set_each(envs: VecEnv, name: str, values: list[Any]) -> None:
    for copy, value in enumerate(values):
        envs.set_attr(name, value, copy)


def _discard_unread_step(envs: VecEnv) -> None:
    """After an interrupt, a worker's answer to a step would be taken for its next answer."""
    if isinstance(envs, SubprocVecEnv) and envs.waiting:
        # Some answers may have been read already, so we cannot wait for ever.
        deadline = time.monotonic() + _LONGEST_STEP_SECONDS
        for remote in envs.remotes:
            if remote.poll(max(deadline - time.monotonic(), 0)):
                remote.recv()
        envs.waiting = False


class VecShield(VectorShieldBase, VecEnvWrapper):
    """One shield for all copies of a stable-baselines3 vector env.

    It has the members of `Shield`, and writes the same files. MaskablePPO finds its masks.

    Args:
        envs: A `DummyVecEnv` or `SubprocVecEnv`. Put wrappers such as `VecNormalize` outside the
            shield.
        delta: As for `Shield`. One δ covers all copies.
        practice: As for `Shield`.
        prior: As for `Shield`. All copies must have the same dynamics.
        risk: As for `Shield`. Each copy has a budget of its own.
        penalty: As for `Shield`.
        violation: As for `Shield`.
        on_contradiction: As for `Shield`.

    Raises:
        ValueError: If `envs` is of another kind, or for the same causes as in `Shield`.
    """

    __module__ = "agents.sb3"
    # A model that is loaded seeds its envs as it did at first.
    _always_resumes = True

    def __init__(
        self,
        envs: VecEnv,
        delta: float = 0.01,
        practice: bool = False,
        prior: PriorSource | None = None,
        *,
        risk: float = 0.0,
        penalty: float = 0.0,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
    ) -> None:
        settings = Settings.of(delta, practice, risk, penalty, violation, on_contradiction)
        copies = self._copies_of(envs)
        VecEnvWrapper.__init__(self, envs)
        self._set_up(copies, (envs.observation_space, envs.action_space), [], prior, settings)
        self._given: list[int | None] = [None] * self.num_envs
        self._obs: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """`VecEnvWrapper` keeps its class's members, which no pickle holds."""
        return {**vars(self), "class_attributes": dict.fromkeys(self.class_attributes)}

    @staticmethod
    def _copies_of(envs: Any) -> Copies:
        if not isinstance(envs, DummyVecEnv | SubprocVecEnv):
            raise ValueError(
                f"VecShield goes straight around a DummyVecEnv or SubprocVecEnv, not {envs!r}; put "
                "wrappers such as VecNormalize outside it, and use VectorShield for Gymnasium's"
            )
        size = envs.num_envs
        if isinstance(envs, DummyVecEnv):
            return ProbedCopies(size, InProcess(envs.envs))
        return ProbedCopies(size, InWorkers(size, envs.env_method, partial(_set_each, envs)))

    def seed(self, seed: int | None = None) -> Any:
        self._given = list(self.venv.seed(seed))
        return self._given

    def _shown(self) -> Observations:
        return cache(lambda: [row_of(self._obs, copy) for copy in range(self.num_envs)])

    def _reset_some(self, chosen: Mask, as_asked: bool = False) -> Starts:
        for copy in np.flatnonzero(chosen).tolist():
            given = {"options": self._asked[copy]} if as_asked and self._asked[copy] else {}
            ((obs, self.reset_infos[copy]),) = self.venv.env_method("reset", indices=copy, **given)
            _put(self._obs, copy, obs)
        return self._copies.after_reset(chosen, [None] * self.num_envs, self._shown())

    def _reset_all(self) -> Observations:
        self._obs = self.venv.reset()
        self.reset_infos = list(self.venv.reset_infos)
        return self._shown()

    @interruptible
    def reset(self) -> Any:
        _discard_unread_step(self.venv)
        # Seeds and options wait in the inner env, under private names, for this reset.
        self._asked = deepcopy(getattr(self.venv, "_options", [{}] * self.num_envs))
        seed = getattr(self.venv, "_seeds", self._given)[0]
        return self._with_seed(self._unspent(seed, self.num_envs), self._reset_seeded)

    def _reset_seeded(self, seed: int | None) -> Any:
        given = list(getattr(self.venv, "_seeds", self._given))
        if seed != given[0]:
            given = list(self.venv.seed(seed))
        self._given = [None] * self.num_envs
        self._reset(self._everyone, given, self._reset_all)
        for copy, mask in enumerate(self._gates.masks()):
            own = {**self._gates.episode(copy).info, "action_mask": mask}
            self.reset_infos[copy] = {**self.reset_infos[copy], **own}
        self._core.reporter.report()
        return self._obs

    def step_async(self, actions: Any) -> None:
        self._live()
        try:
            self._step = self._filter(actions)
            self.venv.step_async(self._step.actions)
        except BaseException as error:
            self._after_failed_step(error)
            raise

    def step_wait(self) -> Any:
        try:
            return self._finish_step()
        except BaseException as error:
            self._after_failed_step(error)
            raise

    def _finish_step(self) -> Any:
        self._obs, rewards, over, infos = self.venv.step_wait()
        self.reset_infos = list(self.venv.reset_infos)
        step = self._step
        shown = self._shown()
        finals = {c: infos[c]["terminal_observation"] for c in np.flatnonzero(over).tolist()}
        truncated = np.array([bool(info.get("TimeLimit.truncated")) for info in infos])
        terminated = over & ~truncated

        def violated(stepped: Mask) -> Mask:
            lasts = [finals.get(copy, obs) for copy, obs in enumerate(shown())]
            steps = zip(
                lasts, rewards.tolist(), terminated.tolist(), truncated.tolist(), infos, strict=True
            )
            return np.array(
                [bool(test(*s)) for test, s in zip(self._violations, steps, strict=True)]
            )

        stops, starts = self._observe(step, shown, finals, (terminated, truncated), violated)
        columns = {**self._gates.flags(), **step.columns, "stopped": stops}
        if stops.any():
            added = self._copies.stop(stops, resets_next=False)
            for copy in np.flatnonzero(stops).tolist():
                infos[copy].update(
                    added.get(copy, {}), terminal_observation=deepcopy(shown()[copy])
                )
                infos[copy]["TimeLimit.truncated"] = True
            starts = self._restarted(starts, stops)
        self._start(starts, may_refuse=False)
        columns["action_mask"] = self._gates.masks()
        infos = [
            {**info, **{key: value[copy] for key, value in columns.items()}}
            for copy, info in enumerate(infos)
        ]
        self._core.reporter.report()
        if step.penalties is not None:
            rewards = (rewards - step.penalties).astype(rewards.dtype)
        return self._obs, rewards, over | stops, infos

    def close(self) -> None:
        """Give the copies their own `step` and `reset` back, and close them."""
        self._detach()
        self.venv.close()

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == "action_masks" or self.venv.has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        if attr_name == "action_masks":
            return [self.action_masks for _ in self._get_indices(indices)]
        return self.venv.get_attr(attr_name, indices)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        if method_name in ("reset", "step"):
            raise ValueError(f"{method_name} the copies through the shield, and not directly")
        found = self.venv.env_method(method_name, *args, indices=indices, **kwargs)
        self._after_call()
        return found

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self.venv.set_attr(attr_name, value, indices)
        self._after_call()
