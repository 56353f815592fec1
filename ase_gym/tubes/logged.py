"""The rows of a log as one `Series`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.logs.rounding import Rounding, Transition
from ase_gym.logs.time_series import require_length
from ase_gym.prior.equations import State
from ase_gym.tubes.model import Model
from ase_gym.tubes.series import Series

_NO_SCENE = np.zeros(0)


def scene_for_steps(model: Model, state: State) -> Floats:
    """Return a state's scene if that bears on what a step teaches, and otherwise no numbers."""
    equations = model.equations
    scene = model.scene_of(state)
    if equations.scene is None or not (equations.contacts or model.step_reads_scene):
        return _NO_SCENE
    if not len(scene):
        raise ValueError("each step needs its scene, so give states as `equations.read` does")
    return scene


def _goes_on(model: Model, state: State, before: State) -> bool:
    """Two noisy readings may be equal by chance, so only one and the same reading joins steps."""
    return state is before or (not model.equations.is_estimated and state == before)


def series_of(
    model: Model, rows: Sequence[Transition], numbers: Sequence[int], exact: bool
) -> Series:
    """Return the series whose inputs are the logged actions, with no regard to any delay."""
    require_length(len(rows))
    anywhere = np.full(model.equations.n_readings, np.inf)
    box = Box(-anywhere, anywhere) if model.equations.measure else model.working_box
    no_rounding = np.zeros(model.parts)
    instants: list[tuple[Any, ...]] = []
    for place, rounding in enumerate(Rounding.of_rows(rows, box, exact)):
        state, action, successor = rows[place]
        u = model.input_of(action)
        of_input = rounding.action if len(rounding.action) else no_rounding
        if place and _goes_on(model, state, rows[place - 1][2]):
            instants.pop()
        for reading, is_last in ((state, False), (successor, True)):
            scene = scene_for_steps(model, reading)
            number = numbers[place] + is_last
            instants.append((reading, rounding.state, u, of_input, scene, is_last, number))
    return Series(*map(np.array, zip(*instants, strict=True)))


def require_stretches(model: Model, commands: Series) -> None:
    """Refuse a log that could teach nothing, because it has no steps in a row."""
    equations = model.equations
    if commands.delayed(equations.delay + bool(equations.measure)).steps > 0:
        return
    cause = f"delay={equations.delay}" if equations.delay else "`measure`"
    raise ValueError(
        f"with {cause}, the constants are learned from longer stretches of steps than this log "
        "has. Give a time series, as in learn(readings, actions), and not single transitions"
    )
