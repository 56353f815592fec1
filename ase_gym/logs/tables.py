"""Logs that are kept by columns or as records: data frames, dicts, arrays and named tuples."""

import operator
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ase_gym.common.legible import brief
from ase_gym.logs.columns import (
    Columns,
    LogLayout,
    SeriesRoles,
    episode_column,
    roles_of,
    series_roles_of,
    suggests_a_series,
    suggests_another_order,
)
from ase_gym.logs.time_series import is_blank, require_length, steps_of

Rows = Iterable[Any]
_NOT_COLUMNS = "states, actions and successors must each be an array or a list"


def _cells(column: Any) -> list[Any]:
    """Text files give every number as a float, so a column of whole ones is taken for integers."""
    if not hasattr(column, "shape"):
        return list(column)
    array = np.asarray(column)
    if array.dtype.kind in "Mm":
        array = array.astype(f"{array.dtype.kind}8[us]")
    if array.dtype.kind == "f":
        array = array.astype(np.float64)
        is_whole = (abs(array) < 2**53) & (array == array.round())
        if (is_whole | np.isnan(array)).all():
            array = np.where(is_whole, np.nan_to_num(array).astype(np.int64), array.astype(object))
    cells: list[Any] = array.tolist()
    return cells


def rows_of_columns(*parts: Sequence[Any]) -> Rows:
    """Each of the state, the action and the successor comes as a list of its columns."""
    try:
        cells = [[_cells(column) for column in part] for part in parts]
        lengths = [len(column) for part in cells for column in part]
    except TypeError:
        raise ValueError(_NOT_COLUMNS) from None
    if len(set(lengths)) > 1:
        raise ValueError(f"the columns of a log must be equally long, not {brief(lengths)}")
    joined = (part[0] if len(part) == 1 else zip(*part, strict=True) for part in cells)
    return (row for row in zip(*joined, strict=True) if not is_blank(row))


def rows_of_series(readings: Any, actions: Any) -> Rows:
    """Return the steps of a time series that is given as two arrays or lists."""
    try:
        require_length(len(readings))
        cells = _cells(readings), _cells(actions)
        len(cells[1])
    except TypeError:
        raise ValueError("readings and actions must each be an array or a list") from None
    return steps_of(*cells)


def _joined(columns: Columns, names: list[str]) -> list[Any]:
    if len(names) == 1:
        return columns[names[0]]
    return list(zip(*(columns[name] for name in names), strict=True))


def _of_series(columns: Columns, roles: SeriesRoles) -> Rows:
    lengths = {len(columns[name]) for name in (*roles.readings, *roles.action)}
    episodes, times = (name and columns[name] for name in (roles.episode, roles.time))
    lengths |= {len(column) for column in (episodes, times) if column is not None}
    if len(lengths) > 1:
        raise ValueError(f"the columns of a log must be equally long, not {brief(sorted(lengths))}")
    readings = _joined(columns, roles.readings)
    return steps_of(readings, _joined(columns, roles.action), episodes or None, times or None)


def _without_open_ends(rows: Rows, columns: Columns) -> Rows:
    """Columns that were shifted by one have no successor in the last row of each episode."""
    rows = list(rows)
    episode = episode_column(columns)
    labels = columns[episode] if episode and len(columns[episode]) == len(rows) else [0] * len(rows)
    is_last = [*map(operator.ne, labels, labels[1:]), True]
    return [
        row for row, last in zip(rows, is_last, strict=False) if not (last and is_blank(row[2]))
    ]


def _by_position(columns: Sequence[Any], action_size: int) -> Rows:
    size, odd = divmod(len(columns) - action_size, 2)
    if odd or size < 1:
        raise ValueError(
            f"{len(columns)} columns cannot be a state, an action in {action_size}, and a "
            "successor as wide as the state; leave out any others, such as an index or a reward"
        )
    return rows_of_columns(columns[:size], columns[size:-size], columns[-size:])


class _Columns(Mapping[str, list[Any]]):
    """A table's columns by their names in lower case. Each is read when it is first needed."""

    def __init__(self, table: Any, labels: Sequence[Any]) -> None:
        self._table = table
        names = [str(label).strip("\ufeff\xa0 \t#").lower() for label in labels]
        self._labels = dict(zip(names, labels, strict=True))
        if len(self._labels) < len(labels):
            raise ValueError(f"some of the log's columns have the same name: {brief(names)}")
        self._read: dict[str, list[Any]] = {}

    def __getitem__(self, name: str) -> list[Any]:
        if name not in self._read:
            try:
                self._read[name] = _cells(self._table[self._labels[name]])
            except TypeError:
                raise ValueError(_NOT_COLUMNS) from None
            if not isinstance(self._read[name], list):
                raise ValueError(_NOT_COLUMNS)
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._labels

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)


def _by_name(table: Any, labels: Sequence[Any], layout: LogLayout, is_record: bool = False) -> Rows:
    """A record of three fields is a row in the usual order, unless its names say otherwise."""
    columns = _Columns(table, labels)
    names = list(columns)
    roles = roles_of(columns, layout)
    if roles is not None:
        rows = rows_of_columns(*([columns[name] for name in part] for part in roles))
        return _without_open_ends(rows, columns) if layout.readings else rows
    is_row = is_record and len(names) == 3 and not suggests_another_order(names)
    is_row = is_row and not suggests_a_series(names, layout)
    if is_row or all(re.fullmatch(r"f?\d+", name) for name in names):
        return _by_position(list(columns.values()), layout.action_size)
    series_roles = series_roles_of(columns, layout)
    if series_roles is not None:
        return _of_series(columns, series_roles)
    if len(names) == 1 and re.search(r"[;\t|]", names[0]):
        raise ValueError(
            f"the log has the one column {brief(names[0])}. Read its file with the right "
            "separator, as in pandas.read_csv(path, sep=None, engine='python')"
        )
    raise ValueError(
        f"the log's columns are {brief(names)}. Name them state, action and next_state; or, for "
        "a state in parts, x, v, action, next_x, next_v, and for an action action_0, action_1"
        + (". A time series needs only its readings, and `action` or `u`" * bool(layout.readings))
    )


def _fields_of(row: Any) -> Mapping[Any, Any] | None:
    if isinstance(row, Mapping):
        return row
    if isinstance(row, tuple) and hasattr(row, "_asdict"):
        fields: Mapping[Any, Any] = row._asdict()
        return fields
    return None


def rows_of_records(log: list[Any], layout: LogLayout) -> Rows:
    """Return the rows of a list of dicts or named tuples. Any other list is returned as it is."""
    records = [_fields_of(row) for row in log]
    is_record = bool(log) and isinstance(log[0], tuple)
    if not records or records[0] is None or (is_record and None in records):
        return log
    table: dict[Any, list[Any]] = {key: [] for record in records for key in record or ()}
    for number, record in enumerate(records):
        if record is None:
            raise ValueError(f"transition {number} must be a dict too, not {brief(log[number])}")
        for key, column in table.items():
            # Such a blank is refused later, with its place, if the column is one that counts.
            column.append(record.get(key))
    return _by_name(table, list(table), layout, is_record)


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
            "three arrays of three entries may be rows or columns; give the rows as a list, or "
            "call learn(states, actions, successors)"
        )
    return False


def _are_readings_and_actions(log: Any) -> bool:
    """Whether a pair is a time series, and not two transitions."""
    if not (isinstance(log, tuple) and len(log) == 2):
        return False
    if not all(isinstance(part, list) or getattr(part, "ndim", 0) for part in log):
        return False
    return {len(part) for part in log} != {3} or any(
        np.ndim(part) > 1 for part in log if hasattr(part, "ndim")
    )


def continues(row: Any, before: Any) -> bool:
    """Whether one row's state is the very object that is the successor of the row before it."""
    try:
        return row[0] is before[2] and isinstance(row[0], list | tuple | np.ndarray)
    except (TypeError, LookupError):
        return False


def rows_of_table(log: Any, layout: LogLayout) -> Any:
    """Return the rows of a log that is kept by columns. Any other is returned as it is."""
    if hasattr(log, "columns"):
        return _by_name(log, list(log.columns), layout)
    if isinstance(log, Mapping) and log and all(isinstance(key, str) for key in log):
        return _by_name(log, list(log), layout)
    if getattr(getattr(log, "dtype", None), "names", None):
        return _by_name(np.atleast_1d(log), log.dtype.names, layout, is_record=True)
    if getattr(log, "ndim", 0) in (1, 2) and np.asarray(log).dtype.kind in "iuf":
        array = np.asarray(log)
        # `np.loadtxt` gives a lone row as a vector.
        columns = list(np.atleast_2d(array).T)
        return _by_position(columns, layout.action_size) if array.size else []
    if layout.readings and _are_readings_and_actions(log):
        return rows_of_series(*log)
    return rows_of_columns(*([part] for part in log)) if _are_columns(log) else log
