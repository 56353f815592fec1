"""Making users' values hashable, and naming them alike in every process."""

import dataclasses
import hashlib
from collections.abc import Hashable, Mapping
from enum import Enum
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ase_gym.common.legible import brief

_LONGEST_NAME = 200


class FrozenDict(dict[Any, Any]):
    """A dict that can be a key."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise TypeError("a state cannot be changed; return a new one, as in {**state, key: value}")


def hashable(value: Any) -> Hashable:
    """Turn arrays and lists into tuples, NumPy's numbers into Python's, and freeze dicts."""
    if isinstance(value, np.ndarray | np.generic):
        flat, value = value.ndim == 1 and value.dtype != object, value.tolist()
        if flat:
            return tuple(value)
    if isinstance(value, list) or type(value) is tuple:
        return tuple(map(hashable, value))
    if isinstance(value, Mapping):
        return FrozenDict({key: hashable(item) for key, item in value.items()})
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(hashable, value))  # type: ignore[no-any-return]
    return frozenset(value) if isinstance(value, set) else value


def require_hashable(value: Any, source: str) -> None:
    try:
        hash(value)
    except TypeError:
        raise ValueError(
            f"{source} {brief(value)}, which is not hashable; use numbers, strings, tuples and "
            "frozensets, such as tuple(array.tolist()) or array.tobytes()"
        ) from None


class Names:
    """Gives equal values the same text. `hash` will not do, since it changes between processes.

    Attributes:
        nameless: A value that has no lasting name, if one was met. It is told by its `hash`.
    """

    def __init__(self) -> None:
        self._known: dict[Any, str] = {}
        self.nameless: Any = None

    def __call__(self, value: Hashable) -> str:
        if (name := self._known.get(value)) is None:
            name = self._spell(value)
            if len(name) > _LONGEST_NAME:
                name = "#" + hashlib.sha256(name.encode("utf-8", "backslashreplace")).hexdigest()
            self._known[value] = name
        return name

    def _spell(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Real):
            return str(int(value) if value % 1 == 0 else value)  # type: ignore[call-overload]
        if isinstance(value, str):
            return str.__repr__(value)
        if isinstance(value, tuple):
            return f"({', '.join(map(self, value))})"
        if isinstance(value, frozenset):
            return f"{{{', '.join(sorted(map(self, value)))}}}"
        if isinstance(value, FrozenDict):
            return f"dict{self(frozenset(value.items()))}"
        if isinstance(value, Enum):
            return f"{type(value).__name__}.{value.name}"
        if dataclasses.is_dataclass(value):
            fields = (field.name for field in dataclasses.fields(value) if field.compare)
            return type(value).__name__ + self(hashable([getattr(value, f) for f in fields]))
        if " at 0x" in (text := repr(value)):
            self.nameless = value
            return f"<{hash(value)}>"
        return text
