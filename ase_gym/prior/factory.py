"""A prior that is given as a function of the environment."""

from typing import Any

from ase_gym.common.legible import brief
from ase_gym.prior.kinds import KIND_NAMES, is_prior


def made_for(env: Any, given: Any) -> Any:
    """Return what was given as a prior or, if that is a function, the prior that it makes."""
    if not callable(given):
        return given
    name = getattr(given, "__name__", "that was given as `prior`")
    try:
        prior = given(env)
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(
            f"the function {name}, given the environment, raised {type(error).__name__}: {error}"
        ) from error
    if not is_prior(prior):
        raise ValueError(f"the function {name} must return {KIND_NAMES}, not {brief(prior)}")
    return prior
