"""What the samples say of each kind: which effects it can have, and how likely each is."""

import math
from collections.abc import Hashable, Sequence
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
    rank: int = 0  # at least its place in the order of first samples, from 1
    samples: int = 0
    samples_at_refresh: int = 0
    frozen: bool = False  # no fixed probabilities fit its samples, so they rule nothing out


class Refutation(NamedTuple):
    """A kind whose samples fit no fixed probabilities that are 0 or at least τ."""

    key: Hashable
    of_tau: bool  # whether they show that τ is too high
    relied_on: bool  # whether some effect was ruled out on the strength of what has failed

    def __str__(self) -> str:
        cause = "some effect is rarer than τ" if self.of_tau else "they differ within the kind"
        return (
            f"The samples of the kind {brief(self.key)} contradict the rules: no fixed "
            f"probabilities fit them all, so {cause}"
        )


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
        trusts_tau: False once τ was refuted before anything rested on it. It is then not used.
    """

    def __init__(self, rules: Rules, delta: float) -> None:
        self._rules, self._delta, self._n_effects = rules, delta, len(rules.effects)
        self._sampled: dict[Hashable, KindCounts] = {}
        # Loaded kinds wait here, under their names, until they turn up.
        self._loaded: dict[str, KindCounts] = {}
        self._grown: dict[Hashable, KindCounts] = {}
        self.version, self.trusts_tau = 0, True

    def __getitem__(self, key: Hashable) -> KindCounts:
        kind = self._sampled.get(key)
        if kind is None and self._loaded and (kind := self._loaded.pop(Names()(key), None)):
            self._sampled[key] = kind
        if kind is None:
            n, possible = self._n_effects, tuple(self._rules.possible_for(key))
            return KindCounts(possible, [False] * n, [0] * n, [0] * n, [0.0] * n, [1.0] * n)
        return kind

    @property
    def _least(self) -> float:
        tau = self._rules.tau
        return least_chance(tau) if tau and self.trusts_tau else 0.0

    def _next_rank(self) -> int:
        return len(self._sampled) + len(self._loaded) + 1

    def _share(self, kind: KindCounts) -> float:
        """The j-th kind has δ/(j(j + 1)). Each effect has two parts, one for its interval."""
        rank = kind.rank or self._next_rank()
        return self._delta / (rank * (rank + 1) * 2 * self._n_effects)

    def needed(self, kind: KindCounts) -> int | None:
        """Return how many misses in a row rule an effect out. Without τ, none do."""
        if not self._least or kind.frozen:
            return None
        return math.ceil(math.log(self._share(kind)) / math.log1p(-self._least))

    def unsettled(self, kind: KindCounts) -> list[int]:
        """Return the effects that may yet be ruled out."""
        if not self._least or kind.frozen or len(kind.possible) == 1:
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
            self._rule_out(kind, [matches])
        return (
            kind.possible is not before or kind.samples > _MATERIAL_GROWTH * kind.samples_at_refresh
        )

    def count_log(self, rows: Sequence[tuple[Hashable, list[int], list[int], int]]) -> None:
        """Take (key, distinct, matches) so many times each, and then rule out once.

        The order in which new kinds were first sampled is not known, so each gets the least share.
        """
        new = {key: kind for key, *_ in rows if not (kind := self[key]).rank}
        self._sampled.update(new)
        for kind in new.values():
            kind.rank = self._next_rank() - 1
        shown: dict[Hashable, list[list[int]]] = {}
        for key, distinct, matches, times in rows:
            kind = self._grown[key] = self._sampled[key]
            kind.samples += times
            for effect in distinct:
                kind.trials[effect] += times
                kind.hits[effect] += times * (effect in matches)
            shown.setdefault(key, []).append(matches)
        for key, causes in shown.items():
            self._rule_out(self._sampled[key], causes)

    def _rule_out(self, kind: KindCounts, causes: list[list[int]]) -> None:
        """Of each list in `causes`, one effect has happened. None is left without one."""
        for effects in causes:
            kind.seen[effects[0]] |= len(effects) == 1
        if not (unseen := set(self.unsettled(kind))):
            return
        unexplained = [set(effects) for effects in causes if unseen.issuperset(effects)]
        needed = self.needed(kind) or 0
        out = {effect for effect in unseen if kind.trials[effect] >= needed}
        room = most_successors(self._rules.tau or 1) - sum(kind.seen)
        if room <= 0:
            out = unseen
        elif room == 1 and unexplained:
            # Only one more effect fits, and it must explain them all.
            out |= unseen - set.intersection(*unexplained)
        if out and not any(effects <= out for effects in unexplained):
            kind.possible = tuple(effect for effect in kind.possible if effect not in out)

    def readmit(self, key: Hashable, effects: list[int]) -> None:
        """An effect that was held impossible has happened. Begin that kind's counts again."""
        kind, n = self.ranked(key), self._n_effects
        kind.possible = tuple(sorted({*kind.possible, *effects}))
        kind.trials, kind.hits, kind.low, kind.high = [0] * n, [0] * n, [0.0] * n, [1.0] * n
        for effect in effects:
            kind.seen[effect] = True
        self.version += 1

    def refresh(self) -> list[Refutation]:
        """Narrow the intervals to the samples. Return the kinds that no probabilities fit."""
        grown, self._grown, refuted = self._grown, {}, []
        self.version += 1
        if not grown:
            return []
        kinds = list(grown.values())
        hits, trials = [kind.hits for kind in kinds], [kind.trials for kind in kinds]
        lows, highs = chance_interval(hits, trials, [[self._share(kind)] for kind in kinds])
        for (key, kind), low, high in zip(grown.items(), lows, highs, strict=True):
            floor, possible = self._least * np.array(kind.seen), list(kind.possible)
            of_tau = bool((floor > high).any() or floor.sum() > 1)
            low, high = np.max([low, kind.low, floor], axis=0), np.minimum(high, kind.high)
            if (low > high).any() or not low[possible].sum() <= 1 <= high[possible].sum():
                refuted.append(self._refute(key, of_tau))
                low, high = np.zeros_like(low), np.ones_like(high)
                kind.trials, kind.hits = [0] * len(low), [0] * len(low)
            kind.low, kind.high, kind.samples_at_refresh = low.tolist(), high.tolist(), kind.samples
        return refuted

    def _refute(self, key: Hashable, of_tau: bool) -> Refutation:
        """If nothing rests on what has failed, see to it that nothing will."""
        keys = self._sampled if of_tau else [key]
        relied_on = any(len(self[k].possible) < len(self._rules.possible_for(k)) for k in keys)
        # A loaded kind that has not turned up cannot be held against its `possible`.
        relied_on |= of_tau and any(
            len(k.possible) < self._n_effects for k in self._loaded.values()
        )
        if not relied_on:
            self[key].frozen = True
            self.trusts_tau &= not of_tau
        return Refutation(key, of_tau, relied_on)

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
        kinds = {**self._loaded, **{name(key): kind for key, kind in self._sampled.items()}}
        if name.nameless is not None or len(kinds) < len(self._loaded) + len(self._sampled):
            raise ValueError(
                f"the kinds {brief(tuple(self._sampled))} cannot be told apart in a file; let "
                "`kind` return numbers, strings, enums, or tuples of them"
            )
        return {key: asdict(kind) for key, kind in kinds.items()}

    def restore(self, stored: dict[str, Any]) -> None:
        for key, fields in stored.items():
            kind = KindCounts(**{**fields, "possible": tuple(fields["possible"])})
            if not self._is_whole(kind):
                raise ValueError(f"what it holds of the kind {key} is damaged")
            self._loaded[key] = kind
        ranks = sorted(kind.rank for kind in self._loaded.values())
        if not all(place <= rank <= len(ranks) for place, rank in enumerate(ranks, start=1)):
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
