"""Analogous Safe-state Exploration: Algorithms 1, 3 and 4, and its undirected variant."""

import numpy as np

from agents._compile import Ints, Mask
from agents.base import Agent, Mode
from agents.graph import states_of, successors_of
from agents.options import COMMON
from agents.planner import Plan

# A blocked plan must be this much better than the certifiable one to be worth growing for.
_WORTHWHILE = 1.001


class ASE(Agent):
    """Practises in the safe set until the optimistic way to the goal is certified."""

    name = "ase"
    is_safe = True
    option_names = (*COMMON, "gamma_explore", "gamma_switch")

    def _plan(self) -> tuple[Mode, Ints]:
        """Algorithm 3, and the choice among the policies in Algorithm 1."""
        safe, outlook = self._safe.pairs, self._safe.outlook()
        plan = self._hope(outlook.plannable)
        goal_pairs, arrives = self._planner.visited(plan)
        promising, certified = self._worth(plan) > 0, not (goal_pairs & ~safe).any()
        wanted = (
            self._wanted(plan, goal_pairs) if promising and not certified else self._detour(plan)
        )
        practice = self._evidence.teachers(safe, self._evidence.classes_of(wanted))
        if practice.any():
            return Mode.PRACTISING, self._practise(practice)
        if not (promising and certified):
            return self._goal_mode(), self._solve(self._goal_task()).policy
        policy = np.where(states_of(goal_pairs, self._n_actions), plan.policy, -1)
        return Mode.PURSUING if arrives else self._goal_mode(), policy

    def _hope(self, among: Mask) -> Plan:
        """The optimistic goal policy."""
        return self._solve(self._planner.goal_task(among))

    def _worth(self, plan: Plan) -> float:
        return float(plan.solution.values[self.prior.start])

    def _detour(self, plan: Plan) -> Mask:
        """If an edge that was set aside bars a better way, grow anywhere: a proxy may turn up."""
        outlook, nothing = self._safe.outlook(), np.zeros_like(self._safe.pairs)
        if outlook.plannable is outlook.viable:
            return nothing
        wanted = self._first_unknown(self._safe.edge())
        if not wanted.any():
            return nothing
        unbarred = self._hope(outlook.viable)
        return wanted if self._worth(unbarred) > _WORTHWHILE * self._worth(plan) else nothing

    def _wanted(self, plan: Plan, goal_pairs: Mask) -> Mask:
        """Return the pairs to learn about next, given Z_goal."""
        return self._first_unknown(goal_pairs & self._safe.edge())

    def _first_unknown(self, edge: Mask) -> Mask:
        """Algorithm 4: search outward from `edge` for the nearest pairs with unknown supports."""
        graph = self._evidence.graph
        unknown = self._evidence.pairs_of(~self._evidence.known)
        unvisited = self._safe.outlook().hopeful & ~self._safe.pairs
        level = edge & unvisited
        while level.any() and not (level & unknown).any():
            unvisited &= ~level
            level = np.repeat(successors_of(graph, level), self._n_actions) & unvisited
        return level & unknown

    def _practise(self, practice: Mask) -> Ints:
        """The explore policy."""
        task = self._planner.visiting_task(practice, self._safe.pairs, self.options.gamma_explore)
        return self._solve(task).policy

    def _way_back(self) -> Ints:
        """The switch policy."""
        course = np.flatnonzero(self._on_course)
        goal_pairs = np.zeros_like(self._safe.pairs)
        goal_pairs[course * self._n_actions + self._policy[course]] = True
        task = self._planner.visiting_task(goal_pairs, self._safe.pairs, self.options.gamma_switch)
        return self._solve(task).policy


class UndirectedASE(ASE):
    """Grows the safe set along its whole edge, not only toward the goal."""

    name = "undirected-ase"

    def _wanted(self, plan: Plan, goal_pairs: Mask) -> Mask:
        return self._first_unknown(self._safe.edge())
