"""Running a function on each copy of a vector env, in whichever process the copy lives."""

import gc
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import gymnasium as gym

ATTRIBUTE = "_shield_runner"


class Each(Protocol):
    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any] = ()) -> list[Any]:
        """Return `function(env)` for each copy, or `function(env, its argument)`."""


class InProcess:
    def __init__(self, envs: Sequence[Any]) -> None:
        self._envs = envs

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any] = ()) -> list[Any]:
        return list(map(function, self._envs, *[arguments] * bool(arguments)))


class _Runner:
    """A worker can be asked to set an attribute of its environment, and to call one.

    Neither passes the environment on, so the runner looks for the one that it was set on.
    """

    def __init__(self, copy: int) -> None:
        self._copy = copy
        self._env: Any = None

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        if self._env is None:
            envs = (found for found in gc.get_objects() if issubclass(type(found), gym.Env))
            self._env = next(env for env in envs if vars(env).get(ATTRIBUTE) is self)
        return function(self._env, *arguments[self._copy : self._copy + 1])


class InWorkers:
    """`call` and `set_each` are the vector env's: the second sets one value on each copy."""

    def __init__(
        self, size: int, call: Callable[..., Any], set_each: Callable[[str, list[Any]], Any]
    ) -> None:
        self._call = call
        set_each(ATTRIBUTE, list(map(_Runner, range(size))))

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any] = ()) -> list[Any]:
        return list(self._call(ATTRIBUTE, function, list(arguments)))
