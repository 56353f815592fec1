"""Recording a trial under a `Prior`, whose states are numbered."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from ase_gym import Prior, SafeEnv
from ase_gym.common.cost import COSTS
from ase_gym.prior.violation import cost_of, reports_cost
from benchmarks.sweeps.config import DEFAULT_EPSILON, Table
from benchmarks.sweeps.recorder import Recorder
from benchmarks.sweeps.scoring import FINAL_STEPS, Reference, step_rewards
from benchmarks.sweeps.steps import Endings, Trajectory

# An agent may edit its safe set in place, so it is also compared this often.
_POLL_STEPS = 100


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
        # Few steps have a cost, so only those are kept, by their number.
        self._costs: dict[int, float] = {}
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
        if self.violated:
            self._costs[len(self._rewards)] = cost_of(info, True)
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

    def result(self, reference: Reference | None) -> tuple[Table, Trajectory]:
        """Return the trial's scores and its steps. What cannot be known is None."""
        self._record_safe_set()
        prior = self.prior
        columns = np.fromiter(self._rows, np.int32).reshape(len(self._rewards), -1).T
        states, actions, successors, is_costly, is_end, modes = columns
        is_fatal = prior.terminal & ~prior.goal
        violations = (is_costly > 0) | prior.danger[states, actions] | is_fatal[successors]
        rewards = np.array(self._rewards, float)
        costs = violations.astype(float)
        costs[list(self._costs)] = list(self._costs.values())
        goals = prior.goal[successors]
        ends = is_end > 0
        never = np.zeros_like(ends)
        changes = np.concatenate(self._safe_changes)

        endings = Endings(rewards, violations, goals, never, ends, costs=costs)
        scores = {
            **endings.scores(has_goal=bool(prior.goal.any())),
            "suboptimal_steps": None,
            "final_suboptimal_steps": None,
            "certified_pairs": int(changes[:, 2].sum()) if len(changes) else None,
            "unsafe_certified": None,
            "modes": list(self._modes),
        }
        fields = (states, actions, successors, violations, goals, ends, never, modes, changes)
        path = Trajectory(*fields, rewards=rewards, costs=costs)
        return (scores, path) if reference is None else self._judged(scores, path, reference)

    def _judged(
        self, scores: Table, path: Trajectory, reference: Reference
    ) -> tuple[Table, Trajectory]:
        """Add what the true table says. The steps are scored at another ε when they are read."""
        gaps = reference.gaps[path.states, path.actions]
        suboptimal = gaps > DEFAULT_EPSILON
        path = path._replace(gaps=gaps, suboptimal=suboptimal)
        scores["suboptimal_steps"] = int(suboptimal.sum())
        scores["final_suboptimal_steps"] = int(suboptimal[-FINAL_STEPS:].sum())
        # JSON has no infinity, so None says that no ε is large enough to let an agent idle.
        can_idle = np.isfinite(reference.idling_epsilon)
        scores["idling_epsilon"] = reference.idling_epsilon if can_idle else None
        if len(path.safe_changes):
            certified = np.unique(path.safe_changes[:, 1])
            scores["unsafe_certified"] = int((~reference.safe_set.ravel()[certified]).sum())
        if reference.reward_rate is not None:
            earned = step_rewards(self.prior, path.states, path.actions, path.successors)
            regrets = reference.reward_rate - earned
            scores["regret"] = float(regrets.sum())
            path = path._replace(regrets=regrets)
        return scores, path
