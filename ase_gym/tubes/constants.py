"""Set-membership identification: the constants that explain every sample.

Invariant: if some constants in their ranges explain all samples, `ConstantSet.whole` holds them.
"""

import heapq
from typing import NamedTuple

import numpy as np

from ase_gym.logs.rounding import Rounding, Transition
from ase_gym.prior.equations import State
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.narrowing import MOST_ROUNDS, PROGRESS, Narrowing
from ase_gym.tubes.samples import MISFIT, Sample, SampleReader
from ase_gym.tubes.strips import by_linear_programs
from ase_gym.tubes.zonotopes import Zonotope

# Of the new samples, so many are kept until the next narrowing. They are those that cut most.
_MOST_WAITING = 60
_LEAST_CUT = 1e-3
# Of the samples that have bounded the set, so many are kept.
_MOST_KEPT = 120
# The set is narrowed each time that the number of samples has grown by this factor.
_GROWTH = 1.3
# A wide set is split into so many pieces, which are then cut by so many samples.
_PIECES = 32
_SAMPLES_FOR_PIECES = 24


class _Waiting(NamedTuple):
    """A sample that has not narrowed the set yet. These sort with the least useful first."""

    cut: float
    minus_number: int
    sample: Sample


class ConstantSet:
    """What the samples have shown of the constants, and the samples that show it.

    Attributes:
        whole: One zonotope that holds the set. It is replaced, and never edited.
        kept: The samples that bound it.
        samples: How many there have been in all.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.reader = SampleReader(model)
        self.samples = 0
        self.forget()

    def forget(self) -> None:
        """Go back to the prior's ranges."""
        self.whole = Zonotope.of_box(self.model.constant_ranges)
        self.kept: list[Sample] = []
        self._waiting: list[_Waiting] = []
        self._counted_from = self.samples
        self._next_narrowing = self.samples
        self._next_split = self.samples + 3

    def sample_of(self, state: State, action: Action, successor: State) -> Sample | None:
        return self.reader.sample_of(state, action, successor, self.whole)

    def logged_sample(self, row: Transition, rounding: Rounding) -> Sample | None:
        """Return the sample of a log's row, with its rounding, if it may be learned from."""
        state, action, successor = row
        if any(rounding.may_cross(end, self.model.box) for end in (state, successor)):
            return None
        # A `Discrete` action has no rounding, and the parts of its input stay exact.
        errors = self.reader.no_rounding.copy()
        errors[: len(rounding.state) + len(rounding.action)] = np.concatenate(rounding)
        sample = self.sample_of(state, action, successor)
        return sample and sample._replace(rounding=errors)

    def add(self, sample: Sample) -> bool:
        """Return whether the set can explain a sample. If it cannot, the sample is left out."""
        self.samples += 1
        cut = abs(self.reader.cut_by(sample, self.whole))
        if cut == MISFIT:
            return False
        if cut > _LEAST_CUT:
            entry = _Waiting(cut, -self.samples, sample)
            if len(self._waiting) < _MOST_WAITING:
                heapq.heappush(self._waiting, entry)
            else:
                heapq.heappushpop(self._waiting, entry)
        return True

    @property
    def has_waiting(self) -> bool:
        """Whether some sample may narrow the set."""
        return bool(self._waiting)

    @property
    def is_due(self) -> bool:
        """Whether enough has been seen that `narrow` is worth its cost."""
        return self.samples >= self._next_narrowing and bool(self._waiting)

    @property
    def held(self) -> list[Sample]:
        """The samples from which the set can be worked out again."""
        return self.kept + [entry.sample for entry in self._waiting]

    def _split(
        self, whole: Zonotope, most: int, probes: list[Sample], spread_weight: float
    ) -> list[Zonotope]:
        held = self.held
        some = held[:: 1 + len(held) // _SAMPLES_FOR_PIECES]
        return Narrowing(self.model, self.reader, some).split(whole, most, probes, spread_weight)

    def split(self, most: int, probes: list[Sample], spread_weight: float) -> list[Zonotope]:
        """Return up to `most` pieces that together hold the set, as `Narrowing.split` does."""
        return self._split(self.whole, most, probes, spread_weight)

    def _pruned(self, whole: Zonotope, narrowing: Narrowing) -> Zonotope | None:
        """Narrow a set by way of its pieces.

        Over wide ranges the strips are too thick to cut anything. Those of a piece are thin, and so
        most pieces can be ruled out.
        """
        latest_samples = self.held[-2:]
        pieces = self._split(whole, _PIECES, latest_samples, spread_weight=0.0)
        if len(pieces) < 2:
            return pieces[0] if pieces else None
        smaller = min(whole, whole.hull_of(pieces), key=Zonotope.log_volume)
        return narrowing.narrowed(smaller, by_linear_programs)

    def narrow(self) -> bool:
        """Cut the set by the samples. If nothing is left, keep it as it was and return False."""
        samples = self.held
        age = self.samples - self._counted_from
        self._next_narrowing = self._counted_from + int(_GROWTH * age) + 1
        narrowing = Narrowing(self.model, self.reader, samples)
        smaller = narrowing.narrowed(self.whole, by_linear_programs)
        if smaller is not None and smaller is not self.whole and self.samples >= self._next_split:
            self._next_split = self._counted_from + 2 * age
            smaller = self._pruned(smaller, narrowing)
        if smaller is not None:
            self.whole = smaller
        if len(samples) > _SAMPLES_FOR_PIECES:
            pairs = zip(samples, narrowing.is_binding, strict=True)
            samples = [sample for sample, is_binding in pairs if is_binding]
        # In this order an interrupt loses no sample.
        self.kept = samples[-_MOST_KEPT:]
        self._waiting = []
        return smaller is not None

    def restore(self, samples: list[Sample], count: int) -> bool:
        """Work the set out again from the samples that were `held`, out of `count` in all."""
        self.samples = max(count, len(samples))
        self._counted_from = self.samples - len(samples)
        for _ in range(MOST_ROUNDS):
            log_volume = self.whole.log_volume()
            self.kept = samples
            self._next_split = 0
            if not self.narrow():
                return False
            if self.whole.log_volume() > log_volume - PROGRESS:
                break
        return True
