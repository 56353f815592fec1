"""A shield's account of one action under `Equations`. Importing it loads no SciPy."""

from dataclasses import dataclass

from agents.certify.physics.explain import PhysicsExplanation


@dataclass(frozen=True)
class EquationsExplanation(PhysicsExplanation):
    """Why an action is certified under `Equations`, or is not. Print it to read it.

    Attributes:
        state: The state that was asked about.
        action: The action that was asked about.
        certified: Whether the action is certified there.
        reason: Why it is certified, or what stands in the way.
        remedy: What would change the verdict.
        low: The lower corner of the box in which the step can end.
        high: The upper corner of that box.
    """
