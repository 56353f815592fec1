"""What all agents share: `act` and `observe`, with the gate between the plan and the world."""

import os
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from agents.certify.analogies.certifier import TabularCertifier
from agents.certify.analogies.explain import Explanation
from agents.common import storage
from agents.common.contradictions import Reporter, withdraws
from agents.common.interrupts import Recoverable, interruptible
from agents.common.options import COMMON, Options
from agents.planning.executor import Course, Mode, PlanExecutor, Strategy
from agents.planning.frontier import Frontier
from agents.planning.planner import Plan, Planner
from agents.planning.values import Task
from ase_gym.common.compiled import Ints, Mask
from ase_gym.common.legible import legible
from ase_gym.prior import Prior
from ase_gym.prior.kinds import is_tabular


class Agent(Recoverable):
    """The base class of the agents that learn by themselves, through `act` and `observe`.

    A safe agent takes only the actions that it has certified. `make_agent` makes an agent by its
    name.

    Args:
        prior: All that the agent is told about the world.
        seed: The seed of an agent that acts at random.
        **options: Settings such as `delta` and `confidence`. The manual's page on agents lists
            them.

    Raises:
        ValueError: If an option is unknown, is out of range, or would have no effect.
    """

    name: ClassVar[str]
    is_safe: ClassVar[bool] = False
    option_names: ClassVar[tuple[str, ...]] = COMMON
    # Whether it plans the moment a support changes, and breaks ties toward what it knows.
    _eager: ClassVar[bool] = False

    def __init__(self, prior: Prior, seed: int | None = None, **options: Any) -> None:
        if not is_tabular(prior):
            raise ValueError(f"prior must be a Prior, such as env.unwrapped.prior, not {prior!r}")
        if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
            raise ValueError(f"seed must be None or an integer of at least 0, not {seed!r}")
        parsed = Options.parse(self.name, self.option_names, options)
        self._hold(TabularCertifier(prior, parsed, self.is_safe), seed)

    @classmethod
    def navigator_for(cls, certifier: TabularCertifier) -> PlanExecutor:
        """Return this agent's way of planning, for a certifier that another holds and feeds."""
        agent = cls.__new__(cls)
        cls._hold(agent, certifier, seed=0)
        return agent.navigator

    def _hold(self, certifier: TabularCertifier, seed: int | None) -> None:
        prior, self.options = certifier.prior, certifier.options
        self.prior, self._n_states, self._n_actions = prior, prior.n_states, prior.n_actions
        self.certifier = certifier
        self._reporter = Reporter(self.options.on_contradiction, certifier)
        # A stream apart from that of a world which is given the same seed.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._start_planning()
        self._state, self._exploration_draw = prior.start, self._draw_exploration()
        # The actions that `act` has had to give at uncertified states since the last step.
        self._unproven: dict[int, int] = {}

    def _start_planning(self) -> None:
        certifier = self.certifier
        self._evidence = certifier.evidence
        self._safe = certifier.safe
        self._planner = Planner(self._evidence, prefers_familiar=self._eager)
        self._frontier = Frontier(certifier)
        strategy = Strategy(self._plan, self._way_back, self._rescue, self._eager)
        self.navigator = PlanExecutor(certifier, strategy)

    def _recover(self) -> None:
        self.certifier.recover()
        self._start_planning()

    @property
    def steps(self) -> int:
        """The number of transitions observed."""
        return self.certifier.steps

    def act(self, obs: int) -> int:
        """Return the action to take. You may ask about any state, since asking changes nothing.

        Args:
            obs: The number of the state.
        """
        if type(obs) is not int or not 0 <= obs < self._n_states:
            obs = self.prior.pair(obs, 0) // self._n_actions
        if self._was_interrupted:
            self._recover_if_interrupted()
        self._state = obs
        action: int = self.navigator.policy.item(obs)
        if action < 0:
            action = self._propose(obs)
        if self._exploration_draw is not None and self._exploration_draw >= 0:
            action = self._at_random(obs, action, self._exploration_draw)
        if self.is_safe and not self.certifier.allows(obs, action):
            return self._replace_refused(obs, action)
        return action

    @interruptible
    def _propose(self, state: int) -> int:
        return self.navigator.propose(state)

    def _replace_refused(self, state: int, action: int) -> int:
        """The gate has refused `action`. Only where nothing is certified does it stand."""
        if self.certifier.covers(state):
            return int(self.certifier.allowed(state)[0].argmax())
        action = action if 0 <= action < self._n_actions else 0
        self._unproven[state] = action
        return action

    def _draw_exploration(self) -> float | None:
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
        """Learn from one step.

        Each step must be a fresh draw from the world, and be shown only once. A log that is shown
        again, or an environment that is reset with the same seed again, repeats old draws, and the
        guarantee does not cover that. An agent cannot notice it, but a `Shield` can.

        Args:
            obs: The state before the step.
            action: The action that was taken.
            reward: The reward. It is not used, because the prior already holds the rewards.
            next_obs: The state after the step.
            terminated: Whether the episode has ended by itself.
            truncated: Whether the episode was cut short.
            violation: Whether the environment calls the step dangerous, as by `info["cost"] > 0`. A
                violation that the prior did not foresee withdraws the guarantee.

        Raises:
            ValueError: If a state or the action is out of range.
        """
        n_states, n_actions = self._n_states, self._n_actions
        if not (
            type(obs) is type(action) is type(next_obs) is int
            and 0 <= obs < n_states
            and 0 <= action < n_actions
            and 0 <= next_obs < n_states
        ):
            obs, action = divmod(self.prior.pair(obs, action), n_actions)
            next_obs = self.certifier.as_state(next_obs)
        # This does the work of `interruptible`, whose extra call would slow every step.
        if self._was_interrupted:
            self._recover_if_interrupted()
        certifier = self.certifier
        navigator = self.navigator
        try:
            unproven = bool(self._unproven) and self._was_unproven(obs, action, next_obs, violation)
            if navigator.policy.item(obs) < 0:
                navigator.prepare(obs, rescued=unproven)
            if withdrawn := unproven and not withdraws(certifier.contradictions):
                certifier.withdraw(f"The agent had to act: {certifier.why_uncertified(obs)}")
            if self._unproven:
                self._unproven = {}
            # False is the default, and so may mean "not said".
            ended = True if terminated and not truncated else None
            changed = certifier.observe(obs, action, next_obs, ended, violation, True) or withdrawn
            pair = obs * n_actions + action
            navigator.record(pair, next_obs, terminated or truncated, True, changed)
        except BaseException:
            self._was_interrupted = True
            raise
        if self._exploration_draw is not None:
            self._exploration_draw = self._draw_exploration()
        if changed:
            self._reporter.report()

    def _was_unproven(self, state: int, action: int, successor: int, violated: bool) -> bool:
        """Whether this step followed an action that `act` gave with no certificate."""
        followed = self._unproven.get(state) == action
        if self.prior.terminal.item(state):
            # Past the end, a world may stand still or start again. Anything else is a real step.
            return followed and (violated or successor not in (state, self.prior.start))
        return followed

    @abstractmethod
    def _plan(self) -> Course | tuple[Mode, Ints]:
        """Return what the agent means to do. A safe agent's policy should have only safe pairs."""

    def _way_back(self) -> Ints:
        """Return a safe policy for the safe states that the plan leaves out."""
        return self._solve(self._goal_task()).policy

    def _rescue(self) -> Ints:
        """Return the least dangerous way back to the safe set that the estimates show."""
        return self._solve(self._planner.rescue_task(self._safe.pairs), optimistic=False).policy

    def _solve(self, task: Task, optimistic: bool = True) -> Plan:
        return self._planner.solve(task, optimistic)

    def _goal_task(self, among: Mask | None = None) -> Task:
        if among is None and self.is_safe:
            among = self._safe.pairs
        return self._planner.goal_task(among, self.navigator.backoff.late)

    def _goal_mode(self) -> Mode:
        """Say that there is no way only once no practice could bring one."""
        unreachable = self.is_safe and self.prior.goal.any() and not self._frontier.may_reach_goal()
        return Mode.NO_WAY if unreachable else Mode.PURSUING

    @property
    @interruptible
    def mode(self) -> Mode:
        """The purpose of the latest action, or before any action, that of the first."""
        return self.navigator.mode_at(self._state)

    @property
    def safe_set(self) -> Mask:
        """The certified pairs: a read-only array (S, A). Only safe agents have one."""
        if not self.is_safe:
            raise AttributeError(f"{self.name} is not a safe agent, and has no safe_set")
        self._recover_if_interrupted()
        return self._safe.table

    @property
    @interruptible
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation that the prior or a certificate had ruled out."""
        return tuple(legible(text) for text, _ in self.certifier.contradictions)

    @property
    @interruptible
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        return self.certifier.guarantee

    @interruptible
    def explain(self, obs: int, action: int) -> Explanation:
        """Say why a state-action pair is certified or is not. Asking changes nothing.

        Args:
            obs: The number of the state.
            action: The action.

        Returns:
            An `Explanation`. Print it to read it.
        """
        if not self.is_safe:
            raise ValueError(f"{self.name} is not a safe agent, and certifies nothing")
        return self.certifier.explain(obs, action)

    @interruptible
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one file, which `load_agent` reads.

        Args:
            path: The file to write. Its folder must exist.
        """
        options = {name: getattr(self.options, name) for name in self.option_names}
        header = {
            "agent": self.name,
            "options": options,
            "rng": self._rng.bit_generator.state,
            "coin": self._exploration_draw,
            "state": self._state,
            "unproven": list(self._unproven.items()),
        }
        own = storage.Stored(header, {})
        storage.write(path, self.prior, own, self.certifier.stored(), self.navigator.stored())

    def restore(self, stored: storage.Stored) -> None:
        """Take over what `save` wrote. A shield's file may hold no plan, and no agent's part."""
        header = stored.header
        self.certifier.restore(stored)
        self._hold(self.certifier, seed=None)
        if "policy" in stored.arrays:
            self.navigator.restore(stored)
        if "rng" in header:
            self._rng.bit_generator.state = header["rng"]
            self._state = self.prior.pair(header["state"], 0) // self._n_actions
        if self._exploration_draw is not None:
            # Version 1 tossed its coin only when asked.
            self._exploration_draw = (
                min(float(header["coin"]), 1 - 1e-16)
                if "coin" in header
                else self._draw_exploration()
            )
        self._unproven = {int(state): int(action) for state, action in header.get("unproven", [])}
