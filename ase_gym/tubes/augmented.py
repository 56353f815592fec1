"""A plant with sensors or a delay, as an ordinary system with more coordinates.

Tubes and terminal sets are worked out for that system. Its coordinates are, in order:

1. The plant's true state.
2. The queue of the inputs that are on their way, with the next to arrive first.
3. If some of the state is not read directly, the error of an observer's estimate of it. Here that
   error is always 0, and `observers.py` gives it the dynamics of one observer.

The error of each reading is a disturbance.
"""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common import limits
from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import counted
from ase_gym.prior.equations import Equations, Function
from ase_gym.tubes.inputs import Inputs
from ase_gym.tubes.scales import scale_of, without_huge_sides

SENSOR_ERROR = "_error_of_reading_"
# The queue's sides are this share of an input's range beyond it, so that they never bind.
_QUEUE_PADDING = 0.25


class Layout(NamedTuple):
    """Where each kind of coordinate is."""

    state: slice
    queue: slice
    error: slice

    @property
    def has_error(self) -> bool:
        return bool(self.error.stop > self.error.start)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Augmented(Equations):
    """The ordinary system that stands for a plant.

    Attributes:
        plant: The user's own equations.
        first_queue: The queue at a reset.
    """

    plant: Equations
    layout: Layout
    first_queue: Floats

    @property
    def has_own_rest(self) -> bool:
        return self.plant.has_own_rest

    def _require(self, what: str, amount: int, unit: str, limit: int) -> None:
        """The limits are on what the user has written."""


def _flat(result: Any) -> list[Any]:
    return [value for part in np.array(result, object).flat for value in np.ravel(part)]


def _applied(layout: Layout, z: Any, u: Any) -> Any:
    """Return the input that reaches the plant in this step."""
    queue = z[layout.queue]
    return queue[: len(u)] if len(queue) else u


def _step(plant: Equations, layout: Layout, z: Any, u: Any, p: Any) -> list[Any]:
    successor = _flat(plant.step(z[layout.state], _applied(layout, z, u), p))
    queue = [*z[layout.queue], *u][len(u) :]
    return [*successor, *queue, *np.zeros(len(z[layout.error]))]


def _of_state(function: Function, layout: Layout, z: Any, p: Any) -> Any:
    return function(z[layout.state], p)


def _of_state_and_input(function: Function, layout: Layout, z: Any, u: Any, p: Any) -> Any:
    return function(z[layout.state], _applied(layout, z, u), p)


def _stopping_distance(function: Function, layout: Layout, z: Any, p: Any) -> list[Any]:
    return [*_flat(function(z[layout.state], p)), *np.zeros(len(z) - layout.state.stop)]


def _with_plants_rest(layout: Layout, p: Any) -> Any:
    return SimpleNamespace(**{**vars(p), "rest": p.rest[layout.state]})


def _backup(plant: Equations, layout: Layout, z: Any, p: Any) -> Any:
    """The user's law sees the state at which its input is expected to arrive."""
    assert plant.backup is not None
    x = z[layout.state]
    for u in z[layout.queue].reshape(plant.delay, -1) if plant.delay else []:
        x = np.stack(_flat(plant.step(x, u, p)))
    return plant.backup(x, _with_plants_rest(layout, p))


def _evade(function: Function, layout: Layout, z: Any, u: Any, p: Any) -> Any:
    return function(z[layout.state], u, _with_plants_rest(layout, p))


def _idle(plant: Equations, inputs: Inputs) -> Floats:
    if plant.idle is None:
        return np.asarray(np.clip(0.0, inputs.low, inputs.high))
    if len(plant.idle) not in (1, len(inputs.low)):
        raise ValueError(
            f"idle has {counted(len(plant.idle), 'number')}, and the input has "
            f"{counted(len(inputs.low), 'part')}"
        )
    return np.array(np.broadcast_to(plant.idle, inputs.low.shape))


def _sides(plant: Equations, inputs: Inputs, has_error: bool) -> Box:
    """The added sides are too far out to bind. They only tell how large those coordinates are."""
    idle = _idle(plant, inputs)
    queued = Box(np.minimum(inputs.low, idle), np.maximum(inputs.high, idle))
    padding = np.where(queued.widths > 0, _QUEUE_PADDING * queued.widths, 1 + abs(idle))
    widths = without_huge_sides(plant).widths
    errors = np.where(np.isfinite(widths), widths, 2 * scale_of(plant))
    if plant.start is not None:
        errors = np.maximum(errors, np.nan_to_num(plant.start.widths, posinf=0.0))
    errors = errors[: len(errors) * has_error]
    low = [plant.low, np.tile(queued.low - padding, plant.delay), -errors]
    high = [plant.high, np.tile(queued.high + padding, plant.delay), errors]
    return Box(np.concatenate(low), np.concatenate(high))


def augmented(
    plant: Equations,
    inputs: Inputs,
    error_bounds: Floats,
    has_error: bool,
    margins_read_input: bool,
) -> Augmented:
    """Return the system for a plant whose readings have these bounds on their errors."""
    size = len(plant.low)
    n_queued = plant.delay * len(inputs.low)
    limits.require("`delay` times the input's parts", n_queued, "numbers", limits.QUEUE)
    n_errors = size * has_error
    first_error = size + n_queued
    layout = Layout(
        slice(0, size), slice(size, first_error), slice(first_error, first_error + n_errors)
    )

    def lifted(name: str, wrapper: Function = _of_state) -> Function | None:
        function = getattr(plant, name)
        return function and partial(wrapper, function, layout)

    errors = {f"{SENSOR_ERROR}{j}": (-bound, bound) for j, bound in enumerate(error_bounds)}
    error_names = [f"the error in the estimate of {name}" for name in plant.names[:n_errors]]
    return Augmented(
        partial(_step, plant, layout),
        *_sides(plant, inputs, has_error),
        constants=plant.constants,
        per_episode=plant.per_episode,
        disturbances=plant.disturbances | errors,
        noise=np.append(plant.noise, np.zeros(n_queued + n_errors)),
        scene=plant.scene,
        scene_speed=plant.scene_speed,
        margins=lifted("margins", _of_state_and_input if margins_read_input else _of_state),
        goal=lifted("goal"),
        stop=lifted("stop"),
        backup=plant.backup and partial(_backup, plant, layout),
        evade=lifted("evade", _evade),
        stopping_distance=lifted("stopping_distance", _stopping_distance),
        rest=[*plant.rest_point, *[None] * n_queued, *[0.0] * n_errors],
        periodic=plant.periodic,
        horizon=plant.horizon,
        inputs=plant.inputs,
        names=[*plant.names, *["a queued input"] * n_queued, *error_names],
        plant=plant,
        layout=layout,
        first_queue=np.tile(_idle(plant, inputs), plant.delay),
    )
