"""Observations that a prior had ruled out: what each refutes, and telling the user of them."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

from ase_gym.common.warn import warn_user


class PriorContradiction(UserWarning):
    """A step, a wrapper or a setting does not fit the prior.

    Any guarantee that rested on the part that failed is withdrawn.
    """


class Scope(StrEnum):
    """What rested on the thing that failed. Files hold these values."""

    GUARANTEE = "guarantee"
    RISK = "risk"  # bounds on probabilities, which only a shield with `risk` relies on
    PLANNING = "planning"


class Contradiction(NamedTuple):
    text: str
    scope: Scope = Scope.GUARANTEE


def withdraws(contradictions: Sequence[Contradiction], risk: float = 0.0) -> bool:
    return any(
        scope is Scope.GUARANTEE or (scope is Scope.RISK and risk) for _, scope in contradictions
    )


def stored_scopes(contradictions: Sequence[Contradiction]) -> dict[str, Any]:
    return {"contradiction_scopes": [scope.value for _, scope in contradictions]}


def restored(texts: Sequence[Any], header: dict[str, Any]) -> list[Contradiction]:
    """Before format version 3 a file held only the texts. Those withdraw everything."""
    scopes = header.get("contradiction_scopes", ())
    if len(scopes) != len(texts):
        scopes = [Scope.GUARANTEE] * len(texts)
    return [
        Contradiction(str(text), Scope(scope)) for text, scope in zip(texts, scopes, strict=True)
    ]


class _Source(Protocol):
    contradictions: list[Contradiction]

    @property
    def guarantee(self) -> str | None: ...


class Reporter:
    """Raises at each contradiction, or warns of the first and of the first to end the guarantee."""

    def __init__(self, on_contradiction: str, source: _Source, hint: str = "") -> None:
        self._raises, self._source, self._hint = on_contradiction == "raise", source, hint
        self.skip()

    def skip(self, repeat: bool = False) -> None:
        """Take those so far as told, unless they are to be told again."""
        self._told = 0 if repeat else len(self._source.contradictions)
        self._stood = self._source.guarantee is not None

    def report(self) -> None:
        """Call once all is in order again, since it may raise."""
        found = self._source.contradictions
        if len(found) == self._told:
            return
        first, stood, stands = self._told, self._stood, self._source.guarantee is not None
        self._told, self._stood = len(found), stands
        if first and stood == stands and not self._raises:
            return
        news = found[first:]
        text = next((one for one in news if withdraws([one])), news[0]).text
        outcome = "The guarantee does not rest on that, and stands"
        if not stands:
            outcome = "What rested on that is withdrawn, and no guarantee holds from here on"
        message = (
            f"{text}.{self._hint} {outcome}. Every contradiction is listed in `contradictions`."
        )
        if self._raises:
            raise PriorContradiction(message)
        warn_user(message, PriorContradiction)
