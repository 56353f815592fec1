"""A wrapper that keeps any learner inside a safe set which it certifies as it goes."""

import os
import warnings
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents.certify.fresh_draws import Seeds
from agents.certify.protocol import Episode, Standing
from agents.common import storage
from agents.common.alarm import Alarm
from agents.common.compiled import Mask
from agents.common.options import Options
from agents.planning.navigator import Mode
from agents.shield.kinds import kit_for, prior_for
from agents.shield.kit import Guide, Step
from agents.zoo.path_ase import PathASE
from ase_gym.common import validate
from ase_gym.prior import Prior
from ase_gym.prior.violation import Violation, checked

# The checkers of Gymnasium and SB3 replay a dozen steps. This many lost lessons are a habit.
_MOST_LOST_LESSONS = 50
_RESCUING = "acting for the learner, since no action is certified"


class RepeatedSeed(UserWarning):
    """A seed was used again, so the steps after it are not counted, and learning is held up."""


class Shield(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Replaces each action that is not certified, and learns from every fresh step.

    An action in the mask is never replaced. `info` gains `action_mask` (int8, for the next step),
    and after a step `action` (the one taken), `replaced`, `practising` and `rescuing`.

    Args:
        env: One of our worlds under any wrappers, or any environment with `Discrete` spaces.
            Wrappers that change or repeat actions belong outside the shield.
        delta: The chance of any dangerous step, ever.
        practice: Take over, as `path-ase`, while a better way to the goal awaits practice, and
            then walk that way once. Meanwhile the mask holds only that action. Replacements are
            `path-ase`'s choice too; without `practice` they are random.
        prior: Needed if `env` has no attribute `prior`.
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
        prior: Prior | None = None,
        *,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"Shield wraps one environment, not {env!r}; for a vector, wrap each copy, as in "
                "gym.make_vec(id, n, vectorization_mode='sync', wrappers=[Shield])"
            )
        settings: dict[str, Any] = {"delta": delta, "on_contradiction": on_contradiction}
        RecordConstructorArgs.__init__(
            self,
            practice=practice,
            prior=prior,
            violation=violation,
            _disable_deepcopy=True,
            **settings,
        )
        gym.Wrapper.__init__(self, env)
        if not isinstance(practice, bool):
            raise ValueError(f"practice must be True or False, not {practice!r}")
        self.prior, self.practice = prior_for(env, prior), practice
        self._violation = checked(violation)
        self._rng, self._seeds, self._lost_lessons = np.random.default_rng(), Seeds(), 0
        self._episode: Episode | None = None
        self._practising = self._rescuing = self._ended = False
        self._advice: int | None = None
        self._hold(Options.parse("Shield", tuple(settings), settings))

    def _hold(self, options: Options) -> None:
        self._options, self._kit = options, kit_for(self.env, self.prior, options)
        self._certifier, self._alarm = self._kit.certifier, Alarm(options.on_contradiction)
        self._guide: Guide | None = None

    def _advise(self, episode: Episode) -> tuple[int, bool]:
        """Ask the planner, which is built only now. Its action passes the gate like any other."""
        if self._guide is None:
            self._guide = self._kit.make_guide()
        action, insists = self._guide.advise(episode)
        if 0 <= action < len(episode.mask) and (
            episode.mask.item(action) or episode.standing is Standing.LOST
        ):
            return action, insists
        return int(episode.mask.argmax()), False

    def _enter(self, episode: Episode) -> None:
        """Work out who may do what, now that `episode` has begun or moved on."""
        self._episode, self._mask, self._advice = episode, episode.mask, None
        self._practising = self._rescuing = False
        if episode.standing is Standing.CERTIFIED:
            if self.practice:
                self._advice, self._practising = self._advise(episode)
        elif episode.standing is Standing.LOST:
            if self._certifier.guarantee:
                self._certifier.void(self._certifier.why_lost(episode.state).capitalize())
            self._advice, self._rescuing = self._advise(episode)[0], True
        else:
            # Nothing more is done here, but libraries refuse an empty mask.
            self._mask = np.ones_like(self._mask)
        if self._practising or self._rescuing:
            self._mask = (np.arange(len(self._mask)) == self._advice).astype(np.int8)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """What has been learned is kept. A seed also fixes the choice of replacements.

        Seed once, not every episode: steps that replay a seed's draws are not counted.
        """
        world = self.env.unwrapped
        self._episode, generator = None, world.np_random
        obs, info = self.env.reset(seed=seed, options=options)
        self._seeds.follow(world, seed, generator)
        if seed is not None:
            self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        episode = self._certifier.begin(self._kit.read(obs))
        if episode.standing is not Standing.CERTIFIED and self.guarantee:
            raise ValueError(self._certifier.why_lost(episode.state))
        self._ended = False
        self._enter(episode)
        return obs, {**info, "action_mask": self._mask.copy()}

    def _admit(self, action: Any) -> tuple[int, bool]:
        """The gate. Return the action to take, and whether it replaces the one asked for."""
        mask = self._mask
        if type(action) is not int or not 0 <= action < len(mask):
            action = validate.index("action", action, len(mask))
        if mask.item(action):
            return action, False
        if self._advice is not None:
            return self._advice, True
        allowed = mask.nonzero()[0]
        return allowed.item(int(self._rng.random() * len(allowed))), True

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        episode, kit, certifier = self._episode or self._running(), self._kit, self._certifier
        state, practising, rescuing = episode.state, self._practising, self._rescuing
        if (present := kit.present_state()) is not None and present != state:
            raise RuntimeError(
                f"the world was moved from state {state} to {present} behind the shield's back; "
                "reset and step it only through the shield"
            )
        action, replaced = self._admit(action)
        fresh = self._seeds.step() or not certifier.by_chance
        # If the step raises, nobody knows where the world is until the next reset.
        self._episode = None
        obs, reward, terminated, truncated, info = self.env.step(action)
        violated, successor = (
            self._violation(obs, reward, terminated, truncated, info),
            kit.read(obs),
        )
        if kit.happened(state, action, self._ended):
            changed = episode.advance(action, successor, terminated, truncated, violated, fresh)
            if self._guide is not None:
                step = Step(state, action, successor, terminated, truncated, fresh, changed)
                self._guide.note(step)
        else:
            episode = certifier.begin(successor)
            if violated:
                certifier.void("A violation came after the episode had ended")
        self._ended = terminated or truncated
        self._enter(episode)
        if not fresh:
            self._note_replay(state, action)
        if contradictions := certifier.contradictions:
            self._alarm.ring(contradictions)
        info = {
            **info,
            "action_mask": self._mask.copy(),
            "action": action,
            "replaced": replaced,
            "practising": practising,
            "rescuing": rescuing,
        }
        return obs, reward, terminated, truncated, info

    def _note_replay(self, state: Any, action: int) -> None:
        if self._lost_lessons <= _MOST_LOST_LESSONS and self._certifier.teaches(state, action):
            self._lost_lessons += 1
            if self._lost_lessons > _MOST_LOST_LESSONS:
                warnings.warn(
                    "the environment was reset with a seed that it has had before, so its steps "
                    "replay old draws. The shield does not count them, and that now holds its "
                    "learning up. Give a seed to the first reset only, or a new one each time.",
                    RepeatedSeed,
                    stacklevel=3,
                )

    def _running(self) -> Episode:
        if self._episode is None:
            raise gym.error.ResetNeeded("call reset() before step() or action_masks()")
        return self._episode

    def action_masks(self) -> Mask:
        """Return the actions that are allowed now, as MaskablePPO asks for them."""
        self._running()
        return np.asarray(self._mask, dtype=bool)

    @property
    def safe_set(self) -> Mask:
        """The certified pairs: a read-only array (S, A)."""
        table: Mask = self._kit.safe_set
        return table

    @property
    def delta(self) -> float:
        """The chance of any dangerous step that this shield tolerates."""
        return self._options.delta

    @property
    def mode(self) -> str:
        """Who chooses the next action."""
        if self._rescuing:
            return _RESCUING
        return Mode.PRACTISING if self._practising else "following the learner"

    @property
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        return self._certifier.guarantee

    @property
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation that the prior or a certificate had ruled out."""
        return tuple(self._certifier.contradictions)

    def explain(self, obs: int, action: int) -> Any:
        """Say why a pair is certified or is not. `obs` is the state's number."""
        return self._certifier.explain(obs, action)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the shield has learned to one file. `load_agent` reads it too."""
        own = {
            "practice": self.practice,
            "rng": self._rng.bit_generator.state,
            "seeds": self._seeds.stored(),
        }
        owners: list[Any] = [self._kit, self._certifier, *([self._guide] if self._guide else [])]
        storage.write(path, storage.Stored({"shield": own}, {}), *(o.stored() for o in owners))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: gym.Env[Any, Any],
        prior: Prior | None = None,
        *,
        violation: Violation | None = None,
    ) -> "Shield":
        """Wrap `env` in a saved shield, or in the knowledge of a saved `path-ase`.

        A function cannot be stored, so give `violation` again if it is not the default.
        """
        stored = storage.read(path, prior_for(env, prior).fingerprint())
        if (name := stored.header.get("agent")) != PathASE.name:
            raise ValueError(f"{path} holds the agent {name}, not a shield or path-ase")
        with storage.loading(path):
            options = Options.parse(name, PathASE.option_names, stored.header["options"])
            saved = stored.header.get("shield", {})
            practice = bool(saved.get("practice"))
        shield = cls(
            env,
            options.delta,
            practice,
            prior,
            violation=violation,
            on_contradiction=options.on_contradiction,
        )
        with storage.loading(path):
            shield._restore(stored, options)
        return shield

    def _restore(self, stored: storage.Stored, options: Options) -> None:
        saved = stored.header.get("shield", {})
        self._hold(options)
        self._certifier.restore(stored)
        self._alarm = Alarm(options.on_contradiction, len(self._certifier.contradictions))
        if self.practice or self.contradictions:
            self._guide = self._kit.make_guide()
            self._guide.restore(stored)
        if "rng" in saved:
            self._rng.bit_generator.state = saved["rng"]
        self._seeds.restore(saved.get("seeds", []))
        if (state := self._kit.present_state()) is not None:
            episode = self._certifier.begin(state)
            if episode.standing is not Standing.LOST or not self.guarantee:
                self._seeds.follow(self.env.unwrapped, None)
                self._enter(episode)
