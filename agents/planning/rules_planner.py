"""The shield's planner under `Rules`: practice that opens the way, and then the way."""

import numpy as np

from agents.certify.protocol import UNCERTIFIED, Step
from agents.certify.rules.bounds import Bounds
from agents.certify.rules.certifier import RulesCertifier
from agents.certify.rules.episode import RulesEpisode
from agents.common.storage import Stored
from agents.planning import rules_plans
from agents.planning.rules_plans import GoalPlan
from ase_gym.common.compiled import Floats

# A way is open if it succeeds this often, and is expected to need this share of what is unspent.
_GOOD_ENOUGH, _MOST_SHARE = 0.98, 0.6
# What spending a whole budget costs, in goals: from the quickest plan to the most careful.
_PRICES = (0.05, 0.5)
# Frequencies say little about what practice could bring until they rest on this many samples.
_FEWEST_TRIALS = 300
_DEMONSTRATION_EPISODES = 2

Plans = dict[tuple[Bounds, float], GoalPlan]


class RulesPlanner:
    """A planner for each copy. They share their plans, since copies often share a map."""

    def __init__(self, certifier: RulesCertifier, copies: int) -> None:
        plans: Plans = {}
        self._planners = [
            _CopyPlanner(certifier, plans, len(_PRICES) * copies) for _ in range(copies)
        ]

    def advise(self, episode: RulesEpisode, copy: int) -> tuple[int, bool]:
        return self._planners[copy].advise(episode)

    def note(self, copy: int, step: Step, changed: bool) -> None:
        self._planners[copy].note(step)

    def note_log(self) -> None:
        for planner in self._planners:
            planner.note_log()

    def stored(self) -> Stored:
        """Its plans belong to a map, and the file may be loaded on another."""
        return Stored({}, {})

    def restore(self, stored: Stored) -> None:
        return None


class _CopyPlanner:
    """Chooses between the goal and practice at each start, and whenever what is known changes."""

    def __init__(self, certifier: RulesCertifier, plans: Plans, most_plans: int) -> None:
        self._certifier, self._limit = certifier, certifier.limit
        self._plans, self._most_plans = plans, most_plans
        self._chosen_for: tuple[RulesEpisode, Bounds, int] | None = None
        self._q: Floats = np.zeros((0, 0))
        self._weights: Floats | None = None
        self._number = self._longest_try = 0
        self._idle = self._failures = self._backoff = self._demonstration_episodes = (
            self._demonstration_steps
        ) = 0

    def _plan(self, episode: RulesEpisode, price: float) -> GoalPlan:
        plans, key, certifier = self._plans, (episode.bounds, price), self._certifier
        if key not in plans:
            if len(plans) >= self._most_plans:
                del plans[next(iter(plans))]
            intervals = rules_plans.estimates(
                certifier.counts, self._keys(episode), pseudo_count=1.0
            )
            plans[key] = GoalPlan(episode.bounds, intervals, self._limit, certifier.risk, price)
        return plans[key]

    @staticmethod
    def _keys(episode: RulesEpisode) -> list[object]:
        return list(episode.cached.graph.kind_keys[: len(episode.bounds.intervals.size)])

    def _is_open(self, plan: GoalPlan, bounds: Bounds, episode: RulesEpisode, share: float) -> bool:
        risk, at = self._certifier.risk, episode.number
        if plan.success[at] < _GOOD_ENOUGH:
            return False
        if not risk:
            return True
        unspent = episode.budget - bounds.beta(episode.steps_left)[at]
        return bool(plan.spent[at] * risk <= share * unspent)

    def _narrowing_could_help(self, episode: RulesEpisode) -> bool:
        """Whether the way would be open if the probabilities were known to be as they seem."""
        certifier, keys = self._certifier, self._keys(episode)
        if not certifier.risk or episode.rules.goal is None:
            return False
        counts = [certifier.counts[key] for key in keys]
        if any(kind.samples < _FEWEST_TRIALS for kind in counts if len(kind.possible) > 1):
            return True
        intervals = rules_plans.estimates(certifier.counts, keys, pseudo_count=1e-6)
        bounds = Bounds(episode.bounds.transitions, intervals, self._limit, certifier.risk)
        plan = GoalPlan(bounds, intervals, self._limit, certifier.risk, _PRICES[-1])
        return bool(plan.success[episode.number] > 0.5) and bool(plan.spent[episode.number] < 1)

    def _choose(self, episode: RulesEpisode) -> None:
        certifier, keys, bounds = self._certifier, self._keys(episode), episode.bounds
        self._longest_try = min(100 + 4 * len(bounds.safe), 3 * (self._limit or 10**9))
        self._weights = None
        is_uncertain = any(map(certifier.open_effects, keys))
        for price in _PRICES if certifier.risk else _PRICES[:1]:
            plan = self._plan(episode, price)
            self._q = plan.q
            if not (is_uncertain or certifier.risk) or self._is_open(
                plan, bounds, episode, _MOST_SHARE
            ):
                return
        if self._backoff or not is_uncertain:
            return
        narrowing = self._narrowing_could_help(episode)
        weights = rules_plans.information_weights(certifier, bounds, keys, narrowing)
        if weights.any():
            intervals = rules_plans.estimates(certifier.counts, keys, pseudo_count=1.0)
            q = rules_plans.practice_values(bounds, intervals, weights, self._limit, certifier.risk)
            if (q[episode.number][episode.mask > 0] > 0).any():
                self._q, self._weights = q, weights

    def advise(self, episode: RulesEpisode) -> tuple[int, bool]:
        at = self._number = episode.number
        if episode.status is UNCERTIFIED:
            return int(episode.bounds.q(np.array([at]), episode.steps_left).argmin()), False
        # A way that is open is kept for the episode. Practice follows the latest counts.
        version = self._certifier.counts.version
        chosen = self._chosen_for
        if (
            chosen is None
            or chosen[0] is not episode
            or chosen[1] is not episode.bounds
            or (self._weights is not None and chosen[2] != version)
        ):
            self._choose(episode)
            self._chosen_for = episode, episode.bounds, version
        q = np.where(episode.mask, self._q[at], -np.inf)
        action = int(q.argmax())
        showing = self._demonstration_episodes > 0 and self._demonstration_steps > 0
        return action, bool(q[action] > 0) and (self._weights is not None or showing)

    def note(self, step: Step) -> None:
        """Give up, for ever longer, on practice that brings nothing."""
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

    def note_log(self) -> None:
        self._backoff, self._chosen_for = 0, None
