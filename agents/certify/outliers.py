"""Telling a lone outlier from a false prior. No guarantee rests on this: either one ends it."""

from collections.abc import Hashable

_QUIET_SAMPLES = 500


class Outliers:
    def __init__(self) -> None:
        self._latest: dict[Hashable, int] = {}

    def is_lone(self, topic: Hashable, samples: int) -> bool:
        """Note one. It is lone unless the last of its topic was only some `samples` ago."""
        latest, self._latest[topic] = self._latest.get(topic), samples
        return latest is None or samples - latest > _QUIET_SAMPLES
