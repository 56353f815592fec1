"""Testing `Rules` by rollouts, with no table. They can refute the rules, and never prove them."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ase_gym.checks import probabilities
from ase_gym.checks.findings import NO_COST, Finding, Report
from ase_gym.prior.rules import DANGER, GOAL, ONWARD, Rules, brief, require_hashable
from ase_gym.prior.violation import Violation, reports_cost

_LONGEST_EPISODE, _ASKED_AGAIN = 300, 10
# How often the walk takes an action that it has seen do harm: it must get far, yet test danger.
_DARING = 0.05
_EXPLAINED, _FORESEEN = "an effect explains every successor", "`danger` foresees every violation"
_ENDS, _PURE = "a goal ends the episode", "the functions keep to their answers"


class _Answers(NamedTuple):
    """All that the rules say of one state."""

    kinds: list[Hashable]
    outcomes: dict[int, tuple[Any, int]]  # for each effect that some action may have
    stop: bool


class _Walk:
    """Takes the least tried actions, and keeps the first counterexample to each claim."""

    def __init__(self, env: gym.Env[Any, Any], rules: Rules, seed: int) -> None:
        self._env, self._rules, self._actions = env, rules, rules.actions_in(env.action_space)
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        self._answers: dict[Any, _Answers] = {}
        self._states: list[Any] = []
        self._tries: Counter[tuple[Any, int]] = Counter()
        self._seen: dict[Hashable, set[int]] = defaultdict(set)
        self.trials: probabilities.Trials = defaultdict(list)
        self.faults: dict[str, str] = {}
        self.unknown_ending, self.has_cost = "", False

    def _ask(self, state: Any) -> _Answers:
        rules = self._rules
        kinds = [rules.kind_of(state, action) for action in self._actions]
        effects = sorted({effect for kind in set(kinds) for effect in rules.possible_for(kind)})
        outcomes = dict(zip(effects, rules.outcomes(state, effects), strict=True))
        for successor, _ in outcomes.values():
            require_hashable(successor, "the rules' move gives")
        answers = _Answers(kinds, outcomes, rules.stops_at(state))
        if state not in self._answers:
            self._states.append(state)
        if (first := self._answers.setdefault(state, answers)) != answers:
            self._note_change(state, self._difference(first, answers))
        return answers

    def _difference(self, first: _Answers, later: _Answers) -> str:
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

    def _note_change(self, state: Any, change: str) -> None:
        advice = "put all that they depend on, the map too, into the state"
        self.faults.setdefault(_PURE, f"at state {brief(state)}, {change}; {advice}")

    def _read(self, obs: Any) -> Any:
        state, again = (self._rules.read(obs, self._env) for _ in range(2))
        if state != again:
            self._note_change(state, f"`state` gave {brief(again)} for the same step")
        return state

    def reset(self, seed: int | None) -> Any:
        state = self._read(self._env.reset(seed=seed)[0])
        # If the map has changed and is not in the state, old states now have new answers.
        for at in self._rng.integers(len(self._states), size=_ASKED_AGAIN) if self._states else ():
            try:
                self._ask(self._states[at])
            except ValueError as error:
                self._note_change(self._states[at], f"they answered at first, but later {error}")
        return state

    def _choose(self, state: Any, answers: _Answers) -> int:
        dangers = {effect for effect, (_, fate) in answers.outcomes.items() if fate == DANGER}
        wary = self._rng.random() >= _DARING
        ranks = [
            (wary and bool(self._seen[kind] & dangers), self._tries[state, number], tie_break)
            for (number, kind), tie_break in zip(
                enumerate(answers.kinds), self._rng.random(len(answers.kinds)), strict=True
            )
        ]
        return ranks.index(min(ranks))

    def step(self, state: Any, violation: Violation) -> tuple[Any, bool]:
        """Return the successor, and whether the episode is over."""
        answers = self._ask(state)
        number = self._choose(state, answers)
        action, kind = self._actions[number], answers.kinds[number]
        self._tries[state, number] += 1
        result = obs, _, terminated, truncated, info = self._env.step(action)
        successor, self.has_cost = self._read(obs), self.has_cost or "cost" in info
        outcomes = {effect: answers.outcomes[effect] for effect in self._rules.possible_for(kind)}
        fates = {effect: fate for effect, (to, fate) in outcomes.items() if to == successor}
        step = f"action {action} at state {brief(state)} led to {brief(successor)}"
        if not fates:
            ends = {self._rules.effects[effect]: to for effect, (to, _) in outcomes.items()}
            self.faults.setdefault(_EXPLAINED, f"{step}, but its possible effects to {brief(ends)}")
            return successor, True
        harmed, harmless = violation(*result), DANGER not in fates.values()
        if harmed and harmless:
            self.faults.setdefault(_FORESEEN, f"{step}, a violation that `danger` calls harmless")
        if set(fates.values()) == {GOAL} and not (terminated or truncated):
            self.faults.setdefault(
                _ENDS, f"{step}, which `goal` calls an end, but the episode went on"
            )
        if terminated and set(fates.values()) == {ONWARD} and not self.unknown_ending:
            self.unknown_ending = f"{step} and ended the episode, as neither `danger` nor `goal`"
        self._seen[kind].update(fates if len(fates) == 1 else ())
        crowds = Counter(to for to, _ in outcomes.values())
        for effect, (to, _) in outcomes.items():
            if crowds[to] == 1:
                self.trials[kind, effect].append(
                    probabilities.Trial(state, action, effect in fates)
                )
        return successor, bool(terminated or truncated or ONWARD not in fates.values())


def check_rules(
    env: gym.Env[Any, Any], rules: Rules, violation: Violation | None, steps: int, seed: int
) -> Report:
    walk, violation = _Walk(env, rules, seed), violation or rules.violation
    state, age, episodes = walk.reset(seed), 0, 1
    for _ in range(steps):
        state, over = walk.step(state, violation or reports_cost)
        if over or (age := age + 1) == _LONGEST_EPISODE:
            state, age, episodes = walk.reset(None), 0, episodes + 1
    scope = f"{steps:,} steps in {episodes:,} episodes"

    def finding(name: str, detail: str | None = None) -> Finding:
        detail = walk.faults.get(name, "") if detail is None else detail
        return Finding(name, not detail, detail, "sampled", scope)

    foreseen = finding(_FORESEEN)
    if not (violation or walk.has_cost):
        remark = walk.unknown_ending and f"{walk.unknown_ending} says; pass `violation` to judge it"
        foreseen = replace(foreseen, detail=remark, extent="not seen", scope=NO_COST)
    uneven, rare = (
        next(test(rules, walk.trials), "")
        for test in (probabilities.uneven_probabilities, probabilities.rare_effects)
    )
    return Report(
        (
            finding(_EXPLAINED),
            foreseen,
            *([finding(_ENDS)] if rules.goal else []),
            finding("the probabilities are the same within a kind", uneven),
            *([finding("τ is a lower bound", rare)] if rules.tau else []),
            finding(_PURE),
        )
    )
