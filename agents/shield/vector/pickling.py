"""Pickling users' functions, for the workers of a vector env and back.

These bytes pass only between a shield and its own workers, as all their other messages do.
"""

import io
import pickle
import sys
from contextlib import suppress
from typing import Any

import cloudpickle


def _script_class(name: str, address: int, by_value: bytes) -> Any:
    """Return a class of the user's script. A forked process has the very same one already."""
    inherited = getattr(sys.modules["__main__"], name, None)
    if isinstance(inherited, type) and id(inherited) == address:
        return inherited
    return pickle.loads(by_value)


class _ByValue(cloudpickle.CloudPickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and value.__module__ == "__main__":
            return _script_class, (value.__qualname__, id(value), cloudpickle.dumps(value))
        return super().reducer_override(value)


def by_value(value: Any) -> bytes | None:
    """Return bytes that hold the code of a script's functions, or None if there are none such.

    A worker that was spawned, or forked earlier, does not know those functions by their names.
    """
    with suppress(Exception):  # A user's function may hold anything.
        file = io.BytesIO()
        _ByValue(file).dump(value)
        return file.getvalue()
    return None


def by_name_if_possible(value: Any) -> bytes | None:
    """The shield's process knows every name that a worker knows, so names will do for answers."""
    with suppress(Exception):
        return pickle.dumps(value)
    return by_value(value)
