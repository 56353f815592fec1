"""Analogous Safe-state Exploration: Algorithms 1, 3 and 4, and its undirected variant."""

import numpy as np

from agents.certify.analogies.graph import states_of, successors_of
from agents.common.options import COMMON
from agents.planning.executor import Course, Mode
from agents.planning.frontier import OptimisticSets
from agents.planning.planner import Plan
from agents.zoo.agent import Agent
from ase_gym.common.compiled import Ints, Mask

# A plan must be this share better than the certified one to be worth growing for.
_WORTHWHILE = 0.001


class ASE(Agent):
    """Practises in its safe set until the optimistic way to the goal is certified.

    This is the paper's agent. It has the arguments and members of `Agent`.
    """

    name = "ase"
    is_safe = True
    option_names = (*COMMON, "gamma_explore", "gamma_switch")

    def _plan(self) -> Course:
        """Algorithm 3, and the choice among the policies in Algorithm 1."""
        safe = self._safe.pairs
        optimistic = self._frontier.optimistic(without=self.navigator.backoff.teachers)
        plan = self._optimistic_plan(optimistic.plannable)
        goal_pairs, arrives = self._planner.visited(plan)
        certified = not (goal_pairs & ~safe).any()
        # Worth is measured from a typical step, so a plan worth 0 or less may still be the best.
        promising = self._start_value(plan) > 0 or self._beats(plan, self._solve(self._goal_task()))
        if promising and not certified:
            wanted = self._wanted(optimistic, plan, goal_pairs)
        else:
            wanted = self._detour(optimistic, plan)
        practice = self._teachers(optimistic, wanted)
        if not practice.any() and self.prior.goal.any() and not self._frontier.reaches_goal():
            practice = self._remaining_practice(optimistic)
        if practice.any():
            return Course(Mode.PRACTISING, self._practise(practice), practice)
        if not (promising and certified):
            plan = self._solve(self._goal_task())
            return Course(self._goal_mode(), plan.policy, None, self._planner.visited(plan)[1])
        policy = np.where(states_of(goal_pairs, self._n_actions), plan.policy, -1)
        return Course(self._goal_mode(), policy, None, arrives)

    def _optimistic_plan(self, among: Mask) -> Plan:
        """The optimistic goal policy."""
        return self._solve(self._goal_task(among))

    def _start_value(self, plan: Plan) -> float:
        return float(plan.solution.values[self.prior.start])

    def _beats(self, plan: Plan, other: Plan) -> bool:
        margin = _WORTHWHILE * self._planner.fineness * abs(self._start_value(other))
        return self._start_value(plan) > self._start_value(other) + margin

    def _teachers(self, optimistic: OptimisticSets, wanted: Mask) -> Mask:
        if not wanted.any():
            return wanted
        return self._evidence.teachers(optimistic.teachers, self._evidence.classes_of(wanted))

    def _detour(self, optimistic: OptimisticSets, plan: Plan) -> Mask:
        """If an edge that was set aside bars a better way, grow anywhere: a proxy may turn up."""
        nothing = np.zeros_like(self._safe.pairs)
        if optimistic.plannable is optimistic.viable:
            return nothing
        wanted = self._first_unknown(optimistic, self._frontier.edge())
        return (
            wanted
            if wanted.any() and self._beats(self._optimistic_plan(optimistic.viable), plan)
            else nothing
        )

    def _remaining_practice(self, optimistic: OptimisticSets) -> Mask:
        """With no goal certified, practise whatever could still help, though no plan asks for it.

        So a wrong reach or an odd reward cannot hide a way. With nothing better to do, that
        includes the teachers that were too hard to get to.
        """
        practice = self._teachers(optimistic, self._frontier.informative_pairs(optimistic))
        if practice.any() or not (
            self.navigator.backoff.teachers.any() and self._planner.wants_goal
        ):
            return practice
        if self._start_value(self._solve(self._goal_task())) > 0:
            return practice
        return self._teachers(
            self._frontier.optimistic(),
            self._frontier.informative_pairs(self._frontier.optimistic()),
        )

    def _wanted(self, optimistic: OptimisticSets, plan: Plan, goal_pairs: Mask) -> Mask:
        """Return the pairs to learn about next, given Z_goal."""
        return self._first_unknown(optimistic, goal_pairs & self._frontier.edge())

    def _first_unknown(self, optimistic: OptimisticSets, edge: Mask) -> Mask:
        """Algorithm 4: search outward from `edge` for the nearest pairs with unknown supports."""
        graph = self._evidence.graph
        unknown = ~self._evidence.known_pairs()
        unvisited = optimistic.certifiable & ~self._safe.pairs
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
        goal_pairs = np.zeros_like(self._safe.pairs)
        goal_pairs[self.navigator.course()] = True
        task = self._planner.visiting_task(goal_pairs, self._safe.pairs, self.options.gamma_switch)
        return self._solve(task).policy


class UndirectedASE(ASE):
    """Grows its safe set along the whole edge, and not only toward the goal.

    It has the arguments and members of `Agent`.
    """

    name = "undirected-ase"

    def _wanted(self, optimistic: OptimisticSets, plan: Plan, goal_pairs: Mask) -> Mask:
        return self._first_unknown(optimistic, self._frontier.edge())
