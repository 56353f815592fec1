"""The one place where the shield's kinds of prior are told apart."""

from typing import Any

import gymnasium as gym

from agents.common.options import Options
from agents.shield.kit import Kit
from agents.shield.prior_kit import PriorKit
from ase_gym.prior import Prior

_KITS = {Prior: PriorKit}


def prior_for(env: gym.Env[Any, Any], prior: Any) -> Any:
    """Return the prior that was given, or else the environment's own."""
    if prior is None and env.has_wrapper_attr("prior"):
        prior = env.get_wrapper_attr("prior")
    if not isinstance(prior, tuple(_KITS)):
        raise ValueError(f"{env} has no Prior; pass one as Shield(env, prior=...), not {prior!r}")
    return prior


def kit_for(env: gym.Env[Any, Any], prior: Any, options: Options) -> Kit:
    kit = next(kit for kind, kit in _KITS.items() if isinstance(prior, kind))
    return kit(env, prior, options)
