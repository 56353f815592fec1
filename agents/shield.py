"""A wrapper that keeps any learner inside a safe set which it certifies as it goes."""

import os
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from agents import storage
from agents._compile import Mask
from agents.base import Agent, Mode
from agents.explain import Explanation
from agents.path_ase import PathASE
from agents.registry import restore
from ase_gym.prior import Prior

# After practice the shield walks the new way once, unless this many time limits come first.
_SHOWING_EPISODES = 2


class Shield(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Replaces each action that is not certified, and learns from every step.

    An action in the mask is never replaced. `info` gains `action_mask` (int8, for the next step),
    and after a step `action` (the one taken), `replaced` and `practising`.

    Args:
        env: One of our worlds under any wrappers, or any environment with `Discrete` spaces.
            Wrappers that change or repeat actions belong outside the shield.
        delta: The chance of any dangerous step, ever.
        practice: Take over, as `path-ase`, while a better way to the goal awaits practice, and
            then walk that way once. Meanwhile the mask holds only that action. Replacements are
            `path-ase`'s choice too; without `practice` they are random.
        prior: Needed if `env` has no attribute `prior`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        delta: float = 0.01,
        practice: bool = False,
        prior: Prior | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"Shield wraps one environment, not {env!r}; for a vector, wrap each copy, as in "
                "gym.make_vec(id, n, vectorization_mode='sync', wrappers=[Shield])"
            )
        RecordConstructorArgs.__init__(
            self, delta=delta, practice=practice, prior=prior, _disable_deepcopy=True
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
        self._rng = np.random.default_rng()
        self._state: int | None = None
        self._practising = self._ended = False
        self._advice: int | None = None
        self._showing, self._has_goal = 0, bool(self.prior.goal.any())
        self._adopt(PathASE(self.prior, delta=delta))

    def _adopt(self, agent: Agent) -> None:
        self._agent = agent
        self._table: Mask | None = None
        if self._state is not None:
            self._arrive(self._state)

    def _arrive(self, state: int) -> None:
        """Work out what is allowed at `state`."""
        agent, self._state = self._agent, state
        if agent.safe_set is not self._table:
            self._table = agent.safe_set
            self._masks = self._table.astype(np.int8)
            self._covered: Mask = np.asarray(self._table.any(axis=1))
        self._mask, self._practising, self._advice = self._masks[state], False, None
        if self.prior.terminal.item(state):
            # Nothing more is done here, but libraries refuse an empty mask.
            self._mask, self._showing = np.ones_like(self._mask), 0
        elif self.practice or not self._covered.item(state):
            self._advice, mode = agent.act(state), agent.mode
            if mode is Mode.PRACTISING:
                self._showing = _SHOWING_EPISODES if self._has_goal else 0
            elif mode is Mode.NO_WAY:
                self._showing = 0
            self._practising = mode is Mode.PRACTISING or self._showing > 0
            if self._practising or not self._covered.item(state):
                self._mask = (np.arange(len(self._mask)) == self._advice).astype(np.int8)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """What has been learned is kept. A seed also fixes the choice of replacements."""
        obs, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        state = self._read_state(obs)
        if self.guarantee and not self.safe_set[state].any():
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
        state, mask, practising = self._state, self._current_mask(), self._practising
        assert state is not None
        if type(action) is not int or not 0 <= action < len(mask):
            action = self.prior.pair(0, action)
        replaced = not mask.item(action)
        if replaced and self._advice is not None:
            action = self._advice
        elif replaced:
            allowed = mask.nonzero()[0]
            action = allowed.item(int(self._rng.random() * len(allowed)))
        obs, reward, terminated, truncated, info = self.env.step(action)
        if self._world is None:
            successor = self._read_state(obs)
            # A step after the end may be an automatic reset, which is no transition.
            transition = None if self._ended else (state, action, successor)
        else:
            successor, transition = self._world.state, self._world.last_transition
            if transition is not None and transition != (state, action, successor):
                raise RuntimeError(
                    f"the shield chose action {action} at state {state}, but the world took "
                    f"{transition[1]} at {transition[0]}; wrappers that change or repeat actions "
                    "belong outside the shield"
                )
        if transition is not None:
            self._agent.observe(state, action, 0.0, successor, terminated, truncated)
        self._ended = terminated or truncated
        if truncated:
            self._showing = max(self._showing - 1, 0)
        self._arrive(successor)
        info = {
            **info,
            "action_mask": self._mask.copy(),
            "action": action,
            "replaced": replaced,
            "practising": practising,
        }
        return obs, reward, terminated, truncated, info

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
        return self._agent.safe_set

    @property
    def delta(self) -> float:
        """The chance of any dangerous step that this shield tolerates."""
        return self._agent.options.delta

    @property
    def mode(self) -> str:
        """Who chooses the next action."""
        return Mode.PRACTISING if self._practising else "following the learner"

    @property
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        return self._agent.guarantee

    @property
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation that the prior or a certificate had ruled out."""
        return self._agent.contradictions

    def explain(self, obs: int, action: int) -> Explanation:
        """Say why a pair is certified or is not. `obs` is the state's number."""
        return self._agent.explain(obs, action)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the shield has learned to one file. `load_agent` reads it too."""
        header, arrays = self._agent._snapshot()
        header["shield"] = {
            "practice": self.practice,
            "showing": self._showing,
            "rng": self._rng.bit_generator.state,
        }
        storage.write(path, header, arrays)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], env: gym.Env[Any, Any], prior: Prior | None = None
    ) -> "Shield":
        """Wrap `env` in a saved shield, or in the knowledge of a saved `path-ase`."""
        agent, header = restore(path, _prior_for(env, prior))
        if not isinstance(agent, PathASE):
            raise ValueError(f"{path} holds the agent {agent.name}, not a shield or path-ase")
        saved = header.get("shield", {})
        shield = cls(env, agent.options.delta, bool(saved.get("practice")), prior)
        if "rng" in saved:
            shield._rng.bit_generator.state = saved["rng"]
        shield._showing = int(saved.get("showing", 0))
        shield._state = getattr(shield._world, "state", None)
        shield._adopt(agent)
        return shield


def _prior_for(env: gym.Env[Any, Any], prior: Prior | None) -> Prior:
    if prior is None and env.has_wrapper_attr("prior"):
        prior = env.get_wrapper_attr("prior")
    if not isinstance(prior, Prior):
        raise ValueError(f"{env} has no Prior; pass one as Shield(env, prior=...), not {prior!r}")
    return prior
