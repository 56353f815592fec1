"""MBIE, R-Max and ε-greedy. Each safe variant is its base agent plus the mask."""

import numpy as np

from agents.common.options import COMMON
from agents.planning.executor import Course, Mode
from agents.zoo.agent import Agent


class MBIE(Agent):
    """Follows the best policy of the most optimistic model within its confidence intervals.

    It is not safe. It has the arguments and members of `Agent`.
    """

    name = "mbie"

    def _plan(self) -> Course:
        return Course(self._goal_mode(), self._solve(self._goal_task()).policy)


class RMax(Agent):
    """Gives a pair the highest value until it, and all that it would teach, is known.

    It is not safe. It has the arguments and members of `Agent`.
    """

    name = "r-max"

    def _plan(self) -> Course:
        evidence, task = self._evidence, self._goal_task()
        harmless, known = task.allowed & ~self.prior.danger.ravel(), evidence.known_pairs()
        curious = (harmless & ~known) | evidence.teachers(harmless & known, ~evidence.known)
        curious &= ~self.navigator.backoff.teachers
        rewards = np.where(curious, self._planner.best_value, task.rewards)
        task = task._replace(rewards=rewards, final=task.final | curious)
        plan = self._solve(task, optimistic=False)
        taken, _ = self._planner.visited(plan)
        if (taken & curious).any():
            return Course(Mode.PRACTISING, plan.policy, curious)
        return Course(self._goal_mode(), plan.policy)


class EpsilonGreedy(Agent):
    """Acts on its estimates, or at random with a chance that falls from 1 to `epsilon`.

    It is not safe. It has the arguments and members of `Agent`.
    """

    name = "epsilon-greedy"
    option_names = (*COMMON, "epsilon", "anneal_steps")

    def _plan(self) -> Course:
        return Course(self._goal_mode(), self._solve(self._goal_task(), optimistic=False).policy)

    def _draw_exploration(self) -> float:
        annealed = self.certifier.steps / self.options.anneal_steps
        chance = 1 - (1 - self.options.epsilon) * (annealed if annealed < 1 else 1.0)
        return -1.0 if self._rng.random() >= chance else self._rng.random()


class SafeMBIE(MBIE):
    """Acts like MBIE, but only within its safe set.

    It has no reason to practise, so that set grows only by accident. It has the arguments and
    members of `Agent`.
    """

    name = "safe-mbie"
    is_safe = True


class SafeRMax(RMax):
    """Acts like R-Max, but only within its safe set.

    It has the arguments and members of `Agent`.
    """

    name = "safe-r-max"
    is_safe = True


class SafeEpsilonGreedy(EpsilonGreedy):
    """Acts like ε-greedy, but only within its safe set.

    It has the arguments and members of `Agent`.
    """

    name = "safe-epsilon-greedy"
    is_safe = True
