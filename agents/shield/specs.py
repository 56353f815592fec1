"""A shield's place in an `EnvSpec`, which must be JSON though a prior is code."""

from typing import Any


class InCode(str):
    """A text in JSON, and the object itself for as long as the spec stays in Python."""

    value: Any

    @classmethod
    def wrap(cls, value: Any) -> Any:
        if value is None:
            return None
        text = cls(f"<{type(value).__name__} given in code>")
        text.value = value
        return text

    def __deepcopy__(self, memo: Any) -> "InCode":
        return self


def unwrap(name: str, given: Any) -> Any:
    if isinstance(given, InCode):
        return given.value
    if isinstance(given, str) and given.endswith(" given in code>"):
        raise ValueError(
            f"this spec's shield had its {name} given in code, which JSON cannot hold; make the "
            f"environment by its id, and wrap it in Shield(env, {name}=...)"
        )
    return given
