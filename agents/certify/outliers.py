"""Telling outliers from a model that is mostly wrong. No guarantee rests on this: both end it.

An outlier is ignored, so the last safe set stays in use. Allowing for it would shrink the set,
often to where the learner can no longer do its task.
"""

from collections import Counter
from collections.abc import Hashable

# A surprise is the rule once it leads all other samples by this much. Harm weighs more.
_LEAD = 8
_HARM_WEIGHT = 2
# After so many samples without it, the count begins again.
_QUIET_SAMPLES = 500


class Outliers:
    """Counts how far each surprising outcome leads the other samples of its source."""

    def __init__(self) -> None:
        self._ignored = Counter[Hashable]()
        self._leads: dict[Hashable, tuple[int, int]] = {}

    def is_the_rule(self, source: Hashable, outcome: Hashable, counted: int, harmful: bool) -> bool:
        """Record a surprising outcome, and return whether it is too common to be an outlier.

        `counted` is the number of the source's samples that were learned from.
        """
        now = counted + self._ignored[source]
        self._ignored[source] += 1
        lead, then = self._leads.get((source, outcome), (0, now))
        lead = lead - (now - then) if now - then <= _QUIET_SAMPLES else 0
        lead += _HARM_WEIGHT if harmful else 1
        self._leads[source, outcome] = lead, now + 1
        return lead >= _LEAD
