"""Telling the user that the guarantee is void."""

import warnings
from collections.abc import Sequence


class PriorContradiction(UserWarning):
    """An observation was impossible under the prior or a certificate. The guarantee is void."""


class Alarm:
    """Warns of the first contradiction, or raises at each. Ring it once all is in order again."""

    def __init__(self, on_contradiction: str, told: int = 0) -> None:
        self._raises, self._told = on_contradiction == "raise", told

    def ring(self, contradictions: Sequence[str]) -> None:
        first, self._told = self._told, len(contradictions)
        if first == self._told or (first and not self._raises):
            return
        message = (
            f"{contradictions[first]}. What rested on that is withdrawn, and no guarantee holds "
            "from here on. Every contradiction is listed in `contradictions`."
        )
        if self._raises:
            raise PriorContradiction(message)
        warnings.warn(message, PriorContradiction, stacklevel=3)
