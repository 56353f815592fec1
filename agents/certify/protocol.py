"""What every certifier offers, whatever its kind of prior."""

from enum import Enum, auto
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.common.storage import Stored

ActionMask = NDArray[np.int8]


class Standing(Enum):
    """Where an episode stands."""

    CERTIFIED = auto()  # some action is certified
    OVER = auto()  # it has ended, and needs no action
    LOST = auto()  # none is certified, and one is needed


class Episode(Protocol):
    """One episode under a certifier. Actions are numbered from 0.

    Attributes:
        mask: The certified actions at `state`. It is not to be written to.
    """

    state: Any
    mask: ActionMask
    standing: Standing

    def advance(
        self,
        action: int,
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
        by_chance: Whether its proof rests on luck, and so on fresh draws.
    """

    by_chance: bool

    def begin(self, state: Any) -> Episode:
        """Begin an episode. Many may run at once."""

    def why_lost(self, state: Any) -> str:
        """Say why no action is certified at `state`, and what would help."""

    def teaches(self, state: Any, action: int) -> bool:
        """Whether a fresh sample of this pair could still change a verdict."""

    def explain(self, state: Any, action: int) -> Any:
        """Say why a pair is certified or is not. Asking changes nothing."""

    def void(self, contradiction: str) -> None:
        """End the guarantee, for a reason that withdraws no certificate."""

    @property
    def contradictions(self) -> list[str]: ...

    @property
    def guarantee(self) -> str | None: ...

    def stored(self) -> Stored: ...

    def restore(self, stored: Stored) -> None: ...
