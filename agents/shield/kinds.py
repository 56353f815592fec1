"""The one place where the shield's kinds of prior are told apart."""

import os
from typing import Any

import gymnasium as gym

from agents.common import storage
from agents.common.options import Options
from agents.shield.kit import Kit
from agents.shield.physics_kit import PhysicsKit
from agents.shield.prior_kit import PriorKit
from agents.shield.rules_kit import RulesKit
from agents.zoo.path_ase import PathASE
from ase_gym.prior import Prior
from ase_gym.prior.physics import Physics
from ase_gym.prior.rules import Rules

AnyPrior = Prior | Rules | Physics
_KITS: dict[type, Any] = {Prior: PriorKit, Rules: RulesKit, Physics: PhysicsKit}


def prior_for(env: gym.Env[Any, Any], prior: Any, name: str = "") -> Any:
    """Return the prior that was given, or else the environment's own."""
    if prior is None and env.has_wrapper_attr("prior"):
        prior = env.get_wrapper_attr("prior")
    if not isinstance(prior, AnyPrior):
        raise ValueError(
            f"{name or env} has no Prior, Rules or Physics; pass one as Shield(env, prior=...), "
            f"not {prior!r}"
        )
    return prior


def kit_for(env: gym.Env[Any, Any], prior: AnyPrior, options: Options, risk: float) -> Kit:
    make = next(make for kind, make in _KITS.items() if isinstance(prior, kind))
    kit: Kit = make(env, prior, options, risk)
    return kit


def saved_options(path: str | os.PathLike[str], stored: storage.Stored) -> Options:
    if (name := stored.header.get("agent")) not in ("shield", PathASE.name):
        raise ValueError(f"{path} holds the agent {name}, not a shield or path-ase")
    with storage.loading(path):
        return Options.parse(
            name, PathASE.option_names, Options.in_effect(stored.header["options"])
        )
