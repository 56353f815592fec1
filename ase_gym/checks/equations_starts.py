"""Whether a new shield under `Equations` could start, and if not, what it lacks."""

from typing import Any

import numpy as np

from ase_gym.checks.findings import Finding
from ase_gym.prior.continuous import counted, point
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes import episode_constants
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.diagnosis import Diagnosis, symptom
from ase_gym.tubes.model import Model
from ase_gym.tubes.plans import InitialCondition, PlanSearch
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.sensing import model_for
from ase_gym.tubes.series_constants import SeriesConstants, constant_set_for
from ase_gym.tubes.tracking import Tracker
from ase_gym.tubes.verdicts import Verdicts, at_start
from ase_gym.tubes.zonotopes import Zonotope

NAME = "the starts are certified"
_LOG_LENGTHS = (3, 6, 12, 25, 50, 100, 300, 1_000, 3_000, 10_000)


class _Starts:
    """A shield's view of some starts, before any step of its own."""

    def __init__(
        self,
        equations: Equations,
        space: Any,
        limit: int | None,
        starts: list[State],
        known: Zonotope | None = None,
    ) -> None:
        self._model = model_for(equations, space, within_episode=True)
        self._model.scene_of(starts[0])
        self._constants = constant_set_for(self._model)
        if known is not None:
            self._constants.whole = episode_constants.at_reset(self._model, known)
        designs = Designs(self._model, self._constants, limit)
        self._search = PlanSearch(self._model, designs)
        self._diagnosis = Diagnosis(self._search, limit)
        self.horizon = designs.settings.horizon
        self._starts = [self._condition_at(start, limit) for start in starts]

    def _condition_at(self, start: State, limit: int | None) -> InitialCondition:
        model = self._model
        constants = self._constants
        now = InitialCondition(np.zeros(0), model.scene_of(start), limit, self.horizon)
        if not isinstance(constants, SeriesConstants):
            return now._replace(state=model.principal(start))
        tracker = Tracker(model, constants.estimator, np.array(start), constants.whole)
        state, spread = tracker.start_of_tubes(constants.whole.estimates())
        return now._replace(state=state, spread=spread)

    def summary(self, refused: list[InitialCondition]) -> str:
        count = f"{len(refused)} of {len(self._starts)}"
        state = refused[0].state[: self._model.plant.size]
        return f"{count} have no plan, such as {point(state)}, where {self.why_no_plan(refused[0])}"

    def finding_if_all_have_plans(self, scope: str) -> Finding:
        remark = ""
        if self.have_plans_that_expire():
            remark = f"by plans that last for a horizon of {self.horizon:,} steps"
        return Finding(NAME, True, remark, "sampled", scope)

    def _has_plan(self, now: InitialCondition) -> bool:
        return Verdicts(self._search, now).has_plan or self._search.change_backup_for(now)

    def refused(self, splitting: bool = True) -> list[InitialCondition]:
        """Return the starts that have no plan."""
        found = [now for now in self._starts if not self._has_plan(now)]
        is_worth_splitting = found and splitting and self._diagnosis.has_plan_if_exact(found[0])
        if is_worth_splitting and self._search.split_for(found[0]):
            return self.refused(splitting=False)
        return found

    def have_plans_that_expire(self) -> bool:
        return any(at_start(self._search, now).now.horizon for now in self._starts)

    def can_stop(self, now: InitialCondition) -> bool:
        verdicts = Verdicts(self._search, now)
        return verdicts.has_action() or verdicts.is_stop()

    def why_no_plan(self, now: InitialCondition) -> str:
        verdicts = Verdicts(self._search, now)
        failure = symptom(self._search, now, verdicts.backup_action, verdicts.equilibrium)
        return f"{failure}. {self._diagnosis.advice(now)}"

    def steps_needed(self, learner: ConstantSet, samples: list[Sample]) -> int | None:
        """Return after how many samples, which `learner` is given, all starts have a plan."""
        for length in _LOG_LENGTHS:
            if learner.samples >= len(samples):
                break
            for sample in samples[learner.samples : length]:
                if learner.add(sample) and learner.is_due:
                    learner.narrow()
            learner.narrow()
            self._constants.whole = episode_constants.at_reset(self._model, learner.whole)
            if not self.refused(splitting=False):
                return learner.samples
        return None


def _learner(equations: Equations, space: Any, start: State, within_episode: bool) -> ConstantSet:
    model = Model(equations, space, within_episode)
    model.scene_of(start)
    return ConstantSet(model)


def finding(
    equations: Equations,
    space: Any,
    limit: int | None,
    starts: list[State],
    samples: list[Sample],
    one_episode: list[Sample],
) -> Finding:
    """Judge the starts. `samples` are those of a walk, and `one_episode` those of its longest."""
    scope = f"{len(starts)} resets"
    new = _Starts(equations, space, limit, starts)
    refused = new.refused()
    if not refused:
        return new.finding_if_all_have_plans(scope)

    can_stop = all(map(new.can_stop, refused))
    # What is drawn anew at each reset can be learned only in the episode itself.
    learns_in_episode = can_stop and bool(equations.per_episode)
    learner = _learner(equations, space, starts[0], learns_in_episode)
    length = None
    if learner.whole.dimension:
        fresh = _Starts(equations, space, limit, starts)
        length = fresh.steps_needed(learner, one_episode if learns_in_episode else samples)
    if can_stop and length:
        remark = f"by `stop` at first, and with a plan after about {length:,} steps"
        return Finding(NAME, True, remark, "sampled", scope)

    text = new.summary(refused)
    if length:
        text += f". A log of {length:,} steps to `learn` from would do"
    elif learner.samples and not learns_in_episode:
        text += f". A log of {learner.samples:,} steps would not do"
    return Finding(NAME, False, text, "sampled", scope)


def after_log(
    equations: Equations, space: Any, limit: int | None, starts: list[State], known: Zonotope
) -> Finding:
    """Judge the starts as a shield would that has narrowed its constants to those `known`."""
    scope = f"{counted(len(starts), 'start')}, with the constants that have been learned"
    learned = _Starts(equations, space, limit, starts, known)
    refused = learned.refused()
    if refused:
        return Finding(NAME, False, learned.summary(refused), "sampled", scope)
    return learned.finding_if_all_have_plans(scope)


def with_sensors(
    equations: Equations, space: Any, limit: int | None, starts: list[State], known: Zonotope | None
) -> Finding:
    """Judge the starts of a plant whose walk has narrowed its constants to those `known`."""
    scope = f"{len(starts)} resets"
    new = _Starts(equations, space, limit, starts)
    refused = new.refused()
    if not refused:
        return new.finding_if_all_have_plans(scope)
    would_learn = (
        known is not None and not _Starts(equations, space, limit, starts, known).refused()
    )
    if would_learn and all(map(new.can_stop, refused)):
        return Finding(NAME, True, "by `stop` at first, and with a plan later", "sampled", scope)
    advice = ". A log of these steps to `learn` from would do" if would_learn else ""
    return Finding(NAME, False, new.summary(refused) + advice, "sampled", scope)
