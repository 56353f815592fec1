"""Path-directed ASE, which is not from the paper.

- It follows the optimistic plan from the start through the successors that it has seen. If that
  ends at an untried pair, it samples that pair first, since all beyond is a guess. Among untried
  actions it prefers the one that the path used last.
- Otherwise it practises for all uncertified, unknown pairs on the path at once, so one practice
  jump teaches a whole flight. Only if none has a safe proxy does it search as `ase` does.
- It goes to practise by known ways where it can, and breaks ties toward pairs that it knows better.
- While no goal is certified, it and `ase` go on to practise whatever could still help, even if no
  plan asks for it. So a wrong reach cannot hide a way.
- Off its course, it plans for the goal inside the safe set. The best safe action of the optimistic
  plan could stand still for ever.
"""

import numpy as np

from agents.certify.analogies.graph import states_of
from agents.common.options import COMMON
from agents.planning.frontier import OptimisticSets
from agents.planning.planner import Plan
from agents.zoo.ase import ASE
from ase_gym.common.compiled import Floats, Ints, Mask

# A pair that awaits practice costs this share of a step, so equal routes go to the familiar one.
_UNKNOWN_COST = 0.01
# On the way to practice, counting on a successor that has not been seen costs this many steps.
_GUESS_STEPS = 3
_LEAST_LACK = 0.05


class PathASE(ASE):
    """Practises for all unknown pairs on the optimistic path at once.

    This is our variant of `ASE`. It has the arguments and members of `Agent`.
    """

    name = "path-ase"
    option_names = (*COMMON, "gamma_explore")
    _eager = True

    def _lacking(self) -> Floats:
        """The share of its samples that each class still lacks."""
        evidence = self._evidence
        share = 1 - evidence.tally.most_samples / evidence.confidence.needed
        return np.where(evidence.known, 0.0, np.maximum(share, _LEAST_LACK))

    def _optimistic_plan(self, among: Mask) -> Plan:
        task, graph = self._goal_task(among), self._evidence.graph
        # A safe pair needs no practice beyond a first sample.
        cost = (
            _UNKNOWN_COST
            * (1 - task.gamma)
            * task.fineness
            * np.array([self._lacking(), graph.size == 0])
        )
        discounts = (task.gamma * (1 - cost)).take(graph.label + len(graph.size) * self._safe.pairs)
        return self._solve(task._replace(discounts=discounts))

    def _wanted(self, optimistic: OptimisticSets, plan: Plan, goal_pairs: Mask) -> Mask:
        evidence, safe = self._evidence, self._safe.pairs
        learnable = evidence.pairs_of(evidence.taught(optimistic.teachers) & ~evidence.known)
        untried = evidence.pairs_of(evidence.graph.size == 0)
        seen_path, _ = self._planner.visited(plan, leaping=False)
        # What lies beyond an untried pair is guesswork, so one sample there comes first.
        if (seen_path & untried & learnable).any():
            return self._next_to_try(plan, seen_path, untried & learnable & optimistic.plannable)
        for path in (seen_path, goal_pairs):
            if (wanted := path & ~safe & learnable).any():
                return wanted
        return super()._wanted(optimistic, plan, goal_pairs)

    def _next_to_try(self, plan: Plan, path: Mask, untried: Mask) -> Mask:
        """Untried actions all promise the same, so prefer the one that the path took last."""
        n_actions, values = self._n_actions, plan.solution.values
        states, actions = np.divmod(np.flatnonzero(path & ~untried), n_actions)
        latest_use = np.zeros(n_actions)
        np.maximum.at(latest_use, actions, values[states])
        ends = np.flatnonzero(states_of(path & untried, n_actions))
        safe = self._safe.table[ends]
        alike = safe == safe[np.arange(len(ends)), plan.policy[ends], None]
        alike &= untried.reshape(-1, n_actions)[ends]
        wanted = np.zeros_like(path)
        wanted[ends * n_actions + np.where(alike, latest_use, -1).argmax(axis=1)] = True
        return wanted

    def _practise(self, practice: Mask) -> Ints:
        """Go for the nearest practice that lacks the most, by known ways where there are any."""
        task = self._planner.visiting_task(practice, self._safe.pairs, self.options.gamma_explore)
        pairs = practice.nonzero()[0]
        task.rewards[pairs] = self._lacking()[self._evidence.graph.label[pairs]].clip(_LEAST_LACK)
        return self._solve(task._replace(final=practice, trust=task.gamma**_GUESS_STEPS)).policy

    def _way_back(self) -> Ints:
        # The best safe action of the optimistic plan could stand still for ever, so plan anew.
        return self._solve(self._goal_task()).policy
