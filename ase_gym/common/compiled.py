"""Array types, and Numba with its cache on wherever a folder can be written."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from ase_gym.common.kernel_cache import KernelCache
from ase_gym.common.waits import waiting

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
# A kernel need not ask whether such an index counts from the end, and is a third faster for it.
INDEX = np.uint32

F = TypeVar("F", bound=Callable[..., Any])
_COMPILING = (
    "compiling its inner loops. That takes up to a minute, and the result is kept for later runs"
)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba sends these events only when the cache has failed it, and one thread at a time."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self._wait = ExitStack()

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] in self.kernels:
            self._wait.enter_context(waiting(_COMPILING, adds_up=True))

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"] in self.kernels:
            self._wait.close()


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)
# Without Numba's runtime nothing can be allocated, so no references are counted in a hot loop,
# and no NumPy function has to be compiled. Callers bring the arrays to write to.
_BARE = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: F, **options: Any) -> F:
    """Compile plain loops over the arrays that they are given."""
    compiled: Any = numba.njit(**_BARE, **options)(function)
    # It raises if no folder is writable, or if the sources cannot be read.
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)  # noqa: SLF001
    _ANNOUNCER.kernels.add(compiled)
    return cast(F, compiled)


def summing(function: F) -> F:
    """Likewise, for one whose sums may be taken in any order, several terms at a time."""
    return kernel(function, fastmath={"reassoc"})


def inner(function: F) -> F:
    """Likewise, for a part that only kernels call."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_BARE)(function))


def subroutine(function: F) -> F:
    """Likewise, for a part that is too long to be copied into each of its callers."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_BARE)(function))


# The tests set this, and then every call of a kernel with fixed types has its types compared.
CHECKS_FIXED_TYPES = False


def _form_of(value: Any) -> Any:
    """Return all that decides Numba's type for a value, in a fraction of the time that it takes."""
    if type(value) is np.ndarray:
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_form_of, value)
    return type(value)


def with_fixed_types(compiled: F) -> F:
    """Return a way to call a kernel that works out its arguments' types only in the first call.

    For nested named tuples that work costs more than a short kernel does. The caller must pass the
    same dtypes each time, and C-contiguous arrays only, since any other would be misread.
    """
    dispatcher: Any = compiled
    entry_point: Any = None
    first_form: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal entry_point, first_form
        if entry_point is None:
            first_form = _form_of(arguments)
            entry_point = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        elif CHECKS_FIXED_TYPES and _form_of(arguments) != first_form:
            raise TypeError(f"{dispatcher.__name__} was given other types than in its first call")
        return entry_point(*arguments)

    return cast(F, call)
