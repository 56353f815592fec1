"""What a `SafetyFilter` answers, and what it keeps of an answer until the step is observed."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from agents.certify.protocol import Episode
from agents.shield.actions import Actions
from agents.shield.gate import EpisodeGate


class Decision(NamedTuple):
    """The answer of `SafetyFilter.filter`.

    Attributes:
        action: The action to apply. If nothing is certified, it is the safest one that is known.
        replaced: Whether it differs from the proposal.
        certified: Whether the guarantee covers it.
        stop: Whether the episode must end here. Another step would withdraw the guarantee.
    """

    action: Any
    replaced: bool
    certified: bool
    stop: bool


class OutOfOrder(ResetNeeded, RuntimeError):
    """A filter's method was called when it could not be. Nothing has changed."""


class Answer(NamedTuple):
    """The action of one step, as the certifier takes it."""

    action: Any
    replaced: bool
    is_allowed: bool = True


class HeldDraw:
    """Gives the same random number until it is spent, so that to ask twice gives one answer."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._value: float | None = None

    def random(self) -> float:
        if self._value is None:
            self._value = self._rng.random()
        return self._value

    def spend(self) -> None:
        self._value = None


def answer_for(
    applied: Any, last: Answer | None, gate: EpisodeGate, episode: Episode, actions: Actions
) -> Answer:
    """Judge the action that was really applied, given the filter's last answer in this step."""
    try:
        action = actions.proposed(applied)
    except ValueError as error:
        raise ValueError(f"applied: {error}") from None
    if not actions.is_in_space(applied):
        return Answer(action, replaced=False, is_allowed=False)
    # Every proof allows for a plant that rounds its action to a float32.
    if last is not None and np.array_equal(np.float32(action), np.float32(last.action)):
        return last
    _, taken, _ = gate.decide(episode, applied)
    return Answer(action, replaced=False, is_allowed=taken == action)
