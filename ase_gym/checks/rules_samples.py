"""The steps of a walk under `Rules`, counted as a shield counts them and for `check`'s tests."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

from ase_gym.checks.rules_probabilities import FALSE_ALARMS, Trial, Trials
from ase_gym.common.intervals import chance_interval
from ase_gym.common.legible import brief
from ase_gym.effects.causes import causes_at
from ase_gym.effects.counts import EffectCounts
from ase_gym.prior.rules import DANGER, Rules

Outcomes = dict[int, tuple[Any, int]]  # the successor and the fate of each possible effect


class Samples:
    """Attributes:
    frequencies: For each kind, how often each effect has explained a step.
    against_tau, against_kinds, against_danger, against_given: A shield's contradictions.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules, self._counts = rules, EffectCounts(rules, FALSE_ALARMS)
        self.trials: Trials = defaultdict(list)
        self.frequencies: dict[Hashable, Counter[int]] = defaultdict(Counter)
        self.against_tau = self.against_kinds = self.against_danger = self.against_given = ""
        # Violations that a harmless effect explains too, by kind and dangerous effects.
        self._ambiguous: dict[tuple[Hashable, tuple[int, ...]], list[Trial]] = defaultdict(list)

    def add(self, trial: Trial, kind: Hashable, outcomes: Outcomes, successor: Any) -> None:
        """`trial.hit` is whether the step was a violation."""
        crowds = Counter(to for to, _ in outcomes.values())
        # Given bounds say nothing of τ, and an opponent need not keep to one distribution.
        is_learned = self._rules.given_for(kind) is None
        for effect, (to, _) in outcomes.items():
            self.frequencies[kind][effect] += to == successor
            if is_learned and crowds[to] == 1:
                self.trials[kind, effect].append(trial._replace(hit=to == successor))
        dangers = tuple(effect for effect, (_, fate) in outcomes.items() if fate == DANGER)
        if any(crowds[outcomes[effect][0]] > 1 for effect in dangers):
            self._ambiguous[kind, dangers].append(trial)
        self._count(trial, kind, successor)

    def _count(self, trial: Trial, kind: Hashable, successor: Any) -> None:
        counts = self._counts
        table = causes_at(self._rules, trial.state, kind, counts.ranked(kind))
        cause = table.causes.get(successor)
        if cause is None or (trial.hit and not cause.dangerous):
            left = brief(tuple(self._rules.effects[effect] for effect in table.possible))
            step = (
                f"action {trial.action} at state {brief(trial.state)} led to {brief(successor)}, "
                f"though by then τ and the samples left the kind {brief(kind)} only {left}"
            )
            if cause is None:
                self.against_tau = self.against_tau or step
            else:
                self.against_danger = f"{step}; that was a violation, which `danger` misses"
        if cause and counts.count(kind, table.distinct, cause.effects, fresh=True):
            self.judge()

    def judge(self) -> None:
        for refuted in self._counts.refresh():
            if refuted.of_given:
                self.against_given = self.against_given or str(refuted)
            elif refuted.of_tau:
                self.against_tau = self.against_tau or str(refuted)
            else:
                self.against_kinds = self.against_kinds or str(refuted)

    def unmarked_dangers(self) -> Iterator[str]:
        """Find violations that come more often than the effects that `danger` marks."""
        for (kind, dangers), trials in self._ambiguous.items():
            harmed = [trial for trial in trials if trial.hit]
            low, _ = chance_interval(len(harmed), len(trials), FALSE_ALARMS / len(self._ambiguous))
            if low > (most := sum(self._counts[kind].high[effect] for effect in dangers)):
                yield (
                    f"in the kind {brief(kind)}, {len(harmed)} of {len(trials)} steps were "
                    f"violations (such as state {brief(harmed[0].state)}, action "
                    f"{harmed[0].action}), but the effects that `danger` marks there have a chance "
                    f"below {most:.3g}; mark every effect that leads to the same place"
                )
