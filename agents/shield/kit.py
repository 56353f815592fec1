"""All that the shield needs to know about one kind of prior."""

from typing import Any, NamedTuple, Protocol

from agents.certify.protocol import Certifier
from agents.common.storage import Stored


class Step(NamedTuple):
    """A step that the certifier has taken in, and whether it `changed` what is known."""

    state: Any
    action: int
    successor: Any
    terminated: bool
    truncated: bool
    fresh: bool
    changed: bool


class Guide(Protocol):
    """A planner. Nothing that it advises reaches the world unless the certifier allows it."""

    def advise(self, episode: Any) -> tuple[int, bool]:
        """Return an action, and whether it is practice that should come before the learner's."""

    def note(self, step: Step) -> None: ...

    def stored(self) -> Stored: ...

    def restore(self, stored: Stored) -> None: ...


class Kit(Protocol):
    """A certifier, how to read the environment for it, and its planner."""

    @property
    def certifier(self) -> Certifier: ...

    @property
    def safe_set(self) -> Any: ...

    def read(self, obs: Any) -> Any:
        """Return the state, after a reset or a step."""

    def present_state(self) -> Any:
        """Return the state if the environment tells it without an observation, or else None."""

    def happened(self, state: Any, action: int, after_the_end: bool) -> bool:
        """Whether the step just taken was a transition, and not an automatic reset."""

    def make_guide(self) -> Guide: ...

    def stored(self) -> Stored:
        """Return what a file needs, besides the certifier's part, to be read as this kind."""
