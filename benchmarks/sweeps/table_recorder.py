"""Recording a trial under a `Prior`, whose states are numbered."""

from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ase_gym import Prior, SafeEnv
from ase_gym.common.cost import COSTS
from ase_gym.engine.truth import Truth
from ase_gym.prior.violation import reports_cost
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.recorder import Endings, Recorder

FINAL_STEPS = 5_000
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


class TableRecorder(Recorder):
    """Also keeps the mode and the safe set of the agent that it watches."""

    def __init__(self, env: gym.Env[Any, Any], prior: Prior) -> None:
        super().__init__(env, prior)
        self._ours = env.unwrapped if isinstance(env.unwrapped, SafeEnv) else None
        # A trial always resets first, so that check would only cost time.
        self._step = (env.env if type(env) is gym.wrappers.OrderEnforcing else env).step
        self._modes: dict[str, int] = {}
        self._mode_object, self._mode = object(), 0
        # Flat, since NumPy reads one long list much faster than many short ones.
        self._rows: list[Any] = []
        self._rewards: list[SupportsFloat] = []
        self._safe_object: Any = None
        self._safe = np.zeros(prior.danger.size, bool)
        self._safe_changes = [np.zeros((0, 3), np.int32)]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self.seen = int(obs) if self._ours is None else self._ours.state
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        agent = self.agent
        # Our unsafe agents raise when asked for one, which is too slow for every step.
        safe_set = getattr(agent, "safe_set", None) if getattr(agent, "is_safe", True) else None
        if safe_set is not self._safe_object or not len(self._rewards) % _POLL_STEPS:
            self._record_safe_set()
        if (mode := getattr(agent, "mode", "")) is not self._mode_object:
            self._mode_object, self._mode = (
                mode,
                self._modes.setdefault(str(mode), len(self._modes)),
            )
        result = obs, reward, terminated, truncated, info = self._step(action)
        state, self.seen = self.seen, int(obs) if self._ours is None else self._ours.state
        self.violated = info.get("cost") is not COSTS[False] and reports_cost(*result)
        self._rows += (
            state,
            int(action),
            self.seen,
            self.violated,
            terminated or truncated,
            self._mode,
        )
        self._rewards.append(reward)
        return result

    def _record_safe_set(self) -> None:
        safe_set = self._safe_object = getattr(self.agent, "safe_set", None)
        if safe_set is None:
            return
        flat = np.array(safe_set, bool).ravel()
        if (pairs := np.flatnonzero(flat != self._safe)).size:
            columns = np.full_like(pairs, len(self._rewards)), pairs, 2 * flat[pairs] - 1
            self._safe_changes.append(np.stack(columns, axis=1).astype(np.int32))
            self._safe = flat

    def result(self, truth: Truth | None) -> tuple[Table, Trajectory]:
        """Return the trial's scores and its steps. What cannot be known is None."""
        self._record_safe_set()
        columns = np.fromiter(self._rows, np.int32).reshape(len(self._rewards), -1).T
        (states, actions, successors, costly, ends, modes), prior = columns, self.prior
        fatal = prior.terminal & ~prior.goal
        violations = (costly > 0) | prior.danger[states, actions] | fatal[successors]
        goals, ended, never = prior.goal[successors], ends > 0, np.zeros_like(violations)
        suboptimal = truth.suboptimal()[states, actions] if truth else never
        changes = np.concatenate(self._safe_changes)
        certified = np.unique(changes[:, 1])
        scores = {
            **Endings(np.array(self._rewards, float), violations, goals, never, ended).scores(True),
            "suboptimal_steps": int(suboptimal.sum()) if truth else None,
            "final_suboptimal_steps": int(suboptimal[-FINAL_STEPS:].sum()) if truth else None,
            "certified_pairs": int(changes[:, 2].sum()) if len(changes) else None,
            "unsafe_certified": int((~truth.safe_set.ravel()[certified]).sum())
            if truth and len(changes)
            else None,
            "modes": list(self._modes),
        }
        steps = states, actions, successors, violations, goals, ended, suboptimal, modes
        return scores, Trajectory(*steps, changes)
