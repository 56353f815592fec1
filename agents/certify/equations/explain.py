"""A shield's account of one action under `Equations`. Importing it loads no SciPy."""

from dataclasses import dataclass

from agents.certify.physics.explain import PhysicsExplanation


@dataclass(frozen=True)
class EquationsExplanation(PhysicsExplanation):
    """A shield's account of one action under `Equations`. `str` gives it in a few sentences.

    Attributes:
        low: With `high`, the corners of the box in which the step can end.
        remedy: What would change the verdict.
    """
