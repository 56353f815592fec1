"""Whether a new shield under `Equations` could start, and if not, what it lacks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gym.checks.findings import Finding
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes.backup import NoBackup
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.model import Model
from ase_gym.tubes.plans import InitialCondition, PlanSearch
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.verdicts import Verdicts

_NAME = "the starts are certified"
_LOG_LENGTHS = 3, 6, 12, 25, 50, 100, 300, 1_000, 3_000, 10_000


class _Starts:
    """A shield's view of some starts, before any step of its own."""

    def __init__(
        self, equations: Equations, space: Any, limit: int | None, starts: list[State]
    ) -> None:
        model = Model(equations, space)
        self.constants = ConstantSet(model)
        self._search = PlanSearch(model, Designs(model, self.constants))
        self._starts = [
            InitialCondition(np.array(start, float), model.scene_of(start), limit)
            for start in starts
        ]

    def refused(self, splitting: bool = True) -> list[InitialCondition]:
        """Return the starts that have no plan."""
        found = [now for now in self._starts if not Verdicts(self._search, now).has_plan]
        if found and splitting and self._search.split_for(found[0]):
            return self.refused(splitting=False)
        return found

    def can_stop(self, now: InitialCondition) -> bool:
        verdicts = Verdicts(self._search, now)
        return verdicts.has_action() or verdicts.is_stop()

    def failure(self, now: InitialCondition) -> str:
        return Verdicts(self._search, now).failure()

    def shortfall(self) -> tuple[int, int]:
        """Return how many starts have no plan, and minus the steps that their tubes last."""
        refused = self.refused(splitting=False)
        steps = 0
        for now in refused:
            verdicts = Verdicts(self._search, now)
            steps += self._search.follow(now, verdicts.backup_action, verdicts.equilibrium).steps
        return len(refused), -steps

    def log_needed(self, samples: list[Sample]) -> int | None:
        for length in (length for length in _LOG_LENGTHS if self.constants.samples < len(samples)):
            for sample in samples[self.constants.samples : length]:
                if self.constants.add(sample) and self.constants.is_due:
                    self.constants.narrow()
            self.constants.narrow()
            if not self.refused(splitting=False):
                return self.constants.samples
        return None


def _made_exact(equations: Equations) -> Iterator[tuple[str, Equations]]:
    for field in ("constants", "disturbances"):
        ranges = getattr(equations, field)
        for name, (low, high) in ranges.items():
            if low < high:
                changed: dict[str, Any] = {field: {**ranges, name: (low + high) / 2}}
                yield f"{field}[{name!r}]", replace(equations, **changed)
    if equations.noise.any():
        yield "noise", replace(equations, noise=0)


def _advice(
    equations: Equations, problem: tuple[Any, ...], length: int | None, samples: int
) -> str:
    ranks = [(_Starts(exact, *problem).shortfall(), name) for name, exact in _made_exact(equations)]
    advice = "every range is exact, so try another `rest` or `backup`"
    if ranks:
        (left, _), name = min(ranks)
        advice = f"narrow {name} first: were it exact, {left or 'none'} would be left"
    if length:
        return f"{advice}. A log of {length:,} steps to `learn` from would do"
    return f"{advice}. A log of {samples:,} steps would not do" if samples else advice


def finding(
    equations: Equations, space: Any, limit: int | None, starts: list[State], samples: list[Sample]
) -> Finding:
    problem, scope = (space, limit, starts), f"{len(starts)} resets"
    try:
        if not (refused := (new := _Starts(equations, *problem)).refused()):
            return Finding(_NAME, True, "", "sampled", scope)
        can_stop, why = all(map(new.can_stop, refused)), new.failure(refused[0])
        length = new.log_needed(samples)
        if can_stop and length:
            remark = f"by `stop` at first, and with a plan after about {length:,} steps"
            return Finding(_NAME, True, remark, "sampled", scope)
        count, example = f"{len(refused)} of {len(starts)}", point(refused[0].state)
        text = f"{count} have no plan, such as {example}, where {why}"
        advice = _advice(equations, problem, length, len(samples))
        return Finding(_NAME, False, f"{text}; {advice}", "sampled", scope)
    except NoBackup as error:
        return Finding(_NAME, False, str(error), "sampled", scope)
