"""All that the shield needs to know about one kind of prior."""

from typing import Any, NamedTuple, Protocol

from agents.certify.protocol import Certifier
from agents.common.storage import Stored
from ase_gym.prior.violation import Violation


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

    def note_log(self) -> None:
        """The certifier has learned from a log."""

    def stored(self) -> Stored: ...

    def restore(self, stored: Stored) -> None: ...


class Kit(Protocol):
    """A certifier, how to read the environment for it, and its planner.

    Attributes:
        actions: The values of the actions, which the certifier numbers from 0.
        steps_past_the_end: Whether the environment may be stepped on once an episode has ended.
        world: The environment, if it tells its own `state` and `last_transition`; or else None.
    """

    actions: range
    steps_past_the_end: bool
    world: Any

    @property
    def violation(self) -> Violation | None:
        """The prior's own way to tell a violation, if it has one."""

    @property
    def certifier(self) -> Certifier: ...

    @property
    def safe_set(self) -> Any: ...

    def read(self, obs: Any) -> Any:
        """Return the state, after a reset or a step."""

    def make_guide(self) -> Guide: ...

    def stored(self) -> Stored:
        """Return what a file needs, besides the certifier's part, to be read as this kind."""
