"""Testing `Rules` by rollouts, with no table. They can refute the rules, and never prove them."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.checks import rules_probabilities
from ase_gym.checks.findings import NO_COST, Finding, Report
from ase_gym.checks.rules_samples import Samples
from ase_gym.checks.rules_search import Answers, Search
from ase_gym.checks.stepper import Stepper
from ase_gym.common.legible import brief
from ase_gym.effects.memories import Automata, ConstraintMonitor
from ase_gym.prior.rules import DANGER, GOAL, ONWARD, Rules
from ase_gym.prior.violation import Violation

_LONGEST_EPISODE, _ASKED_AGAIN = 300, 10
# How often the walk takes an action that it has seen do harm: it must get far, yet test danger.
_DARING = 0.05
# This share of the steps head for a goal, as a shield's planner does.
_PLANNED_SHARE, _SEARCHED_PER_STEP = 1 / 3, 3
_EXPLAINED, _FORESEEN = "an effect explains every successor", "`danger` foresees every violation"
_AS_GIVEN = "the samples fit `probabilities`"
_ENDS, _PURE = "a goal ends the episode", "the functions keep to their answers"


class _Walk:
    """Takes the least tried actions or heads for a goal, and keeps each first counterexample."""

    def __init__(
        self, stepper: Stepper, rules: Rules, actions: range, seed: int, steps: int
    ) -> None:
        self._stepper, self._rules, self._actions = stepper, rules, actions
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        self._search = Search(rules, actions, min(rules.max_states, _SEARCHED_PER_STEP * steps))
        self._answers: dict[Any, Answers] = {}
        self._states: list[Any] = []
        self._tries: Counter[tuple[Any, int]] = Counter()
        self._seen: dict[Hashable, set[int]] = {}
        self.samples = Samples(rules)
        self._automata = Automata(rules, stepper.violation)
        self.faults: dict[str, str] = {}
        self.unknown_ending, self._met_goal = "", False

    def _ask(self, state: Any) -> Answers:
        answers = Answers.at(state, self._rules, self._actions)
        if state not in self._answers:
            self._states.append(state)
        if (first := self._answers.setdefault(state, answers)) != answers:
            self._record_change(state, self._difference(first, answers))
        return answers

    def _difference(self, first: Answers, later: Answers) -> str:
        if first.kinds != later.kinds:
            return f"`kind` gave {brief(first.kinds)}, and later {brief(later.kinds)}"
        fates = {ONWARD: "harmless", DANGER: "dangerous", GOAL: "a goal"}
        for effect, was in first.outcomes.items():
            if was != (now := later.outcomes[effect]):
                return (
                    f"the effect {self._rules.effects[effect]!r} led to {brief(was[0])} and was "
                    f"{fates[was[1]]}, and later led to {brief(now[0])} and was {fates[now[1]]}"
                )
        return f"`stop` gave {first.stop}, and later {later.stop}"

    def _record_change(self, state: Any, change: str) -> None:
        advice = "put all that they depend on, the map too, into the state"
        self.faults.setdefault(_PURE, f"at state {brief(state)}, {change}; {advice}")

    def _read(self) -> Any:
        state, again = self._stepper.state(), self._stepper.state()
        if state != again:
            self._record_change(state, f"`state` gave {brief(again)} for the same step")
        return state

    def _reset(self, seed: int | None) -> Any:
        self._stepper.reset(seed)
        self._monitor = ConstraintMonitor(self._automata)
        state = self._read()
        # If the map has changed and is not in the state, old states now have new answers.
        for at in self._rng.integers(len(self._states), size=_ASKED_AGAIN) if self._states else ():
            try:
                self._ask(self._states[at])
            except ValueError as error:
                self._record_change(self._states[at], f"they answered at first, but later {error}")
        return state

    def _plan(self, start: Any) -> int:
        """Return the fewest steps to a goal, or 0 if no way is found."""
        try:
            self._search.extend(start)
        except ValueError as error:
            self.faults.setdefault(_PURE, str(error))
        return self._search.steps_to_goal.get(start) or 0

    def _steps_left(self, kind: Hashable, answers: Answers) -> float:
        """Return the mean steps to a goal after a step of this kind. An untried one is tried."""
        frequencies, steps = self.samples.frequencies[kind], self._search.steps_to_goal
        total = 0.0
        for effect, times in frequencies.items():
            successor, fate = answers.outcomes[effect]
            left = {GOAL: 0, ONWARD: steps.get(successor)}.get(fate)
            total += times * (len(steps) if left is None else left)
        return total / max(frequencies.total(), 1)

    def _choose(self, state: Any, answers: Answers, planned: bool) -> int:
        dangers = {effect for effect, (_, fate) in answers.outcomes.items() if fate == DANGER}
        wary = self._rng.random() >= _DARING
        ranks = [
            (
                wary and not dangers.isdisjoint(self._seen.get(kind, ())),
                planned and wary and self._steps_left(kind, answers),
                self._tries[state, number],
                self._rng.random(),
            )
            for number, kind in enumerate(answers.kinds)
        ]
        return ranks.index(min(ranks))

    def _step(self, state: Any, planned: bool) -> tuple[Any, bool]:
        """Return the successor, and whether the episode is over."""
        answers = self._ask(state)
        number = self._choose(state, answers, planned)
        action, kind = self._actions[number], answers.kinds[number]
        self._tries[state, number] += 1
        (terminated, is_over, harmed), successor = self._stepper.step(action), self._read()
        harmed = self._monitor.step(state, successor, harmed)
        outcomes = {effect: answers.outcomes[effect] for effect in self._rules.possible_for(kind)}
        fates = {effect: fate for effect, (to, fate) in outcomes.items() if to == successor}
        step = f"action {action} at state {brief(state)} led to {brief(successor)}"
        if not fates:
            ends = {self._rules.effects[effect]: to for effect, (to, _) in outcomes.items()}
            self.faults.setdefault(_EXPLAINED, f"{step}, but its possible effects to {brief(ends)}")
            return successor, True
        if harmed and DANGER not in fates.values():
            self.faults.setdefault(_FORESEEN, f"{step}, a violation that `danger` calls harmless")
        if set(fates.values()) == {GOAL} and not is_over:
            self.faults.setdefault(
                _ENDS, f"{step}, which `goal` calls an end, but the episode went on"
            )
        if terminated and set(fates.values()) == {ONWARD} and not self.unknown_ending:
            self.unknown_ending = (
                f"{step} and ended the episode, although neither `danger` nor `goal` marks "
                "that step"
            )
        self._met_goal |= GOAL in fates.values()
        self._seen.setdefault(kind, set()).update(fates if len(fates) == 1 else ())
        self.samples.add(
            rules_probabilities.Trial(state, action, harmed), kind, outcomes, successor
        )
        return successor, is_over or ONWARD not in fates.values()

    def run(self, steps: int, seed: int) -> None:
        taken = planned = 0
        while taken < steps:
            state = self._reset(None if taken else seed)
            way = self._plan(state) if planned <= _PLANNED_SHARE * taken else 0
            for _ in range(min(_LONGEST_EPISODE + 4 * way, steps - taken)):
                state, is_over = self._step(state, way > 0)
                taken, planned = taken + 1, planned + (way > 0 or not self._rules.goal)
                if is_over:
                    break

    def unreached(self) -> Iterator[str]:
        search = self._search
        if states := [state for state in search.steps_to_goal if state not in self._answers]:
            found = f"{'the first' if search.is_cut else 'the'} {len(search.steps_to_goal):,}"
            yield (
                f"{len(states):,} of {found} states that a search from the starts finds, such as "
                f"{brief(states[0])}"
            )
        if kinds := [kind for kind in search.kinds if kind not in self._seen]:
            yield f"{len(kinds):,} of {len(search.kinds):,} kinds, such as {brief(kinds[0])}"
        if self._rules.goal and not self._met_goal:
            yield "a goal"

    @property
    def coverage(self) -> str:
        found = self._search.steps_to_goal
        return f"{sum(state in self._answers for state in found):,} of {len(found):,} states"


def check_rules(
    env: gym.Env[Any, Any], rules: Rules, violation: Violation | None, steps: int, seed: int
) -> Report:
    stepper = Stepper(env, rules, violation)
    walk = _Walk(stepper, rules, rules.actions_in(env.action_space), seed, steps)
    walk.run(steps, seed)
    (samples := walk.samples).judge()
    scope = f"{steps:,} steps in {stepper.episodes:,} episodes, which reached {walk.coverage}"

    def finding(name: str, *others: Any) -> Finding:
        faults = filter(None, chain([walk.faults.get(name, "")], *others))
        return Finding.first(name, faults, "sampled", scope)

    foreseen = finding(_FORESEEN, [samples.against_danger], samples.unmarked_dangers())
    if not stepper.sees_harm:
        remark = walk.unknown_ending and f"{walk.unknown_ending} says; pass `violation` to judge it"
        foreseen = replace(foreseen, detail=remark, extent="not seen", scope=NO_COST)
    uneven = (
        rules_probabilities.uneven_probabilities(rules, samples.trials),
        [samples.against_kinds],
    )
    rare = rules_probabilities.rare_effects(rules, samples.trials), [samples.against_tau]
    findings = (
        *stepper.preset_findings(),
        finding(_EXPLAINED),
        foreseen,
        *([finding(_ENDS)] if rules.goal else []),
        finding("the probabilities are the same within a kind", *uneven),
        *([finding(_AS_GIVEN, [samples.against_given])] if rules.probabilities else []),
        *([finding("τ is a lower bound", *rare)] if rules.tau else []),
        finding(_PURE),
    )
    return Report(findings, unreached=tuple(walk.unreached()))
