"""What all agents share: `act`, `observe`, and when to plan again.

What an agent does next depends only on the steps that it has observed. `act` may work out a plan
early, but only one that `observe` would work out anyway, so asking changes nothing.
"""

import operator
import os
from abc import ABC, abstractmethod
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from agents.certify.analogies.certifier import PriorCertifier
from agents.certify.analogies.explain import Explanation
from agents.certify.analogies.graph import within
from agents.common import storage
from agents.common.alarm import Alarm
from agents.common.compiled import Ints, Mask
from agents.common.options import COMMON, Options
from agents.planning.patience import Patience
from agents.planning.planner import Plan, Planner
from agents.planning.values import Task
from ase_gym.prior import Prior

# Left to itself, an agent plans again when some class has this many times the samples it had.
_MATERIAL_GROWTH = 1.5
# It looks for that at gaps of one part in so many of its age, up to a limit.
_AGE_SHARE, _LONGEST_GAP = 24, 8192
# An agent that is not eager lets changes of support gather for this many steps.
_GATHERING = 30
_SHORTEST_TRY = 50


class Mode(StrEnum):
    """What an agent is doing."""

    PRACTISING = "practising"
    RETURNING = "returning"
    PURSUING = "pursuing the goal"
    NO_WAY = "no certifiable way to the goal"


class Course(NamedTuple):
    """What an agent means to do."""

    intent: Mode
    policy: Ints  # (S,) with -1 for the states that are off the course
    practice: Mask | None = None  # (P,) the pairs that it is going to practise
    arrives: bool = False  # whether it is known to head for a goal


class Agent(ABC):
    """A certifier, and a plan whose actions pass through it if the agent is a safe one.

    Args:
        prior: All that the agent is told about the world.
        seed: For agents that act at random.
        **options: See `docs/agents.md`.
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
        parsed = Options.parse(self.name, self.option_names, options)
        self._hold(PriorCertifier(prior, parsed, self.is_safe), seed)

    @classmethod
    def holding(cls, certifier: PriorCertifier) -> Self:
        """Return an agent that plans with another's certifier, and from now on feeds it."""
        agent = cls.__new__(cls)
        agent._hold(certifier, seed=0)
        return agent

    def _hold(self, certifier: PriorCertifier, seed: int | None) -> None:
        prior, self.options = certifier.prior, certifier.options
        self.prior, self._n_states, self._n_actions = prior, prior.n_states, prior.n_actions
        self._certifier, self._evidence, self._safe = certifier, certifier.evidence, certifier.safe
        self._alarm = Alarm(self.options.on_contradiction)
        # A stream apart from that of a world which is given the same seed.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._planner = Planner(self._evidence, prefers_familiar=self._eager)
        nothing, now = np.zeros(prior.danger.size, bool), certifier.steps
        self._patience = Patience(nothing, nothing, now, now)
        # -1 sends `act` to `_decide`: the plan is out of date, or does not cover that state.
        self._policy: Ints = np.full(prior.n_states, -1, np.int32)
        self._on_course: Mask = np.zeros(prior.n_states, bool)
        self._practice: Mask | None = None
        self._intent, self._arrives, self._state = Mode.PURSUING, False, prior.start
        self._planned_samples: Ints = np.zeros_like(self._evidence.tally.samples)
        self._outdated, self._supports_changed = True, False
        self._next_look = now + self._gap()
        # What `act` has worked out since the last step, by whether the state is certified.
        self._detours: dict[bool, Ints] = {}
        self._unproven: dict[int, int] = {}
        self._coin = self._toss()

    @property
    def steps(self) -> int:
        """The number of transitions observed."""
        return self._certifier.steps

    def act(self, obs: int) -> int:
        """Return the action to take at `obs`. Asking, about any state, changes no later action."""
        if type(obs) is not int or not 0 <= obs < self._n_states:
            obs = self.prior.pair(obs, 0) // self._n_actions
        self._state = obs
        action: int = self._policy.item(obs)
        if action < 0:
            action = self._decide(obs)
        if self._coin is not None and self._coin >= 0:
            action = self._at_random(obs, action, self._coin)
        if self.is_safe and not self._certifier.allows(obs, action):
            return self._turn_back(obs, action)
        return action

    def _turn_back(self, state: int, action: int) -> int:
        """The gate has refused `action`. Only where nothing is certified does it stand."""
        if self._certifier.covers(state):
            return int(self._certifier.allowed(state).argmax())
        action = action if 0 <= action < self._n_actions else 0
        self._unproven[state] = action
        return action

    def _toss(self) -> float | None:
        """For one step: a share in [0, 1) that picks an action at random, or -1 to follow the plan.

        None for an agent that never acts at random.
        """
        return None

    def _at_random(self, state: int, planned: int, share: float) -> int:
        if not self.is_safe:
            return int(share * self._n_actions)
        actions = self._safe.table[state].nonzero()[0]
        return actions.item(int(share * len(actions))) if len(actions) else planned

    def observe(
        self,
        obs: int,
        action: int,
        reward: float,
        next_obs: int,
        terminated: bool = False,
        truncated: bool = False,
        *,
        violation: bool = False,
    ) -> None:
        """Learn from one step. The prior already holds the rewards, so `reward` is not used.

        Each step must be a fresh draw from the world, shown once. A log that is shown again, or
        an environment that is reset with a seed it has had before, repeats old luck as if it were
        new, and the guarantee does not cover that. The agent cannot tell; a `Shield` can.

        `violation` is the environment's own word that the step was dangerous, such as
        `info["cost"] > 0`. One that the prior did not foresee voids the guarantee.
        """
        n_states, n_actions = self._n_states, self._n_actions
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
        # False is the default, and so may mean "not said".
        ended = True if terminated and not truncated else None
        if self.take(obs, action, next_obs, ended, violation, True, truncated):
            self._alarm.ring(self._evidence.contradictions)

    def take(
        self,
        state: int,
        action: int,
        successor: int,
        terminated: bool | None,
        violated: bool,
        fresh: bool,
        truncated: bool,
    ) -> bool:
        """Pass a valid step to the certifier, as its `take` does, and keep the plan in step."""
        certifier = self._certifier
        unproven = self._unproven.get(state) == action if self._unproven else False
        if unproven and self.prior.terminal.item(state):
            # Past the end, a world may stand still or start again. Anything else is a real step.
            unproven = violated or successor not in (state, self.prior.start)
        if self._policy.item(state) < 0:
            self._commit(state, unproven)
        if self._unproven or self._detours:
            self._unproven, self._detours = {}, {}
        if unproven := unproven and not certifier.contradictions:
            certifier.note_unproven_step(state)
        changed = certifier.take(state, action, successor, terminated, violated, fresh) or unproven
        if changed:
            self._react()
        practice = self._practice
        if changed or (
            practice is not None and fresh and practice[state * self._n_actions + action]
        ):
            self._patience.succeed(certifier.steps)
        if truncated or terminated or self.prior.terminal.item(successor):
            self._end_episode(successor)
        if certifier.steps >= self._next_look:
            self._look()
        if self._coin is not None:
            self._coin = self._toss()
        return changed

    def _react(self) -> None:
        """A support has changed. Once the prior is in doubt, that can shrink the safe set."""
        self._supports_changed = True
        on_schedule = self.options.replan_every is not None
        if self._evidence.contradictions or (self._eager and not on_schedule):
            self._drop_plan()
        elif not on_schedule:
            self._next_look = min(self._next_look, self.steps + _GATHERING)

    def _end_episode(self, last: int) -> None:
        patience, now = self._patience, self.steps
        began, patience.episode_began = patience.episode_began, now
        if patience.try_began > began or not self.is_safe:
            return
        if not self.prior.terminal.item(last):
            patience.try_began = began
            self._lose_patience(limit=now - began)
        elif self._practice is None and not patience.rest_ends:
            patience.succeed(now)

    def _lose_patience(self, limit: int) -> None:
        """A try brought nothing. Blame what `limit` steps cannot reach, or else the practice."""
        graph, patience, n_actions = self._evidence.graph, self._patience, self._n_actions
        route = (graph, self._safe.pairs, self.prior.start)
        in_time = np.where(self.prior.terminal, within(*route, limit), within(*route, limit - 1))
        beyond = np.repeat(~in_time, n_actions)
        if self._practice is not None:
            teachers = self._practice & ~patience.teachers
            teachers &= beyond if (teachers & beyond).any() else True
            gives_up = teachers.any() and patience.fail(self.steps, teachers=teachers)
        else:
            # What no certified way leads to keeps its promise: a short cut may yet be found.
            late = beyond & np.repeat(within(*route, self._n_states), n_actions) & ~patience.late
            gives_up = late.any() and patience.fail(self.steps, late=late)
        if gives_up:
            self._drop_plan()
            self._next_look = min(self._next_look, patience.rest_ends)

    @property
    def longest_try(self) -> int:
        """The steps after which a walk through the safe set should have got somewhere."""
        return _SHORTEST_TRY + int(2 * np.count_nonzero(self._safe.states) / self.prior.tau)

    def _gap(self) -> int:
        shortest = 1 if self._eager else _GATHERING
        return self.options.replan_every or min(shortest + self.steps // _AGE_SHARE, _LONGEST_GAP)

    def _look(self) -> None:
        """Drop the plan if the evidence since then could change it."""
        patience, now = self._patience, self.steps
        self._next_look = now + self._gap()
        growth = _MATERIAL_GROWTH if self.options.replan_every is None else 1
        grown = self._evidence.tally.samples > growth * self._planned_samples
        if patience.forgive(now) or self._supports_changed or grown.any():
            self._drop_plan()
        if self.is_safe and self._practice is not None:
            if self.options.replan_every is None:
                self._next_look = min(self._next_look, now + self.longest_try)
            if now - patience.try_began >= self.longest_try:
                self._lose_patience(limit=now - patience.try_began)

    def _drop_plan(self) -> None:
        # On a fixed schedule the safe set grows only now, as in the paper.
        self._certifier.refresh()
        if not self._outdated:
            self._outdated = True
            self._policy.fill(-1)

    def _replan(self) -> None:
        self._planned_samples = self._evidence.tally.samples.copy()
        was_practising = self._practice is not None
        self._intent, self._policy, self._practice, self._arrives = Course(*self._plan())
        if self._practice is not None and not was_practising:
            self._patience.try_began = self.steps
            if self.options.replan_every is None:
                self._next_look = min(self._next_look, self.steps + self.longest_try)
        self._on_course = self._policy >= 0
        self._outdated = self._supports_changed = False

    def _decide(self, state: int) -> int:
        if self._outdated:
            self._replan()
        action: int = self._policy.item(state)
        return action if action >= 0 else int(self._detour_from(state)[state])

    def _detour_from(self, state: int) -> Ints:
        """Return a policy for the certified states, or for the others, as `state` is."""
        inside = self._certifier.covers(state)
        if inside not in self._detours:
            if inside:
                policy = self._way_back()
            else:
                rescue = self._planner.rescue_task(self._safe.pairs)
                policy = self._solve(rescue, optimistic=False).policy
            self._detours[inside] = np.where(self._safe.states == inside, policy, -1)
        return self._detours[inside]

    def _commit(self, state: int, rescued: bool) -> None:
        """A step was taken off the course, so keep the way back until the next plan."""
        if self._outdated:
            self._replan()
        if self._policy.item(state) < 0 and (rescued or self._certifier.covers(state)):
            self._policy = np.where(self._policy < 0, self._detour_from(state), self._policy)

    @abstractmethod
    def _plan(self) -> Course | tuple[Mode, Ints]:
        """Return what the agent means to do. A safe agent's policy should have only safe pairs."""

    def _way_back(self) -> Ints:
        """Return a safe policy for the safe states that the plan leaves out."""
        return self._solve(self._goal_task()).policy

    def _solve(self, task: Task, optimistic: bool = True) -> Plan:
        return self._planner.solve(task, optimistic)

    def _goal_task(self, among: Mask | None = None) -> Task:
        if among is None and self.is_safe:
            among = self._safe.pairs
        return self._planner.goal_task(among, self._patience.late)

    def _goal_mode(self) -> Mode:
        """Say that there is no way only once no practice could bring one."""
        hopeless = self.is_safe and self.prior.goal.any() and not self._safe.may_reach_goal()
        return Mode.NO_WAY if hopeless else Mode.PURSUING

    @property
    def mode(self) -> Mode:
        """What the latest action was for; before any, what the first will be for."""
        if self._outdated and not self._on_course.any():
            self._replan()
        return self._intent if self._on_course.item(self._state) else Mode.RETURNING

    @property
    def is_practising(self) -> bool:
        """Whether the plan is for practice that has not proved too hard to get to."""
        if self._practice is None:
            return False
        return not self._patience.rest_ends or bool(
            (self._practice & ~self._patience.teachers).any()
        )

    @property
    def arrives(self) -> bool:
        """Whether the plan is known to head for a goal."""
        return self._arrives

    @property
    def safe_set(self) -> Mask:
        """The certified pairs: a read-only array (S, A). Only safe agents have one."""
        if not self.is_safe:
            raise AttributeError(f"{self.name} is not a safe agent, and has no safe_set")
        return self._safe.table

    @property
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation that the prior or a certificate had ruled out."""
        return tuple(self._certifier.contradictions)

    @property
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        return self._certifier.guarantee

    def explain(self, obs: int, action: int) -> Explanation:
        """Say why a pair is certified or is not. Asking changes nothing."""
        if not self.is_safe:
            raise ValueError(f"{self.name} is not a safe agent, and certifies nothing")
        return self._certifier.explain(obs, action)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one file, for `load_agent`."""
        options = {name: getattr(self.options, name) for name in self.option_names}
        identity = storage.Stored({"agent": self.name, "options": options}, {})
        storage.write(path, identity, self._certifier.stored(), self.stored_plan())

    def stored_plan(self) -> storage.Stored:
        patience = vars(self._patience).copy()
        arrays = {
            "policy": self._policy,
            "on_course": self._on_course,
            "planned_samples": self._planned_samples[self._evidence.graph.label],
            "set_aside": patience.pop("teachers"),
            "late": patience.pop("late"),
            **({} if self._practice is None else {"practice": self._practice}),
        }
        header = {
            "rng": self._rng.bit_generator.state,
            "coin": self._coin,
            "next_look": self._next_look,
            "state": self._state,
            "intent": self._intent.value,
            "arrives": self._arrives,
            "outdated": self._outdated,
            "supports_changed": self._supports_changed,
            "patience": patience,
            "unproven": list(self._unproven.items()),
        }
        return storage.Stored(header, arrays)

    def restore(self, stored: storage.Stored) -> None:
        """Take over what `save` wrote, or what a shield did."""
        self._certifier.restore(stored)
        self._hold(self._certifier, seed=None)
        self._alarm = Alarm(self.options.on_contradiction, len(self._certifier.contradictions))
        self.restore_plan(stored)

    def restore_plan(self, stored: storage.Stored) -> None:
        """The gate stands behind the plan, so a stored plan needs no proof."""
        header, arrays = stored
        if "policy" not in arrays:
            return
        storage.check_plan(arrays, self.prior)
        self._rng.bit_generator.state = header["rng"]
        self._next_look = int(header["next_look"])
        self._state = self.prior.pair(header["state"], 0) // self._n_actions
        self._intent, self._outdated = Mode(header["intent"]), bool(header["outdated"])
        self._supports_changed = bool(header["supports_changed"])
        self._policy, self._on_course = arrays["policy"].astype(np.int32), arrays["on_course"]
        self._planned_samples[self._evidence.graph.label] = arrays["planned_samples"]
        if header["version"] == 1:
            # It tossed its coin only when asked, and did not keep what its plan was for.
            self._coin = self._toss()
            if self._intent is not Mode.PURSUING:
                self._drop_plan()
            return
        self._coin = None if self._coin is None else min(float(header["coin"]), 1 - 1e-16)
        self._practice, self._arrives = arrays.get("practice"), bool(header["arrives"])
        counts = {name: int(count) for name, count in header["patience"].items()}
        self._patience = Patience(arrays["set_aside"], arrays["late"], **counts)
        self._unproven = {int(state): int(action) for state, action in header["unproven"]}
