"""What a shield asks of a planner, whatever its kind of prior."""

from typing import Any, Protocol

from agents.certify.protocol import Step
from agents.common.storage import Stored


class ShieldPlanner(Protocol):
    """Nothing that it advises reaches the world unless the gate allows it."""

    def advise(self, episode: Any, copy: int) -> tuple[Any, bool]:
        """Return an action, and whether it is practice that should come before the learner's."""

    def record(self, copy: int, step: Step, changed: bool) -> None:
        """The certifier has taken in a step, which may have `changed` what is known."""

    def record_log(self) -> None:
        """The certifier has learned from a log."""

    def stored(self) -> Stored: ...

    def restore(self, stored: Stored) -> None: ...
