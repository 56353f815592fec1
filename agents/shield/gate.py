"""The life of an episode under a shield: start, filter an action, take the outcome, end.

Invariant: while the guarantee stands, `mask` holds only actions that the certifier allows at the
episode's present state, and `filter` returns only what `mask` or the certifier allows. Every call
that moves the episode, or changes what is known, is followed by `update`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Episode, Step
from agents.planning.executor import Mode
from agents.shield.core import ShieldCore

Redraw = Callable[[], Any]  # resets the environment again, and returns its state
MOST_REDRAWS = 100
FOLLOWING = "following the learner"
RESCUING = "steering by estimates, since no action is certified"
_STOPPING = "stopping the episode, since no action is certified"


class EpisodeGate:
    """One environment's episodes.

    Attributes:
        episode: None before the first start, and after `end`.
        mask: What the learner may do next. It is never empty, since libraries refuse that.
        advice: The planner's action, under practice.
        is_free: Whether the learner may take any action that the certifier allows.
        rescuing: Whether no action is certified, though one is needed.
        stopped: Whether no action is certified, and the shield ends the episode here.
        ended: Whether the learner has been told that the episode is over.
    """

    mask: ActionMask

    def __init__(self, core: ShieldCore, rng: np.random.Generator, copy: int = 0) -> None:
        self._core, self.rng, self._copy = core, rng, copy
        self._actions, self._settings = core.adapter.actions, core.settings
        self._totals = core.totals
        self.episode: Episode | None = None
        self.advice: Any = None
        self.practising = self.rescuing = self.stopped = self.is_free = self.ended = False
        self.action: Any = None
        # Whether the flags are already those of a certified state with no practice.
        self._is_plain = False
        # Whether the episode has had a step, and has not been counted yet.
        self._is_under_way = False

    def start(self, state: Any, may_refuse: bool, redraw: Redraw | None = None) -> None:
        """Begin an episode. Every start comes here, however it came about.

        One that is not certified is drawn again, and in the end refused. After an automatic reset
        there is nobody to refuse it to, so it ends the guarantee.
        """
        core = self._core
        self.end()
        begin = partial(core.certifier.begin, variant=core.variants[self._copy])
        first = episode = begin(state)
        redraws = 0
        while self._is_refused(episode) and redraw is not None and redraws < MOST_REDRAWS:
            state, redraws = redraw(), redraws + 1
            # To judge a start can take seconds, and many environments have only one.
            episode = episode if state == episode.state else begin(state)
        if not self._is_refused(episode):
            if redraws:
                core.record_redraws(redraws, first)
        elif may_refuse:
            tried = f". Nor was any of {redraws} more starts" * bool(redraws)
            raise ValueError(episode.why_uncertified() + tried + (core.hint and f".{core.hint}"))
        else:
            core.withdraw(f"An episode came to where {episode.why_uncertified()}")
        self._enter(episode)

    def resume(self, state: Any) -> None:
        """Go on from a state that is no start, and so may be one at which the episode is over."""
        self.end()
        self._enter(self._core.certifier.begin(state, self._core.variants[self._copy]))

    def _enter(self, episode: Episode) -> None:
        self.ended = False
        # An interrupt may have left the flags of the last episode half set.
        self._is_plain = False
        self.update(episode)
        self.episode = episode

    def _is_refused(self, start: Episode) -> bool:
        return start.status in (UNCERTIFIED, OVER) and bool(self._core.certifier.guarantee)

    def filter(self, action: Any) -> tuple[Any, bool, float]:
        """Return the action for the world, whether it is a replacement, and its penalty."""
        value, self.action, replaced = self._actions.admit(self, action)
        if not replaced:
            return value, False, 0.0
        self._totals.replaced += 1
        return value, True, 0.0 if self.practising else self._settings.penalty

    def observe(
        self,
        episode: Episode,
        successor: Any,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> None:
        """Learn from the step that `filter` chose. `update` or `refresh` must follow."""
        core, state, action = self._core, episode.state, self.action
        core.history.record((self._copy, state, action, successor))
        changed = episode.advance(action, successor, terminated, truncated, violated, fresh)
        if core.wants_steps or not fresh:
            cut = truncated or episode.status is STOP
            step = Step(state, action, successor, terminated, cut, violated, fresh)
            core.record_step(episode, self._copy, step, changed)
        totals, self.ended, self._is_under_way = self._totals, terminated or truncated, True
        totals.steps += 1
        if self.ended or self.practising or episode.harmed:
            totals.practised += self.practising
            totals.violations += bool(episode.harmed)
            if self.ended:
                self._count_episode()

    def _count_episode(self) -> None:
        self._totals.episodes += 1
        self._is_under_way = False

    def restart(self, state: Any, ended: bool, violated: bool) -> None:
        """A step was no transition: it came after the end, or a wrapper reset the world in it."""
        if violated:
            self._totals.violations += 1
            self._core.withdraw("A violation came after the episode had ended")
        if ended:
            self.resume(state)
        else:
            self.start(state, may_refuse=False)
        self.ended = ended

    def stop(self) -> None:
        """The learner is told that the episode was stopped."""
        self.ended = True
        self._totals.stops += 1
        self._count_episode()

    def end(self) -> None:
        """Where the world is, is no longer known."""
        self.episode = None
        if self._is_under_way:
            self._count_episode()

    def abandon(self) -> None:
        """End an episode that an interrupt may have left half moved, so that nobody consults it."""
        if self.episode is not None:
            self.episode.status = OVER
        self.end()

    def refresh(self) -> None:
        """Take up what the certifier has learned from elsewhere."""
        if (episode := self.episode) is not None:
            episode.refresh()
            self.update(episode)

    def update(self, episode: Episode) -> None:
        """Work out who may do what, from where the episode now stands."""
        status, self.mask = episode.status, episode.mask
        if status is CERTIFIED and self._is_plain:
            return
        self._is_plain, self.advice = status is CERTIFIED and not self._settings.practice, None
        self.practising = self.rescuing = self.stopped = False
        self.is_free = status is CERTIFIED or status is UNCERTIFIED
        if status is UNCERTIFIED:
            if self._core.certifier.guarantee:
                self._core.withdraw(f"An episode came to where {episode.why_uncertified()}")
            self.rescuing, self.mask = True, episode.fallback()
        if not self.is_free or (self.rescuing and not self.mask.any()):
            self.stopped, self.mask = status is STOP, np.ones_like(self.mask)
        elif self._settings.practice and not self.rescuing:
            self.advice, self.practising = self._core.advise(episode, self._copy, self.mask)
            if self.practising:
                self.is_free = False
                self.mask = np.array([n == self.advice for n in range(len(self.mask))], np.int8)

    def suggestion(self, episode: Episode) -> Any:
        if self.advice is not None:
            return self.advice
        return self._core.advise(episode, self._copy, self.mask)[0] if self.is_free else 0

    @property
    def mode(self) -> str:
        if self.rescuing or self.stopped:
            return RESCUING if self.rescuing else _STOPPING
        return Mode.PRACTISING if self.practising else FOLLOWING
