"""The options of the agents, checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ase_gym.common.suggest import suggest

CONFIDENCES = ("certified", "hoeffding", "heuristic")


def _real(test: Callable[[float], bool]) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, Real) and not isinstance(value, bool) and test(float(value))
    )


def _whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


NEEDS_EQUATIONS = (
    "on_contradiction='backup' needs Equations, since no other prior has a backup; choose 'warn' "
    "or 'raise'"
)
_FRACTION = ("a number in (0, 1)", _real(lambda x: 0 < x < 1), float)
_POSITIVE = ("a number above 0", _real(lambda x: 0 < x < math.inf), float)
_COUNT = ("an integer of at least 1", _whole, int)
_FLAG = ("True or False", lambda value: isinstance(value, bool), bool)
_RULES: dict[str, tuple[str, Callable[[Any], bool], type]] = {
    "confidence": (f"one of {', '.join(CONFIDENCES)}", lambda value: value in CONFIDENCES, str),
    "delta": _FRACTION,
    "on_contradiction": (
        "'warn' or 'raise', or 'backup' under Equations",
        lambda value: value in ("warn", "raise", "backup"),
        str,
    ),
    "replan_every": _COUNT,
    "pac": _FLAG,
    "pooling": _FLAG,
    "certainty": _FLAG,
    "beta": _POSITIVE,
    "known_width": _POSITIVE,
    "m": _COUNT,
    "delta_t": _FRACTION,
    "gamma_explore": _FRACTION,
    "gamma_switch": _FRACTION,
    "epsilon": ("a number in [0, 1]", _real(lambda x: 0 <= x <= 1), float),
    "anneal_steps": _COUNT,
}
# Options that would silently do nothing under another kind of confidence.
_ONLY_WITH = {
    "pac": ("certified",),
    "pooling": ("certified",),
    "certainty": ("certified",),
    "beta": ("certified", "heuristic"),
    "known_width": ("hoeffding", "heuristic"),
    "delta_t": ("hoeffding",),
}
COMMON = ("confidence", "delta", "on_contradiction", "replan_every", "m", *_ONLY_WITH)


@dataclass(frozen=True)
class Options:
    """Every agent's options, with their defaults. `docs/agents.md` explains them."""

    confidence: str = "certified"
    delta: float = 0.01
    on_contradiction: str = "warn"
    replan_every: int | None = None
    pac: bool = False
    pooling: bool = True
    certainty: bool = True
    beta: float = 0.5
    known_width: float | None = None
    m: int | None = None
    delta_t: float | None = None
    gamma_explore: float = 0.9
    gamma_switch: float = 0.9
    epsilon: float = 0.1
    anneal_steps: int = 5_000

    @classmethod
    def parse(cls, agent: str, allowed: tuple[str, ...], given: Mapping[str, Any]) -> "Options":
        defaults = {field.name: field.default for field in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in allowed:
                raise ValueError(f"{agent} has no option {suggest(name, allowed)}")
            if value is None and defaults[name] is None:
                continue
            wanted, test, convert = _RULES[name]
            if not test(value):
                raise ValueError(f"{name} must be {wanted}, not {value!r}")
            values[name] = convert(value)
        options = cls(**values)
        if options.on_contradiction == "backup" and agent.lower() != "shield":
            raise ValueError(NEEDS_EQUATIONS)
        for name, kinds in _ONLY_WITH.items():
            if getattr(options, name) != defaults[name] and options.confidence not in kinds:
                raise ValueError(
                    f"{name}={values[name]!r} needs confidence={' or '.join(map(repr, kinds))}, "
                    f"not {options.confidence!r}"
                )
        for name, reason in cls._idle(options).items():
            if getattr(options, name) != defaults[name]:
                raise ValueError(f"{name}={values[name]!r} would have no effect, since {reason}")
        return options

    def _idle(self) -> dict[str, str]:
        """Return the options that others leave with nothing to do, and why."""
        if self.pac:
            return {"beta": "pac=True sets the widths"}
        if self.confidence == "heuristic":
            return {"delta": "confidence='heuristic' gives no guarantee"}
        return {"delta": "delta_t takes its place"} if self.delta_t else {}

    @classmethod
    def in_effect(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return a file's options, without any that never had an effect."""
        idle = cls(
            **{key: stored[key] for key in ("pac", "confidence", "delta_t") if key in stored}
        )
        return {name: value for name, value in stored.items() if name not in cls._idle(idle)}
