"""Why an action is certified under `Equations`, or is not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from agents.certify.physics.explain import PhysicsExplanation
from ase_gym.prior.continuous import point

if TYPE_CHECKING:
    from ase_gym.tubes.plans import InitialCondition, Plan
    from ase_gym.tubes.verdicts import Verdicts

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


def why_uncertified(now: InitialCondition, verdicts: Verdicts) -> str:
    return (
        f"no action is certified at {point(now.state)}: under the backup, "
        f"{verdicts.failure()}. It needs {_REMEDIES}"
    )


def reason_for(plan: Plan | None) -> str:
    """Say why an action is certified, given the plan that comes after it."""
    if plan is None:
        return "no plan is held, and the step surely ends at a safe stop"
    end = "is in a terminal set" if plan.is_endless else "is in a goal, or at the time limit"
    steps = max(len(plan.schedule) - plan.step, 1)
    return f"after it the backup keeps the whole tube safe, and within {steps} steps that {end}"


def remedy(seems_safe: bool) -> str:
    """Say what would certify an action, given whether the estimates make it seem safe."""
    if seems_safe:
        return f"By the estimates it is safe for a while, so it may need only {_REMEDIES}."
    return "By the estimates too, the backup cannot recover from it."
