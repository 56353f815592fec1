"""Reading a log where there is no shield, and perhaps not even an action space."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ase_gym.common.legible import brief
from ase_gym.logs.columns import LogLayout
from ase_gym.logs.tables import continues, rows_of_records, rows_of_table
from ase_gym.prior.equations import Equations, State


class Log(NamedTuple):
    """Some steps, each with the number of its row. The actions are as an environment takes them."""

    states: list[State]
    actions: Any
    successors: list[State]
    numbers: list[int]


def _count_action_columns(log: Any) -> int:
    """Return how many parts the actions of a table seem to have."""
    if isinstance(log, list) and log and isinstance(log[0], Mapping):
        log = log[0]
    labels = getattr(log, "columns", None)
    if labels is None:
        labels = (
            log if isinstance(log, Mapping) else getattr(getattr(log, "dtype", 0), "names", None)
        )
    if labels is None:
        return 1
    stems = [re.sub(r"[_ .\[]?\d+\]?$", "", str(label).strip().lower()) for label in labels]
    return max(stems.count("action"), stems.count("u"), stems.count("a"), 1)


def _is_numeric(cell: Any) -> bool:
    return np.asarray(cell).dtype.kind in "biuf"


def read_log(log: Any, equations: Equations, space: Any) -> Log:
    """Return the steps of a log in any of the forms that `learn` takes for `Equations`."""
    action_size = _count_action_columns(log) if space is None else math.prod(space.shape)
    has_own_state = equations.state is not None
    names = equations.reading_names
    layout = LogLayout(equations.names, has_own_state, False, action_size, _is_numeric, names)
    rows = rows_of_table(log, layout)
    if isinstance(rows, str | bytes) or not isinstance(rows, Iterable):
        raise ValueError(
            f"check needs an environment or a log, such as (readings, actions), not {brief(log)}"
        )
    rows = list(rows_of_records(list(rows), layout))
    if not rows:
        raise ValueError("the log has no steps")
    found = Log([], [], [], [getattr(row, "row", number) for number, row in enumerate(rows)])
    for place, (row, number) in enumerate(zip(rows, found.numbers, strict=True)):
        try:
            state, action, successor = row
            goes_on = place > 0 and continues(row, rows[place - 1])
            found.states.append(found.successors[-1] if goes_on else equations.as_state(state))
            found.actions.append(np.array(action, float).ravel())
            if (
                not np.isfinite(found.actions[-1]).all()
                or found.actions[-1].shape != found.actions[0].shape
            ):
                raise ValueError(f"the action is {brief(action)}")
            number += hasattr(row, "row")
            found.successors.append(equations.as_state(successor))
        except (TypeError, ValueError) as error:
            raise ValueError(f"row {number} of the log cannot be read: {error}") from None
    return found._replace(actions=np.array(found.actions))


def space_around(log: Log, equations: Equations) -> Any:
    """Return an action space that holds all actions of a log."""
    if equations.inputs is not None:
        return spaces.Discrete(len(equations.inputs))
    largest = abs(log.actions).max(axis=0)
    padding = 0.01 * np.where(largest > 0, largest, 1.0)
    low = log.actions.min(axis=0) - padding
    return spaces.Box(low, log.actions.max(axis=0) + padding, dtype=np.float64)
