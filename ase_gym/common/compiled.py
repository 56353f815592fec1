"""Array types, and Numba with its cache on wherever a folder can be written."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder is writable.
        return cast(F, numba.njit(error_model="numpy")(function))


def inner(function: F) -> F:
    """For a kernel in a hot loop. It cannot allocate, and so counts no references to arrays."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))
