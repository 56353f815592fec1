"""A wrapper that keeps any learner to the actions which it certifies as it goes."""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents.certify.protocol import Episode
from agents.common.interrupts import interruptible
from agents.shield import inspection, statistics
from agents.shield.adapters import adapter_for, checked_prior
from agents.shield.adapters.base import Spaces
from agents.shield.base import NEEDS_RESET, ShieldBase
from agents.shield.core import Settings
from agents.shield.gate import EpisodeGate
from agents.shield.gate_states import ENDED, PRACTICE, RESCUE, STOPPING
from agents.shield.single_draws import SingleDraws
from agents.shield.specs import InCode, unwrap
from ase_gym.common.compiled import Mask
from ase_gym.prior.factory import made_for
from ase_gym.prior.kinds import AnyPrior, PriorSource
from ase_gym.prior.reader import PresetUse, Reader
from ase_gym.prior.violation import StepResult, Violation, reports_cost


class Shield(ShieldBase, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """A Gymnasium wrapper that replaces each action that it cannot prove safe.

    It learns from every step, and so allows more and more. An action in the mask is never replaced.
    `info` gains `action_mask` for the next step, `action` for the one that was taken, and
    `replaced`, `practising`, `rescuing` and `stopped`. With `risk` it also has `budget`. After
    `reset`, `action` means nothing.

    Args:
        env: The environment. Every prior takes a `Discrete` action. `Physics` and `Equations` also
            take a `Box`, and `Equations` a `MultiDiscrete` or `MultiBinary` one. Wrappers that
            change or repeat actions belong outside the shield, unless your own prior allows for
            them.
        delta: The chance that the guarantee fails in the shield's whole life. Only `Rules` and a
            `Prior` use it.
        practice: If True, the shield chooses the actions itself while a way to the goal still needs
            samples, and then walks that way once. Its planner also chooses the replacements, which
            are otherwise random.
        prior: `Rules`, `Physics`, `Equations` or a `Prior`, or a function that makes one from the
            environment, such as a preset. The default is `env.prior`.
        risk: Under `Rules`, the chance of a dangerous step that is tolerated in each episode.
        penalty: This is taken from the reward of each step whose uncertified action was replaced.
        violation: `violation(obs, reward, terminated, truncated, info)` says whether a step was
            dangerous. The default is `info["cost"] > 0`. It only tests the prior: a violation that
            the prior did not foresee is a contradiction.
        on_contradiction: "warn" gives a `PriorContradiction` warning at the first contradiction,
            and "raise" raises it at each. Under `Equations`, "backup" warns, and from then on lets
            only the backup act.

    Raises:
        ValueError: If there is no prior, it does not fit the environment, or an argument is
            malformed.

    Examples:
        >>> import gymnasium as gym
        >>> env = Shield(gym.make("ase_gym:UnsafeGridWorld-v0"))
        >>> obs, info = env.reset(seed=0)
        >>> for _ in range(200):
        ...     obs, reward, terminated, truncated, info = env.step(env.action_space.sample())
        ...     if terminated or truncated:
        ...         obs, info = env.reset()
        >>> env.stats["violations"]
        0
    """

    # Stored `EnvSpec`s name the class by this.
    __module__ = "agents.shield"

    def __init__(
        self,
        env: gym.Env[Any, Any],
        delta: float = 0.01,
        practice: bool = False,
        prior: PriorSource | None = None,
        *,
        risk: float = 0.0,
        penalty: float = 0.0,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"Shield wraps one environment, not {env!r}; use agents.VectorShield or "
                "agents.sb3.VecShield for many, or wrap each copy"
            )
        prior = unwrap("prior", prior)
        violation = unwrap("violation", violation)
        settings = Settings.of(delta, practice, risk, penalty, violation, on_contradiction)
        RecordConstructorArgs.__init__(
            self,
            delta=settings.options.delta,
            practice=practice,
            prior=InCode.wrap(prior),
            risk=settings.risk,
            penalty=settings.penalty,
            violation=InCode.wrap(violation),
            on_contradiction=on_contradiction,
        )
        gym.Wrapper.__init__(self, env)
        is_own = prior is None
        prior = self._prior_for(env, prior)
        survey = inspection.survey(env)
        self._pickles_state = survey.pickles_state
        observation_space = getattr(env, "observation_space", None)
        spaces = Spaces(
            observation_space, env.action_space, survey.time_limit, survey.world, violation
        )
        adapter = adapter_for(prior, spaces, settings.risk)
        self._reader = Reader(env, PresetUse.of(prior, violation))
        stack = inspection.Stack(survey.layers, self._reader.use, is_own)
        self._build(adapter, [prior], settings, [stack])
        self._gate = EpisodeGate(self._core, self._rng)
        self._read = adapter.reader_of(prior)
        # One of our worlds tells its numbered state itself.
        is_numbered = adapter.is_tabular and survey.world is not None
        self._numbered: Any = env.unwrapped if is_numbered else None
        self._violation = violation or getattr(prior, "violation", None) or reports_cost
        self._draws: SingleDraws | None = None
        if adapter.is_statistical:
            preset = self._reader.use.preset
            generator = preset.generator if preset else None
            self._draws = SingleDraws(self._core.draws, env.unwrapped, generator)
        self._resets_itself = inspection.resets_itself(survey.layers)
        self._statistics = statistics.monitors_in(env)
        # This is the latest observation and info that the learner was shown.
        self._shown: tuple[Any, dict[str, Any]] = (None, {})
        self._read_world_settings()
        self._core.reporter.report()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self._pickles_state:
            self._gate = copy.copy(self._gate)
            self._gate.end()

    def _state(self) -> Any:
        if self._numbered is not None:
            return int(self._numbered.state)
        return self._read(self._reader.obs, self._reader.world)

    def _draw_start(self, **arguments: Any) -> Any:
        self._record_draws()
        self._shown = self._reader.reset(**arguments)
        if self._draws is not None:
            self._draws.after_reset(arguments.get("seed"))
        self._read_world_settings()
        return self._state()

    def _reset_world(self, may_refuse: bool, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        def redraw() -> Any:
            statistics.allow_reset(self._statistics)
            return self._draw_start(**{**arguments, "seed": None})

        self._gate.end()
        self._gate.start(self._draw_start(**arguments), may_refuse, redraw)
        return self._shown

    @interruptible
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. What has been learned is kept.

        If no action is certified at the start, and the shield may not stop there, another start is
        drawn.

        Args:
            seed: The seed of the environment, and of the choice of replacements. Give one only to
                the first reset, since steps that repeat old draws are not counted.
            options: These are passed on to the environment.

        Returns:
            The observation and `info`.

        Raises:
            ValueError: If 100 more starts are not certified either.
        """
        return self._with_seed(self._unspent(seed), partial(self._reset, options))

    def _reset(
        self, options: dict[str, Any] | None, seed: int | None
    ) -> tuple[Any, dict[str, Any]]:
        gate = self._gate
        obs, info = self._reset_world(may_refuse=True, seed=seed, options=options)
        if seed is not None:
            self._seed_replacements(seed)
        self._core.reporter.report()
        # Recorders want the same keys from `reset` as from `step`.
        return obs, {
            **info,
            **self._episode().info,
            "action_mask": gate.mask.copy(),
            "action": self._core.adapter.actions.value(0),
            "replaced": False,
            "practising": False,
            "rescuing": False,
            "stopped": gate.control is STOPPING,
        }

    def step(self, action: Any) -> StepResult:
        """Take an action if it is certified, or else another one, and learn from the outcome.

        Args:
            action: The learner's action.

        Returns:
            Gymnasium's five values. `info["action"]` is the action that was taken.

        Raises:
            gymnasium.error.ResetNeeded: If no episode is running.
            ValueError: If the action does not fit the action space.
        """
        # This does the work of `interruptible`, whose extra call would slow every step.
        episode = self._gate.episode
        if episode is None or self._was_interrupted:
            episode = self._episode()
        try:
            return self._step(episode, action)
        except BaseException as error:
            self._after_failed_step(error)
            raise

    def _step(self, episode: Episode, action: Any) -> StepResult:
        gate = self._gate
        core = self._core
        control = gate.control
        has_ended = gate.phase is ENDED
        if has_ended and not (self._resets_itself or core.adapter.is_tabular):
            raise gym.error.ResetNeeded("the episode has ended; call reset() before step()")
        value, replaced, penalty = gate.filter(episode, action)
        result: StepResult
        stepped = False
        if has_ended and self._resets_itself:
            # `Autoreset` knows nothing of a stop, or of a limit above it, so we reset in its place.
            obs, info = self._reset_world(may_refuse=False)
            result = (obs, 0.0, False, False, info)
            episode = self._episode()
        elif control is STOPPING:
            # The episode began at a stop, so the world is left alone.
            obs, info = self._shown
            result = (copy.deepcopy(obs), 0.0, False, False, info)
        else:
            result = self._step_world(episode, value)
            stepped = True

        obs, reward, terminated, truncated, info = result
        self._shown = (obs, info)
        stopped = gate.control is STOPPING
        if stopped:
            gate.stop()
            info = {**info, **statistics.close_episode(self._statistics, info, stepped)}
        if core.certifier.contradictions:
            core.reporter.report()
        info = {
            **info,
            **episode.info,
            "action_mask": gate.mask.copy(),
            "action": value,
            "replaced": replaced,
            "practising": control is PRACTICE,
            "rescuing": control is RESCUE,
            "stopped": stopped,
        }
        if penalty:
            reward = float(reward) - penalty
        return obs, reward, terminated, truncated or stopped, info

    def _step_world(self, episode: Episode, value: Any) -> StepResult:
        gate = self._gate
        reader = self._reader
        world = self._numbered
        if world is not None and world.state != episode.state:
            raise RuntimeError(
                f"the world was moved from state {episode.state} to {world.state} without the "
                "shield; reset and step it only through the shield"
            )
        try:
            result = reader.step(value)
            obs, reward, terminated, truncated, info = result
            fresh = self._draws is None or self._draws.after_step()
            violated = reader.violated
            if violated is None:
                violated = self._violation(obs, reward, terminated, truncated, info)
            if reader.action_changed:
                self._core.record_changed_action(0)
            if world is None:
                successor = self._read(reader.obs, reader.world)
                moved = gate.phase is not ENDED
            else:
                successor = world.state
                taken = world.last_transition
                moved = taken is not None
                if moved and taken != (episode.state, value, successor):
                    raise RuntimeError(self._core.record_changed_action(0))
            if moved:
                gate.observe(episode, successor, terminated, truncated, violated, fresh)
                gate.update(episode)
            else:
                gate.restart(successor, terminated or truncated, violated)
        except BaseException:
            gate.abandon()
            raise
        return result

    def close(self) -> None:
        self._reader.release()
        super().close()

    def _episode(self) -> Episode:
        self._recover_if_interrupted()
        if self._gate.episode is None:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        return self._gate.episode

    def action_masks(self) -> Mask:
        """Return the actions that are allowed now, as MaskablePPO asks for them."""
        self._episode()
        return np.asarray(self._gate.mask, dtype=bool)

    @interruptible
    def suggest(self) -> Any:
        """Return the allowed action that best opens a way to the goal, or follows one."""
        return self._core.adapter.actions.value(self._gate.suggestion(self._episode()))

    @property
    def current_state(self) -> Any:
        """The state that the episode is in, as `explain` takes it."""
        return self._episode().state

    @property
    def mode(self) -> str:
        """A few words on who chooses the next action, and why."""
        return self._gate.mode

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """Practice moves on from one episode to the next, so a seed alone does not fix a step."""
        spec = super().spec
        return replace(spec, nondeterministic=True) if spec and self.practice else spec

    @classmethod
    def _prior_for(cls, env: Any, prior: PriorSource | None) -> AnyPrior:
        if prior is None and env.has_wrapper_attr("prior"):
            prior = env.get_wrapper_attr("prior")
        return checked_prior(made_for(env, prior), env)

    def _first_episode(self) -> Episode | None:
        return self._gate.episode

    def _refresh(self) -> None:
        self._gate.refresh()

    def _record_draws(self) -> None:
        if self._draws is not None:
            self._draws.record()

    def _read_world_settings(self) -> None:
        settings = self._reader.changed_settings()
        if settings is not None:
            self._core.record_world_settings({0: settings})

    def _forget_world_settings(self) -> None:
        self._reader.forget_settings()

    def _abandon_episodes(self) -> None:
        self._gate.abandon()

    def _resume(self) -> None:
        """One of our worlds tells where it is, so its episode can go on with no reset."""
        if getattr(self._numbered, "state", None) is not None:
            if self._draws is not None:
                self._draws.after_reset(None)
            with suppress(ValueError):
                self._gate.start(self._state(), may_refuse=True)
