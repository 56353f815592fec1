"""What the shields for Gymnasium's and SB3's vector envs have in common."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from agents.certify.history import StepHistory, TableHistory
from agents.certify.protocol import Episode
from agents.common.interrupts import interruptible
from agents.shield.adapters import adapter_for, checked_prior
from agents.shield.adapters.base import Spaces
from agents.shield.base import NEEDS_RESET, ShieldBase
from agents.shield.core import Settings
from agents.shield.gate import MOST_REDRAWS
from agents.shield.inspection import Layer, Stack
from agents.shield.vector.copies import Copies, Observations, Starts
from agents.shield.vector.gates import GateBatch, Gates, Outcomes
from agents.shield.vector.pickling import by_name_if_possible
from agents.shield.vector.table_gates import TableGates
from ase_gym.common.compiled import Mask
from ase_gym.prior.kinds import AnyPrior, PriorSource, is_tabular
from ase_gym.prior.violation import reports_cost


class Filtered(NamedTuple):
    """A step that has passed the gates, and whose outcome is awaited.

    Attributes:
        resetting: The copies whose episodes had ended before it.
        columns: What it adds to `info`.
    """

    actions: Any
    resetting: Mask
    penalties: Any
    columns: dict[str, Any]


def _priors_of(copies: Copies, given: PriorSource | None) -> list[AnyPrior]:
    """Return one for each copy. Those that are equal are one object, and share their work."""
    if not (given is None or callable(given)):
        return [checked_prior(given, "the vector env")] * copies.size
    priors = [checked_prior(prior, "the vector env") for prior in copies.priors(given)]
    distinct = dict.fromkeys(priors)
    if len({repr(prior.fingerprint()) for prior in distinct}) > 1:
        raise ValueError("the copies have different priors; give each a Shield of its own")
    by_content: dict[Any, AnyPrior] = {}
    representatives = {}
    for prior in distinct:
        # The fingerprint is all of a `Prior`. For other kinds it leaves out functions, obstacles
        # and goals.
        content = None if is_tabular(prior) else by_name_if_possible(prior) or id(prior)
        representatives[prior] = by_content.setdefault(content, prior)
    return [representatives[prior] for prior in priors]


class VectorShieldBase(ShieldBase):
    """A shield for many copies. A member that speaks of an episode has an entry for each copy."""

    @staticmethod
    @abstractmethod
    def _copies_of(envs: Any) -> Copies: ...

    @abstractmethod
    def _reset_some(self, chosen: Mask, as_asked: bool = False) -> Starts:
        """Reset some copies, and show the learner their new observations.

        `as_asked` is whether to pass on the options of the learner's latest `reset`.
        """

    @classmethod
    def _prior_for(cls, env: Any, prior: PriorSource | None) -> AnyPrior:
        return _priors_of(cls._copies_of(env), prior)[0]

    def _set_up(
        self,
        copies: Copies,
        spaces: tuple[Any, Any],
        outer: list[Layer],
        prior: PriorSource | None,
        settings: Settings,
    ) -> None:
        """`spaces` are of one copy's observation and action, and `outer` wrap all copies."""
        priors = _priors_of(copies, prior)
        surveys = copies.surveys()
        limits: list[Any] = [survey.time_limit for survey in surveys]
        worlds = [survey.world for survey in surveys]
        world = None if None in worlds else max(worlds, key=lambda one: len(one.coordinates))
        # The longest limit will do for all, since a shorter episode risks less.
        limit = None if None in limits else max(limits)
        described = Spaces(*spaces, limit, world, settings.violation)
        adapter = adapter_for(priors[0], described, settings.risk)
        uses = copies.attach(adapter, priors, settings.violation)
        stacks = [
            Stack(outer + survey.layers, use, is_own=prior is None)
            for survey, use in zip(surveys, uses, strict=True)
        ]
        is_table = adapter.is_tabular and not settings.practice
        self._build(adapter, priors, settings, stacks, TableHistory if is_table else StepHistory)
        self._copies = copies
        copies.core = self._core
        make_gates = TableGates if is_table else GateBatch
        self._gates: Gates = make_gates(self._core, self._rng)
        self._violations = [
            settings.violation or getattr(one, "violation", None) or reports_cost for one in priors
        ]
        self._everyone = np.ones(copies.size, bool)
        self._running = False
        self._pickles_state = all(survey.pickles_state for survey in surveys)
        copies.read_settings(everywhere=False)
        self._core.reporter.report()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._running &= self._pickles_state

    def _detach(self) -> None:
        self._running = False
        self._copies.detach()

    def _live(self) -> Gates:
        if self._was_interrupted:
            self._recover_if_interrupted()
        if not self._running:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        return self._gates

    def _reset(
        self, chosen: Mask, seeds: Sequence[int | None], reset: Callable[[], Observations]
    ) -> Mask:
        """Reset by `reset`, which returns what the copies then show. Return those that started."""
        self._running = False
        self._copies.before_reset(chosen)
        starts = self._copies.after_reset(chosen, seeds, reset())
        given = [seed for seed in seeds if seed is not None]
        if given:
            self._seed_replacements(given)
        self._start(starts, may_refuse=True)
        return starts.started

    def _redrawn(self, chosen: Mask, as_asked: bool) -> Starts:
        self._copies.allow_reset(chosen)
        return self._reset_some(chosen, as_asked)

    def _redraw(self, as_asked: bool, copy: int) -> Any:
        return self._redrawn(np.arange(self._copies.size) == copy, as_asked).states[copy]

    def _start(self, starts: Starts, may_refuse: bool) -> None:
        """A copy cannot sit a step out, so a start that is a stop is drawn again."""
        for _ in range(MOST_REDRAWS):
            stops = starts.started
            if np.count_nonzero(stops):
                redraw = partial(self._redraw, may_refuse) if self._copies.resets_one else None
                self._gates.start(starts.started, starts.states, may_refuse, redraw)
                stops = stops & self._gates.flags()["stopped"]
            if not np.count_nonzero(stops):
                self._running = True
                return
            starts = self._redrawn(stops, may_refuse)
        why = self._gates.episode(int(stops.argmax())).why_uncertified()
        raise ValueError(
            f"{MOST_REDRAWS} starts in a row were stops with no certified action, and one copy of "
            f"many cannot be left unstepped: {why}"
        )

    def _filter(self, actions: Any) -> Filtered:
        gates = self._live()
        flags = gates.flags()
        ended = gates.ended
        going = ~ended
        if np.count_nonzero(flags["stopped"] & going):
            raise gym.error.ResetNeeded("the log has left a copy with no action; call reset()")
        values, replaced, penalties = gates.filter(actions)
        # If the step raises, nobody knows where the copies are until the next reset.
        self._running = False
        self._copies.before_step()
        columns = {
            "action": values,
            "replaced": replaced,
            "practising": flags["practising"] & going,
            "rescuing": flags["rescuing"] & going,
        }
        return Filtered(values, ended, penalties, columns)

    def _observe(
        self,
        step: Filtered,
        shown: Observations,
        finals: dict[int, Any],
        ends: tuple[Mask, Mask],
        violations: Callable[[Mask], Mask],
    ) -> tuple[Mask, Starts]:
        """Learn from a step. Return the copies that it stops, and those that it has reset."""
        steps, starts = self._copies.after_step(step.actions, step.resetting, shown, finals)
        stepped, successors, fresh, violated = steps
        if violated is None:
            violated = violations(stepped)
        terminated, truncated = ends
        outcomes = Outcomes(stepped, successors, terminated, truncated, violated, fresh)
        return self._gates.observe(outcomes), starts

    def _restarted(self, starts: Starts, stops: Mask) -> Starts:
        """Reset the stopped copies at once, as the vector env has those that ended."""
        again = self._reset_some(stops)
        return Starts(starts.started | again.started, again.states)

    @interruptible
    def _after_call(self) -> None:
        """Read the settings again, since the user has set or called something in the copies."""
        try:
            self._copies.read_settings(everywhere=True)
        except BaseException:
            # Other processes are not asked again until a reset.
            self._abandon_episodes()
            raise
        self._core.reporter.report()

    def _first_episode(self) -> Episode | None:
        return self._gates.episode(0) if self._running else None

    def _estimate(self, first_episode: Episode) -> tuple[Any, Any]:
        episodes = map(self._gates.episode, range(len(self._core.priors)))
        lows, highs = zip(*map(self._core.adapter.estimate, episodes), strict=True)
        return np.array(lows), np.array(highs)

    def _refresh(self) -> None:
        if self._running:
            self._gates.refresh()

    def _record_draws(self) -> None:
        self._copies.record_draws()

    def _read_world_settings(self) -> None:
        self._copies.read_settings(everywhere=False)

    def _forget_world_settings(self) -> None:
        self._copies.forget_settings()

    def _abandon_episodes(self) -> None:
        self._running = False
        self._gates.abandon()

    def action_masks(self) -> Mask:
        """Return the actions that are allowed now, a row for each copy."""
        return self._live().masks().astype(bool)

    @interruptible
    def suggest(self) -> Any:
        """Return, for each copy, the allowed action that best leads toward the goal."""
        return self._live().suggestions()

    @property
    def mode(self) -> tuple[str, ...]:
        """Who chooses each copy's next action."""
        return self._gates.modes()

    @property
    def current_state(self) -> list[Any]:
        """The state that each copy is in, as `explain` takes it."""
        return [self._live().episode(copy).state for copy in range(self._copies.size)]
