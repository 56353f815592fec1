"""A wrapper that keeps any learner inside a safe set which it certifies as it goes."""

import os
import warnings
from dataclasses import replace
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents.certify.analogies.certifier import PriorCertifier
from agents.certify.analogies.explain import Explanation
from agents.certify.fresh_draws import Seeds
from agents.common import storage
from agents.common.alarm import Alarm
from agents.common.compiled import Mask
from agents.common.options import Options
from agents.shield.path_guide import PathGuide
from agents.zoo.agent import Mode
from agents.zoo.path_ase import PathASE
from ase_gym.prior import Prior, most_successors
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
        self.prior, self.practice = _prior_for(env, prior), practice
        # Our worlds tell their state, whatever the observations have been turned into.
        self._world: Any = env.unwrapped if hasattr(env.unwrapped, "last_transition") else None
        spaces = {"action": (env.action_space, self.prior.n_actions)}
        if self._world is None:
            spaces["observation"] = (env.observation_space, self.prior.n_states)
        for kind, (space, size) in spaces.items():
            if not isinstance(space, gym.spaces.Discrete) or (space.start, space.n) != (0, size):
                raise ValueError(
                    f"the {kind} space must be Discrete({size}), as in the prior, not {space}"
                )
        self._violation = checked(violation)
        self._rng, self._seeds, self._lost_lessons = np.random.default_rng(), Seeds(), 0
        self._by_chance = most_successors(self.prior.tau) > 1
        self._state: int | None = None
        self._practising = self._rescuing = self._ended = False
        self._advice: int | None = None
        self._hold(Options.parse("Shield", tuple(settings), settings))

    def _hold(self, options: Options) -> None:
        self._certifier = PriorCertifier(self.prior, options)
        self._alarm = Alarm(options.on_contradiction)
        self._guide: PathGuide | None = None

    def _advise(self, state: int) -> tuple[int, bool]:
        if self._guide is None:
            self._guide = PathGuide(self._certifier)
        action, insists = self._guide.advise(state)
        certifier = self._certifier
        if certifier.covers(state) and not certifier.allows(state, action):
            return int(certifier.allowed(state).argmax()), False
        return action, insists

    def _arrive(self, state: int) -> None:
        """Work out what is allowed at `state`."""
        certifier, self._state = self._certifier, state
        self._mask, self._advice = certifier.allowed(state), None
        self._practising = self._rescuing = False
        if certifier.covers(state):
            if self.practice:
                self._advice, self._practising = self._advise(state)
        elif self.prior.terminal.item(state):
            # Nothing more is done here, but libraries refuse an empty mask.
            self._mask = np.ones_like(self._mask)
        else:
            certifier.note_unproven_step(state)
            self._advice, self._rescuing = self._advise(state)[0], True
        if self._practising or self._rescuing:
            self._mask = (np.arange(len(self._mask)) == self._advice).astype(np.int8)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """What has been learned is kept. A seed also fixes the choice of replacements.

        Seed once, not every episode: steps that replay a seed's draws are not counted.
        """
        self._state, generator = None, self.env.unwrapped.np_random
        obs, info = self.env.reset(seed=seed, options=options)
        self._seeds.follow(self.env.unwrapped, seed, generator)
        if seed is not None:
            self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        state = self._read_state(obs)
        if self.guarantee and not self._certifier.covers(state):
            raise ValueError(
                f"the episode begins at state {state}, which is not certified; "
                f"the prior's start is {self.prior.start}"
            )
        self._ended = False
        self._arrive(state)
        return obs, {**info, "action_mask": self._mask.copy()}

    def _read_state(self, obs: Any) -> int:
        if self._world is not None:
            return int(self._world.state)
        return self.prior.pair(obs, 0) // self.prior.n_actions

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        state, mask, world = self._state, self._current_mask(), self._world
        practising, rescuing = self._practising, self._rescuing
        assert state is not None
        if world is not None and world.state != state:
            raise RuntimeError(
                f"the world was moved from state {state} to {world.state} behind the shield's "
                "back; reset and step it only through the shield"
            )
        if type(action) is not int or not 0 <= action < len(mask):
            action = self.prior.pair(0, action)
        replaced = not mask.item(action)
        if replaced and self._advice is not None:
            action = self._advice
        elif replaced:
            allowed = mask.nonzero()[0]
            action = allowed.item(int(self._rng.random() * len(allowed)))
        fresh = self._seeds.step() or not self._by_chance
        # If the step raises, nobody knows where the world is until the next reset.
        self._state = None
        result = obs, reward, terminated, truncated, info = self.env.step(action)
        if world is None:
            successor = self._read_state(obs)
            # A step after the end may be an automatic reset, which is no transition.
            transition = None if self._ended else (state, action, successor)
        else:
            successor, transition = world.state, world.last_transition
            if transition is not None and transition != (state, action, successor):
                self._certifier.void(
                    f"The shield chose action {action} at state {state}, but the world took "
                    f"{transition[1]} at {transition[0]}; wrappers that change or repeat actions "
                    "belong outside the shield"
                )
                raise RuntimeError(self.contradictions[-1])
        violated = bool(self._violation(*result))
        if transition is not None:
            ended = None if truncated else bool(terminated)
            if self._guide is None:
                self._certifier.take(state, action, successor, ended, violated, fresh)
            else:
                self._guide.take(state, action, successor, ended, violated, fresh, truncated)
        elif violated:
            self._certifier.void("A violation came after the episode had ended")
        self._ended = terminated or truncated
        self._arrive(successor)
        if not fresh:
            self._note_replay(state, action)
        self._alarm.ring(self._certifier.contradictions)
        info = {
            **info,
            "action_mask": self._mask.copy(),
            "action": action,
            "replaced": replaced,
            "practising": practising,
            "rescuing": rescuing,
        }
        return obs, reward, terminated, truncated, info

    def _note_replay(self, state: int, action: int) -> None:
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

    def _current_mask(self) -> Any:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before step() or action_masks()")
        return self._mask

    def action_masks(self) -> Mask:
        """Return the actions that are allowed now, as MaskablePPO asks for them."""
        return np.asarray(self._current_mask(), dtype=bool)

    @property
    def safe_set(self) -> Mask:
        """The certified pairs: a read-only array (S, A)."""
        return self._certifier.safe.table

    @property
    def delta(self) -> float:
        """The chance of any dangerous step that this shield tolerates."""
        return self._certifier.options.delta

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

    def explain(self, obs: int, action: int) -> Explanation:
        """Say why a pair is certified or is not. `obs` is the state's number."""
        return self._certifier.explain(obs, action)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the shield has learned to one file. `load_agent` reads it too."""
        options = {name: getattr(self._certifier.options, name) for name in PathASE.option_names}
        own = {
            "practice": self.practice,
            "rng": self._rng.bit_generator.state,
            "seeds": self._seeds.stored(),
        }
        header = {"agent": PathASE.name, "options": options, "shield": own}
        plans = [self._guide.stored()] if self._guide else []
        storage.write(path, storage.Stored(header, {}), self._certifier.stored(), *plans)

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
        stored = storage.read(path, _prior_for(env, prior))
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
        # With no planner, nothing would keep a fixed schedule.
        self._hold(replace(options, replan_every=None))
        self._certifier.restore(stored)
        self._alarm = Alarm(options.on_contradiction, len(self._certifier.contradictions))
        if "policy" in stored.arrays and (self.practice or self.contradictions):
            self._guide = PathGuide(self._certifier)
            self._guide.restore(stored)
        if "rng" in saved:
            self._rng.bit_generator.state = saved["rng"]
        self._seeds.restore(saved.get("seeds", []))
        state = getattr(self._world, "state", None)
        if state is not None and (self._certifier.covers(state) or not self.guarantee):
            self._seeds.follow(self._world, None)
            self._arrive(state)


def _prior_for(env: gym.Env[Any, Any], prior: Prior | None) -> Prior:
    if prior is None and env.has_wrapper_attr("prior"):
        prior = env.get_wrapper_attr("prior")
    if not isinstance(prior, Prior):
        raise ValueError(f"{env} has no Prior; pass one as Shield(env, prior=...), not {prior!r}")
    return prior
