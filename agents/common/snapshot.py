"""Undoing changes to some objects, when a call that made them does not finish."""

from collections import deque
from typing import Any

import numpy as np


def _can_change(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.flags.writeable)
    return isinstance(value, list | deque | dict | set)


def _refill(container: Any, contents: Any) -> None:
    if isinstance(container, np.ndarray):
        container[...] = contents
        return
    container.clear()
    if isinstance(container, list | deque):
        container.extend(contents)
    else:
        container.update(contents)


class Snapshot:
    """The attributes of some objects, and the contents of those that are containers or arrays.

    It looks no deeper than that, so name every object that may change. All objects keep their
    identity, and so others that refer to them stay valid.
    """

    def __init__(self, *owners: Any) -> None:
        self._attributes = [(owner, dict(vars(owner))) for owner in owners]
        self._contents = [
            (value, value.copy())
            for _, attributes in self._attributes
            for value in attributes.values()
            if _can_change(value)
        ]

    def restore(self) -> None:
        """Put everything back. If this is interrupted, it can be called again."""
        for container, contents in self._contents:
            _refill(container, contents)
        for owner, attributes in self._attributes:
            vars(owner).update(attributes)
