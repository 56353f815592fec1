"""One episode under `Equations`: the plan that it holds, and the actions that have one after them.

Invariant: `_after` maps each action that is allowed at the present state to the plan that is
certified after it. It holds None for a step to a stop, and only while no plan is held. The held
plan's own action is always in it, with the rest of that plan.
"""

from typing import Any, Protocol

import numpy as np

from agents.certify.equations import explain
from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import State
from ase_gym.tubes.model import is_same_scene
from ase_gym.tubes.plans import Equilibrium, InitialCondition, Plan, PlanSearch

# The way from the backup's action to a refused one is halved so many times. With several parts
# that way is only one of many, and a finer search on it gains little.
_HALVINGS, _HALVINGS_OF_SEVERAL = 3, 2


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    trusts_estimates: bool

    @property
    def guarantee(self) -> str | None: ...

    def observe(self, state: State, action: Any, successor: State) -> bool: ...

    def withdraw(self, contradiction: str) -> None: ...


class EquationsEpisode:
    """A `Discrete` action is its number, and a `Box` action a tuple, for which there is no mask.

    Attributes:
        plan: The one that is held, if any.
        backup_action: The action of that plan, or else of the backup.
    """

    mask: ActionMask
    backup_action: Any
    harmed = False

    def __init__(
        self, certifier: SampleSink, search: PlanSearch, state: State, limit: int | None
    ) -> None:
        self._certifier, self.search = certifier, search
        self._numbers = range(len(search.model.inputs.choices))
        self.info: dict[str, Any] = {}
        self.plan: Plan | None = None
        # Every plan is made for the first reading of the scene, so that errors cannot add up.
        self._start = state
        self._scene = search.model.scene_of(state)
        self._arrive(state, limit)

    def _arrive(self, state: State, steps_left: int | None) -> None:
        search, plan = self.search, self.plan
        self.state = state
        self.now = InitialCondition(np.array(state), self._scene, steps_left)
        self._after: dict[Any, Plan | None] = {}
        if plan is not None:
            self.backup_action = search.next_action(self.now.state, plan)
            self._after[self.backup_action] = plan.later()
        self._judge()

    def _judge(self) -> None:
        search, now, plan = self.search, self.now, self.plan
        self._whole = search.designs.constants.whole
        rest = search.equilibrium_for(now, search.designs.at(now.state, now.scene))
        self.rests: list[Equilibrium] = [rest]
        if plan is None:
            self.backup_action = search.action_of(now.state, rest)
            if found := search.plan_after(now, self.backup_action, self.rests):
                self._after = {action: one for action, one in self._after.items() if one}
                self._after[self.backup_action] = found
        elif rest.design.backup.free.any() or rest.design is not plan.rest.design:
            self.rests.append(plan.rest)
        self._may_stop = self._after.get(self.backup_action) is None and bool(
            self._certifier.guarantee
        )
        self.status = CERTIFIED
        self.mask = np.array([*map(self.allows, self._numbers)], np.int8)
        if now.steps_left == 0:
            self.status = STOP
        elif not (self._after or self.allows(self.backup_action)):
            self.status = STOP if self._may_stop and search.is_stop(now, rest) else UNCERTIFIED

    @property
    def has_plan(self) -> bool:
        return any(self._after.values())

    def plan_after(self, action: Any) -> Plan | None:
        return self._after.get(action)

    def allows(self, action: Any, rests: list[Equilibrium] | None = None) -> bool:
        if action in self._after:
            return True
        search = self.search
        if self.status is UNCERTIFIED:
            return self._seems_safe(action) or not self._seems_safe(self.backup_action)
        plan = search.plan_after(self.now, action, rests or self.rests)
        if plan or (self._may_stop and search.ends_in_stops(self.now, action, self.rests[0])):
            self._after[action] = plan
        return action in self._after

    def nearest_allowed(self, action: tuple[float, ...]) -> tuple[float, ...]:
        """Return a `Box` action on the way from the backup's to one that was refused."""
        best, far = self.safest(), np.array(action)
        # The rest point that serves one end is the likeliest to serve what is near it.
        rests = [plan.rest] if (plan := self._after.get(best)) else None
        for _ in range(_HALVINGS if len(action) == 1 else _HALVINGS_OF_SEVERAL):
            if self.allows(middle := self.search.model.action_for((far + best) / 2), rests):
                best = middle
            else:
                far = np.array(middle)
        return best  # type: ignore[no-any-return]

    def _seems_safe(self, action: Any) -> bool:
        return self._certifier.trusts_estimates and self.search.seems_safe(
            self.now, action, self.rests[0]
        )

    def fallback(self) -> ActionMask:
        return np.array([*map(self._seems_safe, self._numbers)], np.int8)

    def safest(self) -> Any:
        return (
            self.backup_action
            if self.backup_action in self._after
            else next(iter(self._after), self.backup_action)
        )

    def why_uncertified(self) -> str:
        return explain.why_uncertified(self.search, self.now, self.backup_action, self.rests[0])

    def refresh(self) -> None:
        if self.status is not OVER and self._whole is not self.search.designs.constants.whole:
            self._judge()

    def advance(
        self,
        action: Any,
        successor: State,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        certifier, constants, state = self._certifier, self.search.designs.constants, self.state
        plan, before = self._after.get(action), constants.whole
        goes_on, self.harmed = not (terminated or truncated), violated
        left, problem = self.now.steps_left and self.now.steps_left - 1, ""
        if not certifier.observe(state, action, successor):
            plan = None
        elif violated and self.status is CERTIFIED:
            problem = "it was a violation, inside the box and within the margins"
        elif goes_on and not is_same_scene(self._start, successor):
            problem = "the scene changed in mid-episode; make what moves a coordinate"
        elif goes_on and plan and plan.has_run_out and left != 0:
            problem = "the episode goes on in a goal"
        if goes_on and not is_same_scene(self._start, successor):
            self._start = successor
            self._scene = self.search.model.scene_of(successor)
        if problem:
            certifier.withdraw(
                f"Arriving at {point(successor)} contradicts the equations: {problem}"
            )
        self.plan = None if problem or (plan and plan.has_run_out) else plan
        if goes_on:
            self._arrive(successor, left)
        else:
            self.state, self.status = successor, OVER
        return before is not constants.whole
