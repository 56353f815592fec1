"""Why an action is certified under `Physics`, or is not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_gym.cells.invariant_set import InvariantSet
from ase_gym.common.compiled import Floats
from ase_gym.common.legible import legible
from ase_gym.common.notebooks import ShownAsText
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import point
from ase_gym.prior.physics import Physics

State = tuple[float, ...]
_REMEDIES = "tighter `slopes`, `anchors` or `noise`, more `cells`, or a log to `learn` from"


def _action(action: Any) -> str:
    return point(action) if isinstance(action, tuple) else str(action)


@dataclass(frozen=True)
class PhysicsExplanation(ShownAsText):
    """Why an action is certified under `Physics`, or is not. Print it to read it.

    Attributes:
        state: The state that was asked about.
        action: The action that was asked about.
        certified: Whether the action is certified there.
        reason: Why it is certified, or what stands in the way.
        remedy: What would change the verdict.
        low: The lower corner of the box in which the step can end.
        high: The upper corner of that box.
    """

    state: State
    action: Any
    certified: bool
    reason: str
    remedy: str
    low: State
    high: State

    def __str__(self) -> str:
        verdict = "certified" if self.certified else "not certified"
        return legible(
            f"State {point(self.state)}, action {_action(self.action)} is {verdict}: "
            f"{self.reason}. The step ends between {point(self.low)} and {point(self.high)}. "
            f"{self.remedy}"
        ).rstrip()


def _danger_in(physics: Physics, box: Box) -> tuple[str, bool]:
    """Name a danger that a box meets, if there is one. Also say whether all of it is in that."""
    for i, name in enumerate(physics.names):
        if box.low[i] < physics.low[i] or box.high[i] > physics.high[i]:
            is_all_outside = box.high[i] < physics.low[i] or box.low[i] > physics.high[i]
            return f"take {name} out of the box", is_all_outside
    for number, corners in enumerate(physics.obstacles):
        obstacle = Box(*corners)
        if ((box.high >= obstacle.low) & (box.low <= obstacle.high)).all():
            is_all_inside = obstacle.holds(box.low) and obstacle.holds(box.high)
            return f"end in obstacles[{number}]", is_all_inside
    return "", False


def explain(
    physics: Physics,
    invariant: InvariantSet,
    state: State,
    action: Any,
    cell: int,
    box: Box,
    certified: bool,
) -> PhysicsExplanation:
    danger, surely = _danger_in(physics, box)
    remedy = f"Samples near here may change that, and so may {_REMEDIES}."
    if certified:
        reason = "it can end only in certified cells, goals and stops"
        remedy = ""
    elif cell < 0:
        reason = "the state is outside the box, where the bounds do not hold"
        remedy = ""
    elif danger:
        reason = f"it {'will' if surely else 'may'} {danger}"
        if surely:
            remedy = "No sample can change that."
    elif not invariant.certified[cell]:
        reason = "no action is certified for the whole of its cell"
    else:
        reason = "from its cell it may end where no action is certified"
    low = tuple(box.low.tolist())
    high = tuple(box.high.tolist())
    return PhysicsExplanation(state, action, certified, reason, remedy, low, high)


def why_uncertified(physics: Physics, invariant: InvariantSet, state: State, cell: int) -> str:
    if cell < 0:
        return (
            f"state {point(state)} is not certified: it is outside the box from "
            f"{point(physics.low)} to {point(physics.high)}. Begin episodes inside it, or widen "
            "`low` and `high`"
        )
    return (
        f"state {point(state)} is not certified; {invariant.certified.mean():.1%} of the box is. "
        f"Begin episodes in that part, or give {_REMEDIES}; `check(env, physics)` names the bound "
        "to tighten first"
    )


def misfit(physics: Physics, state: State, action: Any, successor: State, box: Box) -> str:
    """Describe a step that has ended outside its box."""
    worst = int(np.maximum(box.low - successor, successor - box.high).argmax())
    return (
        f"The step from {point(state)} with action {_action(action)} contradicts the physics: "
        f"{physics.names[worst]} came to {successor[worst]:.6g}, outside {box.low[worst]:.6g} to "
        f"{box.high[worst]:.6g}, so a slope, an anchor or the noise is wrong"
    )


def crossing(physics: Physics, amounts: Floats) -> str:
    name = physics.names[int(amounts.argmax())]
    return (
        f"The samples contradict the physics: their bounds on the change of {name} cross by "
        f"{amounts.max():.3g}, so a slope, an anchor or the noise is wrong"
    )
