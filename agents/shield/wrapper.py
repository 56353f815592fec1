"""A wrapper that keeps any learner to the actions which it certifies as it goes."""

import copy
import os
from collections.abc import Callable, Iterable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents.certify.protocol import LOST, STOP, Episode
from agents.common import storage
from agents.common.options import Options
from agents.shield import pictures
from agents.shield.keeper import Keeper
from agents.shield.kinds import AnyPrior, kit_for, prior_for, saved_options
from agents.shield.kit import Step
from agents.shield.seat import Seat
from ase_gym.common import validate
from ase_gym.common.compiled import Mask
from ase_gym.prior.violation import Violation, checked

StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class Shield(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Replaces each action that is not certified, and learns from every fresh step.

    An action in the mask is never replaced. `info` gains `action_mask` (int8, for the next step),
    with `risk` also `budget`, and after a step `action` (the one taken), `replaced`, `practising`,
    `rescuing` and `stopped`.

    Args:
        env: Under `Rules`, any environment with a `Discrete` action; under `Physics`, also a `Box`.
            Under a `Prior`, one of our worlds, or any with `Discrete` spaces. Wrappers that change
            or repeat actions belong outside the shield, unless the prior allows for them.
        delta: The chance that the guarantee fails, ever. `Physics` needs no luck, and uses none.
        practice: Take over while a way to the goal awaits practice, and then walk that way once.
            Meanwhile the mask holds only that action. Replacements are the planner's choice too;
            without `practice` they are random.
        prior: `Rules`, `Physics` or a `Prior`. Needed if `env` has no attribute `prior`.
        risk: Under `Rules`, tolerate this chance of a dangerous step in each episode.
        violation: `violation(obs, reward, terminated, truncated, info)` is the environment's own
            word that a step was dangerous; by default `info["cost"] > 0`. It only checks the
            prior: a violation that the prior did not foresee is a contradiction.
        on_contradiction: "warn" at the first, or "raise" `PriorContradiction` at each.
    """

    # Stored `EnvSpec`s name the class by this.
    __module__ = "agents.shield"

    def __init__(
        self,
        env: gym.Env[Any, Any],
        delta: float = 0.01,
        practice: bool = False,
        prior: AnyPrior | None = None,
        *,
        risk: float = 0.0,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"Shield wraps one environment, not {env!r}; for a vector, wrap each copy, as in "
                "gym.make_vec(id, n, vectorization_mode='sync', wrappers=[Shield])"
            )
        settings: dict[str, Any] = {"delta": delta, "on_contradiction": on_contradiction}
        others: dict[str, Any] = {"practice": practice, "risk": risk, "violation": violation}
        RecordConstructorArgs.__init__(
            self, prior=prior, _disable_deepcopy=True, **settings, **others
        )
        gym.Wrapper.__init__(self, env)
        if not isinstance(practice, bool):
            raise ValueError(f"practice must be True or False, not {practice!r}")
        self.prior, self.practice = prior_for(env, prior), practice
        self._risk = validate.number("risk", risk, 0, 1, "[)")
        self._hold(Options.parse("Shield", tuple(settings), settings))
        self._violation = checked(self._keeper.kit.violation if violation is None else violation)
        self._ended = False
        self._last_sight: tuple[Any, dict[str, Any]] = None, {}

    def _hold(self, options: Options) -> None:
        self._keeper = Keeper(kit_for(self.env, self.prior, options, self._risk), options)
        self._seat = Seat(self._keeper, self.practice)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """What has been learned is kept. A seed also fixes the choice of replacements.

        Seed once, not every episode: steps that replay a seed's draws are not counted.

        Raises:
            ValueError: If no action can be certified at the start, and it is no place to stop.
        """
        seat, world = self._seat, self.env.unwrapped
        seat.episode, generator = None, world.np_random
        obs, info = self._last_sight = self.env.reset(seed=seed, options=options)
        seat.seeds.follow(world, seed, generator)
        episode, self._ended = seat.begin(self._keeper.kit.read(obs), seed), False
        return obs, {**info, **episode.info, "action_mask": seat.mask.copy()}

    def step(self, action: Any) -> StepResult:
        keeper, seat = self._keeper, self._seat
        episode = seat.episode or self._running()
        stopping = episode.standing is STOP
        if self._ended and (stopping or not keeper.kit.steps_past_the_end):
            raise gym.error.ResetNeeded("the episode has ended; call reset() before step()")
        value, taken, replaced = keeper.kit.actions.admit(seat, action)
        practising, rescuing = seat.practising, seat.rescuing
        if stopping:
            # No step has led here, as at an episode's first state. The world is left alone.
            obs, info = self._last_sight
            result: StepResult = copy.deepcopy(obs), 0.0, False, False, info
        else:
            episode, result = self._step_world(episode, value, taken)
        obs, reward, terminated, truncated, info = result
        stopped = episode.standing is STOP
        self._ended, self._last_sight = terminated or truncated or stopped, (obs, info)
        if contradictions := keeper.certifier.contradictions:
            keeper.alarm.ring(contradictions)
        info = {
            **info,
            **episode.info,
            "action_mask": seat.mask.copy(),
            "action": value,
            "replaced": replaced,
            "practising": practising,
            "rescuing": rescuing,
            "stopped": stopped,
        }
        return obs, reward, terminated, truncated or stopped, info

    def _step_world(self, episode: Episode, value: Any, action: Any) -> tuple[Episode, StepResult]:
        keeper, seat, state = self._keeper, self._seat, episode.state
        kit, certifier, world = keeper.kit, keeper.certifier, keeper.kit.world
        if world is not None and world.state != state:
            raise RuntimeError(
                f"the world was moved from state {state} to {world.state} behind the shield's "
                "back; reset and step it only through the shield"
            )
        fresh = seat.seeds.step() or not certifier.by_chance
        # If the step raises, nobody knows where the world is until the next reset.
        seat.episode = None
        result = obs, reward, terminated, truncated, info = self.env.step(value)
        violated = self._violation(obs, reward, terminated, truncated, info)
        successor = kit.read(obs)
        transition = state, action, successor
        # A step after the end may be an automatic reset, which is no transition.
        taken = (None if self._ended else transition) if world is None else world.last_transition
        if taken == transition:
            changed = episode.advance(action, successor, terminated, truncated, violated, fresh)
            keeper.logs.note(transition)
            if keeper.guide is not None:
                cut = truncated or episode.standing is STOP
                keeper.guide.note(Step(state, action, successor, terminated, cut, fresh, changed))
        elif taken is not None:
            certifier.void(
                f"The shield chose action {action} at state {state}, but the world took "
                f"{taken[1]} at {taken[0]}; wrappers that change or repeat actions belong outside "
                "the shield"
            )
            raise RuntimeError(certifier.contradictions[-1])
        else:
            episode = certifier.begin(successor)
            if violated:
                certifier.void("A violation came after the episode had ended")
        seat.enter(episode)
        if not fresh:
            keeper.note_replay(state, action)
        return episode, result

    def _running(self) -> Episode:
        if self._seat.episode is None:
            raise gym.error.ResetNeeded("call reset() before step(), suggest() or action_masks()")
        return self._seat.episode

    def action_masks(self) -> Mask:
        """Return the actions that are allowed now, as MaskablePPO asks for them."""
        self._running()
        return np.asarray(self._seat.mask, dtype=bool)

    def suggest(self) -> Any:
        """Return an allowed action: practice that opens a way to the goal, or else that way."""
        return self._keeper.kit.actions.value(self._seat.suggestion(self._running()))

    def learn(self, transitions: Iterable[Any]) -> None:
        """Count each (state, action, successor) of a log, such as one from a harmless yard.

        Each must be a fresh draw from a world with the same odds, and none be left out for how it
        ended. Under `Rules` and `Physics`, states are as `prior.read(obs, env)` gives them.

        Raises:
            ValueError: If the log is malformed, or has been counted before. Nothing is counted.
        """
        self._keeper.learn(transitions)
        if (episode := self._seat.episode) is not None:
            episode.refresh()
            self._seat.enter(episode)
        self._keeper.alarm.ring(self._keeper.certifier.contradictions)

    @property
    def current_state(self) -> Any:
        """The state that the episode is in, as `explain` takes it."""
        return self._running().state

    @property
    def safe_set(self) -> Mask:
        """The certified pairs, read-only: (S, A) under a `Prior`, (*cells, A) under `Physics`."""
        table: Mask = self._keeper.kit.safe_set
        return table

    @property
    def masked_actions(self) -> Any:
        """The action that each place in a mask stands for. For a `Box`, those are a grid."""
        return self._keeper.kit.actions.values

    def picture(
        self,
        x: int = 0,
        y: int = 1,
        coordinates: Callable[[Any], Any] | None = None,
        steps: int = 300,
    ) -> Any:
        """Return a Matplotlib figure of the certified region, with the latest `steps` steps on it.

        `x` and `y` choose two parts of the state, or of `coordinates(state)` if that is given.
        At most 1,024 steps are kept.
        """
        keeper, episode = self._keeper, self._seat.episode
        path = keeper.logs.latest(validate.count("steps", steps, least=0))
        sketch = keeper.kit.sketch(episode, x, y, coordinates)
        return pictures.draw(sketch, path, None if episode is None else episode.state)

    @property
    def delta(self) -> float:
        """The chance that the guarantee fails."""
        return self._keeper.options.delta

    @property
    def risk(self) -> float:
        """The chance of a dangerous step that is tolerated in each episode."""
        return self._risk

    @property
    def mode(self) -> str:
        """Who chooses the next action."""
        return self._seat.mode

    @property
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        return self._keeper.certifier.guarantee

    @property
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation that the prior or a certificate had ruled out."""
        return tuple(self._keeper.certifier.contradictions)

    def explain(self, obs: Any, action: Any) -> Any:
        """Say why an action is certified or is not. `obs` is a state, in the prior's terms."""
        certifier = self._keeper.certifier
        return certifier.explain(certifier.as_state(obs), self._keeper.kit.actions.read(action))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what has been learned to one file. Under a `Prior`, `load_agent` reads it too."""
        self._keeper.save(
            path, {"practice": self.practice, "risk": self._risk, **self._seat.stored()}
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: gym.Env[Any, Any],
        prior: AnyPrior | None = None,
        *,
        risk: float | None = None,
        violation: Violation | None = None,
    ) -> "Shield":
        """Wrap `env` in a saved shield, or in the knowledge of a saved `path-ase`.

        Functions cannot be stored, so give the rules again, and `violation` if you gave one.
        `risk` is the saved one unless another is given.
        """
        stored = storage.read(path, prior_for(env, prior).fingerprint())
        options = saved_options(path, stored)
        with storage.loading(path):
            saved = stored.header.get("shield", {})
            practice, saved_risk = bool(saved.get("practice")), float(saved.get("risk", 0))
        shield = cls(
            env,
            options.delta,
            practice,
            prior,
            risk=saved_risk if risk is None else risk,
            violation=violation,
            on_contradiction=options.on_contradiction,
        )
        with storage.loading(path):
            cls._restore(shield, stored, options)
        return shield

    def _restore(self, stored: storage.Stored, options: Options) -> None:
        self._hold(options)
        keeper, seat = self._keeper, self._seat
        keeper.restore(stored, plans=self.practice)
        seat.restore(stored.header.get("shield", {}))
        if (state := getattr(keeper.kit.world, "state", None)) is not None:
            episode = keeper.certifier.begin(state)
            if episode.standing is not LOST or not self.guarantee:
                seat.seeds.follow(self.env.unwrapped, None)
                seat.enter(episode)
