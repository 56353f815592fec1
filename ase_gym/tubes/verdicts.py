"""Which actions are certified at one state. The shield and `check` both judge by this."""

from ase_gym.tubes.designs import Design
from ase_gym.tubes.model import Action
from ase_gym.tubes.plans import Equilibrium, InitialCondition, Plan, PlanSearch


class Verdicts:
    """The actions that have been certified at one state, each with the plan that comes after it.

    Invariant: if a plan is held, its own next action is certified, with the rest of that plan. An
    action is certified with no plan only if it surely ends at a stop, and the backup has no plan.

    Each action is judged when it is first asked about.

    Args:
        design: The one that new plans are to use. By default it is the best for what is known now.
        held: The plan that was certified after the previous action, if there was one.
        may_stop: Whether a step to a stop will do where there is no plan.

    Attributes:
        backup_action: The action of the held plan, or else of the backup.
    """

    backup_action: Action

    def __init__(
        self,
        search: PlanSearch,
        now: InitialCondition,
        design: Design | None = None,
        held: Plan | None = None,
        may_stop: bool = True,
    ) -> None:
        self._search = search
        self._now = now
        self._held = held
        self._plans: dict[Action, Plan | None] = {}
        if held is not None:
            self.backup_action = search.next_action(now.state, held)
            self._plans[self.backup_action] = held.later()
        self.judge(design or search.designs.at(now.state, now.scene), may_stop)

    def judge(self, design: Design, may_stop: bool) -> None:
        """Judge from here on by what is known now. An action that has a plan keeps it."""
        self._constants = self._search.constants
        self.design = design
        self._equilibria: list[Equilibrium] = []
        self._refused: set[Action] = set()
        self._may_stop = False
        if self._held is None:
            self._judge_without_plan(may_stop)

    def _judge_without_plan(self, may_stop: bool) -> None:
        """With no plan held, it takes tubes to tell whether there is any action at all."""
        search = self._search
        self.backup_action = search.action_of(self._now.state, self.equilibrium)
        plan = search.plan_after(self._now, self.backup_action, self.equilibria)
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
            found = [self._search.equilibrium_for(self._now, design)]
            held = self._held
            if held and (design.has_free_coordinates or design is not held.equilibrium.design):
                found.append(held.equilibrium)
            self._equilibria = found
        return self._equilibria

    @property
    def equilibrium(self) -> Equilibrium:
        """The one that is chosen for this state."""
        return self.equilibria[0]

    @property
    def is_outdated(self) -> bool:
        """Whether more is known of the constants than when these actions were judged."""
        return self._constants is not self._search.constants

    @property
    def has_plan(self) -> bool:
        return any(self._plans.values())

    def has_action(self) -> bool:
        return bool(self._plans) or self.allows(self.backup_action)

    def is_stop(self) -> bool:
        """Whether the episode may be ended here."""
        return self._may_stop and self._search.is_stop(self._now, self.equilibrium)

    def plan_after(self, action: Action) -> Plan | None:
        """Return the plan of an action that has been certified, if it has one."""
        return self._plans.get(action)

    def allows(self, action: Action) -> bool:
        if action in self._plans:
            return True
        if action not in self._refused and self.certify(action, self.equilibria):
            return True
        self._refused.add(action)
        return False

    def certify(self, action: Action, equilibria: list[Equilibrium]) -> bool:
        """Try to certify an action under these equilibria, whatever has been asked before."""
        search = self._search
        plan = search.plan_after(self._now, action, equilibria)
        if plan or (self._may_stop and search.ends_in_stops(self._now, action, self.equilibrium)):
            self._plans[action] = self._plans.get(action) or plan
            return True
        return False

    def mask(self) -> list[bool]:
        """Judge every `Discrete` action."""
        return [self.allows(action) for action in range(len(self._search.model.inputs.choices))]

    def safest(self) -> Action:
        """Return the backup's action, unless only other actions are certified."""
        if self.backup_action in self._plans:
            return self.backup_action
        return next(iter(self._plans), self.backup_action)

    def failure(self) -> str:
        """Say how the tube after the backup's action fails."""
        return self._search.failure(self._now, self.backup_action, self.equilibrium)
