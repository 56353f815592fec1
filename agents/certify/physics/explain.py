"""Why an action is certified under `Physics`, or is not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_gym.cells.invariant_set import InvariantSet
from ase_gym.common.compiled import Floats
from ase_gym.common.legible import legible
from ase_gym.prior.continuous import point
from ase_gym.prior.physics import ActionBox, Physics

State = tuple[float, ...]
_REMEDIES = "tighter `slopes`, `anchors` or `noise`, more `cells`, or a log to `learn` from"


def _action(action: Any) -> str:
    return point(action) if isinstance(action, tuple) else str(action)


@dataclass(frozen=True)
class PhysicsExplanation:
    """A shield's account of one action under `Physics`. `str` gives it in a few sentences.

    Attributes:
        low: With `high`, the corners of the box in which the step can end.
        remedy: What would change the verdict.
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


def _danger_in(physics: Physics, box: Floats) -> tuple[str, bool]:
    """Name a danger that `box` meets, if any, and say whether all of it is in that."""
    for i, name in enumerate(physics.names):
        if box[0, i] < physics.low[i] or box[1, i] > physics.high[i]:
            return f"take {name} out of the box", box[1, i] < physics.low[i] or box[
                0, i
            ] > physics.high[i]
    for number, (low, high) in enumerate(physics.obstacles):
        if ((box[1] >= low) & (box[0] <= high)).all():
            return f"end in obstacles[{number}]", bool(((box[0] >= low) & (box[1] <= high)).all())
    return "", False


def explain(
    physics: Physics,
    invariant: InvariantSet,
    state: State,
    action: Any,
    cell: int,
    box: Floats,
    certified: bool,
) -> PhysicsExplanation:
    danger, surely = _danger_in(physics, box)
    remedy = f"Samples near here may change that, and so may {_REMEDIES}."
    if certified:
        reason, remedy = "it can end only in certified cells, goals and stops", ""
    elif cell < 0:
        reason, remedy = "the state is outside the box, where the bounds do not hold", ""
    elif danger:
        reason = f"it {'will' if surely else 'may'} {danger}"
        remedy = "No sample can change that." if surely else remedy
    elif not invariant.certified[cell]:
        reason = "no action is certified for the whole of its cell"
    else:
        reason = "from its cell it may end where no action is certified"
    low, high = map(tuple, box.tolist())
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


def misfit(
    physics: Physics,
    state: State,
    action: Any,
    successor: State,
    box: Floats,
    actions: range | ActionBox,
) -> str:
    i = int(np.maximum(box[0] - successor, successor - box[1]).argmax())
    shown = actions[action] if isinstance(actions, range) else action
    return (
        f"The step from {point(state)} with action {_action(shown)} contradicts the physics: "
        f"{physics.names[i]} came to {successor[i]:.6g}, outside {box[0, i]:.6g} to "
        f"{box[1, i]:.6g}, so a slope, an anchor or the noise is wrong"
    )


def crossing(physics: Physics, amounts: Floats) -> str:
    name = physics.names[int(amounts.argmax())]
    return (
        f"The samples contradict the physics: their bounds on the change of {name} cross by "
        f"{amounts.max():.3g}, so a slope, an anchor or the noise is wrong"
    )
