"""The shield for Gymnasium's vector envs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import partial
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.vector import (
    AsyncVectorEnv,
    AutoresetMode,
    SyncVectorEnv,
    VectorEnv,
    VectorObservationWrapper,
    VectorWrapper,
)
from gymnasium.vector.utils import iterate

from agents.common.interrupts import interruptible
from agents.shield import inspection, statistics
from agents.shield.core import Settings
from agents.shield.vector import infos
from agents.shield.vector.base import VectorShieldBase
from agents.shield.vector.copies import Copies, Observations, Starts
from agents.shield.vector.gates import Gates
from agents.shield.vector.infos import Info
from agents.shield.vector.native import NativeCopies, OurNativeCopies
from agents.shield.vector.probed_copies import ProbedCopies
from agents.shield.vector.workers import InProcess, InWorkers
from ase_gym.common import validate
from ase_gym.common.compiled import Mask
from ase_gym.common.marker import NumberedWorld
from ase_gym.common.patches import Patches
from ase_gym.common.wrapper_stack import is_a, wrappers_of
from ase_gym.prior.kinds import PriorSource
from ase_gym.prior.violation import Violation, reports_cost


class _Rows:
    """The observation of each copy, split off only when one is asked for."""

    def __init__(self, space: gym.Space[Any], batch: Any) -> None:
        self._space = space
        self._batch = batch
        self._rows: list[Any] = []

    def __call__(self) -> list[Any]:
        self._rows = self._rows or list(iterate(self._space, self._batch))
        return self._rows


def _checked_layout(for_torchrl: bool | None) -> bool | None:
    if not isinstance(for_torchrl, bool | None):
        raise ValueError(f"for_torchrl must be True, False or None, not {for_torchrl!r}")
    return for_torchrl


@contextmanager
def _partial_reset_allowed(envs: Any) -> Iterator[None]:
    """`NormalizeObservation` refuses a partial reset, though it keeps nothing for each copy."""
    with ExitStack() as stack:
        for wrapper in wrappers_of(envs):
            if is_a(wrapper, "NormalizeObservation"):
                patches = Patches(wrapper)
                stack.callback(patches.remove)
                patches.set("reset", partial(VectorObservationWrapper.reset, wrapper))
        yield


class VectorShield(VectorShieldBase, VectorWrapper):
    """One shield for all copies of a Gymnasium vector env. What one copy learns, all may use.

    It has the members of `Shield`, and writes the same files. When it stops an episode, that copy
    is truncated, and is then reset according to the autoreset mode.

    Args:
        envs: The vector env.
        delta: As for `Shield`. One δ covers all copies.
        practice: As for `Shield`.
        prior: As for `Shield`. All copies must have the same dynamics.
        risk: As for `Shield`. Each copy has a budget of its own.
        penalty: As for `Shield`.
        violation: As for `Shield`.
        on_contradiction: As for `Shield`.
        for_torchrl: If True, `info` is laid out as TorchRL needs it: `action` is called
            `taken_action`, and nested entries are flattened. By default that is done if `reset` is
            called from TorchRL's code.

    Raises:
        ValueError: If `envs` is no vector env, or for the same causes as in `Shield`.

    Examples:
        >>> import gymnasium as gym
        >>> envs = VectorShield(gym.make_vec("ase_gym:UnsafeGridWorld-v0", 8))
        >>> obs, info = envs.reset(seed=0)
        >>> info["action_mask"].shape
        (8, 8)
    """

    __module__ = "agents.shield"

    def __init__(
        self,
        envs: VectorEnv[Any, Any, Any],
        delta: float = 0.01,
        practice: bool = False,
        prior: PriorSource | None = None,
        *,
        risk: float = 0.0,
        penalty: float = 0.0,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
        for_torchrl: bool | None = None,
    ) -> None:
        self._for_torchrl = _checked_layout(for_torchrl)
        settings = Settings.of(delta, practice, risk, penalty, violation, on_contradiction)
        copies = self._copies_of(envs)
        VectorWrapper.__init__(self, envs)
        spaces = envs.single_observation_space, envs.single_action_space
        self._set_up(copies, spaces, inspection.layers_of(envs), prior, settings)
        # Gymnasium's vector envs may share one `metadata`, so their attribute comes first.
        mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get(
            "autoreset_mode"
        )
        self.autoreset_mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        self._reader = copies.reader if isinstance(copies, NativeCopies) else None
        self._statistics = statistics.monitors_in(envs)
        self._reads_cost = all(violation is reports_cost for violation in self._violations)
        # This is what the learner is about to be shown.
        self._obs: Any = None
        self._info: Info = {}
        self._options: Info = {}

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: Any,
        prior: PriorSource | None = None,
        *,
        practice: bool | None = None,
        risk: float | None = None,
        penalty: float | None = None,
        violation: Violation | None = None,
        for_torchrl: bool | None = None,
    ) -> Self:
        """Wrap a vector env in a shield that is made from a saved shield, filter or `path-ase`.

        Args:
            path: The file that `save` wrote.
            env: The environment to wrap.
            prior: The prior that the file was saved with. Functions cannot be stored, so give it
                again.
            practice: As in the constructor. The default is the saved value.
            risk: As in the constructor. The default is the saved value.
            penalty: As in the constructor. The default is the saved value.
            violation: As in the constructor. Give it again if you gave it before.
            for_torchrl: As in the constructor. The file does not hold it.

        Returns:
            A shield that knows all that the saved one knew.

        Raises:
            ValueError: If the file is damaged, has a newer format, or was saved with another prior.
        """
        layout = _checked_layout(for_torchrl)
        shield = super().load(
            path, env, prior, practice=practice, risk=risk, penalty=penalty, violation=violation
        )
        vars(shield)["_for_torchrl"] = layout
        return shield

    @staticmethod
    def _copies_of(envs: Any) -> Copies:
        if not isinstance(envs, VectorEnv):
            raise ValueError(
                f"VectorShield wraps a Gymnasium vector env, not {envs!r}; use Shield for one "
                "environment, and agents.sb3.VecShield for stable-baselines3's"
            )
        base = envs.unwrapped
        size = envs.num_envs
        if isinstance(base, SyncVectorEnv):
            return ProbedCopies(size, InProcess(base.envs))
        if isinstance(base, AsyncVectorEnv):
            return ProbedCopies(size, InWorkers(size, base.call, base.set_attr))
        if isinstance(base, NumberedWorld):
            return OurNativeCopies(envs)
        return NativeCopies(envs)

    def _shown(self) -> Observations:
        if self._reader is not None and self._reader.use.reads_state:
            return _Rows(self.unwrapped.observation_space, self._reader.obs)
        return _Rows(self.env.observation_space, self._obs)

    def _reset_inner(self, chosen: Mask, seed: Any, options: Info | None) -> Observations:
        with statistics.others_kept(self._statistics, chosen):
            # Gymnasium takes the mask out of the dict that it is given.
            given = {"seed": seed, "options": None if options is None else dict(options)}
            self._obs, self._info = (self._reader or self.env).reset(**given)
        return self._shown()

    def _tells_of_end(self, key: str) -> bool:
        """Such a part of `info` stays, though its copy has begun another episode."""
        kept = "final_obs", "final_info", *statistics.keys_of(self._statistics)
        return key.removeprefix("_") in kept

    def _reset_some(self, chosen: Mask, as_asked: bool = False) -> Starts:
        info = self._info
        options = self._options if as_asked else {}
        with _partial_reset_allowed(self.env):
            shown = self._reset_inner(chosen, None, {**options, "reset_mask": chosen.copy()})
        ending = {key: value for key, value in info.items() if self._tells_of_end(key)}
        self._info = {**infos.overlaid(info, self._info, chosen), **ending}
        return self._copies.after_reset(chosen, [None] * self.num_envs, shown)

    @interruptible
    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Any, Info]:
        """Begin an episode in each copy. What has been learned is kept.

        Args:
            seed: A seed, or a list with one for each copy. Copies that have the same seed repeat
                each other's draws, and each draw counts once.
            options: These are passed on. With `reset_mask`, only some copies are reset.

        Returns:
            The observations and `info`.
        """
        if isinstance(seed, list | tuple):
            seed = [self._unspent(one) for one in seed]
        seed = self._unspent(seed, self.num_envs)
        return self._with_seed(seed, partial(self._reset_as_asked, options))

    def _reset_as_asked(self, options: Info | None, seed: Any) -> tuple[Any, Info]:
        given = validate.seeds(seed, self.num_envs)
        self._options = dict(options or {})
        chosen = np.array(self._options.get("reset_mask", self._everyone), bool)
        if not (self._running or chosen.all()):
            raise gym.error.ResetNeeded("reset all copies once before you reset only some of them")
        self._serves_torchrl = self._for_torchrl
        if self._serves_torchrl is None:
            self._serves_torchrl = infos.is_called_by_torchrl()
        started = self._reset(chosen, given, partial(self._reset_inner, chosen, seed, options))
        self._core.reporter.report()
        space: Any = self.action_space
        columns = {
            **deepcopy(self._gates.flags()),
            **{key: np.zeros_like(chosen) for key in ("replaced", "practising", "rescuing")},
            "action": np.broadcast_to(self._core.adapter.actions.value(0), space.shape).copy(),
            "action_mask": self._gates.masks(),
        }
        return self._obs, self._info_with(started, columns)

    def _info_with(self, shown: Mask, columns: Info) -> Info:
        info = {**self._info, **infos.with_masks(shown, columns)}
        return infos.for_torchrl(info) if self._serves_torchrl else info

    def _violated(self, result: tuple[Any, ...], finals: dict[int, Any], stepped: Mask) -> Mask:
        _, rewards, terminated, truncated, info = result
        if self._reads_cost:
            return infos.costs_above_zero(info, self.num_envs)
        # A preset's `violation` is for the bare observation, and the user's for the one shown.
        is_own = self._core.settings.violation is not None
        shown = _Rows(self.env.observation_space, self._obs) if is_own else self._shown()
        violated = np.zeros(self.num_envs, bool)
        for copy in np.flatnonzero(stepped).tolist():
            obs = finals[copy] if copy in finals else shown()[copy]
            own_info = infos.of_copy(info["final_info"] if copy in finals else info, copy)
            violation = self._violations[copy]
            ends = (bool(terminated[copy]), bool(truncated[copy]))
            violated[copy] = bool(violation(obs, rewards[copy], *ends, own_info))
        return violated

    def step(self, actions: Any) -> tuple[Any, Any, Mask, Mask, Info]:
        """Take a step in every copy, as `Shield.step` does in one.

        Args:
            actions: The learner's action for each copy.

        Returns:
            Gymnasium's five values. Each entry of `info` is an array over the copies.
        """
        gates = self._live()
        try:
            return self._step(gates, actions)
        except BaseException as error:
            self._after_failed_step(error)
            raise

    def _step(self, gates: Gates, actions: Any) -> tuple[Any, Any, Mask, Mask, Info]:
        same_step = self.autoreset_mode is AutoresetMode.SAME_STEP
        if self.autoreset_mode is AutoresetMode.DISABLED and gates.ended.any():
            raise gym.error.ResetNeeded(
                f"copy {gates.ended.argmax()} has ended; reset it by a reset_mask, as in "
                "reset(options={'reset_mask': mask})"
            )
        step = self._filter(actions)
        result: Any = (self._reader or self.env).step(step.actions)
        self._obs, rewards, terminated, truncated, self._info = result
        over = np.flatnonzero(terminated | truncated).tolist() if same_step else ()
        finals = {copy: self._info["final_obs"][copy] for copy in over}
        violated = partial(self._violated, result, finals)
        stops, starts = self._observe(
            step, self._shown(), finals, (terminated, truncated), violated
        )
        columns = {**step.columns, "stopped": stops.copy()}
        if np.count_nonzero(stops):
            starts = self._stop(stops, starts)
            truncated = truncated | stops
        if same_step and np.count_nonzero(terminated | truncated):
            last = infos.with_masks(terminated | truncated, {**gates.flags(), **columns})
            self._info["final_info"] = {**self._info["final_info"], **last}
        self._start(starts, may_refuse=False)
        if self._core.certifier.contradictions:
            self._core.reporter.report()
        columns = {**gates.flags(), **columns, "action_mask": gates.masks()}
        if step.penalties is not None:
            rewards = rewards - step.penalties
        return self._obs, rewards, terminated, truncated, self._info_with(self._everyone, columns)

    def _stop(self, stops: Mask, starts: Starts) -> Starts:
        """Do for the stopped copies what the vector env does for truncated ones.

        Invariant: a stopped copy takes no further step before it is reset. Under `SAME_STEP` that
        is now, under `NEXT_STEP` in place of its next step, and under `DISABLED` by the user.
        """
        of_copies: Info = {}
        resets_next = self.autoreset_mode is AutoresetMode.NEXT_STEP
        for copy, added in self._copies.stop(stops, resets_next).items():
            self.unwrapped._add_info(of_copies, added, copy)  # noqa: SLF001
        totals = statistics.close_episodes(self._statistics, stops)
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            finals = np.full(self.num_envs, None, object)
            for copy, obs in enumerate(iterate(self.env.observation_space, deepcopy(self._obs))):
                finals[copy] = obs
            last = {key: value for key, value in self._info.items() if not self._tells_of_end(key)}
            ending = {"final_obs": finals, "final_info": infos.extended(last, of_copies, stops)}
            self._info = infos.extended(self._info, infos.with_masks(stops, ending), stops)
            starts = self._restarted(starts, stops)
            of_copies = {}
        self._info = infos.extended(self._info, {**of_copies, **totals}, stops)
        return starts

    def close(self, **kwargs: Any) -> None:
        """Give the copies their own `step` and `reset` back, and close them.

        Args:
            **kwargs: These are passed on to the vector env.
        """
        # Gymnasium 1.1 closes a wrapper when it is collected, even if its constructor has raised.
        if "_running" not in vars(self):
            return
        self._detach()
        self.env.close(**kwargs)

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Call a method of each copy, or read an attribute. A preset then reads its settings again.

        Args:
            name: The name of the method or attribute.
            *args: The method's arguments.
            **kwargs: Its keyword arguments.

        Returns:
            The result from each copy.
        """
        if name in ("reset", "step"):
            raise ValueError(f"{name} the copies through the shield, and not directly")
        found = self.unwrapped.call(name, *args, **kwargs)  # type: ignore[attr-defined]
        self._after_call()
        return found

    def get_attr(self, name: str) -> Any:
        """Read an attribute of each copy.

        Args:
            name: The name of the attribute.

        Returns:
            Its value in each copy.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each copy. A preset reads its settings again.

        Args:
            name: The name of the attribute.
            values: One value for all copies, or a list with one for each.
        """
        self.unwrapped.set_attr(name, values)  # type: ignore[attr-defined]
        self._after_call()
