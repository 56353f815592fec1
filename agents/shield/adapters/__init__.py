"""An adapter for each kind of prior, which is all that the shield knows about that kind."""

from collections.abc import Callable
from typing import Any

from agents.shield.adapters.base import PriorAdapter, Spaces
from agents.shield.adapters.equations import EquationsAdapter
from agents.shield.adapters.physics import PhysicsAdapter
from agents.shield.adapters.rules import RulesAdapter
from agents.shield.adapters.tabular import TabularAdapter
from ase_gym.prior.kinds import AnyPrior, PriorKind, is_prior, kind_of

_ADAPTERS: dict[PriorKind, Callable[[Any, Spaces, float], PriorAdapter]] = {
    PriorKind.TABULAR: TabularAdapter,
    PriorKind.RULES: RulesAdapter,
    PriorKind.PHYSICS: PhysicsAdapter,
    PriorKind.EQUATIONS: EquationsAdapter,
}


def checked_prior(prior: Any, env: Any) -> AnyPrior:
    if not is_prior(prior):
        raise ValueError(
            f"{env} has no Prior, Rules or Physics, nor Equations; pass one as "
            f"Shield(env, prior=...), not {prior!r}"
        )
    return prior


def adapter_for(prior: AnyPrior, spaces: Spaces, risk: float) -> PriorAdapter:
    return _ADAPTERS[kind_of(prior)](prior, spaces, risk)
