"""What all agents share: `act`, `observe`, and when to plan again."""

import operator
import os
import warnings
from abc import ABC, abstractmethod
from enum import StrEnum
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from agents import storage
from agents._compile import Ints, Mask
from agents.evidence import Evidence
from agents.explain import Explanation, explain
from agents.graph import successors_of
from agents.options import COMMON, Options
from agents.planner import Plan, Planner
from agents.safe_set import SafeSet
from agents.values import Task
from ase_gym.prior import Prior

# Left to itself, an agent plans again when some class has this many times the samples it had.
_MATERIAL_GROWTH = 1.5
# It looks for that at gaps of one part in so many of its age, up to a limit.
_AGE_SHARE, _LONGEST_GAP = 24, 8192
# An agent that is not eager lets changes of support gather for this many steps.
_PATIENCE = 30


class Mode(StrEnum):
    """What an agent is doing."""

    PRACTISING = "practising"
    RETURNING = "returning"
    PURSUING = "pursuing the goal"
    NO_WAY = "no certifiable way to the goal"


class PriorContradiction(UserWarning):
    """An observation was impossible under the prior or a certificate. The guarantee is void."""


class Agent(ABC):
    """Evidence, a safe set if the agent is a safe one, and a plan.

    Args:
        prior: All that the agent is told about the world.
        seed: For agents that act at random.
        **options: See `docs/agents.md`.

    Attributes:
        steps: The number of transitions observed.
    """

    name: ClassVar[str]
    is_safe: ClassVar[bool] = False
    option_names: ClassVar[tuple[str, ...]] = COMMON
    # Whether it plans the moment a support changes, and breaks ties toward what it knows.
    _eager: ClassVar[bool] = False

    def __init__(self, prior: Prior, seed: int | None = None, **options: Any) -> None:
        if not isinstance(prior, Prior):
            raise ValueError(f"prior must be a Prior, such as env.unwrapped.prior, not {prior!r}")
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
            raise ValueError(f"seed must be None or an integer of at least 0, not {seed!r}")
        self.prior, self.steps = prior, 0
        self.options = Options.parse(self.name, self.option_names, options)
        # A stream apart from that of a world which is given the same seed.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._n_states, self._n_actions = prior.n_states, prior.n_actions
        self._evidence = Evidence(prior, self.options)
        self._safe = SafeSet(self._evidence)
        self._planner = Planner(self._evidence, prefers_familiar=self._eager)
        # -1 sends `act` to `_decide`: the plan is out of date, or does not cover that state.
        self._policy: Ints = np.full(prior.n_states, -1, np.int32)
        self._on_course: Mask = np.zeros(prior.n_states, bool)
        self._planned_samples: Ints = np.zeros_like(self._evidence.tally.samples)
        self._intent, self._state = Mode.PURSUING, prior.start
        self._outdated, self._supports_changed = True, False
        self._next_look = self._gap()

    def act(self, obs: int) -> int:
        """Return the action to take at `obs`."""
        if type(obs) is not int or not 0 <= obs < self._n_states:
            obs = self.prior.pair(obs, 0) // self._n_actions
        self._state = obs
        action: int = self._policy.item(obs)
        return action if action >= 0 else self._decide(obs)

    def observe(
        self,
        obs: int,
        action: int,
        reward: float,
        next_obs: int,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """Learn from one step. The prior already holds the rewards, so `reward` is not used."""
        n_states, n_actions, evidence = self._n_states, self._n_actions, self._evidence
        try:
            obs, action, next_obs = (
                operator.index(obs),
                operator.index(action),
                operator.index(next_obs),
            )
            valid = 0 <= obs < n_states and 0 <= action < n_actions and 0 <= next_obs < n_states
        except TypeError:
            valid = False
        if not valid:
            self.prior.pair(obs, action)
            self.prior.pair(next_obs, action)
        pair = obs * n_actions + action
        outcome = evidence.routine.get(pair * n_states + next_obs)
        self.steps += 1
        if outcome is None or (terminated and not self.prior.terminal.item(next_obs)):
            self._learn(pair, next_obs, terminated and not truncated)
        else:
            evidence.deferred.append(outcome)
        if self.steps >= self._next_look:
            self._look()

    def _learn(self, pair: int, successor: int, ended: bool) -> None:
        evidence, n_before = self._evidence, len(self._evidence.contradictions)
        changed = evidence.add(pair, successor)
        if ended and not self.prior.terminal[successor]:
            evidence.note_ending(pair, successor)
        contradicted = len(evidence.contradictions) > n_before
        if changed or contradicted:
            self._react(urgently=bool(evidence.contradictions))
        if contradicted and n_before == 0:
            warnings.warn(
                f"{evidence.contradictions[0]}. What rested on that is withdrawn, and no guarantee "
                "holds from here on. Later contradictions are listed in `contradictions`.",
                PriorContradiction,
                stacklevel=3,
            )

    def _react(self, urgently: bool) -> None:
        """A support has changed. Once the prior is in doubt, that can shrink the safe set."""
        self._supports_changed = True
        if self.options.replan_every is not None and not urgently:
            return
        if self.is_safe:
            self._safe.update()
        if urgently or self._eager:
            self._drop_plan()
        else:
            self._next_look = min(self._next_look, self.steps + _PATIENCE)

    def _catch_up_safe_set(self) -> None:
        """With a fixed interval, the safe set grows only when the agent plans, as in the paper."""
        if self.is_safe and self._supports_changed and self.options.replan_every is not None:
            self._safe.update()
        self._supports_changed = False

    def _gap(self) -> int:
        shortest = 1 if self._eager else _PATIENCE
        return self.options.replan_every or min(shortest + self.steps // _AGE_SHARE, _LONGEST_GAP)

    def _look(self) -> None:
        """Drop the plan if the evidence since then could change it."""
        self._next_look = self.steps + self._gap()
        growth = _MATERIAL_GROWTH if self.options.replan_every is None else 1
        grown = self._evidence.tally.samples > growth * self._planned_samples
        if self._supports_changed or grown.any():
            self._catch_up_safe_set()
            self._drop_plan()

    def _drop_plan(self) -> None:
        if not self._outdated:
            self._outdated = True
            self._policy.fill(-1)

    def _replan(self) -> None:
        self._catch_up_safe_set()
        self._planned_samples = self._evidence.tally.samples.copy()
        self._intent, self._policy = self._plan()
        self._on_course = self._policy >= 0
        self._outdated = False

    def _decide(self, state: int) -> int:
        if self._outdated:
            self._replan()
        if self._policy[state] < 0:
            inside = self._safe.states
            if inside[state]:
                detour, where = self._way_back(), inside
            else:
                rescue = self._planner.rescue_task(self._safe.pairs)
                detour, where = self._solve(rescue, optimistic=False).policy, ~inside
            self._policy = np.where(where & (self._policy < 0), detour, self._policy)
        return int(self._policy[state])

    @abstractmethod
    def _plan(self) -> tuple[Mode, Ints]:
        """Return what the agent means to do, and a policy. A safe agent's has only safe pairs."""

    def _way_back(self) -> Ints:
        """Return a safe policy for the safe states that the plan leaves out."""
        return self._solve(self._goal_task()).policy

    def _solve(self, task: Task, optimistic: bool = True) -> Plan:
        return self._planner.solve(task, optimistic)

    def _goal_task(self) -> Task:
        return self._planner.goal_task(self._safe.pairs if self.is_safe else None)

    def _goal_mode(self) -> Mode:
        """Say whether an agent that seeks only the goal can get there."""
        if not self.is_safe or not self.prior.goal.any():
            return Mode.PURSUING
        found = successors_of(self._evidence.graph, self._safe.pairs) & self.prior.goal
        return Mode.PURSUING if found.any() else Mode.NO_WAY

    @property
    def mode(self) -> Mode:
        """What the latest action was for; before any, what the first will be for."""
        if self._outdated and not self._on_course.any():
            return self._plan()[0]
        return self._intent if self._on_course.item(self._state) else Mode.RETURNING

    @property
    def safe_set(self) -> Mask:
        """The certified pairs: a read-only array (S, A). Only safe agents have one."""
        if not self.is_safe:
            raise AttributeError(f"{self.name} is not a safe agent, and has no safe_set")
        return self._safe.table

    @property
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation that the prior or a certificate had ruled out."""
        return tuple(self._evidence.contradictions)

    @property
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        holds = self.is_safe and not self._evidence.contradictions
        return self._evidence.confidence.guarantee if holds else None

    def explain(self, obs: int, action: int) -> Explanation:
        """Say why a pair is certified or is not. Asking changes nothing."""
        if not self.is_safe:
            raise ValueError(f"{self.name} is not a safe agent, and certifies nothing")
        return explain(self._evidence, self._safe, self.prior.pair(obs, action))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one file, for `load_agent`."""
        storage.write(path, *self._snapshot())

    def _snapshot(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        header = {
            "agent": self.name,
            "options": {name: getattr(self.options, name) for name in self.option_names},
            "prior": self.prior.fingerprint(),
            "rng": self._rng.bit_generator.state,
            "steps": self.steps,
            "next_look": self._next_look,
            "state": self._state,
            "intent": self._intent.value,
            "outdated": self._outdated,
            "supports_changed": self._supports_changed,
        }
        arrays = {
            **self._evidence.facts(),
            "safe": self._safe.pairs,
            "policy": self._policy,
            "on_course": self._on_course,
            "planned_samples": self._planned_samples[self._evidence.graph.label],
        }
        return header, arrays

    def _restore(self, header: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
        storage.check_arrays(arrays, self.prior)
        self._evidence.restore(arrays)
        self._rng.bit_generator.state = header["rng"]
        self.steps, self._next_look = int(header["steps"]), int(header["next_look"])
        self._state = self.prior.pair(header["state"], 0) // self._n_actions
        self._intent, self._outdated = Mode(header["intent"]), bool(header["outdated"])
        self._supports_changed = bool(header["supports_changed"])
        self._policy, self._on_course = arrays["policy"].astype(np.int32), arrays["on_course"]
        self._planned_samples[self._evidence.graph.label] = arrays["planned_samples"]
        if self.is_safe:
            # A stored certificate is trusted only if the samples prove it again.
            self._safe.update()
            proven = self._safe.pairs
            self._safe.assign(arrays["safe"])
            acting = np.flatnonzero((self._policy >= 0) & self._safe.states)
            if (arrays["safe"] & ~proven).any() or not self.safe_set[
                acting, self._policy[acting]
            ].all():
                raise ValueError("its samples do not prove its safe set under this prior")
