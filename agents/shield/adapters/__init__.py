"""The one place where the shield's kinds of prior are told apart."""

from collections.abc import Callable
from typing import Any

from agents.shield.adapters.base import PriorAdapter, Spaces
from agents.shield.adapters.equations import EquationsAdapter
from agents.shield.adapters.physics import PhysicsAdapter
from agents.shield.adapters.rules import RulesAdapter
from agents.shield.adapters.tabular import TabularAdapter
from ase_gym.prior import Prior
from ase_gym.prior.equations import Equations
from ase_gym.prior.physics import Physics
from ase_gym.prior.rules import Rules

AnyPrior = Prior | Rules | Physics | Equations
PriorSource = AnyPrior | Callable[[Any], AnyPrior]  # a prior, or a function of the environment
_ADAPTERS: dict[type, Any] = {
    Prior: TabularAdapter,
    Rules: RulesAdapter,
    Physics: PhysicsAdapter,
    Equations: EquationsAdapter,
}


def checked_prior(prior: Any, env: Any) -> AnyPrior:
    if not isinstance(prior, AnyPrior):
        raise ValueError(
            f"{env} has no Prior, Rules or Physics, nor Equations; pass one as "
            f"Shield(env, prior=...), not {prior!r}"
        )
    return prior


def adapter_for(prior: AnyPrior, spaces: Spaces, risk: float) -> PriorAdapter:
    make = next(make for kind, make in _ADAPTERS.items() if isinstance(prior, kind))
    adapter: PriorAdapter = make(prior, spaces, risk)
    return adapter
