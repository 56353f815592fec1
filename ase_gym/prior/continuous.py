"""Checks of arguments that the priors for continuous states share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ase_gym.common.arrays import Floats, frozen
from ase_gym.common.legible import brief


def counted(count: int, noun: str) -> str:
    """Return such a text as "1 row" or "2 rows"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def numbers(name: str, value: Any, form: str, infinite: bool = False) -> Floats:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {form}, not {brief(value)}") from None
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise ValueError(f"{name} holds NaN or infinity, in {brief(value)}; give finite bounds")
    return array


def vector(name: str, value: Any, size: int, infinite: bool = False) -> Floats:
    form = f"{counted(size, 'number')}, one for each coordinate of `low`"
    array = np.atleast_1d(numbers(name, value, form, infinite))
    if array.shape != (size,):
        raise ValueError(f"{name} must be {form}, not {brief(value)}")
    return frozen(array, float)


def checked_sides(low: Any, high: Any, size: int, infinite: bool = False) -> tuple[Floats, Floats]:
    """Return the two sides of a box, as arrays."""
    low = vector("low", low, size, infinite)
    high = vector("high", high, size, infinite)
    for i in range(size):
        if low[i] >= high[i]:
            raise ValueError(f"low[{i}] is {low[i]:g}, and must be below high[{i}], {high[i]:g}")
    return low, high


def checked_noise(given: Any, size: int) -> Floats:
    """Return a bound for each coordinate. One number stands for all of them."""
    noise = vector("noise", [given] * size if np.isscalar(given) else given, size)
    if (noise < 0).any():
        raise ValueError(
            f"noise is a bound on the size of an error, and so must be at least 0, not {given}"
        )
    return noise


def coordinate_names(given: Any, size: int) -> tuple[str, ...]:
    names = given or [f"coordinate {i}" for i in range(size)]
    if isinstance(names, str) or len(names) != size:
        raise ValueError(f"names must list {size}, one for each coordinate, not {names!r}")
    return tuple(map(str, names))


def read_by(name: str, function: Callable[[Any, Any], Any], obs: Any, env: Any) -> Any:
    try:
        return function(obs, env.unwrapped)
    except Exception as error:
        raise ValueError(
            f"{name}({brief(obs)}, env) raised {type(error).__name__}: {error}. It must be a "
            "function (obs, env) that returns numbers"
        ) from error


def point(values: Any) -> str:
    return f"({', '.join(f'{value:.4g}' for value in values)})"
