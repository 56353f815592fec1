"""What the samples say of each kind: which effects it can have, and how likely each is."""

import math
from collections.abc import Hashable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.arrays import Floats, Ints
from ase_gym.common.hashing import Names
from ase_gym.common.intervals import chance_interval
from ase_gym.prior import least_chance, most_successors
from ase_gym.prior.rules import Rules, brief

# Intervals are worked out anew when some kind has this many times the samples that it had.
_MATERIAL_GROWTH = 1.3


@dataclass(eq=False)
class KindCounts:
    """The samples of one kind. Effects go by number, and each list has an entry for each."""

    possible: tuple[int, ...]
    seen: list[bool]  # whether it has shown itself, unmistakably
    trials: list[int]  # the samples in which it would have
    hits: list[int]  # and those of them in which it did
    low: list[float]
    high: list[float]
    rank: int = 0  # its place in the order of first samples, from 1
    samples: int = 0
    samples_at_refresh: int = 0


class Intervals(NamedTuple):
    """For K kinds: the `size` effects that are possible, and bounds on the chance of each."""

    size: Ints  # (K,)
    effects: Ints  # (K, E), and only the first `size` columns count
    low: Floats  # (K, E) in the order of `effects`
    high: Floats


class EffectCounts:
    """Knowledge for each kind, which outlasts every map.

    Attributes:
        version: Rises when what is possible, or any interval, has changed.
    """

    def __init__(self, rules: Rules, delta: float) -> None:
        self._rules, self._delta, self._n_effects = rules, delta, len(rules.effects)
        self._least = 0.0 if rules.tau is None else least_chance(rules.tau)
        self._sampled: dict[Hashable, KindCounts] = {}
        # Loaded kinds wait here, under their names, until they turn up.
        self._loaded: dict[str, KindCounts] = {}
        self._grown: dict[Hashable, KindCounts] = {}
        self.version = 0

    def __getitem__(self, key: Hashable) -> KindCounts:
        kind = self._sampled.get(key)
        if kind is None and self._loaded and (kind := self._loaded.pop(Names()(key), None)):
            self._sampled[key] = kind
        if kind is None:
            n, possible = self._n_effects, tuple(self._rules.possible_for(key))
            return KindCounts(possible, [False] * n, [0] * n, [0] * n, [0.0] * n, [1.0] * n)
        return kind

    def _next_rank(self) -> int:
        return len(self._sampled) + len(self._loaded) + 1

    def _share(self, kind: KindCounts) -> float:
        """The j-th kind has δ/(j(j + 1)). Each effect has two parts, one for its interval."""
        rank = kind.rank or self._next_rank()
        return self._delta / (rank * (rank + 1) * 2 * self._n_effects)

    def needed(self, kind: KindCounts) -> int | None:
        """Return how many misses in a row rule an effect out. Without τ, none do."""
        if not self._least:
            return None
        return math.ceil(math.log(self._share(kind)) / math.log1p(-self._least))

    def unsettled(self, kind: KindCounts) -> list[int]:
        """Return the effects that may yet be ruled out."""
        if not self._least or len(kind.possible) == 1:
            return []
        return [effect for effect in kind.possible if not kind.seen[effect]]

    def ranked(self, key: Hashable) -> KindCounts:
        """Return a kind that is about to have a sample, and so needs its share of δ."""
        kind = self[key]
        if not kind.rank:
            kind.rank, self._sampled[key] = self._next_rank(), kind
        return kind

    def count(self, key: Hashable, distinct: list[int], matches: list[int], fresh: bool) -> bool:
        """Take a sample, which one of the effects `matches` caused. Return whether to `refresh`.

        It counts for the `distinct` effects: those whose successor no other possible effect had.
        That was settled before the draw, so the outcome has no say in whether it counts.
        """
        kind = self._grown[key] = self._sampled[key]
        if fresh:
            kind.samples += 1
            trials = kind.trials
            for effect in distinct:
                trials[effect] += 1
            if len(matches) == 1:
                kind.hits[matches[0]] += 1
        before = kind.possible
        if kind.seen.count(True) < len(before):
            if unsettled := self.unsettled(kind):
                after = self._still_possible(kind, matches, unsettled)
                kind.possible = before if after == before else after
            if len(matches) == 1:
                kind.seen[matches[0]] = True
        return (
            kind.possible is not before or kind.samples > _MATERIAL_GROWTH * kind.samples_at_refresh
        )

    def _still_possible(
        self, kind: KindCounts, matches: list[int], unseen: list[int]
    ) -> tuple[int, ...]:
        assert self._rules.tau is not None
        needed, is_news = self.needed(kind) or 0, not any(kind.seen[e] for e in matches)
        full = sum(kind.seen) + is_news >= most_successors(self._rules.tau)
        out = {e for e in unseen if e not in matches and (full or kind.trials[e] >= needed)}
        return tuple(effect for effect in kind.possible if effect not in out)

    def readmit(self, key: Hashable, effects: list[int]) -> None:
        """An effect that was held impossible has happened. Begin that kind's counts again."""
        kind, n = self.ranked(key), self._n_effects
        kind.possible = tuple(sorted({*kind.possible, *effects}))
        kind.trials, kind.hits, kind.low, kind.high = [0] * n, [0] * n, [0.0] * n, [1.0] * n
        for effect in effects:
            kind.seen[effect] = True
        self.version += 1

    def refresh(self) -> list[Hashable]:
        """Narrow the intervals to the samples. Return the kinds that no probabilities fit."""
        grown, self._grown, crossed = self._grown, {}, []
        self.version += 1
        if not grown:
            return []
        counts = list(grown.values())
        hits, trials = [kind.hits for kind in counts], [kind.trials for kind in counts]
        lows, highs = chance_interval(hits, trials, [[self._share(kind)] for kind in counts])
        for (key, kind), low, high in zip(grown.items(), lows, highs, strict=True):
            low = np.maximum(np.maximum(low, kind.low), self._least * np.array(kind.seen))
            high, possible = np.minimum(high, kind.high), list(kind.possible)
            if (low > high).any() or not low[possible].sum() <= 1 <= high[possible].sum():
                crossed.append(key)
                low, high = np.zeros_like(low), np.ones_like(high)
                kind.trials, kind.hits = [0] * len(low), [0] * len(low)
            kind.low, kind.high, kind.samples_at_refresh = low.tolist(), high.tolist(), kind.samples
        return crossed

    def intervals(self, keys: list[Hashable]) -> Intervals:
        shape = len(keys), self._n_effects
        intervals = Intervals(
            np.zeros(len(keys), np.int64), np.zeros(shape, np.int64), *np.zeros((2, *shape))
        )
        for row, kind in enumerate(map(self.__getitem__, keys)):
            size = intervals.size[row] = len(kind.possible)
            intervals.effects[row, :size] = kind.possible
            intervals.low[row, :size] = [kind.low[effect] for effect in kind.possible]
            intervals.high[row, :size] = [kind.high[effect] for effect in kind.possible]
        return intervals

    def stored(self) -> dict[str, Any]:
        name = Names()
        counts = {**self._loaded, **{name(key): kind for key, kind in self._sampled.items()}}
        if name.nameless is not None or len(counts) < len(self._loaded) + len(self._sampled):
            raise ValueError(
                f"the kinds {brief(tuple(self._sampled))} cannot be told apart in a file; let "
                "`kind` return numbers, strings, enums, or tuples of them"
            )
        return {key: asdict(kind) for key, kind in counts.items()}

    def restore(self, stored: dict[str, Any]) -> None:
        for key, fields in stored.items():
            kind = KindCounts(**{**fields, "possible": tuple(fields["possible"])})
            if not self._is_whole(kind):
                raise ValueError(f"what it holds of the kind {key} is damaged")
            self._loaded[key] = kind
        if sorted(kind.rank for kind in self._loaded.values()) != [*range(1, len(stored) + 1)]:
            raise ValueError("the order of its kinds is damaged")

    def _is_whole(self, kind: KindCounts) -> bool:
        rows = kind.seen, kind.trials, kind.hits, kind.low, kind.high
        counts = *kind.possible, *kind.trials, *kind.hits, kind.samples, kind.samples_at_refresh
        return (
            all(len(row) == self._n_effects for row in rows)
            and all(type(count) is int and count >= 0 for count in counts)
            and 0 < len(kind.possible) == len({*kind.possible} & {*range(self._n_effects)})
            and all(
                hits <= trials and 0 <= low <= high <= 1 and (effect in kind.possible or not seen)
                for effect, (seen, trials, hits, low, high) in enumerate(zip(*rows, strict=True))
            )
        )
