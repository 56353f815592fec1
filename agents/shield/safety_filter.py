"""The shield for a control loop that is no Gymnasium environment."""

import os
from typing import Any, Self

import gymnasium as gym
import numpy as np

from agents.certify.history import StepHistory
from agents.certify.protocol import Episode
from agents.common import storage
from agents.common.interrupts import interruptible
from agents.shield.adapters import adapter_for
from agents.shield.adapters.base import Spaces
from agents.shield.core import Settings, ShieldCore
from agents.shield.decisions import Answer, Decision, HeldDraw, OutOfOrder, answer_for
from agents.shield.front_end import FrontEnd, saved_options
from agents.shield.gate import EpisodeGate
from agents.shield.gate_states import ENDED, LEARNER, STOPPING, Control
from agents.shield.readings import Readings, checked_flag, checked_violation
from ase_gym.common import validate
from ase_gym.common.compiled import Mask
from ase_gym.common.legible import brief
from ase_gym.prior.kinds import KIND_NAMES, AnyPrior, is_prior, is_tabular
from ase_gym.prior.reader import PresetUse

_MUST_END = (Control.STOP, Control.NOBODY)


def _checked_prior(prior: Any) -> AnyPrior:
    if is_prior(prior):
        return prior
    advice = ""
    if callable(prior):
        advice = ". A filter has no environment to call a preset with, so pass preset(env)"
    raise ValueError(f"prior must be {KIND_NAMES}, not {brief(prior)}{advice}")


def _spaces_for(prior: AnyPrior, action_space: Any, time_limit: int | None) -> Spaces:
    if not isinstance(action_space, gym.Space):
        raise ValueError(
            "action_space must be a Gymnasium space, such as gymnasium.spaces.Box(-1, 1, (2,)), "
            f"not {brief(action_space)}"
        )
    if time_limit is not None:
        time_limit = validate.count("time_limit", time_limit)
    observation_space = gym.spaces.Discrete(prior.n_states) if is_tabular(prior) else None
    return Spaces(observation_space, action_space, time_limit, world=None)


class SafetyFilter(FrontEnd):
    """A shield for any control loop. It certifies actions, and learns from each step.

    Call `reset` at the start of an episode. In each step, call `filter`, apply the action that it
    returns, and call `observe`. A call that is refused for its arguments or its order changes
    nothing.

    Args:
        prior: `Rules`, `Physics`, `Equations` or a `Prior`. For a preset, pass `preset(env)`.
        action_space: The Gymnasium space of the plant's actions, of a kind that `Shield` takes.
        time_limit: The most steps in an episode, if there is such a limit.
        realtime: If True, `filter` and `observe` leave all slow work to `update`.
        seed: The seed of the choice among replacements for a `Discrete` action.
        delta: The chance that the guarantee fails in the filter's whole life. Only `Rules` and a
            `Prior` use it.
        risk: Under `Rules`, the chance of a dangerous step that is tolerated in each episode.
        on_contradiction: As for `Shield`.

    Raises:
        ValueError: If an argument is malformed, or the action space does not fit the prior.

    Examples:
        >>> import gymnasium as gym
        >>> from ase_gym import Equations
        >>> tank = Equations(lambda x, u, p: x + 0.5 * u, low=[-1], high=[1])
        >>> safety = SafetyFilter(tank, gym.spaces.Box(-1, 1, (1,)))
        >>> safety.reset([0.8])
        >>> decision = safety.filter([1.0])
        >>> decision.replaced, decision.certified
        (True, True)
        >>> safety.observe(0.8 + 0.5 * decision.action)
    """

    __module__ = "agents.shield"

    def __init__(
        self,
        prior: AnyPrior,
        action_space: gym.Space[Any],
        time_limit: int | None = None,
        realtime: bool = False,
        seed: int | None = None,
        *,
        delta: float = 0.01,
        risk: float = 0.0,
        on_contradiction: str = "warn",
    ) -> None:
        prior = _checked_prior(prior)
        self._realtime = checked_flag("realtime", realtime)
        settings = Settings.of(delta, False, risk, 0.0, None, on_contradiction)
        adapter = adapter_for(prior, _spaces_for(prior, action_space, time_limit), settings.risk)
        self._set_core(ShieldCore(adapter, [prior], settings, StepHistory, hint=""))
        self._core.certifier.defers = self._realtime
        self._seed(seed)
        self._draw = HeldDraw(self._rng)
        self._gate = EpisodeGate(self._core, self._draw)
        self._readings = Readings(adapter)
        self._preset_use = PresetUse.of(prior)
        # This is the latest answer of `filter`, until its step is observed.
        self._answer: Answer | None = None
        self._needs_refresh = False
        self._has_stopped = False

    def _seed(self, seed: int | None) -> None:
        if seed is not None:
            self._seed_replacements(validate.count("seed", seed, least=0))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        prior: AnyPrior,
        action_space: gym.Space[Any],
        time_limit: int | None = None,
        realtime: bool = False,
        seed: int | None = None,
        *,
        risk: float | None = None,
    ) -> Self:
        """Make a filter from the file of any shield, filter or `path-ase` agent.

        Args:
            path: The file that `save` wrote.
            prior: The prior that the file was saved with. Functions cannot be stored, so give it
                again.
            action_space: As in the constructor.
            time_limit: As in the constructor.
            realtime: As in the constructor.
            seed: As in the constructor.
            risk: As in the constructor. The default is the saved value.

        Returns:
            A filter that knows all that the saved one knew.

        Raises:
            ValueError: If the file is damaged, or was saved with another prior or action space.
        """
        stored = storage.read(path, _checked_prior(prior))
        options = saved_options(path, stored)
        with storage.loading(path):
            saved_risk = float(stored.header.get("shield", {}).get("risk", 0))
        safety = cls(
            prior,
            action_space,
            time_limit,
            realtime,
            delta=options.delta,
            risk=saved_risk if risk is None else risk,
            on_contradiction=options.on_contradiction,
        )
        with storage.loading(path):
            safety._restore(stored, options)
        safety._core.certifier.defers = safety._realtime
        safety._seed(seed)
        safety._core.reporter.report()
        return safety

    @property
    def realtime(self) -> bool:
        """Whether `filter` and `observe` leave all slow work to `update`."""
        return self._realtime

    @interruptible
    def reset(self, obs: Any, env: Any = None) -> None:
        """Begin an episode. What has been learned is kept.

        This may compile and design a backup, even under `realtime`.

        Args:
            obs: The first observation.
            env: Any object that the prior's `state` and `scene` need. It is kept for later calls.

        Raises:
            ValueError: If the observation is malformed, or no action is certified there.
        """
        state = self._readings.start(obs, env)
        self._abandon_episodes()
        self._check_preset()
        self._has_stopped = False
        self._gate.start(state, may_refuse=True)
        if self._realtime:
            self._core.certifier.compile_step(self._gate.episode)
            self._core.history.compile_step()
        self._core.reporter.report()

    def _check_preset(self) -> None:
        """If a preset's own environment is at hand, hold its settings against the preset."""
        env = self._readings.env
        if isinstance(env, gym.Env):
            use = self._preset_use.on(env)
            if use.preset is not None and use.describes_dynamics:
                self._core.record_world_settings({0: use.preset.settings(env)})

    def _episode(self, call: str) -> Episode:
        """Return the episode, if one is running."""
        gate = self._gate
        if gate.episode is None:
            raise OutOfOrder(f"no episode is running; call reset() before {call}()")
        if gate.phase is ENDED and gate.control is not STOPPING:
            raise OutOfOrder(f"the episode has ended; call reset() before {call}()")
        return gate.episode

    @interruptible
    def filter(self, action: Any) -> Decision:
        """Decide which action to apply, given a proposal.

        You may ask again before `observe`, and the last answer counts. Asking spends no budget of
        risk.

        Args:
            action: The proposed action.

        Returns:
            A `Decision`, whose `action` is the one to apply.

        Raises:
            RuntimeError: If no episode is running.
            ValueError: If the action does not fit the action space, or holds NaN.
        """
        gate = self._gate
        episode = self._episode("filter")
        if self._needs_refresh:
            # A proposal that is refused must leave the last answer standing.
            self._core.adapter.actions.proposed(action)
            self._answer = None
            self._refresh_or_abandon()
        value, taken, replaced = gate.decide(episode, action)
        self._answer = Answer(taken, replaced)
        if gate.control is LEARNER:
            return Decision(value, replaced, self._core.guarantee is not None, False)
        self._count_stop()
        return Decision(value, replaced, False, gate.control in _MUST_END)

    def _count_stop(self) -> None:
        if self._gate.control is STOPPING and not self._has_stopped:
            self._has_stopped = True
            self._gate.stop()

    @interruptible
    def observe(
        self,
        next_obs: Any,
        terminated: bool = False,
        truncated: bool = False,
        violation: bool = False,
        applied: Any = None,
        env: Any = None,
    ) -> None:
        """Learn from the step that has just been taken.

        Args:
            next_obs: The observation after it.
            terminated: Whether the episode has ended by itself, as it must in a goal.
            truncated: Whether you are cutting it short.
            violation: Whether the step was dangerous. A cost above 0 counts as True.
            applied: The action that was really sent, if that may differ from the last decision's.
                If it is not certified, the guarantee is withdrawn.
            env: As in `reset`.

        Raises:
            RuntimeError: If no episode is running, or no action is known for this step.
            ValueError: If an argument is malformed. The step is then still to be observed.
        """
        gate = self._gate
        episode = self._episode("observe")
        terminated = checked_flag("terminated", terminated)
        truncated = checked_flag("truncated", truncated)
        violated = checked_violation(violation)
        successor = self._readings.successor(episode.state, next_obs, env)
        answer = self._answer
        if applied is not None:
            answer = answer_for(applied, answer, gate, episode, self._core.adapter.actions)
        elif answer is None:
            raise OutOfOrder(
                "observe() needs the action of this step; call filter() first, or give `applied`"
            )

        try:
            self._withdraw_if_uncovered(answer, applied)
            self._answer = None
            if answer.replaced:
                self._draw.spend()
            gate.commit(answer.action, answer.replaced)
            gate.observe(episode, successor, terminated, truncated, violated, fresh=True)
            gate.update(episode)
            if self._needs_refresh:
                self._refresh()
            self._count_stop()
        except BaseException:
            self._was_interrupted = True
            self._abandon_episodes()
            raise
        if self._core.certifier.contradictions:
            self._core.reporter.report()

    def _withdraw_if_uncovered(self, answer: Answer, applied: Any) -> None:
        if self._gate.control in _MUST_END:
            self._core.withdraw("The plant was stepped after a decision to stop the episode")
        elif not answer.is_allowed and self._core.guarantee is not None:
            self._core.withdraw(f"The action {brief(applied)} was applied, and was not certified")

    @interruptible
    def update(self) -> None:
        """Learn from the samples so far, and design the backup again if that is worth it.

        Under `realtime`, call this whenever there is time. It can take a second or more. Otherwise
        the filter does this work by itself, at growing intervals.
        """
        self._core.catch_up()
        self._refresh_or_abandon()
        self._core.reporter.report()

    @interruptible
    def action_masks(self) -> Mask:
        """Return the actions that `filter` would not replace now."""
        episode = self._episode("action_masks")
        if self._gate.control is LEARNER:
            return np.array(self._gate.mask, bool)
        mask = np.zeros(len(self.masked_actions), bool)
        if len(mask):
            mask[episode.safest()] = True
        return mask

    @interruptible
    def suggest(self) -> Any:
        """Return the allowed action that best opens a way to the goal, or follows one."""
        episode = self._episode("suggest")
        is_certified = self._gate.control is LEARNER
        action = self._gate.suggestion(episode) if is_certified else episode.safest()
        return self._core.adapter.actions.value(action)

    @property
    @interruptible
    def current_state(self) -> Any:
        """The state that the episode is in, as `explain` takes it."""
        if self._gate.episode is None:
            raise OutOfOrder("no episode is running; call reset() before reading current_state")
        return self._gate.episode.state

    def _first_episode(self) -> Episode | None:
        return self._gate.episode

    def _refresh(self) -> None:
        """If new knowledge could outdate an answer that may have been applied, it must wait."""
        self._needs_refresh = self._answer is not None and not self._core.adapter.keeps_verdicts
        if not self._needs_refresh and self._gate.phase is not ENDED:
            self._gate.refresh()

    def _abandon_episodes(self) -> None:
        self._gate.abandon()
        self._answer = None
        self._needs_refresh = False
