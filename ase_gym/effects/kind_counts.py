"""The samples of one kind, and the ways in which they can refute the rules."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from ase_gym.common.legible import brief


@dataclass(eq=False)
class KindCounts:
    """The samples of one kind. Effects go by number, and each list has an entry for each effect.

    The names of these fields are part of the format of saved files.

    Attributes:
        possible: The effects that have not been ruled out.
        seen: Whether the effect has shown itself unmistakably.
        trials: The number of samples in which it would have shown, had it happened.
        hits: The number of those in which it did.
        low: With `high`, the bounds on its chance.
        rank: At least the kind's place in the order of first samples, counted from 1.
        frozen: Whether no fixed probabilities fit its samples, so that they rule nothing out.
        is_learned: False if its bounds are given. Its samples then only test them.
    """

    possible: tuple[int, ...]
    seen: list[bool]
    trials: list[int]
    hits: list[int]
    low: list[float]
    high: list[float]
    rank: int = 0
    samples: int = 0
    samples_at_refresh: int = 0
    frozen: bool = False
    is_learned: bool = True

    @classmethod
    def unsampled(cls, possible: tuple[int, ...], n_effects: int) -> "KindCounts":
        return cls(
            possible,
            seen=[False] * n_effects,
            trials=[0] * n_effects,
            hits=[0] * n_effects,
            low=[0.0] * n_effects,
            high=[1.0] * n_effects,
        )

    def forget_bounds(self) -> None:
        self.low = [0.0] * len(self.seen)
        self.high = [1.0] * len(self.seen)

    def forget_counts(self) -> None:
        self.trials = [0] * len(self.seen)
        self.hits = [0] * len(self.seen)
        self.forget_bounds()

    def fits_some_probabilities(self) -> bool:
        """Whether the bounds hold some chances of the possible effects that sum to 1."""
        least_sum = sum(self.low[effect] for effect in self.possible)
        most_sum = sum(self.high[effect] for effect in self.possible)
        are_ordered = all(low <= high for low, high in zip(self.low, self.high, strict=True))
        return least_sum <= 1 <= most_sum and are_ordered

    def is_whole(self, n_effects: int) -> bool:
        """Whether what was read from a file can be the counts of a learned kind."""
        columns = (self.seen, self.trials, self.hits, self.low, self.high)
        if self.is_learned is not True or any(len(column) != n_effects for column in columns):
            return False
        counts = (*self.possible, *self.trials, *self.hits, self.samples, self.samples_at_refresh)
        if not all(type(count) is int and count >= 0 for count in counts):
            return False
        distinct_effects = set(self.possible) & set(range(n_effects))
        if not self.possible or len(distinct_effects) < len(self.possible):
            return False
        for effect, (seen, trials, hits, low, high) in enumerate(zip(*columns, strict=True)):
            is_seen_but_ruled_out = seen and effect not in self.possible
            if is_seen_but_ruled_out or not (hits <= trials and 0 <= low <= high <= 1):
                return False
        return True


class Refutation(NamedTuple):
    """A kind whose samples fit no fixed probabilities that are 0 or at least τ, or not its own.

    Attributes:
        of_tau: Whether the samples show that τ is too high.
        relied_on: Whether some effect was ruled out on the strength of what has failed.
        of_given: How the samples miss the probabilities that were given, if any were.
    """

    key: Hashable
    of_tau: bool
    relied_on: bool
    of_given: str = ""

    def __str__(self) -> str:
        if self.of_given:
            return (
                f"The samples of the kind {brief(self.key)} contradict the rules' "
                f"`probabilities`: {self.of_given}"
            )
        cause = "some effect is rarer than τ" if self.of_tau else "they differ within the kind"
        return (
            f"The samples of the kind {brief(self.key)} contradict the rules: no fixed "
            f"probabilities fit them all, so {cause}"
        )
