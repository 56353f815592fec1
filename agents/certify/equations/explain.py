"""Why an action is certified under `Equations`, or is not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from agents.certify.physics.explain import PhysicsExplanation

if TYPE_CHECKING:
    from ase_gym.tubes.plans import Plan

BY_STOP = " An episode that holds no plan may still take it, since it ends at a safe stop."


@dataclass(frozen=True)
class EquationsExplanation(PhysicsExplanation):
    """A shield's account of one action under `Equations`. `str` gives it in a few sentences.

    Attributes:
        low: With `high`, the corners of the box in which the step can end.
        remedy: What would change the verdict.
    """


def reason_for(plan: Plan | None) -> str:
    """Say why an action is certified, given the plan that comes after it."""
    if plan is None:
        return "no plan is held, and the step surely ends at a safe stop"
    if plan.expires:
        end = f"is in a terminal set, with room for {plan.length - plan.step + 1:,} steps in all"
    elif plan.length > len(plan.schedule):
        end = "is in a terminal set"
    else:
        end = "is in a goal, or at the time limit"
    steps = max(len(plan.schedule) - plan.step, 1)
    return f"after it the backup keeps the whole tube safe, and within {steps} steps that {end}"


def by_estimates(seems_safe: bool) -> str:
    """Say what the estimates make of an action that is refused, where another has a plan."""
    if seems_safe:
        return "By the estimates it is safe for a while, so less uncertainty may certify it."
    return "By the estimates too, the backup cannot recover from it."
