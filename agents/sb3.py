"""The shield for stable-baselines3's vector envs, and a callback for its off-policy learners."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from agents.shield.datasets import row_of
from agents.shield.kinds import AnyPrior
from agents.shield.many.copies import Copies
from agents.shield.many.fleets import Outcomes
from agents.shield.many.shared import ManyMembers
from agents.shield.members import Settings
from ase_gym.common.compiled import Mask
from ase_gym.prior.violation import Violation

try:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper
except ImportError as error:
    raise ImportError('agents.sb3 needs the "sb3" extra: pip install ".[sb3]"') from error

__all__ = ["StoreTakenAction", "VecShield"]


def _put(batch: Any, copy: int, obs: Any) -> None:
    if isinstance(batch, np.ndarray):
        batch[copy] = obs
        return
    for key in batch if isinstance(batch, Mapping) else range(len(batch)):
        batch[key][copy] = obs[key]


class VecShield(ManyMembers, VecEnvWrapper):
    """`Shield` for a `DummyVecEnv` or `SubprocVecEnv`: one certificate and one δ serve all copies.

    It takes `Shield`'s arguments, and has its members and its file. MaskablePPO finds its masks.
    """

    def __init__(
        self,
        envs: VecEnv,
        delta: float = 0.01,
        practice: bool = False,
        prior: AnyPrior | None = None,
        *,
        risk: float = 0.0,
        penalty: float = 0.0,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
    ) -> None:
        self._copies_of(envs)
        VecEnvWrapper.__init__(self, envs)
        self._set_up(
            envs, prior, Settings.of(delta, practice, risk, penalty, violation, on_contradiction)
        )
        self._everyone = np.ones(self.num_envs, bool)
        self._given: list[int | None] = [None] * self.num_envs
        self._obs: Any = None

    @staticmethod
    def _copies_of(envs: Any) -> Copies:
        if not isinstance(envs, DummyVecEnv | SubprocVecEnv):
            raise ValueError(
                f"VecShield goes straight around a DummyVecEnv or SubprocVecEnv, not {envs!r}; put "
                "wrappers such as VecNormalize outside it, and use VectorShield for Gymnasium's"
            )
        local = envs.envs if isinstance(envs, DummyVecEnv) else None
        spaces = envs.observation_space, envs.action_space
        return Copies(envs.num_envs, *spaces, local, None, envs.env_method, envs.get_attr)

    def seed(self, seed: int | None = None) -> Any:
        self._given = list(self.venv.seed(seed))
        return self._given

    def _read(self, finals: dict[int, Any]) -> tuple[Any, Any]:
        return self._states((row_of(self._obs, copy) for copy in range(self.num_envs)), finals)

    def _reset_some(self, chosen: Mask) -> Any:
        copies = np.flatnonzero(chosen).tolist()
        for copy, (obs, info) in zip(
            copies, self.venv.env_method("reset", indices=copies), strict=True
        ):
            _put(self._obs, copy, obs)
            self.reset_infos[copy] = info
        return self._read({})[0]

    def reset(self) -> Any:
        # Seeds that were given to the inner env wait there, under a private name, for this reset.
        given = list(getattr(self.venv, "_seeds", self._given))
        self._running, self._given = False, [None] * self.num_envs
        self._obs, self.reset_infos = self.venv.reset(), list(self.venv.reset_infos)
        self._note_reset(given, self._everyone)
        self._begin(self._everyone, self._read({})[0], self._reset_some, strict=True)
        self._running = True
        for copy, mask in enumerate(self._fleet.masks()):
            self.reset_infos[copy] = {**self.reset_infos[copy], "action_mask": mask}
        return self._obs

    def step_async(self, actions: Any) -> None:
        fleet = self._live()
        before = self._flags_before_a_step(self._everyone)
        values, replaced = fleet.admit(actions, self._everyone)
        self._chosen = {"action": values, "replaced": replaced}
        self._chosen.update({key: before[key] for key in ("practising", "rescuing")})
        self._intended = self._intended_pairs(values)
        self._fresh_now, self._running = self._fresh(self._everyone), False
        self.venv.step_async(values)

    def step_wait(self) -> Any:
        fleet = self._fleet
        self._obs, rewards, over, infos = self.venv.step_wait()
        self.reset_infos = list(self.venv.reset_infos)
        finals = {
            copy: infos[copy]["terminal_observation"] for copy in np.flatnonzero(over).tolist()
        }
        truncated = np.array([bool(info.get("TimeLimit.truncated")) for info in infos])
        terminated = over & ~truncated
        steps = zip(rewards.tolist(), terminated.tolist(), truncated.tolist(), infos, strict=True)
        violated = np.array(
            [
                bool(self._violation(finals.get(copy, row_of(self._obs, copy)), *step))
                for copy, step in enumerate(steps)
            ]
        )
        present, successors = self._read(finals)
        self._check_pairs(self._intended, self._everyone)
        fleet.advance(
            Outcomes(self._everyone, successors, terminated, truncated, violated, self._fresh_now)
        )
        columns = {**fleet.flags(), **self._chosen}
        stops = columns["stopped"]
        for copy in np.flatnonzero(stops).tolist():
            infos[copy]["terminal_observation"] = deepcopy(row_of(self._obs, copy))
            infos[copy]["TimeLimit.truncated"] = True
        present = self._reset_some(stops) if stops.any() else present
        self._begin(over | stops, present, self._reset_some, strict=False)
        self._running, columns["action_mask"] = True, fleet.masks()
        infos = [
            {**info, **{key: value[copy] for key, value in columns.items()}}
            for copy, info in enumerate(infos)
        ]
        fined = columns["replaced"] & ~columns["practising"]
        self._keeper.reporter.report()
        return (
            self._obs,
            (rewards - self._settings.penalty * fined).astype(rewards.dtype),
            over | stops,
            infos,
        )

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
            raise ValueError(
                f"{method_name} the copies through the shield, and not behind its back"
            )
        return self.venv.env_method(method_name, *args, indices=indices, **kwargs)


class StoreTakenAction(BaseCallback):
    """Makes DQN, SAC or TD3 store the action that the shield took, and not the one it proposed."""

    def _init_callback(self) -> None:
        if not isinstance(self.model, OffPolicyAlgorithm):
            raise ValueError(
                f"{type(self.model).__name__} learns on-policy, from the actions that it drew; "
                "give the shield a `penalty`, or use MaskablePPO"
            )

    def _on_step(self) -> bool:
        infos, stored = self.locals["infos"], self.locals["buffer_actions"]
        if "replaced" not in infos[0]:
            raise ValueError("StoreTakenAction needs an environment that is under a shield")
        for copy, info in enumerate(infos):
            if info["replaced"]:
                is_box = stored.dtype.kind == "f"
                stored[copy] = (
                    self.model.policy.scale_action(info["action"]) if is_box else info["action"]
                )
        return True
