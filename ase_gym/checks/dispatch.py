"""`check`, for each kind of prior."""

from collections.abc import Callable
from typing import Any, overload

import gymnasium as gym

from ase_gym.checks.any_env import any_prior_of
from ase_gym.checks.findings import CheckReport, Report
from ase_gym.checks.rules import check_rules
from ase_gym.checks.tabular import check_table
from ase_gym.common import validate
from ase_gym.common.waits import waiting
from ase_gym.prior import Prior
from ase_gym.prior.factory import made_for
from ase_gym.prior.kinds import KIND_NAMES, AnyPrior, PriorKind, is_prior, is_tabular, kind_of
from ase_gym.prior.violation import Violation, checked

_STEPS = 20_000
Env = gym.Env[Any, Any]


@overload
def check(
    env: Env, prior: Prior | None = ..., *, violation: Violation | None = ...
) -> CheckReport: ...
@overload
def check(
    env: Env,
    prior: AnyPrior | Callable[[Env], Any],
    *,
    violation: Violation | None = ...,
    steps: int | None = ...,
    seed: int | None = ...,
) -> Report: ...
@waiting("testing the prior")
def check(
    env: Env,
    prior: AnyPrior | Callable[[Env], Any] | None = None,
    *,
    violation: Violation | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> Report:
    """Test a prior, or the one that a function makes of `env`; by default the environment's own.

    A `Prior` is tested against the environment's table, and what no table shows on a copy.
    Any other is tested by rollouts **in `env` itself, dangerous steps included**, so
    give only an environment in which a fall is harmless.

    Args:
        violation: As for the shield.
        steps: For rollouts; by default 20,000.
        seed: For rollouts; by default 0.
    """
    checked(violation)
    prior = any_prior_of(env) if prior is None else made_for(env, prior)
    if not is_prior(prior):
        raise ValueError(f"prior must be {KIND_NAMES}, not {prior!r}")
    if is_tabular(prior):
        if steps is not None or seed is not None:
            raise ValueError(
                "`steps` and `seed` are for rollouts; a Prior is tested against the table"
            )
        return check_table(env, prior, violation)
    steps = validate.count("steps", _STEPS if steps is None else steps)
    seed = validate.count("seed", 0 if seed is None else seed, least=0)
    return _check_by_rollouts(kind_of(prior))(env, prior, violation, steps, seed)


def _check_by_rollouts(kind: PriorKind) -> Callable[..., Report]:
    """The checks of continuous priors load Numba, which importing the package must not do."""
    if kind is PriorKind.EQUATIONS:
        from ase_gym.checks.equations import check_equations

        return check_equations
    if kind is PriorKind.PHYSICS:
        from ase_gym.checks.physics import check_physics

        return check_physics
    return check_rules
