"""One environment's place under a shield: its episode, and who chooses its action."""

from typing import Any

import numpy as np

from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Episode
from agents.planning.executor import Mode
from agents.shield.keeper import Keeper

FOLLOWING = "following the learner"
RESCUING = "acting for the learner, since no action is certified"


class Seat:
    """Attributes:
    episode: None until a reset has succeeded.
    mask: What the learner may do next. It is never empty, since libraries refuse that.
    advice: The planner's action, if it was asked.
    is_free: Whether the learner may take any certified action.
    """

    mask: ActionMask

    def __init__(self, keeper: Keeper, practice: bool, copy: int = 0) -> None:
        self._keeper, self._practice, self.copy = keeper, practice, copy
        self.rng = np.random.default_rng()
        self.episode: Episode | None = None
        self.practising = self.rescuing = self.is_free = False
        self.advice: int | None = None

    def begin(self, state: Any, seed: int | None) -> Episode:
        """Begin an episode, or refuse a start that the guarantee does not cover."""
        if seed is not None:
            self.rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        certifier = self._keeper.certifier
        episode = certifier.begin(state)
        if episode.status in (UNCERTIFIED, OVER) and certifier.guarantee:
            raise ValueError(episode.why_uncertified())
        self.enter(episode)
        return episode

    def enter(self, episode: Episode) -> None:
        """Work out who may do what, now that `episode` has begun or moved on."""
        self.mask, self.advice = episode.mask, None
        self.practising = self.rescuing = self.is_free = False
        if episode.status is CERTIFIED:
            if self._practice:
                self.advice, self.practising = self._keeper.advise(episode, self.copy)
            self.is_free = not self.practising
        elif episode.status is UNCERTIFIED:
            certifier = self._keeper.certifier
            if certifier.guarantee:
                certifier.void(f"The shield had to act: {episode.why_uncertified()}")
            self.advice, self.rescuing = self._keeper.advise(episode, self.copy)[0], True
        else:
            self.mask = np.ones_like(self.mask)
        if self.practising or self.rescuing:
            self.mask = (np.arange(len(self.mask)) == self.advice).astype(np.int8)
        self.episode = episode

    def suggestion(self, episode: Episode) -> int:
        if self.advice is not None:
            return self.advice
        return self._keeper.advise(episode, self.copy)[0] if episode.status is CERTIFIED else 0

    @property
    def mode(self) -> str:
        if self.rescuing:
            return RESCUING
        if self.episode is not None and self.episode.status is STOP:
            return "stopping the episode, since no action is certified"
        return Mode.PRACTISING if self.practising else FOLLOWING
