"""Keeping the user informed of steps that have no plan, and of plans that expire."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from agents.certify.protocol import CERTIFIED, STOP, Status
from ase_gym.common.warn import warn_user
from ase_gym.prior.continuous import point

if TYPE_CHECKING:
    from ase_gym.prior.equations import State
    from ase_gym.tubes.plans import Plan

# Wide ranges are usually narrow enough for a plan after a dozen steps. So many are a habit.
_MOST_WITHOUT_PLAN = 200


class NoPlanWarning(UserWarning):
    """Under `Equations`, the shield has no plan, or the plan that it holds is running out.

    With no plan, it stays safe only by ending episodes where `stop` holds.
    """


class Oversight:
    """Counts who has been steering, over all episodes. No proof rests on it.

    Attributes:
        names_horizon: Whether the guarantee must speak of a horizon in place of "ever". Once it
            does, it always will.
        counts: The steps that were certified only by `stop`, and those that were not certified.
    """

    def __init__(self) -> None:
        self.names_horizon = False
        self.counts = {"unplanned": 0, "uncertified": 0}
        self._without_plan = 0
        self._told_of_no_plan = False
        self._told_of_expiry = False

    def record_step(self, status: Status, had_plan: bool, is_excused: bool) -> None:
        if had_plan:
            self._without_plan = 0
        elif status is CERTIFIED:
            self.counts["unplanned"] += 1
            if not is_excused:
                self._without_plan += 1
        else:
            self.counts["uncertified"] += 1

    def record_lack_of_plan(self, status: Status) -> bool:
        """Record a state that has no plan. Return whether it is time to warn of that."""
        if status is STOP:
            self._without_plan += 1
        return self._without_plan >= _MOST_WITHOUT_PLAN and not self._told_of_no_plan

    def forget_lack_of_plan(self) -> None:
        self._without_plan = 0

    def warn_of_no_plan(self, why: str) -> None:
        self._told_of_no_plan = True
        warn_user(
            f"the shield has had no plan in its last {self._without_plan:,} steps and stops. It "
            "has been safe only by ending episodes where `stop` holds, and its backup has not "
            f"been steering; `stats['unplanned']` counts such steps. {why}.",
            NoPlanWarning,
        )

    def record_plan(self, plan: Plan, state: State) -> None:
        """Warn once if a plan that expires has been followed for half of its horizon."""
        if plan.step > max(plan.length / 2, 1) and not self._told_of_expiry:
            self._told_of_expiry = True
            warn_user(
                f"no new plan has been certified for {plan.step:,} steps, and the one that is held "
                f"at {point(state)} expires after {plan.length:,}. The episode is then stopped if "
                "`stop` holds, and otherwise the guarantee is withdrawn. End the episode, or move "
                "the plant away from its limits.",
                NoPlanWarning,
            )

    def restore(self, saved: dict[str, Any]) -> None:
        """Files before format version 4 hold no counts."""
        self.counts = {name: int(saved.get(name, 0)) for name in self.counts}
