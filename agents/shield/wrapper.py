"""A wrapper that keeps any learner to the actions which it certifies as it goes."""

import copy
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents.certify.fresh_draws import Seeds
from agents.certify.protocol import STOP, UNCERTIFIED, Episode
from agents.common.options import Options
from agents.shield.adapters import StepResult
from agents.shield.keeper import Keeper
from agents.shield.kinds import AnyPrior, kit_for, prior_for
from agents.shield.members import Members, Settings
from agents.shield.seat import Seat
from agents.shield.specs import InCode, unwrap
from ase_gym.common.compiled import Mask
from ase_gym.prior.violation import Violation, checked


class Shield(Members, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Replaces each action that is not certified, and learns from every fresh step.

    An action in the mask is never replaced. `info` gains `action_mask` (int8, for the next step),
    `action` (the one taken), `replaced`, `practising`, `rescuing`, `stopped`, and with `risk`
    `budget`. After `reset`, `action` means nothing.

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
        penalty: Take this from the reward of a step whose uncertified action was replaced.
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
        penalty: float = 0.0,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"Shield wraps one environment, not {env!r}; use agents.VectorShield or "
                "agents.sb3.VecShield for many, or wrap each copy"
            )
        prior, violation = unwrap("prior", prior), unwrap("violation", violation)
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
        self.prior, self.practice, self._settings = prior_for(env, prior), practice, settings
        self._hold(settings.options)
        self._violation = checked(violation or self._keeper.kit.violation)
        self._seeds, self._ended = Seeds(), False
        self._last_sight: tuple[Any, dict[str, Any]] = None, {}

    def _hold(self, options: Options) -> None:
        self._keeper = Keeper(kit_for(self.env, self.prior, options, self.risk), options)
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
        self._seeds.follow(world, seed, generator)
        episode, self._ended = seat.begin(self._keeper.kit.read(obs), seed), False
        # Recorders want the same keys from `reset` as from `step`.
        return obs, {
            **info,
            **episode.info,
            "action_mask": seat.mask.copy(),
            "action": self._keeper.kit.actions.value(0),
            "replaced": False,
            "practising": False,
            "rescuing": False,
            "stopped": episode.status is STOP,
        }

    def step(self, action: Any) -> StepResult:
        """Take `action` if it is certified, or else another that is, and learn from the outcome."""
        keeper, seat = self._keeper, self._seat
        episode = seat.episode or self._running()
        stopping = episode.status is STOP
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
        if replaced and self._settings.penalty and not practising:
            reward = float(reward) - self._settings.penalty
        stopped = episode.status is STOP
        self._ended, self._last_sight = terminated or truncated or stopped, (obs, info)
        if keeper.certifier.contradictions:
            keeper.reporter.report()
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
        fresh = self._seeds.step() or not certifier.is_statistical
        # If the step raises, nobody knows where the world is until the next reset.
        seat.episode = None
        result = obs, reward, terminated, truncated, info = self.env.step(value)
        violated = self._violation(obs, reward, terminated, truncated, info)
        successor = kit.read(obs)
        transition = state, action, successor
        # A step after the end may be an automatic reset, which is no transition.
        taken = (None if self._ended else transition) if world is None else world.last_transition
        if taken == transition:
            keeper.advance(episode, 0, action, successor, terminated, truncated, violated, fresh)
        elif taken is not None:
            certifier.void(
                f"The shield chose action {action} at state {state}, but the world took "
                f"{taken[1]} at {taken[0]}; wrappers that change or repeat actions belong outside "
                "the shield"
            )
            raise RuntimeError(certifier.contradictions[-1].text)
        else:
            episode = certifier.begin(successor)
            if violated:
                certifier.void("A violation came after the episode had ended")
        seat.enter(episode)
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

    @property
    def current_state(self) -> Any:
        """The state that the episode is in, as `explain` takes it."""
        return self._running().state

    @property
    def mode(self) -> str:
        """Who chooses the next action."""
        return self._seat.mode

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """Practice moves on from one episode to the next, so a seed alone does not fix a step."""
        spec = super().spec
        return replace(spec, nondeterministic=True) if spec and self.practice else spec

    @classmethod
    def _prior_for(cls, env: Any, prior: AnyPrior | None) -> Any:
        return prior_for(env, prior)

    def _first_episode(self) -> Episode | None:
        return self._seat.episode

    def _take_up_knowledge(self) -> None:
        if (episode := self._seat.episode) is not None:
            episode.refresh()
            self._seat.enter(episode)

    def _stored(self) -> dict[str, Any]:
        return {"rng": self._seat.rng.bit_generator.state, "seeds": self._seeds.stored()}

    def _resume(self, saved: dict[str, Any]) -> None:
        keeper, generator = self._keeper, self._seat.rng.bit_generator
        generator.state = saved.get("rng", generator.state)
        self._seeds.restore(saved.get("seeds", []))
        if (state := getattr(keeper.kit.world, "state", None)) is not None:
            episode = keeper.certifier.begin(state)
            if episode.status is not UNCERTIFIED or not self.guarantee:
                self._seeds.follow(self.env.unwrapped, None)
                self._seat.enter(episode)
