"""Replacing some methods of an object that is not ours, and putting them back."""

from typing import Any


class Patches:
    """The methods that were replaced on one object. `remove` may be called at any time."""

    def __init__(self, target: Any) -> None:
        self._target = target
        self._replaced: dict[str, tuple[Any, Any]] = {}

    def set(self, name: str, patch: Any) -> None:
        self._replaced[name] = patch, vars(self._target).get(name)
        setattr(self._target, name, patch)

    def remove(self) -> None:
        """A method that someone else has replaced since is left as it is."""
        attributes = vars(self._target)
        for name, (patch, original) in self._replaced.items():
            if attributes.get(name) != patch:
                continue
            if original is None:
                del attributes[name]
            else:
                attributes[name] = original
        self._replaced = {}
