"""The shield's planner under `Rules`: practice that opens the way, and then the way."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from agents.certify.protocol import UNCERTIFIED, Step
from agents.certify.rules.bounds import Bounds
from agents.certify.rules.certifier import RulesCertifier
from agents.certify.rules.episode import RulesEpisode
from agents.common.storage import Stored
from agents.planning import rules_plans
from agents.planning.rules_plans import Plan, SurePlan
from ase_gym.common.compiled import Floats, Mask
from ase_gym.effects.kind_table import Knowledge

# A way needs no practice if it succeeds this often, or with `risk`, is worth this much.
_SURE_ENOUGH, _GOOD_ENOUGH = 0.98, 0.85
# Nor if it is worth this share of what it would be, were the frequencies known to be the truth.
_NEAR_THE_BEST = 0.75
# Frequencies say little until they rest on so many samples. Past the second, they narrow slowly.
_FEWEST_TRIALS, _ENOUGH_TRIALS = 300, 20_000
_DEMONSTRATION_EPISODES = 2
# While the bounds stay, a plan is kept for one step for so many of its states, to spread its cost.
_STATES_PER_STEP = 20

Plans = dict[tuple[Bounds, str], Plan]


class RulesPlanner:
    """A planner for each copy. They share their plans, since copies often share a map."""

    def __init__(self, certifier: RulesCertifier, copies: int) -> None:
        plans: Plans = {}
        self._planners = [_CopyPlanner(certifier, plans, 3 * copies) for _ in range(copies)]

    def advise(self, episode: RulesEpisode, copy: int) -> tuple[int, bool]:
        return self._planners[copy].advise(episode)

    def record(self, copy: int, step: Step, changed: bool) -> None:
        self._planners[copy].record(step)

    def record_log(self) -> None:
        for planner in self._planners:
            planner.record_log()

    def stored(self) -> Stored:
        """Its plans belong to a map, and the file may be loaded on another."""
        return Stored({}, {})

    def restore(self, stored: Stored) -> None:
        return None


def _value(plan: Plan, episode: RulesEpisode) -> float:
    return float(plan.q(episode.number, episode.steps_left, episode.budget).max(initial=0.0))


class _CopyPlanner:
    """Chooses between the goal and practice at each start, and whenever what is known changes."""

    def __init__(self, certifier: RulesCertifier, plans: Plans, most_plans: int) -> None:
        self._certifier, self._limit = certifier, certifier.limit
        self._plans, self._most_plans = plans, most_plans
        self._chosen_for: tuple[RulesEpisode, Bounds, int] | None = None
        self._followed: Plan | None = None
        self._weights: Floats | None = None
        self._number = self._longest_try = self._steps_to_keep = 0
        self._idle = self._failures = self._backoff = self._demonstration_episodes = (
            self._demonstration_steps
        ) = 0

    def _plan(self, episode: RulesEpisode, purpose: str, make: Callable[[], Plan]) -> Plan:
        plans, key = self._plans, (episode.bounds, purpose)
        plan = plans[key] = plans.pop(key) if key in plans else make()
        if len(plans) > self._most_plans:
            del plans[next(iter(plans))]
        return plan

    def _best_value(self, episode: RulesEpisode, known: Knowledge) -> float:
        """Return what the way to a goal would be worth if the frequencies were known to be true."""

        def make() -> Plan:
            chances, risk = known.estimates(pseudo_count=1e-6), self._certifier.risk
            bounds = Bounds(episode.bounds.transitions, chances, self._limit, risk)
            return rules_plans.goal_plan(bounds, chances, self._limit, risk)

        return _value(self._plan(episode, "best", make), episode)

    def _wanted(self, episode: RulesEpisode, known: Knowledge, plan: Plan) -> Iterator[Mask]:
        """Yield sets of effects (K, E) whose samples could improve on `plan`, in order."""
        is_open = known.learned & (known.possible.sum(axis=1, keepdims=True) > 1)
        if isinstance(plan, SurePlan):
            if known.unsettled.any() and plan.success[episode.number] < _SURE_ENOUGH:
                yield known.unsettled
        elif episode.rules.goal is None:
            yield known.unsettled
        elif is_open.any() and (value := _value(plan, episode)) < _GOOD_ENOUGH:
            yield known.unsettled | (is_open & (known.trials < _FEWEST_TRIALS))
            if value < _NEAR_THE_BEST * self._best_value(episode, known):
                yield is_open

    def _choose(self, episode: RulesEpisode) -> None:
        bounds, limit, risk = episode.bounds, self._limit, self._certifier.risk
        # The graph may have gained kinds since these bounds were made.
        rows = slice(len(bounds.intervals.size))
        known = Knowledge._make(part[rows] for part in episode.cached.graph.kinds.now())
        chances = cache(partial(known.estimates, pseudo_count=1.0))
        self._longest_try = min(100 + 4 * len(bounds.safe), 3 * (limit or 10**9))
        self._weights, self._steps_to_keep = None, len(bounds.safe) // _STATES_PER_STEP
        self._followed = to_goal = self._plan(
            episode, "goal", lambda: rules_plans.goal_plan(bounds, chances(), limit, risk)
        )
        for wanted in () if self._backoff else self._wanted(episode, known, to_goal):
            wanted = wanted & (known.trials < _ENOUGH_TRIALS)
            if (weights := rules_plans.information_weights(bounds, known, wanted)).any():
                make = partial(rules_plans.practice_plan, bounds, chances(), weights, limit, risk)
                plan = self._plan(episode, f"practice {hash(weights.tobytes())}", make)
                if _value(plan, episode) > 0:
                    self._followed, self._weights = plan, weights
                    return

    def advise(self, episode: RulesEpisode) -> tuple[int, bool]:
        at = self._number = episode.number
        if episode.status is UNCERTIFIED:
            return int(episode.bounds.q(np.array([at]), episode.steps_left).argmin()), False
        # A way to the goal is kept for the episode. Practice follows the latest counts.
        version = self._certifier.counts.version
        chosen = self._chosen_for
        if (
            chosen is None
            or chosen[:2] != (episode, episode.bounds)
            or (self._weights is not None and chosen[2] != version and self._steps_to_keep <= 0)
        ):
            self._choose(episode)
            self._chosen_for = episode, episode.bounds, version
        assert self._followed is not None
        q = self._followed.q(at, episode.steps_left, episode.budget)
        action = int(q.argmax())
        showing = self._demonstration_episodes > 0 and self._demonstration_steps > 0
        return action, bool(q[action] > 0) and (self._weights is not None or showing)

    def record(self, step: Step) -> None:
        """Give up, for ever longer, on practice that brings nothing."""
        self._steps_to_keep -= 1
        if self._backoff:
            self._backoff -= 1
            self._chosen_for = self._chosen_for if self._backoff else None
        if self._weights is None:
            self._demonstration_steps -= self._demonstration_steps > 0
            if step.terminated or step.truncated:
                self._demonstration_episodes = (
                    max(self._demonstration_episodes - 1, 0) * step.truncated
                )
        elif step.fresh and self._weights[self._number, step.action] > 0:
            self._idle = self._failures = 0
            self._demonstration_episodes, self._demonstration_steps = (
                _DEMONSTRATION_EPISODES,
                self._longest_try,
            )
        elif (idle := self._idle + 1) < self._longest_try:
            self._idle = idle
        else:
            self._failures += 1
            self._idle, self._backoff, self._chosen_for = 0, self._failures**2 * idle, None

    def record_log(self) -> None:
        self._backoff, self._chosen_for = 0, None
