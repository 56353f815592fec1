"""Every form of log, turned into rows of (state, action, successor)."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from functools import partial
from typing import Any

import numpy as np

from agents.certify.protocol import Transition
from agents.shield.core import ShieldCore
from ase_gym.common import limits
from ase_gym.common.legible import brief
from ase_gym.logs.columns import LogLayout
from ase_gym.logs.tables import continues, rows_of_records, rows_of_table
from ase_gym.logs.time_series import Step

_LIBRARIES = ("stable_baselines3", "sb3_contrib", "tianshou", "torchrl", "ray")


def row_of(batch: Any, row: int) -> Any:
    """A batch of observations has an array for each part of a `Dict` or `Tuple` space."""
    if isinstance(batch, Mapping):
        return {key: row_of(part, row) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(row_of(part, row) for part in batch)
    return batch[row]


def _of_minari(dataset: Any, read: Callable[[Any], Any]) -> Iterator[tuple[Any, Any, Any]]:
    """Under a shield, the action that was taken is in the infos, and the recorded one was asked."""
    wrappers = getattr(getattr(dataset, "env_spec", None), "additional_wrappers", ())
    shielded = any(wrapper.name == "Shield" for wrapper in wrappers)
    for episode in dataset.iterate_episodes():
        infos = episode.infos or {}
        actions = episode.actions
        if "replaced" in infos and "action" in infos:
            actions = infos["action"][1:]
        elif shielded:
            raise ValueError(
                "this dataset was recorded around a shield with no infos, so it lacks the actions "
                "that were really taken; record it with DataCollector(env, record_infos=True)"
            )
        # An episode that was stopped at its first state never stepped the world.
        if not infos.get("stopped", [False])[0]:
            states = [read(row_of(episode.observations, step)) for step in range(len(actions) + 1)]
            yield from zip(states, actions, states[1:], strict=False)


def _refuse_replay_buffer(log: Any) -> None:
    """A class of the user's own that yields rows is a log, whatever its name."""
    for kind in type(log).__mro__:
        is_foreign = kind.__module__.partition(".")[0] in _LIBRARIES
        if "Buffer" in kind.__name__ and (is_foreign or not isinstance(log, Iterable)):
            raise ValueError(
                f"{type(log).__name__} is a replay buffer, and no log: under a shield it holds the "
                "actions that were proposed, not those that were taken, and one such row can "
                "certify a dangerous action. Record (state, info['action'], successor) instead"
            )


def _as_integer(value: Any) -> Any:
    """Return 2 for 2.0, [2] or array([2.0]), and any other value as it is."""
    if type(value) is int:
        return value
    try:
        number = np.asarray(value).item()
    except ValueError:
        return value
    if isinstance(number, float) and number.is_integer():
        return int(number)
    return number if isinstance(number, int) else value


def _action(core: ShieldCore, value: Any) -> Any:
    is_discrete = core.adapter.spaces.action.shape == ()
    return core.adapter.actions.read(_as_integer(value) if is_discrete else value)


def _is_action(core: ShieldCore, value: Any) -> bool:
    try:
        _action(core, value)
    except ValueError:
        return False
    return True


def _state(core: ShieldCore, value: Any) -> Any:
    return core.certifier.as_state(_as_integer(value) if core.adapter.numbers_states else value)


def _checked(core: ShieldCore, number: int, given: Any, known: Any = None) -> Transition:
    """`known` is the row's state, if that has been checked as the successor of the row before."""
    place = f"row {given.row}" if isinstance(given, Step) else f"transition {number}"
    try:
        state, action, successor = given
    except (TypeError, ValueError):
        raise ValueError(
            f"{place} must be (state, action, successor), not {brief(given)}"
        ) from None
    try:
        state = _state(core, state) if known is None else known
        action = _action(core, action)
        if isinstance(given, Step):
            place = f"row {given.row + 1}"
        return state, action, _state(core, successor)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _of_counter(log: Counter[Any], core: ShieldCore) -> list[Transition]:
    counts = [_as_integer(count) for count in log.values()]
    for number, count in enumerate(counts):
        if type(count) is not int or count < 0:
            raise ValueError(
                f"transition {number} must have a whole count of at least 0, not {brief(count)}"
            )
    limits.require("the counted log", sum(counts), "rows", limits.COUNTED_ROWS)
    rows: list[Transition] = []
    distinct = rows_of_records(list(log), _layout(core))
    for number, (given, count) in enumerate(zip(distinct, counts, strict=True)):
        rows += [_checked(core, number, given)] * count
    return rows


def _layout(core: ShieldCore) -> LogLayout:
    adapter = core.adapter
    return LogLayout(
        coordinates=adapter.coordinate_names,
        has_own_state=getattr(adapter.prior, "state", None) is not None,
        is_statistical=adapter.is_statistical,
        action_size=math.prod(adapter.spaces.action.shape),
        is_action=partial(_is_action, core),
        readings=adapter.reading_names,
    )


def rows_of(log: Any, core: ShieldCore) -> tuple[list[Transition], Sequence[int]]:
    """Return a log in the certifier's terms, and the number of each row where the user has it."""
    _refuse_replay_buffer(log)
    if isinstance(log, Counter):
        counted = _of_counter(log, core)
        return counted, range(len(counted))
    if hasattr(log, "iterate_episodes"):
        log = _of_minari(log, core.adapter.read_logged)
    layout = _layout(core)
    log = rows_of_table(log, layout)
    if isinstance(log, str | bytes) or not isinstance(log, Iterable):
        raise ValueError(f"a log is a list of (state, action, successor), not {brief(log)}")
    if isinstance(log, Set | Mapping) and len(log) > 1 and layout.is_statistical:
        raise ValueError(
            f"a {type(log).__name__} holds each transition once, however often it occurred, which "
            "makes rare outcomes look common. Give a list, or a collections.Counter"
        )
    given = list(rows_of_records(list(log), layout))
    rows: list[Transition] = []
    for number, row in enumerate(given):
        goes_on = number > 0 and bool(layout.readings) and continues(row, given[number - 1])
        rows.append(_checked(core, number, row, rows[-1][2] if goes_on else None))
    return rows, [getattr(row, "row", number) for number, row in enumerate(given)]
