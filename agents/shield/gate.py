"""The life of an episode under a shield: start, filter an action, take the outcome, end.

Invariant: while the guarantee stands, `mask` holds only actions that the certifier allows at the
episode's present state, and `filter` and `decide` return only what the certifier allows. Every
call that moves the episode, or changes what is known, is followed by `update`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Episode, Step
from agents.planning.executor import Mode
from agents.shield.actions import Admitted, Randomness
from agents.shield.core import ShieldCore
from agents.shield.gate_states import ENDED, LEARNER, PRACTICE, UNDER_WAY, Control, Phase

# Such a function resets the environment again, and returns its state.
Redraw = Callable[[], Any]
MOST_REDRAWS = 100
# These are the texts of a shield's `mode`.
MODES = {
    Control.LEARNER: "following the learner",
    Control.PRACTICE: Mode.PRACTISING,
    Control.RESCUE: "steering by estimates, since no action is certified",
    Control.STOP: "stopping the episode, since no action is certified",
    Control.NOBODY: "following the learner",
}


class EpisodeGate:
    """Stands between a learner and the episodes of one environment.

    Attributes:
        episode: It is None while `phase` is NO_EPISODE.
        phase: How far the episode has come.
        control: Who chooses the next action.
        advice: The planner's action, under practice.
        action: The one that `filter` or `commit` has last recorded, as the certifier takes it.
    """

    def __init__(self, core: ShieldCore, rng: Randomness, copy: int = 0) -> None:
        self._core = core
        self.rng = rng
        self._copy = copy
        self._actions = core.adapter.actions
        self._totals = core.totals
        self._practises = core.settings.practice
        self.episode: Episode | None = None
        self.phase = Phase.NO_EPISODE
        self.control = Control.NOBODY
        self.advice: Any = None
        self.action: Any = None
        # Unless the learner is in control, the gate has a mask of its own.
        self._own_mask: ActionMask | None = None

    @property
    def mask(self) -> ActionMask:
        """What the learner may do next. It always allows something, as libraries demand."""
        if self._own_mask is not None:
            return self._own_mask
        assert self.episode is not None
        return self.episode.mask

    def _begin(self, state: Any) -> Episode:
        return self._core.certifier.begin(state, self._core.variants[self._copy])

    def _is_refused(self, start: Episode) -> bool:
        return start.status in (UNCERTIFIED, OVER) and bool(self._core.certifier.guarantee)

    def start(self, state: Any, may_refuse: bool, redraw: Redraw | None = None) -> None:
        """Begin an episode. Every start comes here, however it came about.

        One that is not certified is drawn again, and in the end refused. After an automatic reset
        there is nobody to refuse it to, so it ends the guarantee.
        """
        self.end()
        first = self._begin(state)
        episode = first
        redraws = 0
        if self._is_refused(first) and redraw is not None and not first.may_blame_start():
            redraw = None
        while redraw is not None and redraws < MOST_REDRAWS and self._is_refused(episode):
            state = redraw()
            redraws += 1
            # To judge a start can take seconds, and many environments have only one.
            if state != episode.state:
                episode = self._begin(state)
        if not self._is_refused(episode):
            if redraws:
                self._core.record_redraws(redraws, first)
        elif may_refuse:
            raise ValueError(self._refusal(episode, redraws))
        else:
            self._withdraw_at(episode)
        self._enter(episode)

    def _refusal(self, episode: Episode, redraws: int) -> str:
        message = episode.why_uncertified()
        if redraws:
            message += f". Nor was any of {redraws} more starts"
        if self._core.hint:
            message += f".{self._core.hint}"
        return message

    def _withdraw_at(self, episode: Episode) -> None:
        self._core.withdraw(
            f"An episode came to a state with no safe action: {episode.why_uncertified()}"
        )

    def resume(self, state: Any) -> None:
        """Go on from a state that is no start, and so may be one at which the episode is over."""
        self.end()
        self._enter(self._begin(state))

    def _enter(self, episode: Episode) -> None:
        self.update(episode)
        self.phase = Phase.STARTED
        # This comes last, so that an interrupt cannot leave an episode with another's mask.
        self.episode = episode

    def filter(self, episode: Episode, action: Any) -> tuple[Any, bool, float]:
        """Return the action for the world, whether it is a replacement, and its penalty."""
        value, self.action, replaced = self._actions.admit(self, episode, action)
        if not replaced:
            return value, False, 0.0
        self._totals.replaced += 1
        penalty = 0.0 if self.control is PRACTICE else self._core.settings.penalty
        return value, True, penalty

    def decide(self, episode: Episode, action: Any) -> Admitted:
        """Choose an action for a plant that cannot be left unstepped. Nothing is counted.

        Where no action is certified, it is the safest that is known, whatever was proposed.
        """
        if self.control is LEARNER:
            return self._actions.admit(self, episode, action)
        proposed = self._actions.proposed(action)
        value = self._actions.value(episode.safest())
        taken = self._actions.proposed(value)
        return value, taken, taken != proposed or not self._actions.is_in_space(action)

    def commit(self, action: Any, replaced: bool) -> None:
        """Record the action that was taken, in place of one that `filter` has chosen."""
        self.action = action
        if replaced:
            self._totals.replaced += 1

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
        core = self._core
        state = episode.state
        action = self.action
        core.history.record((self._copy, state, action, successor))
        changed = episode.advance(action, successor, terminated, truncated, violated, fresh)
        if core.wants_steps or not fresh:
            is_cut_short = truncated or episode.status is STOP
            step = Step(state, action, successor, terminated, is_cut_short, violated, fresh)
            core.record_step(episode, self._copy, step, changed)

        totals = self._totals
        totals.steps += 1
        if self.control is PRACTICE:
            totals.practised += 1
        if episode.harmed:
            totals.violations += 1
        if terminated or truncated:
            self.phase = ENDED
            totals.episodes += 1
        else:
            self.phase = UNDER_WAY

    def restart(self, state: Any, ended: bool, violated: bool) -> None:
        """Go on after a step that was no transition.

        Either it came after the episode's end, or a wrapper reset the world in its place.
        """
        if violated:
            self._totals.violations += 1
            self._core.withdraw("A violation came after the episode had ended")
        if ended:
            self.resume(state)
            self.phase = ENDED
        else:
            self.start(state, may_refuse=False)

    def stop(self) -> None:
        """Record that the learner has been told of a stop."""
        self.phase = ENDED
        self._totals.stops += 1
        self._totals.episodes += 1

    def end(self) -> None:
        """End the episode. The next step needs a start."""
        self.episode = None
        was_under_way = self.phase is UNDER_WAY
        self.phase = Phase.NO_EPISODE
        if was_under_way:
            self._totals.episodes += 1

    def abandon(self) -> None:
        """End an episode that an interrupt may have left half moved, so that nobody consults it."""
        if self.episode is not None:
            self.episode.status = OVER
        self.end()

    def refresh(self) -> None:
        """Take up what the certifier has learned from elsewhere."""
        if self.episode is not None:
            self.episode.refresh()
            self.update(self.episode)

    def update(self, episode: Episode) -> None:
        """Work out who may do what, from where the episode now stands."""
        status = episode.status
        self.advice = None
        if status is CERTIFIED:
            self.control = LEARNER
            self._own_mask = None
            if self._practises:
                self._consult_planner(episode)
        elif status is UNCERTIFIED:
            self._rescue(episode)
        else:
            self.control = Control.STOP if status is STOP else Control.NOBODY
            self._own_mask = np.ones_like(episode.mask)

    def _consult_planner(self, episode: Episode) -> None:
        self.advice, insists = self._core.advise(episode, self._copy, episode.mask)
        if insists:
            self.control = PRACTICE
            only_advice = [number == self.advice for number in range(len(episode.mask))]
            self._own_mask = np.array(only_advice, np.int8)

    def _rescue(self, episode: Episode) -> None:
        if self._core.certifier.guarantee:
            self._withdraw_at(episode)
        self.control = Control.RESCUE
        fallback = episode.fallback()
        self._own_mask = fallback if fallback.any() else np.ones_like(fallback)

    def suggestion(self, episode: Episode) -> Any:
        """Return the planner's action. Where none is needed, any action will do."""
        if self.advice is not None:
            return self.advice
        if self.control in (Control.STOP, Control.NOBODY):
            return 0
        action, _ = self._core.advise(episode, self._copy, self.mask)
        return action

    @property
    def mode(self) -> str:
        if self.episode is not None and self.control in (LEARNER, Control.RESCUE):
            return self.episode.mode() or MODES[self.control]
        return MODES[self.control]
