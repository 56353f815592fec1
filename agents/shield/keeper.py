"""What a shield knows, apart from any one episode: its certifier, its planner and its file."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

from agents.certify.history import StepHistory
from agents.certify.logs import Logs
from agents.certify.protocol import STOP, UNCERTIFIED, Episode, Step, Transition
from agents.common import storage
from agents.common.contradictions import Reporter
from agents.common.options import Options
from agents.planning.protocol import ShieldPlanner
from agents.shield.datasets import transitions_of
from agents.shield.kit import Kit
from ase_gym.prior.rules import brief

# The checkers of Gymnasium and SB3 replay a dozen steps. This many lost lessons are a habit.
_MOST_LOST_LESSONS = 50


class RepeatedSeed(UserWarning):
    """A seed was used again, so the steps after it are not counted, and learning is held up."""


class Keeper:
    """Attributes:
    guide: The planner, or None until one is needed.
    """

    def __init__(self, kit: Kit, options: Options, copies: int = 1) -> None:
        self._copies = copies
        self.kit, self.options, self.certifier = kit, options, kit.certifier
        self.history = StepHistory(copies, kit.certifier.is_statistical)
        self.reporter, self.logs = (
            Reporter(options.on_contradiction, kit.certifier),
            Logs(kit.certifier, self.history),
        )
        self.guide: ShieldPlanner | None = None
        self._lost_lessons = 0

    def advise(self, episode: Episode, copy: int) -> tuple[int, bool]:
        """Ask the planner, which is built only now. Its action passes the gate like any other."""
        if self.guide is None:
            self.guide = self.kit.make_guide(self._copies)
        action, insists = self.guide.advise(episode, copy)
        if 0 <= action < len(episode.mask) and (
            episode.mask.item(action) or episode.status is UNCERTIFIED
        ):
            return action, insists
        return int(episode.mask.argmax()), False

    def advance(
        self,
        episode: Episode,
        copy: int,
        action: Any,
        successor: Any,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> None:
        """Give a step to the certifier, and tell the others who keep track."""
        state = episode.state
        changed = episode.advance(action, successor, terminated, truncated, violated, fresh)
        self.history.note((copy, state, action, successor))
        if self.guide is not None:
            cut = truncated or episode.status is STOP
            self.guide.note(
                copy, Step(state, action, successor, terminated, cut, violated, fresh), changed
            )
        if not fresh:
            self._note_replay(state, action)

    def _note_replay(self, state: Any, action: Any) -> None:
        """Say once that a repeated seed holds learning up, when it begins to."""
        if self._lost_lessons <= _MOST_LOST_LESSONS and self.certifier.teaches(state, action):
            self._lost_lessons += 1
            if self._lost_lessons > _MOST_LOST_LESSONS:
                warnings.warn(
                    "the environment was reset with a seed that it or another copy has had, so its "
                    "steps replay old draws. The shield does not count them, and that now holds "
                    "its learning up. Give a seed to the first reset only, or a new one each time.",
                    RepeatedSeed,
                    stacklevel=5,
                )

    def _transition(self, row: int, given: Any) -> Transition:
        try:
            state, action, successor = given
        except (TypeError, ValueError):
            raise ValueError(
                f"transition {row} must be (state, action, successor), not {brief(given)}"
            ) from None
        try:
            as_state = self.certifier.as_state
            return as_state(state), self.kit.actions.read(action), as_state(successor)
        except ValueError as error:
            raise ValueError(f"transition {row}: {error}") from None

    def learn(self, transitions: Iterable[Any]) -> None:
        if hasattr(transitions, "iterate_episodes"):
            transitions = transitions_of(transitions, self.kit.read_logged)
        if isinstance(transitions, str | bytes) or not isinstance(transitions, Iterable):
            raise ValueError(
                f"a log is a list of (state, action, successor), not {brief(transitions)}"
            )
        if log := [self._transition(row, given) for row, given in enumerate(transitions)]:
            self.logs.learn(log)
            if self.guide is not None:
                self.guide.note_log()

    def save(self, path: str | os.PathLike[str], prior: Any, settings: dict[str, Any]) -> None:
        owners: list[Any] = [self.kit, self.certifier, self.logs, self.guide]
        parts = (owner.stored() for owner in owners if owner is not None)
        storage.write(path, prior, storage.Stored({"shield": settings}, {}), *parts)

    def restore(self, stored: storage.Stored, plans: bool) -> None:
        self.certifier.restore(stored)
        self.logs.restore(stored)
        self.reporter = Reporter(self.options.on_contradiction, self.certifier)
        if plans or self.certifier.contradictions:
            self.guide = self.kit.make_guide(self._copies)
            self.guide.restore(stored)
