"""Logs that are kept by columns: a data frame, a dict of arrays, one array, or three."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ase_gym.common.legible import brief

Rows = Iterable[Any]
_ACTION = re.compile(r"(actions?|act|a)(_?\d+|\[\d+\])?")
_NEXT = re.compile(r"^next[_ .]?|[_ .]?next(?=$|[_ .\[\d])|'")
_STATES = ("state", "states", "obs", "observation", "observations", "s")


def _cells(column: Any) -> list[Any]:
    """Text files give every number as a float, so a column of whole ones is taken for integers."""
    if not hasattr(column, "shape"):
        return list(column)
    array = np.asarray(column)
    if array.dtype.kind == "f":
        is_whole = (abs(array) < 2**53) & (array == array.round())
        if (is_whole | np.isnan(array)).all():
            array = np.where(is_whole, np.nan_to_num(array).astype(np.int64), array.astype(object))
    cells: list[Any] = array.tolist()
    return cells


def _is_blank(cell: Any) -> bool:
    """An empty row of a spreadsheet is read as NaNs."""
    return (
        all(map(_is_blank, cell)) if type(cell) is tuple else type(cell) is float and cell != cell
    )


def rows_of_columns(*parts: Sequence[Any]) -> Rows:
    """Each of the state, the action and the successor comes as a list of its columns."""
    try:
        cells = [[_cells(column) for column in part] for part in parts]
        lengths = [len(column) for part in cells for column in part]
    except TypeError:
        raise ValueError("states, actions and successors must each be an array or a list") from None
    if len(set(lengths)) > 1:
        raise ValueError(f"the columns of a log must be equally long, not {brief(lengths)}")
    joined = (part[0] if len(part) == 1 else zip(*part, strict=True) for part in cells)
    return (row for row in zip(*joined, strict=True) if not _is_blank(row))


def _by_position(columns: Sequence[Any], action_size: int) -> Rows:
    size, odd = divmod(len(columns) - action_size, 2)
    if odd or size < 1:
        raise ValueError(
            f"{len(columns)} columns cannot be a state, an action in {action_size}, and a "
            "successor as wide as the state; leave out any others, such as an index or a reward"
        )
    return rows_of_columns(columns[:size], columns[size:-size], columns[-size:])


def _state_column(name: str, names: Iterable[str]) -> str | None:
    """Return the column of which this one is the successor, if it is one."""
    twin = _NEXT.sub("", re.sub("^successors?", "next", name), count=1)
    if twin == name:
        return None
    # "successor_0" goes with "state_0", and "next_x" with "x".
    candidates = [twin, *(state + joint + twin for state in _STATES for joint in ("", "_"))]
    return next((one for one in candidates if one in names and one != "action"), None)


def _by_name(table: Any, labels: Sequence[Any], action_size: int) -> Rows:
    names = [str(label).strip("\ufeff #").lower() for label in labels]
    if len(columns := dict(zip(names, labels, strict=True))) < len(labels):
        raise ValueError(f"some of the log's columns have the same name: {brief(names)}")
    successors = {_state_column(name, columns): name for name in names}
    states = [name for name in names if name in successors]
    actions = [name for name in names if _ACTION.fullmatch(name) and name not in states]
    # Beside the action that was taken, `action` is the one that was proposed.
    actions = [name for name in names if "action" in name and "taken" in name] or actions
    if states and len(actions) in (1, action_size):
        parts = states, actions, [successors[name] for name in states]
        return rows_of_columns(*([table[columns[name]] for name in part] for part in parts))
    # A record of three fields is a row, whatever they are called.
    is_row = isinstance(table, np.ndarray) and len(names) == 3
    if is_row or all(re.fullmatch(r"f?\d+", name) for name in names):
        return _by_position([table[label] for label in labels], action_size)
    raise ValueError(
        f"the log's columns are {brief(names)}. Name them state, action and next_state; or, for "
        "a state in parts, x, v, action, next_x, next_v, and for an action action_0, action_1"
    )


def _are_columns(log: Any) -> bool:
    """Whether three sequences are the states, the actions and the successors, and not rows."""
    if not (isinstance(log, tuple | list) and len(log) == 3):
        return False
    if not all(isinstance(part, list) or getattr(part, "ndim", 0) for part in log):
        return False
    dimensions = {getattr(part, "ndim", 0) for part in log}
    if {len(part) for part in log} != {3} or max(dimensions) > 1:
        return True
    if isinstance(log, tuple) and dimensions == {1}:
        raise ValueError(
            "three arrays of three may be rows or columns; give rows as a list, or call "
            "learn(states, actions, successors)"
        )
    return False


def rows_of_table(log: Any, action_size: int) -> Any:
    """Return the rows of a log that is kept by columns. Any other is returned as it is."""
    if hasattr(log, "columns"):
        return _by_name(log, list(log.columns), action_size)
    if isinstance(log, Mapping) and log and all(isinstance(key, str) for key in log):
        return _by_name(log, list(log), action_size)
    if getattr(getattr(log, "dtype", None), "names", None):
        return _by_name(np.atleast_1d(log), log.dtype.names, action_size)
    if getattr(log, "ndim", 0) in (1, 2) and (array := np.asarray(log)).dtype.kind in "iuf":
        # `np.loadtxt` gives a lone row as a vector.
        return _by_position(list(np.atleast_2d(array).T), action_size) if array.size else []
    return rows_of_columns(*([part] for part in log)) if _are_columns(log) else log
