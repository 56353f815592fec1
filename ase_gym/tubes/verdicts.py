"""Which actions are certified at one state. The shield and `check` both judge by this."""

import math
from typing import NamedTuple

from ase_gym.common.compiled import Floats
from ase_gym.tubes.designs import Design
from ase_gym.tubes.model import Action
from ase_gym.tubes.plans import Equilibrium, InitialCondition, Plan, PlanSearch, plan_of
from ase_gym.tubes.settings import SPARE_HORIZON


class Held(NamedTuple):
    """A plan, and the present state with each periodic coordinate on the branch of its tube."""

    plan: Plan
    state: Floats


class Attempt(NamedTuple):
    """One tube after a `Box` action, with the rows of its constraints as in `constraints.py`."""

    equilibrium: Equilibrium
    is_safe: bool
    steps: int
    constraints: Floats


class Verdicts:
    """The actions that have been certified at one state, each with the plan that comes after it.

    Invariant: if a plan is held, its own next action is certified, with the rest of that plan. An
    action is certified with no plan only if it surely ends at a stop, and the backup has no plan.

    Each action is judged when it is first asked about.

    Args:
        design: The one that new plans are to use. By default it is the best for what is known now.
        held: The plan that was certified after the previous action, if there was one.
        may_stop: Whether a step to a stop will do where there is no plan.
        spare: Another design to try for an action that would be refused.

    Attributes:
        backup_action: The action of the held plan, or else of the backup.
        attempts: Those for each `Box` action that has been refused.
        replacements: What `nearest.py` has found for such an action.
        evasions: What the user's `evade` has proposed for a refused action.
    """

    backup_action: Action

    def __init__(
        self,
        search: PlanSearch,
        now: InitialCondition,
        design: Design | None = None,
        held: Held | None = None,
        may_stop: bool = True,
        spare: Design | None = None,
    ) -> None:
        self._spare = spare
        self.search = search
        self.now = now
        self._with_spare = now
        if now.horizon is not None:
            self._with_spare = now._replace(horizon=math.ceil(SPARE_HORIZON * now.horizon))
        self.held = held
        self._plans: dict[Action, Plan | None] = {}
        self._rest_of_held: Plan | None = None
        if held is not None:
            self.backup_action = search.next_action(held.state, held.plan)
            self._rest_of_held = held.plan.later()
            self._plans[self.backup_action] = self._rest_of_held
        self.judge(design or search.designs.at(now.state, now.scene), may_stop)

    def judge(self, design: Design, may_stop: bool) -> None:
        """Judge from here on by what is known now. An action that has a plan keeps it."""
        self._constants = self.search.constants
        self.design = design
        self._equilibria: list[Equilibrium] = []
        self.attempts: dict[Action, list[Attempt]] = {}
        self.replacements: dict[Action, Action] = {}
        self.evasions: dict[Action, Action] = {}
        self._may_stop = False
        if self.held is None:
            self._judge_without_plan(may_stop)

    def _judge_without_plan(self, may_stop: bool) -> None:
        """With no plan held, it takes tubes to tell whether there is any action at all."""
        search = self.search
        self.backup_action = search.action_of(self.now.state, self.equilibrium)
        plan = search.plan_after(self.now, self.backup_action, self.equilibria)
        if plan is not None:
            # Now that there is a plan, a step to a stop no longer does.
            self._plans = {action: other for action, other in self._plans.items() if other}
            self._plans[self.backup_action] = plan
        self._may_stop = may_stop and self._plans.get(self.backup_action) is None
        self.mask()

    @property
    def equilibria(self) -> list[Equilibrium]:
        """Those that are tried for an action: one for this state, and that of the held plan."""
        if not self._equilibria:
            design = self.design
            found = [self.search.equilibrium_for(self.now, design)]
            if self.held is not None:
                earlier = self.held.plan.equilibrium
                if design.has_free_coordinates or design is not earlier.design:
                    found.append(self.search.in_present_scene(self.now, earlier))
            self._equilibria = found
        return self._equilibria

    @property
    def equilibrium(self) -> Equilibrium:
        """The one that is chosen for this state."""
        return self.equilibria[0]

    @property
    def is_outdated(self) -> bool:
        """Whether more is known of the constants than when these actions were judged."""
        return self._constants is not self.search.constants

    @property
    def has_plan(self) -> bool:
        return any(self._plans.values())

    def has_certified(self, action: Action) -> bool:
        return action in self._plans

    def has_action(self) -> bool:
        return bool(self._plans) or self.allows(self.backup_action)

    def is_stop(self) -> bool:
        """Whether the episode may be ended here."""
        return self._may_stop and self.search.is_stop(self.now, self.equilibrium)

    def plan_after(self, action: Action) -> Plan | None:
        """Return the plan of an action that has been certified, if it has one."""
        return self._plans.get(action)

    def to_hold_after(self, action: Action) -> Held | None:
        """Return an action's plan with the state that it begins at. One that expires is renewed."""
        plan = self._plans.get(action)
        if plan is None:
            return None
        if self.held is None or plan is not self._rest_of_held:
            return Held(plan, self.now.state)
        if plan.expires:
            renewed = self.search.plan_after(self.now, action, self.equilibria)
            if renewed is not None and renewed.length > plan.length - self.held.plan.step:
                return Held(renewed, self.now.state)
        return Held(plan, self.held.state)

    def allows(self, action: Action) -> bool:
        if action in self._plans:
            return True
        if action in self.attempts:
            return False
        attempts = []
        for equilibrium in self.equilibria:
            attempts.append(self.attempt(action, equilibrium))
            if attempts[-1].is_safe:
                return True
        if self._spare is not None:
            spare = self.search.equilibrium_for(self.now, self._spare)
            attempts.insert(0, self.attempt(action, spare))
            if attempts[0].is_safe:
                return True
        if self._may_stop and self.search.ends_in_stops(self.now, action, self.equilibrium):
            self._plans[action] = None
            return True
        self.attempts[action] = attempts
        return False

    def attempt(self, action: Action, equilibrium: Equilibrium) -> Attempt:
        """Try to certify an action under one equilibrium, whatever has been asked before."""
        found = self.search.follow(self._with_spare, action, equilibrium)
        if found.is_safe and self._plans.get(action) is None:
            self._plans[action] = plan_of(found, self.now, equilibrium)
        rows = found.constraints
        if isinstance(action, tuple):
            rows = rows[1 : 1 + int(rows.item(0))].copy()
        return Attempt(equilibrium, found.is_safe, found.steps, rows)

    def mask(self) -> list[bool]:
        """Judge every action of a finite space."""
        return [self.allows(action) for action in range(len(self.search.model.inputs.choices))]

    def safest(self) -> Action:
        """Return the backup's action, unless only other actions are certified."""
        if self.backup_action in self._plans:
            return self.backup_action
        return next(iter(self._plans), self.backup_action)


def at_start(search: PlanSearch, now: InitialCondition, may_stop: bool = True) -> Verdicts:
    """Judge a start. It gets a plan that expires only if it has no other, or `horizon` was given.

    If it gets none that expires, then none may for the rest of the episode.
    """
    if search.model.equations.horizon is not None or now.horizon is None:
        return Verdicts(search, now, may_stop=may_stop)
    endless = Verdicts(search, now._replace(horizon=None), may_stop=may_stop)
    if endless.has_plan:
        return endless
    expiring = Verdicts(search, now, may_stop=may_stop)
    return expiring if expiring.has_plan else endless
