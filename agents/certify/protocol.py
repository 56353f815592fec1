"""What every certifier offers, whatever its kind of prior."""

from collections.abc import Callable, Hashable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.common.contradictions import Contradiction, Scope
from agents.common.storage import Stored

ActionMask = NDArray[np.int8]
Transition = tuple[Any, Any, Any]


class Status(Enum):
    """Where an episode stands."""

    # Some action is certified.
    CERTIFIED = auto()
    # The episode has ended, and needs no action.
    OVER = auto()
    # No action is certified, and the episode may be ended here at no harm.
    STOP = auto()
    # No action is certified, and one is needed.
    UNCERTIFIED = auto()


# Every step asks for these, and reading a member from its class is slow.
CERTIFIED = Status.CERTIFIED
OVER = Status.OVER
STOP = Status.STOP
UNCERTIFIED = Status.UNCERTIFIED


class Step(NamedTuple):
    """A step of the world. One that is not `fresh` replays earlier draws, and is not counted."""

    state: Any
    action: Any
    successor: Any
    terminated: bool
    truncated: bool
    violated: bool
    fresh: bool


class Episode(Protocol):
    """One episode under a certifier. `Discrete` actions are numbered from 0.

    Attributes:
        mask: The certified actions at `state`. It is not to be written to.
        harmed: Whether the latest step was a violation.
        info: What it adds to the environment's `info`.
    """

    state: Any
    mask: ActionMask
    status: Status
    harmed: bool
    info: dict[str, Any]

    def allows(self, action: Any) -> bool:
        """Whether the gate may let an action through.

        An episode that takes `Box` actions judges each one when it is asked. Where nothing is
        certified, it allows those that `fallback` would.
        """
        return bool(self.mask[action])

    def nearest_allowed(self, action: Any) -> Any:
        """Return an allowed action in place of a `Box` action that was refused."""
        return self.safest()

    def evasion(self, action: Any) -> Any:
        """Return what the prior proposes in place of a refused action, if that is allowed."""
        return None

    def mode(self) -> str | None:
        """Say who is steering, if the gate's own account of that would mislead."""
        return None

    def may_blame_start(self) -> bool:
        """Whether another start could be certified, where this one is not."""
        return True

    def safest(self) -> Any:
        """Return the action that has the least risk, as its place in the mask if there is one.

        Where no action is certified, the estimates decide.
        """

    def why_uncertified(self) -> str:
        """Say why no action is certified, and what would help."""

    def fallback(self) -> ActionMask:
        """Where nothing is certified, leave out only the actions that are likely to be worse."""

    def refresh(self) -> None:
        """Take up what the certifier has learned from elsewhere."""

    def advance(
        self,
        action: Any,
        successor: Any,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        """Give the certifier a sample, and move on. Return whether what is known has changed.

        A step that is not `fresh` replays an earlier draw, and must not be counted.
        """


class Certifier(Protocol):
    """Samples in, safe actions out.

    Attributes:
        defers: Whether a step only keeps its sample, and leaves the slow work to `catch_up`. What
            was certified stays valid meanwhile, and a step that does not fit is noticed at once.
    """

    contradictions: list[Contradiction]
    defers: bool

    def catch_up(self) -> None:
        """Learn all that the samples so far can show. Running episodes then need a `refresh`."""

    def compile_step(self, episode: Any) -> None:
        """Compile or load each kernel that a step may need. Nothing that is known changes."""

    def add_variant(self, prior: Any) -> int:
        """Serve a prior with the same fingerprint too, such as another map's. Return its number."""

    def begin(self, state: Any, variant: int = 0) -> Episode:
        """Begin an episode. Many may run at once."""

    def as_state(self, value: Any) -> Any:
        """Check a state that the user has named, and return it in its usual form."""

    def draw_of(self, row: Transition, number: int) -> tuple[Hashable, Hashable]:
        """Check a log's row, and do not count it. Name its distribution, and its outcome."""

    def learn(self, rows: Sequence[Transition], exact: bool = False) -> None:
        """Count all of a log that `draw_of` has passed, and only then judge.

        Unless the log is `exact`, a continuous number with few digits is taken to be rounded.
        """

    def prepare_undo(self) -> Callable[[], None]:
        """Return a function that undoes the next `learn`, however far that has come."""

    def recover(self) -> None:
        """Become whole again after any call was cut short. To do so twice is harmless.

        A step that was being counted may be left out. An episode that was being moved or refreshed
        must be marked as over first. The others go on after their `refresh`.
        """

    def teaches(self, state: Any, action: Any) -> bool:
        """Whether a fresh sample of this pair could still change a verdict."""

    def explain(self, state: Any, action: Any) -> Any:
        """Say why a pair is certified or is not. Asking changes nothing."""

    def withdraw(self, contradiction: str, scope: Scope = Scope.GUARANTEE) -> None:
        """Record a contradiction that withdraws no certificate."""

    @property
    def guarantee(self) -> str | None: ...

    def stored(self) -> Stored: ...

    def restore(self, stored: Stored) -> None: ...
