"""Array types, and Numba with its cache on wherever a folder can be written."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


class _MendingCache(FunctionCache):  # type: ignore[misc]
    """A damaged entry, as a power cut can leave, is compiled again. A full disk is no error."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Bad bytes surface as any type that unpickling can raise.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: F) -> F:
    compiled: Any = numba.njit(error_model="numpy")(function)
    # It raises if neither the install folder nor the user's cache folder is writable.
    with suppress(RuntimeError):
        compiled._cache = _MendingCache(function)  # noqa: SLF001
    return cast(F, compiled)


def inner(function: F) -> F:
    """For a kernel in a hot loop. It cannot allocate, and so counts no references to arrays."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))
