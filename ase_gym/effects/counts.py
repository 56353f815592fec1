"""What the samples say of each kind: which effects it can have, and how likely each is."""

import math
import operator
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import asdict
from itertools import takewhile
from typing import Any, NamedTuple

from ase_gym.common.hashing import Names
from ase_gym.common.intervals import chance_interval
from ase_gym.common.legible import brief
from ase_gym.effects.kind_counts import KindCounts, Refutation
from ase_gym.prior import least_chance, most_successors
from ase_gym.prior.rules import Rules

# Intervals are worked out anew when some kind has this many times the samples that it had.
_MATERIAL_GROWTH = 1.3
# Past this many kinds, that happens at most once in as many samples as there are kinds.
_FEW_KINDS = 32
# The chance that samples ever refute given probabilities that are true. No promise rests on it.
_FALSE_ALARMS = 1e-6


class LoggedDraw(NamedTuple):
    """A sample that occurs so many `times` in a log. The other fields are as `count` takes them."""

    key: Hashable
    distinct: list[int]
    matches: list[int]
    times: int


class EffectCounts:
    """Knowledge for each kind, which outlasts every map.

    Attributes:
        version: Rises when what is possible, or any interval, has changed.
        support_version: The `version` at which what is possible last changed.
        trusts_tau: False once τ was refuted before anything rested on it. It is then not used.
    """

    def __init__(self, rules: Rules, delta: float) -> None:
        self._rules = rules
        self._delta = delta
        self._n_effects = len(rules.effects)
        self._sampled: dict[Hashable, KindCounts] = {}
        # Loaded kinds wait here, under their names, until they turn up.
        self._loaded: dict[str, KindCounts] = {}
        self._grown: dict[Hashable, KindCounts] = {}
        # This holds the version at which each kind last changed, with the latest last.
        self._changed: dict[Hashable, int] = {}
        # The kinds that are learned are ranked apart from the others.
        self._n_ranked = {True: 0, False: 0}
        self._samples_since_refresh = 0
        self._is_due = False
        self.version = 0
        self.support_version = 0
        self.trusts_tau = True

    def __getitem__(self, key: Hashable) -> KindCounts:
        kind = self._sampled.get(key)
        if kind is None and self._loaded:
            name = Names()(key)
            kind = self._loaded.get(name)
            if kind:
                self._sampled[key] = kind
                del self._loaded[name]
        return kind or self._unsampled(key)

    def _unsampled(self, key: Hashable) -> KindCounts:
        given = self._rules.given_for(key)
        kind = KindCounts.unsampled(tuple(given or self._rules.possible_for(key)), self._n_effects)
        for effect, (low, high) in (given or {}).items():
            kind.low[effect] = low
            kind.high[effect] = high
            kind.is_learned = False
        return kind

    def require_shared(self, rules: Rules, key: Hashable) -> None:
        """Other `rules` share these counts, and so must give a kind the same probabilities."""
        if rules is not self._rules and rules.given_for(key) != self._rules.given_for(key):
            raise ValueError(
                f"the copies' rules give the kind {brief(key)} different probabilities; put what "
                "differs into the kind, or give each copy a Shield of its own"
            )

    def _record_change(self, key: Hashable, of_support: bool = False) -> None:
        self._changed.pop(key, None)
        self.version += 1
        self._changed[key] = self.version
        if of_support:
            self.support_version = self.version

    def changed_since(self, version: int) -> Iterator[Hashable]:
        return takewhile(lambda key: self._changed[key] > version, reversed(self._changed))

    @property
    def _least_chance(self) -> float:
        tau = self._rules.tau
        return least_chance(tau) if tau and self.trusts_tau else 0.0

    def _rank(self, kinds: Sequence[KindCounts]) -> None:
        """Rank some new kinds. If they come together, each gets the rank of the last."""
        for kind in kinds:
            self._n_ranked[kind.is_learned] += 1
        for kind in kinds:
            kind.rank = self._n_ranked[kind.is_learned]

    def _share(self, kind: KindCounts) -> float:
        """Return the share of δ for one claim about one effect of a kind.

        The j-th kind has δ / (j(j + 1)). Each effect has two claims, one for ruling it out and one
        for its interval.
        """
        rank = kind.rank or self._n_ranked[kind.is_learned] + 1
        whole = self._delta if kind.is_learned else _FALSE_ALARMS
        return whole / (rank * (rank + 1) * 2 * self._n_effects)

    def needed(self, kind: KindCounts) -> int | None:
        """Return how many misses in a row rule an effect out. Without τ, none do."""
        if not self._least_chance or kind.frozen or not kind.is_learned:
            return None
        return math.ceil(math.log(self._share(kind)) / math.log1p(-self._least_chance))

    def unsettled(self, kind: KindCounts) -> list[int]:
        """Return the effects that may yet be ruled out."""
        if not self._least_chance or kind.frozen or not kind.is_learned or len(kind.possible) == 1:
            return []
        return [effect for effect in kind.possible if not kind.seen[effect]]

    def ranked(self, key: Hashable) -> KindCounts:
        """Return a kind that is about to have a sample, and so needs its share of δ."""
        kind = self[key]
        if not kind.rank:
            self._sampled[key] = kind
            self._rank([kind])
        return kind

    def count(self, key: Hashable, distinct: list[int], matches: list[int], fresh: bool) -> bool:
        """Take a sample, which one of the effects `matches` caused. Return whether to `refresh`.

        It counts for the `distinct` effects: those whose successor no other possible effect had.
        That was settled before the draw, so the outcome has no say in whether it counts.
        """
        kind = self._sampled[key]
        self._grown[key] = kind
        has_unseen = kind.is_learned and kind.seen.count(True) < len(kind.possible)
        if has_unseen and len(matches) == 1:
            # This comes before the counts, which could otherwise rule out what has happened.
            kind.seen[matches[0]] = True
        if fresh:
            kind.samples += 1
            trials = kind.trials.copy()
            for effect in distinct:
                trials[effect] += 1
            hits = kind.hits[matches[0]]
            if len(matches) == 1:
                hits += 1
            # This is one statement, since an interrupt between two would turn a hit into a miss.
            kind.trials, kind.hits[matches[0]] = trials, hits
        before = kind.possible
        if has_unseen:
            self._rule_out(key, [matches])
        self._samples_since_refresh += 1
        if kind.possible is not before or kind.samples > _MATERIAL_GROWTH * kind.samples_at_refresh:
            self._is_due = True
        if not self._is_due:
            return False
        n_kinds = len(self._sampled)
        return n_kinds <= _FEW_KINDS or self._samples_since_refresh >= n_kinds

    def count_log(self, rows: Sequence[LoggedDraw]) -> None:
        """Count all of a log, and only then rule effects out.

        The order in which new kinds were first sampled is not known, so each gets the least share.
        """
        kinds = {row.key: self[row.key] for row in rows}
        new = {key: kind for key, kind in kinds.items() if not kind.rank}
        self._sampled.update(new)
        self._rank(list(new.values()))
        shown: dict[Hashable, list[list[int]]] = {}
        for key, distinct, matches, times in rows:
            kind = self._sampled[key]
            self._grown[key] = kind
            kind.samples += times
            for effect in distinct:
                kind.trials[effect] += times
                if effect in matches:
                    kind.hits[effect] += times
            shown.setdefault(key, []).append(matches)
        for key, causes in shown.items():
            self._rule_out(key, causes)

    def _rule_out(self, key: Hashable, causes: list[list[int]]) -> None:
        """Rule out the effects that have been missed for long enough, or that τ has no room for.

        One effect of each list in `causes` has happened, so no list may lose all of its effects.
        """
        kind = self._sampled[key]
        for effects in causes:
            if len(effects) == 1:
                kind.seen[effects[0]] = True
        unseen = set(self.unsettled(kind))
        if not unseen:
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
            self._record_change(key, of_support=True)

    def readmit(self, key: Hashable, effects: list[int]) -> None:
        """An effect that was held impossible has happened. Begin that kind's counts again."""
        kind = self.ranked(key)
        self._begin_to_learn(kind)
        kind.possible = tuple(sorted({*kind.possible, *effects}))
        kind.forget_counts()
        for effect in effects:
            kind.seen[effect] = True
        self._record_change(key, of_support=True)

    def _begin_to_learn(self, kind: KindCounts) -> None:
        """Given bounds have failed. The kind may be an opponent's, so nothing is ruled out."""
        if not kind.is_learned:
            kind.is_learned = True
            kind.frozen = True
            kind.forget_bounds()
            self._rank([kind])

    def refresh(self) -> list[Refutation]:
        """Narrow the intervals to the samples. Return the kinds that no probabilities fit."""
        grown = self._grown
        self._grown = {}
        self._samples_since_refresh = 0
        self._is_due = False
        if not grown:
            return []
        kinds = list(grown.values())
        hits = [kind.hits for kind in kinds]
        trials = [kind.trials for kind in kinds]
        lows, highs = chance_interval(hits, trials, [[self._share(kind)] for kind in kinds])
        refuted = []
        for key, low, high in zip(grown, lows.tolist(), highs.tolist(), strict=True):
            kind = grown[key]
            kind.samples_at_refresh = kind.samples
            if not kind.is_learned:
                refuted += self._test(key, low, high)
            # A kind that has just failed its test is learned from now on.
            if kind.is_learned:
                refuted += self._narrow(key, low, high)
                self._record_change(key)
        return refuted

    def _test(self, key: Hashable, low: list[float], high: list[float]) -> list[Refutation]:
        kind = self._sampled[key]
        for effect in kind.possible:
            least = kind.low[effect]
            most = kind.high[effect]
            if low[effect] > most or high[effect] < least:
                self._begin_to_learn(kind)
                chance = f"{least:.3g}" if least == most else f"{least:.3g} to {most:.3g}"
                miss = (
                    f"the effect {self._rules.effects[effect]!r} came in {kind.hits[effect]} of "
                    f"{kind.trials[effect]}, and its chance is given as {chance}"
                )
                return [Refutation(key, of_tau=False, relied_on=False, of_given=miss)]
        return []

    def _narrow(self, key: Hashable, low: list[float], high: list[float]) -> list[Refutation]:
        kind = self._sampled[key]
        least = 0.0 if kind.frozen else self._least_chance
        # An effect that has been seen has a chance of at least τ.
        floor = [least if seen else 0.0 for seen in kind.seen]
        kind.low = list(map(max, low, kind.low, floor))
        kind.high = list(map(min, high, kind.high))
        if kind.fits_some_probabilities():
            return []
        kind.forget_counts()
        of_tau = sum(floor) > 1 or any(map(operator.gt, floor, high))
        return [self._refute(key, of_tau)]

    def _refute(self, key: Hashable, of_tau: bool) -> Refutation:
        """If nothing rests on what has failed, see to it that nothing will."""
        keys = self._sampled if of_tau else [key]
        relied_on = any(len(self[k].possible) < len(self._rules.possible_for(k)) for k in keys)
        if of_tau:
            # A loaded kind that has not turned up cannot be held against its `possible`.
            relied_on |= any(len(kind.possible) < self._n_effects for kind in self._loaded.values())
        if not relied_on:
            self[key].frozen = True
            if of_tau:
                self.trusts_tau = False
            for changed in list(keys):
                self._record_change(changed)
        return Refutation(key, of_tau, relied_on)

    def kinds(self, only_grown: bool = False) -> list[KindCounts]:
        """Return every kind that has samples, or those that the next `refresh` may change."""
        if only_grown:
            return list(self._grown.values())
        return [*self._sampled.values(), *self._loaded.values()]

    def recover(self) -> None:
        """An interrupt may have cut short the ranking of a kind, or the record of a change."""
        self._sampled = {key: kind for key, kind in self._sampled.items() if kind.rank}
        sampled = set(self._sampled.values())
        self._loaded = {name: kind for name, kind in self._loaded.items() if kind not in sampled}
        self._n_ranked[True] = sum(kind.is_learned for kind in self.kinds())
        for key in self._sampled:
            self._record_change(key, of_support=True)

    def stored(self) -> dict[str, Any]:
        name = Names()
        learned = {key: kind for key, kind in self._sampled.items() if kind.is_learned}
        kinds = {**self._loaded, **{name(key): kind for key, kind in learned.items()}}
        if name.nameless is not None or len(kinds) < len(self._loaded) + len(learned):
            raise ValueError(
                f"the kinds {brief(tuple(learned))} cannot be told apart in a file; let "
                "`kind` return numbers, strings, enums, or tuples of them"
            )
        return {key: asdict(kind) for key, kind in kinds.items()}

    def restore(self, stored: dict[str, Any]) -> None:
        for key, fields in stored.items():
            kind = KindCounts(**{**fields, "possible": tuple(fields["possible"])})
            if not kind.is_whole(self._n_effects):
                raise ValueError(f"its record of the kind {key} is damaged")
            self._loaded[key] = kind
        ranks = sorted(kind.rank for kind in self._loaded.values())
        if not all(place <= rank <= len(ranks) for place, rank in enumerate(ranks, start=1)):
            raise ValueError("the order of its kinds is damaged")
        self._n_ranked[True] = len(ranks)
