"""Running a function on each copy of a vector env, in whichever process the copy lives."""

import inspect
import pickle
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym

from agents.shield.vector import pickling

ATTRIBUTE = "_shield_runner"


class Each(Protocol):
    """Runs a function on each copy."""

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any] = ()) -> list[Any]:
        """Return `function(env)` for each copy, or `function(env, its argument)`."""

    def with_functions(
        self, function: Callable[..., Any], arguments: Sequence[Any] = ()
    ) -> list[Any]:
        """Do the same, where the question or the answer may hold a user's functions."""


class InProcess:
    """An `Each` for copies that are in this process."""

    def __init__(self, envs: Sequence[Any]) -> None:
        self._envs = envs

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any] = ()) -> list[Any]:
        if not arguments:
            return list(map(function, self._envs))
        return list(map(function, self._envs, arguments))

    with_functions = __call__


class _Runner:
    """Runs functions on the environment of a worker, where it is set as an attribute.

    A worker can be asked to set an attribute of its environment, and to call one. Neither passes
    the environment on. But the worker's loop holds it in a local variable, so the runner looks
    among its callers' variables for the environment that it was set on.
    """

    def __init__(self, copy: int) -> None:
        self._copy = copy
        self._env: Any = None

    def _find_env(self) -> Any:
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            for value in frame.f_locals.values():
                if issubclass(type(value), gym.Env) and vars(value).get(ATTRIBUTE) is self:
                    return value
        raise RuntimeError(
            "the shield cannot find the environment in this worker; wrap each copy in a Shield"
        )

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        if self._env is None:
            self._env = self._find_env()
        if not arguments:
            return function(self._env)
        return function(self._env, arguments[self._copy])


class _Refusal(NamedTuple):
    """An error in a worker. It is sent back, since raising it there would end the worker."""

    message: str


def _answer(env: Any, question: bytes) -> bytes | _Refusal:
    try:
        function, arguments = pickle.loads(question)
        answer = pickling.by_name_if_possible(function(env, *arguments))
    except ValueError as error:
        return _Refusal(str(error))
    except Exception as error:
        return _Refusal(f"a worker could not use the prior: {type(error).__name__}: {error}")
    return answer or _Refusal("the prior that a worker made cannot be pickled for the shield")


class InWorkers:
    """An `Each` for copies that are in other processes.

    `call` and `set_each` belong to the vector env. The second sets one value on each copy.
    """

    def __init__(
        self, size: int, call: Callable[..., Any], set_each: Callable[[str, list[Any]], Any]
    ) -> None:
        self._size = size
        self._call = call
        set_each(ATTRIBUTE, list(map(_Runner, range(size))))

    def __call__(self, function: Callable[..., Any], arguments: Sequence[Any] = ()) -> list[Any]:
        return list(self._call(ATTRIBUTE, function, list(arguments)))

    def with_functions(
        self, function: Callable[..., Any], arguments: Sequence[Any] = ()
    ) -> list[Any]:
        questions = [
            pickling.by_value((function, arguments[copy : copy + 1])) for copy in range(self._size)
        ]
        if None in questions:
            raise ValueError("the function that makes the prior cannot be pickled for the workers")
        answers = self(_answer, questions)
        for answer in answers:
            if isinstance(answer, _Refusal):
                raise ValueError(answer.message)
        return [pickle.loads(answer) for answer in answers]
