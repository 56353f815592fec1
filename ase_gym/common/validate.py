"""Checks of users' arguments, each naming the value and what is allowed."""

import operator
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ase_gym.common import limits
from ase_gym.common.arrays import frozen


def index(name: str, value: Any, size: int, first: int = 0) -> int:
    """Return `value` as one of `size` ints from `first`. NumPy scalars and 0-d arrays are fine."""
    try:
        number = operator.index(value)
    except TypeError:
        number = first - 1
    if not first <= number < first + size:
        last = first + size - 1
        raise ValueError(f"{name} must be an integer from {first} to {last}, not {value!r}")
    return number


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def sizes(n_states: Any, n_actions: Any) -> tuple[int, int]:
    """Return the shape of a prior's tables, which is checked before any is built."""
    shape = count("n_states", n_states), count("n_actions", n_actions)
    limits.require("the prior", shape[0] * shape[1], "pairs", limits.PRIOR_PAIRS)
    return shape


def number(name: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """Return `value` as a float in an interval whose brackets are `ends`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if low < real < high or (real, ends[0]) == (low, "[") or (real, ends[1]) == (high, "]"):
            return real
    raise ValueError(
        f"{name} must be a number in {ends[0]}{low:.12g}, {high:.12g}{ends[1]}, not {value!r}"
    )


def choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(type(value) is type(option) and value == option for option in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def table(name: str, values: Any, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return a read-only array of `shape` from an array or a function of the indices.

    An array with one entry for each state stands for all of that state's actions.
    """
    if callable(values):
        values = np.reshape([values(*at) for at in np.ndindex(shape)], shape)
    try:
        array = np.asarray(values, dtype=float if dtype is bool else dtype)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of shape {shape} or a function") from None
    if array.shape == shape[:1] and len(shape) == 2:
        array = np.broadcast_to(array[:, None], shape)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    bad = (array != 0) & (array != 1) if dtype is bool else ~np.isfinite(array)
    if bad.any():
        at = np.argwhere(bad)[0].tolist()
        kind = "True or False" if dtype is bool else "finite"
        raise ValueError(f"{name}{at} must be {kind}, not {array[tuple(at)]}")
    return frozen(array, dtype)


def indices(name: str, values: Any, length: int, size: int) -> NDArray[np.int64]:
    """Return `values` as `length` ints below `size`."""
    array = np.asarray(values)
    if array.shape != (length,) or array.dtype.kind not in "iu":
        given = f"{array.dtype} of shape {array.shape}"
        raise ValueError(f"{name} must be integers of shape ({length},), not {given}")
    array = array.astype(np.int64, copy=False)
    # Seen as unsigned, a negative number is a huge one. `argmax` is quicker than `max`.
    if not 0 <= array.item(array.view(np.uint64).argmax()) < size:
        for place, value in enumerate(array.tolist()):
            index(f"{name}[{place}]", value, size)
    return array


def seeds(seed: Any, n_copies: int) -> list[int | None]:
    """Return a seed or None for each copy. One number stands for itself and those after it."""
    if seed is None:
        return [None] * n_copies
    if np.ndim(seed) == 0:
        return list(range(first := count("seed", seed, least=0), first + n_copies))
    if len(seed) != n_copies:
        raise ValueError(f"there must be a seed for each of {n_copies} copies, not {len(seed)}")
    return [None if one is None else count("each seed", one, least=0) for one in seed]
