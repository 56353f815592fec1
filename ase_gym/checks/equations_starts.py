"""Whether a new shield under `Equations` could start, and if not, what it lacks."""

from typing import Any

from ase_gym.checks.findings import Finding
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes import episode_constants
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.diagnosis import Diagnosis, symptom
from ase_gym.tubes.model import Model
from ase_gym.tubes.plans import InitialCondition, PlanSearch
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.verdicts import Verdicts, at_start

_NAME = "the starts are certified"
_LOG_LENGTHS = (3, 6, 12, 25, 50, 100, 300, 1_000, 3_000, 10_000)


class _Starts:
    """A shield's view of some starts, before any step of its own."""

    def __init__(
        self, equations: Equations, space: Any, limit: int | None, starts: list[State]
    ) -> None:
        self._model = Model(equations, space, within_episode=True)
        self._constants = ConstantSet(self._model)
        designs = Designs(self._model, self._constants, limit)
        self._search = PlanSearch(self._model, designs)
        self._diagnosis = Diagnosis(self._search, limit)
        self.horizon = designs.settings.horizon
        self._starts = [
            InitialCondition(
                self._model.principal(start), self._model.scene_of(start), limit, self.horizon
            )
            for start in starts
        ]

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
        remark = ""
        if new.have_plans_that_expire():
            remark = f"by plans that last for a horizon of {new.horizon:,} steps"
        return Finding(_NAME, True, remark, "sampled", scope)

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
        return Finding(_NAME, True, remark, "sampled", scope)

    count = f"{len(refused)} of {len(starts)}"
    text = f"{count} have no plan, such as {point(refused[0].state)}, where "
    text += new.why_no_plan(refused[0])
    if length:
        text += f". A log of {length:,} steps to `learn` from would do"
    elif learner.samples and not learns_in_episode:
        text += f". A log of {learner.samples:,} steps would not do"
    return Finding(_NAME, False, text, "sampled", scope)
