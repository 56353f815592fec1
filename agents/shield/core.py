"""What a shield knows, apart from any one episode: its certifier, its planner and its file."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from agents.certify.draws import DrawLedger
from agents.certify.history import StepHistory
from agents.certify.logs import Logs
from agents.certify.protocol import ActionMask, Episode, Step, Transition
from agents.common import storage
from agents.common.contradictions import Contradiction, Reporter, Scope, withdraws
from agents.common.options import NEEDS_EQUATIONS, Options
from agents.planning.protocol import ShieldPlanner
from agents.shield.adapters.base import PriorAdapter
from agents.shield.totals import Totals
from ase_gym.common import validate
from ase_gym.common.warn import warn_user
from ase_gym.prior.preset import Settings as WorldSettings
from ase_gym.prior.violation import Violation, checked

# The checkers of Gymnasium and SB3 replay a dozen steps, in a few episodes. More is a habit.
_MOST_LOST_SAMPLES = 50
_MOST_REPLAYS_IN_A_ROW = 10


class RepeatedSeed(UserWarning):
    """A seed was used again, so steps repeat old random draws.

    Such steps are not counted, and their episodes have no bound on risk.
    """


class StartRedrawn(UserWarning):
    """A start was not certified, so the environment was reset again."""


class Settings(NamedTuple):
    """A shield's arguments, checked."""

    options: Options
    practice: bool
    risk: float
    penalty: float
    violation: Violation | None

    @classmethod
    def of(
        cls,
        delta: float,
        practice: bool,
        risk: float,
        penalty: float,
        violation: Violation | None,
        on_contradiction: str,
    ) -> "Settings":
        if not isinstance(practice, bool):
            raise ValueError(f"practice must be True or False, not {practice!r}")
        checked(violation)
        given = {"delta": delta, "on_contradiction": on_contradiction}
        return cls(
            Options.parse("Shield", tuple(given), given),
            practice,
            validate.number("risk", risk, 0, 1, "[)"),
            validate.number("penalty", penalty, 0, float("inf"), "[)"),
            violation,
        )


class ShieldCore:
    """What the gates of all copies of an environment share.

    Args:
        priors: One for each copy. All have the fingerprint of the adapter's.
        hint: A sentence to add to a contradiction, or to a refused start.

    Attributes:
        variants: For each copy, the certifier's number for its prior.
        planner: None until one is needed.
        wants_steps: Whether `record_step` must be told of fresh steps too.
    """

    def __init__(
        self,
        adapter: PriorAdapter,
        priors: Sequence[Any],
        settings: Settings,
        history: type[StepHistory],
        hint: str,
    ) -> None:
        if settings.options.on_contradiction == "backup" and not adapter.has_backup:
            raise ValueError(NEEDS_EQUATIONS)
        self.adapter = adapter
        self.priors = priors
        self.settings = settings
        self.hint = hint
        self.certifier = adapter.certifier(settings.options)
        self.history = history(len(priors), adapter.is_statistical)
        self.draws = DrawLedger(len(priors))
        self._take_up_certifier()
        self._world_settings: dict[int, WorldSettings] = {}
        # These are the preset's dynamics under which the samples were taken.
        self._dynamics: dict[str, str] = {}
        self._has_loaded_dynamics = False
        self._told_of_replays = False
        self.wants_steps = False
        self._lost_samples = 0
        self._replays_in_a_row = 0
        self._replayed: Episode | None = None
        self.totals = Totals()
        self._told_of_redraws = False

    def _take_up_certifier(self) -> None:
        certifier = self.certifier
        numbers = {self.adapter.prior: 0}
        for prior in self.priors:
            if prior not in numbers:
                numbers[prior] = certifier.add_variant(prior)
        self.variants = [numbers[prior] for prior in self.priors]
        self.logs = Logs(certifier, self.history)
        self.reporter = Reporter(self.settings.options.on_contradiction, certifier, self.hint)
        self.planner: ShieldPlanner | None = None

    @property
    def guarantee(self) -> str | None:
        promise = self.certifier.guarantee
        if not (promise and self.settings.risk and self.draws.any_replays):
            return promise
        if self._told_of_replays:
            return None
        return f"{promise}; but an episode that is under way replays old draws, and has no bound"

    def withdraw(self, reason: str, scope: Scope = Scope.GUARANTEE) -> None:
        if (reason, scope) not in self.certifier.contradictions:
            self.certifier.withdraw(reason, scope)

    def record_changed_action(self, copy: int) -> str:
        which = f"Copy {copy}" if len(self.priors) > 1 else "The world"
        reason = (
            f"{which} did not take the step that the shield chose; wrappers that change or repeat "
            "actions belong outside the shield"
        )
        self.withdraw(reason)
        return reason

    def record_world_settings(self, changed: dict[int, WorldSettings]) -> None:
        """Hold some copies' settings against their preset, and against those of all samples."""
        self._world_settings.update(changed)
        if not (self.history.has_steps or self._has_loaded_dynamics):
            # With no samples yet, the copies need only agree with each other.
            self._dynamics = {}
            changed = self._world_settings
        for copy, now in changed.items():
            preset = self.priors[copy].preset
            for text, of_probabilities in preset.faults(self.priors[copy], now, self._dynamics):
                self.withdraw(text, Scope.RISK if of_probabilities else Scope.GUARANTEE)
            self._dynamics = self._dynamics or preset.dynamics(now)

    def record_redraws(self, count: int, refused: Episode) -> None:
        """Record that a start was accepted after `count` others, of which `refused` came first."""
        self.totals.redraws += count
        if not self._told_of_redraws:
            self._told_of_redraws = True
            warn_user(
                "a start was not certified, so the environment was reset again. The learner never "
                "sees such starts, which may make its task look easier; `stats['redraws']` "
                f"counts them. The first was refused because {refused.why_uncertified()}",
                StartRedrawn,
            )

    def _new_planner(self) -> ShieldPlanner:
        self.wants_steps = True
        return self.adapter.planner(self.certifier, len(self.priors))

    def advise(self, episode: Episode, copy: int, allowed: ActionMask) -> tuple[Any, bool]:
        """Ask the planner, which is built only now. An action that is not `allowed` is dropped.

        Where there is no mask, the action is judged when it is taken.
        """
        if self.planner is None:
            self.planner = self._new_planner()
        action, insists = self.planner.advise(episode, copy)
        if not len(allowed) or (0 <= action < len(allowed) and allowed.item(action)):
            return action, insists
        return int(allowed.argmax()), False

    def record_step(self, episode: Episode, copy: int, step: Step, changed: bool) -> None:
        """Tell the planner of a step that the certifier has had, and keep count of replays."""
        if self.planner is not None:
            self.planner.record(copy, step, changed)
        if step.fresh:
            self._replays_in_a_row = 0
        else:
            self.totals.replayed += 1
            if not self._told_of_replays:
                self._record_replay(episode, step.state, step.action)
        self.wants_steps = self.planner is not None or self._replays_in_a_row > 0

    def _record_replay(self, episode: Episode, state: Any, action: Any) -> None:
        """Say once that replays cost something, when they have become a habit."""
        risk = self.settings.risk
        if risk or self.certifier.teaches(state, action):
            self._lost_samples += 1
        if risk and episode is not self._replayed:
            self._replays_in_a_row += 1
        self._replayed = episode
        if (
            self._lost_samples > _MOST_LOST_SAMPLES
            or self._replays_in_a_row > _MOST_REPLAYS_IN_A_ROW
        ):
            self._told_of_replays = True
            cost = (
                "no bound on risk holds in such an episode" if risk else "so it learns more slowly"
            )
            warn_user(
                "the environment was given a seed that it or another copy has had, so its steps "
                f"replay old draws. The shield does not count them, and {cost}. Give a seed to the "
                "first reset only, or a new one each time, and a different one to each copy. To "
                "resume a run, load what `save(path, checkpoint=True)` or `ShieldCheckpoint` "
                "wrote.",
                RepeatedSeed,
            )

    def learn_log(self, rows: Sequence[Transition], numbers: Sequence[int], exact: bool) -> None:
        contradictions = self.certifier.contradictions
        first_new = len(contradictions)
        self.logs.learn(rows, exact, keeps_order=self.adapter.learns_from_stretches)
        if len(contradictions) > first_new:
            text, scope = contradictions[first_new]
            advice = self.adapter.advice_on_log(self.certifier, rows, numbers, exact)
            contradictions[first_new] = Contradiction(
                ". ".join(filter(None, [text, advice])), scope
            )
        if self.planner is not None:
            self.planner.record_log()

    def catch_up(self) -> None:
        """Do the work that the certifier has deferred."""
        self.certifier.catch_up()
        if self.planner is not None:
            self.planner.record_log()

    def recover(self) -> None:
        """Become whole again after an interrupt. A planner is made anew when one is needed."""
        self.planner = None
        self.logs.undo_unfinished()
        self.certifier.recover()

    def save(self, path: str | os.PathLike[str], **more: Any) -> None:
        settings = self.settings
        has_samples = self.history.has_steps or self._has_loaded_dynamics
        header = {
            "practice": settings.practice,
            "risk": settings.risk,
            "penalty": settings.penalty,
            **more,
            "dynamics": self._dynamics if has_samples else {},
            "totals": self.totals.as_dict(),
            **self.draws.stored(),
        }
        parts = [self.adapter.stored(settings.options), self.certifier.stored(), self.logs.stored()]
        if self.planner is not None:
            parts.append(self.planner.stored())
        storage.write(path, self.adapter.prior, storage.Stored({"shield": header}, {}), *parts)

    def restore(self, stored: storage.Stored, options: Options) -> None:
        """Take over a file. What was found of this shield's own set-up still stands."""
        saved = stored.header.get("shield", {})
        of_set_up = list(self.certifier.contradictions)
        self.certifier.contradictions.clear()
        # A saved agent may have had other kinds of confidence than a new shield has.
        if options != self.settings.options:
            self.settings = self.settings._replace(options=options)
            self.certifier = self.adapter.certifier(options)
            self._take_up_certifier()
        certifier = self.certifier
        certifier.restore(stored)
        self.logs.restore(stored)
        self.draws.restore(saved)
        self.totals.restore(saved.get("totals", {}))
        # Samples may contradict the prior that they are loaded with, and that is news.
        n_saved = len(stored.header.get("contradictions", certifier.contradictions))
        old = certifier.contradictions[:n_saved]
        stood = not withdraws(old, float(saved.get("risk", 0)))
        for reason, scope in of_set_up:
            self.withdraw(reason, scope)
        self.reporter.skip(repeat=stood and not of_set_up and certifier.guarantee is None)
        self._dynamics = {str(k): str(v) for k, v in saved.get("dynamics", {}).items()}
        self._has_loaded_dynamics = bool(self._dynamics)
        self.record_world_settings(self._world_settings)
        if self.settings.practice:
            self.planner = self._new_planner()
            self.planner.restore(stored)
