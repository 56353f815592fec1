"""The certified action that is nearest to a `Box` action which was refused.

A tube gives linear constraints on its first input, as a backup control barrier function does. A
small quadratic program proposes the nearest action that meets them, and the next tube judges that
proposal. So no guarantee rests on anything in this file.
"""

import math
from collections.abc import Callable

import numpy as np

from ase_gym.common.compiled import Floats, with_fixed_types
from ase_gym.tubes.constraints import project
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.plans import Equilibrium
from ase_gym.tubes.verdicts import Attempt, Verdicts

# Distances are in units of the action space's widths. A proposal keeps this one from each limit.
_SPARE = 5e-4
# After a proposal has failed, the next also keeps this share of the distance by which it missed.
_SPARE_SHARE = 0.25
_MOST_SPARE = 0.015
# The search ends once a certified action is within this share, or this distance, of the nearest.
_GOOD_SHARE = 0.3
_GOOD_DISTANCE = 0.002
# It also ends after so many proposals, or once two or more have taken so many steps of a tube.
_MOST_PROPOSALS = 6
_MOST_STEPS = 40
# A search is stuck if its result is still this share as far off as the backup's action.
_STUCK = 0.97
# A plant that is held still learns nothing. So until it has given so many samples, ever smaller
# moves from the backup's action are tried, up to so many times.
_FIRST_SAMPLES = 200
_MOST_RETREATS = 4
_project = with_fixed_types(project)


class _Cube:
    """The action space, scaled so that each part runs from 0 to 1."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._low = model.inputs.low
        self._widths = np.maximum(model.inputs.high - model.inputs.low, 1e-300)

    def point_of(self, action: Action) -> Floats:
        return np.asarray((action - self._low) / self._widths)

    def action_at(self, point: Floats) -> Action:
        return self._model.action_for(self._low + point * self._widths)


def _distance(one: Floats, other: Floats) -> float:
    difference = one - other
    return math.sqrt(difference @ difference)


def _in_cube(attempt: Attempt, point: Floats, spare: float) -> Floats:
    """Turn a tube's constraints on a change of its action into ones on a point of the cube."""
    rows = attempt.constraints.copy()
    rows[:, 0] -= rows[:, 1:] @ point + spare
    return rows


def _proposal(rows: Floats, wanted: Floats) -> Floats | None:
    found = np.empty(len(wanted))
    is_feasible = _project(rows, wanted, np.zeros(len(rows) + len(wanted)), found)
    return found if is_feasible else None


def compile_projection(parts: int) -> None:
    """Compile or load the quadratic program's kernel, so that no later step has to."""
    _proposal(np.zeros((0, 1 + parts)), np.zeros(parts))


def bisected(
    model: Model, is_allowed: Callable[[Action], bool], best: Action, refused: Action, times: int
) -> Action:
    """Return an allowed action on the line from `best` to one that was refused."""
    for _ in range(times):
        middle = model.action_for(np.add(best, refused) / 2)
        if is_allowed(middle):
            best = middle
        else:
            refused = middle
    return best


class _Search:
    """Keeps the nearest action that is certified so far, and the latest that was refused."""

    def __init__(self, verdicts: Verdicts, refused: Action) -> None:
        self._verdicts = verdicts
        self._cube = _Cube(verdicts.search.model)
        self._wanted = self._cube.point_of(refused)
        self._refused = self._wanted
        self._has_improved = False
        self.best = verdicts.safest()
        self._best_point = self._cube.point_of(self.best)
        self._best_distance = _distance(self._best_point, self._wanted)

    def _gains_little(self, point: Floats) -> bool:
        gain = self._best_distance - _distance(point, self._wanted)
        return gain < max(_GOOD_SHARE * self._best_distance, _GOOD_DISTANCE)

    def _most_promising(self, attempts: list[Attempt]) -> tuple[Equilibrium, Floats | None]:
        """Choose an equilibrium, and return it with the proposal that its constraints make.

        The last is that of the held plan, which is known to serve some action here. Another is
        taken only if it asks for less of a change.
        """
        chosen: tuple[Equilibrium, Floats | None] = (attempts[-1].equilibrium, None)
        to_beat = np.inf
        for attempt in reversed(attempts):
            point = _proposal(_in_cube(attempt, self._wanted, _SPARE), self._wanted)
            if point is not None and 0 < _distance(point, self._wanted) < to_beat:
                chosen = (attempt.equilibrium, point)
                to_beat = _distance(point, self._wanted)
        return chosen

    def _next_point(self, proposal: Floats | None) -> Floats | None:
        """Return the proposal if it is worth a tube, or else a point that is, if there is one.

        The constraints say nothing of a tube that swells, or that misses its terminal set. So a
        proposal may be no better than an action which has been refused already.
        """
        if proposal is not None:
            distance = _distance(proposal, self._wanted)
            if _distance(self._refused, self._wanted) + _SPARE / 2 < distance < self._best_distance:
                return None if self._has_improved and self._gains_little(proposal) else proposal
        return None if self._gains_little(self._refused) else (self._best_point + self._refused) / 2

    def _judge(self, point: Floats, equilibrium: Equilibrium) -> Attempt:
        action = self._cube.action_at(point)
        attempt = self._verdicts.attempt(action, equilibrium)
        if not attempt.is_safe:
            self._refused = point
        elif _distance(point, self._wanted) < self._best_distance:
            self._has_improved = True
            self.best = action
            self._best_point = point
            self._best_distance = _distance(point, self._wanted)
        return attempt

    def _refine(
        self, equilibrium: Equilibrium, proposal: Floats | None, other: Equilibrium
    ) -> None:
        """Judge one proposal after another. Bisection uses the `other` equilibrium."""
        steps = 0
        for number in range(_MOST_PROPOSALS):
            if number >= 2 and steps > _MOST_STEPS:
                break
            point = self._next_point(proposal)
            if point is None:
                return
            if point is not proposal and not self._has_improved:
                equilibrium = other
            attempt = self._judge(point, equilibrium)
            steps += attempt.steps
            slack = attempt.constraints[:, 0].min(initial=np.inf)
            if attempt.is_safe and point is proposal and slack < _GOOD_DISTANCE:
                return
            spare = _SPARE + min(_SPARE_SHARE * max(-slack, 0.0), _MOST_SPARE)
            proposal = _proposal(_in_cube(attempt, point, spare), self._wanted)

    def run(self, attempts: list[Attempt]) -> None:
        held = attempts[-1].equilibrium
        equilibrium, proposal = self._most_promising(attempts)
        of_backup = self._best_distance
        self._refine(equilibrium, proposal, held)
        # The way back to one rest point may bar every move, where another rest point bars none.
        for attempt in attempts:
            is_stuck = self._best_distance > _STUCK * of_backup
            if is_stuck and attempt.equilibrium is not equilibrium:
                point = _proposal(_in_cube(attempt, self._wanted, _SPARE), self._wanted)
                if point is not None and not self._gains_little(point):
                    self._judge(point, attempt.equilibrium)
        is_learning = self._verdicts.search.designs.constants.samples < _FIRST_SAMPLES
        for _ in range(_MOST_RETREATS if is_learning else 0):
            if not self._has_improved:
                self._judge(self._best_point + (self._refused - self._best_point) / 4, held)


def nearest_certified(verdicts: Verdicts, refused: Action) -> Action:
    """Return a certified action near one that `verdicts` has refused, the same each time."""
    if refused not in verdicts.replacements:
        if verdicts.has_plan:
            search = _Search(verdicts, refused)
            search.run(verdicts.attempts[refused])
            found = search.best
        else:
            found = bisected(verdicts.search.model, verdicts.allows, verdicts.safest(), refused, 5)
        verdicts.replacements[refused] = found
    return verdicts.replacements[refused]
