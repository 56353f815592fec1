"""Why an action is certified under `Equations`, or is not."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from agents.certify.physics.explain import PhysicsExplanation
from ase_gym.prior.continuous import point

if TYPE_CHECKING:
    from ase_gym.tubes.plans import Equilibrium, InitialCondition, Plan, PlanSearch

_REMEDIES = (
    "a log to `learn` from, narrower `constants`, less `noise`, a `stop`, or another `rest` or "
    "`backup`; `ase_gym.check` says which"
)
BY_STOP = " An episode that holds no plan may still take it, since it ends at a safe stop."


@dataclass(frozen=True)
class EquationsExplanation(PhysicsExplanation):
    """A shield's account of one action under `Equations`. `str` gives it in a few sentences.

    Attributes:
        low: With `high`, the corners of the box in which the step can end.
        remedy: What would change the verdict.
    """


def why_uncertified(
    search: "PlanSearch", now: "InitialCondition", own: Any, rest: "Equilibrium"
) -> str:
    return (
        f"no action is certified at {point(now.state)}: under the backup, "
        f"{search.failure(now, own, rest)}. It needs {_REMEDIES}"
    )


def reason_for(plan: "Plan | None") -> str:
    if plan is None:
        return "no plan is held, and the step surely ends at a safe stop"
    end = "is in a terminal set" if plan.is_endless else "is in a goal, or at the time limit"
    left = len(plan.schedule) - plan.step
    return (
        f"after it the backup keeps the whole tube safe, and within {max(left, 1)} steps that {end}"
    )


def remedy(search: "PlanSearch", now: "InitialCondition", action: Any, rest: "Equilibrium") -> str:
    if search.seems_safe(now, action, rest):
        return f"By the estimates it is safe for a while, so it may need only {_REMEDIES}."
    return "By the estimates too, the backup cannot recover from it."
