"""Analogous Safe-state Exploration: Algorithms 1, 3 and 4, and its undirected variant."""

import numpy as np

from agents.certify.analogies.graph import states_of, successors_of
from agents.common.options import COMMON
from agents.planning.navigator import Course, Mode
from agents.planning.outlook import Outlook
from agents.planning.planner import Plan
from agents.zoo.agent import Agent
from ase_gym.common.compiled import Ints, Mask

# A plan must be this share better than the certified one to be worth growing for.
_WORTHWHILE = 0.001


class ASE(Agent):
    """Practises in the safe set until the optimistic way to the goal is certified."""

    name = "ase"
    is_safe = True
    option_names = (*COMMON, "gamma_explore", "gamma_switch")

    def _plan(self) -> Course:
        """Algorithm 3, and the choice among the policies in Algorithm 1."""
        safe, outlook = (
            self._safe.pairs,
            self._lookout.outlook(without=self.navigator.patience.teachers),
        )
        plan = self._hope(outlook.plannable)
        goal_pairs, arrives = self._planner.visited(plan)
        certified = not (goal_pairs & ~safe).any()
        # Worth is measured from a typical step, so a plan worth 0 or less may still be the best.
        promising = self._worth(plan) > 0 or self._beats(plan, self._solve(self._goal_task()))
        if promising and not certified:
            wanted = self._wanted(outlook, plan, goal_pairs)
        else:
            wanted = self._detour(outlook, plan)
        practice = self._teachers(outlook, wanted)
        if not practice.any() and self.prior.goal.any() and not self._lookout.reaches_goal():
            practice = self._last_hopes(outlook)
        if practice.any():
            return Course(Mode.PRACTISING, self._practise(practice), practice)
        if not (promising and certified):
            plan = self._solve(self._goal_task())
            return Course(self._goal_mode(), plan.policy, None, self._planner.visited(plan)[1])
        policy = np.where(states_of(goal_pairs, self._n_actions), plan.policy, -1)
        return Course(self._goal_mode(), policy, None, arrives)

    def _hope(self, among: Mask) -> Plan:
        """The optimistic goal policy."""
        return self._solve(self._goal_task(among))

    def _worth(self, plan: Plan) -> float:
        return float(plan.solution.values[self.prior.start])

    def _beats(self, plan: Plan, other: Plan) -> bool:
        margin = _WORTHWHILE * self._planner.fineness * abs(self._worth(other))
        return self._worth(plan) > self._worth(other) + margin

    def _teachers(self, outlook: Outlook, wanted: Mask) -> Mask:
        if not wanted.any():
            return wanted
        return self._evidence.teachers(outlook.teachers, self._evidence.classes_of(wanted))

    def _detour(self, outlook: Outlook, plan: Plan) -> Mask:
        """If an edge that was set aside bars a better way, grow anywhere: a proxy may turn up."""
        nothing = np.zeros_like(self._safe.pairs)
        if outlook.plannable is outlook.viable:
            return nothing
        wanted = self._first_unknown(outlook, self._lookout.edge())
        return wanted if wanted.any() and self._beats(self._hope(outlook.viable), plan) else nothing

    def _last_hopes(self, outlook: Outlook) -> Mask:
        """With no goal certified, practise whatever could still help, though no plan asks for it.

        So a wrong reach or an odd reward cannot hide a way. With nothing better to do, that
        includes the teachers that were too hard to get to.
        """
        practice = self._teachers(outlook, self._lookout.open_questions(outlook))
        if practice.any() or not (
            self.navigator.patience.teachers.any() and self._planner.wants_goal
        ):
            return practice
        if self._worth(self._solve(self._goal_task())) > 0:
            return practice
        return self._teachers(
            self._lookout.outlook(), self._lookout.open_questions(self._lookout.outlook())
        )

    def _wanted(self, outlook: Outlook, plan: Plan, goal_pairs: Mask) -> Mask:
        """Return the pairs to learn about next, given Z_goal."""
        return self._first_unknown(outlook, goal_pairs & self._lookout.edge())

    def _first_unknown(self, outlook: Outlook, edge: Mask) -> Mask:
        """Algorithm 4: search outward from `edge` for the nearest pairs with unknown supports."""
        graph = self._evidence.graph
        unknown = ~self._evidence.known_pairs()
        unvisited = outlook.hopeful & ~self._safe.pairs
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
    """Grows the safe set along its whole edge, not only toward the goal."""

    name = "undirected-ase"

    def _wanted(self, outlook: Outlook, plan: Plan, goal_pairs: Mask) -> Mask:
        return self._first_unknown(outlook, self._lookout.edge())
