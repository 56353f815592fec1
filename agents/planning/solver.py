"""Value iteration that remembers its latest problems, since the same ones come up again."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from agents.certify.analogies.graph import Graph
from agents.planning import values
from agents.planning.schedule import schedule_of
from agents.planning.values import Beliefs, Regions, Schedule, Solution, Task
from ase_gym.common.compiled import Floats

# One plan solves up to so many tasks.
_KEPT = 4


@dataclass
class _Problem:
    """Between discoveries its shape stays. Where nothing is left to chance, so do its numbers."""

    shape: list[bytes]
    schedule: Schedule
    numbers: tuple[Floats, ...] = ()
    solution: Solution | None = None


class Solver:
    """Gives what `values.iterate` would, so no plan depends on what is remembered."""

    def __init__(self, regions: Regions) -> None:
        self.regions = regions
        self._latest: deque[_Problem] = deque(maxlen=_KEPT)

    def solve(
        self, graph: Graph, beliefs: Beliefs, task: Task, start: Floats, tolerance: float, most: int
    ) -> Solution:
        parts = graph.size, beliefs.open, task.allowed, task.final, task.rewards > 0
        shape, given = [part.tobytes() for part in parts], (graph, beliefs, task, self.regions)
        problem = next((kept for kept in self._latest if kept.shape == shape), None)
        if problem is None:
            self._latest.appendleft(problem := _Problem(shape, schedule_of(*given)))
        settings = np.array([tolerance, most, beliefs.optimistic, task.gamma, task.trust])
        # Those that differ most often come first.
        numbers = (
            beliefs.widths,
            beliefs.probabilities,
            settings,
            start,
            task.rewards,
            task.discounts,
        )
        if problem.solution is None or not all(map(np.array_equal, numbers, problem.numbers)):
            problem.numbers = numbers
            problem.solution = values.iterate(
                *given, problem.schedule, start.copy(), tolerance, most
            )
        return problem.solution
