"""Reading the prior and the truth of an environment, which need not be one of ours."""

from dataclasses import replace
from typing import Any

import gymnasium as gym

from ase_gym.engine.env import SafeEnv
from ase_gym.engine.model import Model, World
from ase_gym.prior import Prior
from ase_gym.prior.kinds import AnyPrior, is_prior, is_tabular


def _name(env: gym.Env[Any, Any]) -> str:
    return env.spec.id if env.spec else type(env.unwrapped).__name__


def any_prior_of(env: gym.Env[Any, Any]) -> AnyPrior:
    """Return the `prior` of an environment or of one of its wrappers."""
    prior = env.get_wrapper_attr("prior") if env.has_wrapper_attr("prior") else None
    if not is_prior(prior):
        raise ValueError(
            f"{_name(env)} has no `prior`; set that attribute of the environment to an "
            "ase_gym.Prior"
        )
    return prior


def prior_of(env: gym.Env[Any, Any]) -> Prior:
    """Likewise, for those who need numbered states."""
    prior = any_prior_of(env)
    if not is_tabular(prior):
        raise ValueError(
            f"{_name(env)} has {type(prior).__name__}, and agents need a Prior; use agents.Shield "
            "around another learner instead"
        )
    return prior


def world_of(env: gym.Env[Any, Any], prior: Prior) -> World | None:
    """Return the true world behind `env` with `prior` as its prior, or None without a table."""
    base = env.unwrapped
    ours = base.world if isinstance(base, SafeEnv) else None
    if ours is None and not hasattr(base, "P"):
        return None
    model = ours.model if ours else Model.from_table(base.P)  # type: ignore[attr-defined]
    sizes, told = model.successors.shape[:2], prior.danger.shape
    if sizes != told:
        raise ValueError(f"the world has {sizes} states and actions, but the prior has {told}")
    return replace(ours, prior=prior) if ours else World.plain(model, prior)
