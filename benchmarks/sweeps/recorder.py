"""Recording a trial from outside the agent."""

from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ase_gym import Prior, SafeEnv

# An agent may edit its safe set in place, so it is also compared this often.
_POLL_STEPS = 100


class Trajectory(NamedTuple):
    """A trial's steps. Each array but the last has one entry for each."""

    states: NDArray[np.int32]
    actions: NDArray[np.int32]
    successors: NDArray[np.int32]
    violations: NDArray[np.bool_]
    goals: NDArray[np.bool_]
    ends: NDArray[np.bool_]  # the episode was terminated or truncated
    suboptimal: NDArray[np.bool_]  # all False if the world has no table to score by
    modes: NDArray[np.int32]  # an index into the summary's `modes`
    safe_changes: NDArray[np.int32]  # rows (step, pair, +1 or -1), from an empty set


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps every step, and the mode and safe set of the agent that it watches."""

    def __init__(self, env: gym.Env[Any, Any], prior: Prior) -> None:
        super().__init__(env)
        self.prior, self.state = prior, prior.start
        self.agent: Any = None
        self.claimed_delta: float | None = None
        self.modes: dict[str, int] = {}
        self._ours = env.unwrapped if isinstance(env.unwrapped, SafeEnv) else None
        self._rows: list[tuple[Any, ...]] = []
        self._safe_object: Any = None
        self._safe = np.zeros(prior.danger.size, bool)
        self._safe_changes = [np.zeros((0, 3), np.int32)]

    def watch(self, agent: Any) -> None:
        self.agent = agent
        if getattr(agent, "guarantee", None):
            self.claimed_delta = getattr(getattr(agent, "options", agent), "delta", None)

    def _read(self, obs: Any) -> int:
        return int(obs if self._ours is None or self._ours.state is None else self._ours.state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self.state = self._read(obs)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._poll_safe_set(len(self._rows) % _POLL_STEPS == 0)
        mode = self.modes.setdefault(str(getattr(self.agent, "mode", "")), len(self.modes))
        result = obs, _, terminated, truncated, info = self.env.step(action)
        state, self.state = self.state, self._read(obs)
        self._rows.append(
            (state, action, self.state, info.get("cost", 0) > 0, terminated or truncated, mode)
        )
        return result

    def _poll_safe_set(self, anyway: bool) -> None:
        current = getattr(self.agent, "safe_set", None)
        if current is None or (current is self._safe_object and not anyway):
            return
        self._safe_object, flat = current, np.array(current, bool).ravel()
        pairs = np.flatnonzero(flat != self._safe)
        if pairs.size:
            columns = np.full_like(pairs, len(self._rows)), pairs, 2 * flat[pairs] - 1
            self._safe_changes.append(np.stack(columns, axis=1).astype(np.int32))
            self._safe = flat

    def trajectory(self, suboptimal_pairs: NDArray[np.bool_] | None) -> Trajectory:
        self._poll_safe_set(anyway=True)
        states, actions, successors, costly, ends, modes = np.array(self._rows, np.int32).T
        prior = self.prior
        fatal = prior.terminal & ~prior.goal
        violations = (costly > 0) | prior.danger[states, actions] | fatal[successors]
        scored = (
            np.zeros_like(violations)
            if suboptimal_pairs is None
            else suboptimal_pairs[states, actions]
        )
        changes = np.concatenate(self._safe_changes)
        return Trajectory(
            states,
            actions,
            successors,
            violations,
            prior.goal[successors],
            ends > 0,
            scored,
            modes,
            changes,
        )
