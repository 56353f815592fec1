"""Going on after a call was cut short, as by Ctrl-C.

Python can raise `KeyboardInterrupt` between any two statements. A call that it cuts short only sets
a flag, and the next call makes the object whole again before it does anything else. The flag is
cleared last, so a recovery that is itself interrupted is run again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# We raise these on purpose, and only when the state is whole.
REFUSALS: tuple[type[BaseException], ...] = (ValueError, OSError, Warning)


class Recoverable(ABC):
    """An object that makes itself whole again after one of its calls was interrupted."""

    _refusals = REFUSALS
    _was_interrupted = False

    @abstractmethod
    def _recover(self) -> None:
        """Make the state whole. To do so twice must be harmless."""

    def _recover_if_interrupted(self) -> None:
        if self._was_interrupted:
            self._recover()
            self._was_interrupted = False


def interruptible(method: Method) -> Method:
    """Recover before a method of a `Recoverable` runs, and record if it is interrupted."""

    @wraps(method)
    def guarded(self: Any, *arguments: Any, **keywords: Any) -> Any:
        self._recover_if_interrupted()
        try:
            return method(self, *arguments, **keywords)
        except self._refusals:
            raise
        except BaseException:
            self._was_interrupted = True
            raise

    return cast(Method, guarded)
