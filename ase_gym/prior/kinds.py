"""The kinds of prior. This is the only place that lists them, or tests which one a prior is."""

from collections.abc import Callable
from enum import Enum
from typing import Any, TypeGuard

from ase_gym.prior.equations import Equations
from ase_gym.prior.physics import Physics
from ase_gym.prior.rules import Rules
from ase_gym.prior.tabular import Prior

AnyPrior = Prior | Rules | Physics | Equations
# Wherever a prior is asked for, a function that makes one from the environment will do.
PriorSource = AnyPrior | Callable[[Any], AnyPrior]
# This is how messages name them.
KIND_NAMES = "a Prior, Rules or Physics, or Equations"


class PriorKind(Enum):
    """A kind of prior. Its value is the class that users write."""

    TABULAR = Prior
    RULES = Rules
    PHYSICS = Physics
    EQUATIONS = Equations

    @property
    def is_continuous(self) -> bool:
        """Whether its states are real vectors. Its guarantee then rests on no probability."""
        return self in (PriorKind.PHYSICS, PriorKind.EQUATIONS)


def is_prior(value: Any) -> TypeGuard[AnyPrior]:
    return isinstance(value, AnyPrior)


def is_tabular(value: Any) -> TypeGuard[Prior]:
    """Whether a value is a `Prior`, the one kind that numbers its states."""
    return isinstance(value, Prior)


def kind_of(prior: AnyPrior) -> PriorKind:
    return next(kind for kind in PriorKind if isinstance(prior, kind.value))
