"""`check`, for each kind of prior."""

from collections.abc import Callable
from typing import Any, overload

import gymnasium as gym

from ase_gym.checks.any_env import any_prior_of
from ase_gym.checks.findings import CheckReport, Report
from ase_gym.checks.rules import check_rules
from ase_gym.checks.tabular import check_table
from ase_gym.common import validate
from ase_gym.common.legible import brief
from ase_gym.common.waits import waiting
from ase_gym.prior import Prior
from ase_gym.prior.equations import Equations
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
@overload
def check(
    env: Any,
    prior: Equations,
    action_space: gym.Space[Any] | None = ...,
    time_limit: int | None = ...,
    *,
    exact: bool = ...,
) -> Report: ...
@waiting("testing the prior")
def check(
    env: Any,
    prior: AnyPrior | Callable[[Env], Any] | None = None,
    action_space: gym.Space[Any] | None = None,
    time_limit: int | None = None,
    *,
    exact: bool = False,
    violation: Violation | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> Report:
    """Test a prior against an environment, or `Equations` against a log.

    A `Prior` is tested against the environment's table of transitions, and by some steps on a copy.
    Any other prior is tested by acting **in `env` itself, dangerous steps included**, so give only
    an environment in which a fall is harmless.

    Args:
        env: The environment. For `Equations` it may instead be a log, as any table or arrays that
            `learn` takes.
        prior: The prior, or a function that makes one from `env`. The default is `env.prior`.
        action_space: Only for a log. If it is given, the report also says whether a start has a
            plan.
        time_limit: Only for a log. It is the most steps in an episode, if there is such a limit.
        exact: Only for a log. Pass True if none of its numbers was rounded.
        violation: It says whether a step was dangerous, as for a shield.
        steps: The number of steps to take. The default is 20,000.
        seed: The seed of those steps. The default is 0.

    Returns:
        A report whose `ok` says whether every test has passed. Print it to read the findings. For a
        log, it also gives the ranges of the constants, the rows that fit worst, and the least
        `noise` and `sensor_noise` that would fit.

    Raises:
        ValueError: If there is no prior, the log is malformed, or an argument does not apply.

    Examples:
        >>> import gymnasium as gym
        >>> check(gym.make("ase_gym:Tightrope-v0")).ok
        True
    """
    checked(violation)
    if not hasattr(env, "unwrapped") and is_prior(prior) and kind_of(prior) is PriorKind.EQUATIONS:
        if not (violation is None and steps is None and seed is None):
            raise ValueError("`violation`, `steps` and `seed` are for rollouts, and this is a log")
        return _check_log(env, prior, action_space, time_limit, bool(exact))
    if not hasattr(env, "unwrapped"):
        raise ValueError(f"check needs an environment, or a log with Equations, not {brief(env)}")
    if action_space is not None or time_limit is not None or exact:
        raise ValueError(
            "`action_space`, `time_limit` and `exact` are for a log, and not for an environment"
        )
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
    return _check_by_rollouts(prior)(env, prior, violation, steps, seed)


def _check_log(log: Any, equations: Any, space: Any, limit: int | None, exact: bool) -> Report:
    from ase_gym.checks.equations_log import check_log

    if space is not None and not isinstance(space, gym.Space):
        raise ValueError(f"action_space must be a Gymnasium space, not {brief(space)}")
    limit = None if limit is None else validate.count("time_limit", limit)
    return check_log(log, equations, space, limit, exact)


def _check_by_rollouts(prior: AnyPrior) -> Callable[..., Report]:
    """The checks of continuous priors load Numba, which importing the package must not do."""
    kind = kind_of(prior)
    if getattr(prior, "is_estimated", False):
        from ase_gym.checks.equations_sensors import check_with_sensors

        return check_with_sensors
    if kind is PriorKind.EQUATIONS:
        from ase_gym.checks.equations import check_equations

        return check_equations
    if kind is PriorKind.PHYSICS:
        from ase_gym.checks.physics import check_physics

        return check_physics
    return check_rules
