"""Telling from their names which columns of a log are its state, its action and its successor.

A column in the wrong place can certify a dangerous action, so what is unclear is refused.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

from ase_gym.common.legible import brief

Columns = Mapping[str, list[Any]]

_NEXT = re.compile(r"^next[_ .]?|[_ .]?next(?=$|[_ .\[\d])|'")
_NUMBERED = re.compile(r"(.*?)[_ .\[]?(\d+)\]?")
_STATES = ("state", "states", "obs", "observation", "observations", "s")
_PLAIN_ACTION = re.compile(r"actions?|act|a")
_ACTION_WORDS = {"action", "actions", "act"}
_INPUT_WORDS = {"a", "u", "input", "control", "command", "cmd"}
_TAKEN_WORDS = {"taken", "executed", "applied", "actual", "performed"}
# A column with one of these words is about an action, but is surely not the one that was taken.
_OTHER_ACTION_WORDS = {
    *("next", "prev", "previous", "last", "mask", "prob", "probs", "probability", "logprob"),
    *("logp", "cost", "value", "time", "replaced", "is", "was"),
    *("proposed", "requested", "desired", "asked", "nominal"),
}
_COUNT_WORDS = {
    *("count", "counts", "cnt", "times", "freq", "frequency", "occurrences", "visits"),
    *("repeats", "multiplicity", "proportion"),
}
# These mean a count only if they are all of the name. pandas calls an unnamed count 0.
_COUNT_NAMES = {"0", "n", "num", "number", "size", "total", "weight", "weights", "samples"}
_FEWEST_ROWS_OF_A_COUNTER = 10
_EPISODE = re.compile(r"episodes?([_ .]?(id|index|number|no))?")
_TIME = re.compile(r"(t|time|timestamp)\s*([_(\[]\s*(m?s|sec|seconds|min)[)\]]?)?")
_IS_NO_READING = re.compile(r"|unnamed.*|index|row|step|rewards?|costs?")


class LogLayout(NamedTuple):
    """What a prior and its environment say about the columns of a log.

    Attributes:
        coordinates: The prior's names for the parts of a state, if it has any.
        has_own_state: Whether the prior makes its state from the observation by a function.
        is_statistical: Whether it matters how often each row occurs.
        is_action: Tells whether a cell, or a tuple of cells, is an action of the environment.
        readings: Under a prior that takes a time series, a name for each reading. It is empty where
            a reading has none.
    """

    coordinates: Sequence[str]
    has_own_state: bool
    is_statistical: bool
    action_size: int
    is_action: Callable[[Any], bool]
    readings: Sequence[str] = ()


class Roles(NamedTuple):
    """The names of the columns that hold each part of a row, in the prior's order."""

    state: list[str]
    action: list[str]
    successor: list[str]


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", name.lower())


def _stem_and_number(name: str) -> tuple[str, int | None]:
    match = _NUMBERED.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


def _is_about_action(name: str) -> bool:
    letters = "".join(_words(name))
    is_joined = any(f"{word}action" in letters for word in _TAKEN_WORDS) or "actiontaken" in letters
    return is_joined or not _ACTION_WORDS.isdisjoint(_words(name))


def _state_column(name: str, columns: Columns) -> str | None:
    """Return the column of which this one is the successor, if it is one."""
    twin = _NEXT.sub("", re.sub("^successors?", "next", name), count=1)
    if twin == name or _is_about_action(twin):
        return None
    # "successor_0" goes with "state_0", and "next_x" with "x".
    candidates = [twin, *(state + joint + twin for state in _STATES for joint in ("", "_"))]
    return next((candidate for candidate in candidates if candidate in columns), None)


def _successor_columns(columns: Columns) -> dict[str, str]:
    """Return the name of the successor of each column that has one, in the table's order."""
    successors: dict[str, str] = {}
    for name in columns:
        state = _state_column(name, columns)
        if state in successors and _differ(columns[name], columns[successors[state]]):
            raise ValueError(
                f"the log's columns {successors[state]!r} and {name!r} differ, and both name the "
                f"successor of {state!r}; leave one out"
            )
        if state is not None:
            successors[state] = name
    return {name: successors[name] for name in columns if name in successors}


def _differ(one: list[Any], other: list[Any]) -> bool:
    """Blank cells are NaN, and so would differ from each other."""
    try:
        return any(a != b and (a == a or b == b) for a, b in zip(one, other, strict=True))
    except ValueError:
        # The cells are arrays.
        return repr(one) != repr(other)


def _in_state_order(successors: dict[str, str], names: list[str], layout: LogLayout) -> list[str]:
    """Return the state's columns: by the prior's names, or their numbers, or else as they stand."""
    states = list(successors)
    if len(states) == 1:
        return states
    by_words = {tuple(_words(name)): name for name in states}
    named = [by_words.get(tuple(_words(coordinate))) for coordinate in layout.coordinates]
    if named and len({*named} - {None}) == len(named):
        return [name for name in named if name is not None]

    stems, numbers = zip(*map(_stem_and_number, states), strict=True)
    if len(set(stems)) == 1 and None not in numbers:
        in_order = [name for _, name in sorted(zip(numbers, states, strict=True))]
        # The prior's `state` may pick the parts of an observation in any order.
        if in_order == states or not (layout.has_own_state and stems[0].startswith("obs")):
            return in_order
    elif _has_plain_order(successors, names, named):
        return states
    better = layout.coordinates or ["state_0", "state_1", "..."]
    raise ValueError(
        f"the log's columns {brief(states)} do not show their order in the state. Name them "
        f"{', '.join(better)}, and put next_ before each name for the successor"
    )


def _has_plain_order(successors: dict[str, str], names: list[str], named: list[str | None]) -> bool:
    """Whether a table is laid out as x, v, action, next_x, next_v, with no sign of reordering."""
    places = [(names.index(state), names.index(after)) for state, after in successors.items()]
    states_come_first = all(state < successor for state, successor in places)
    orders_agree = all(one[1] < other[1] for one, other in pairwise(places))
    names_agree = all(name in (None, state) for name, state in zip(named, successors, strict=False))
    return states_come_first and orders_agree and names_agree and names != sorted(names)


def _action_groups(names: list[str], size: int) -> dict[str, list[str]]:
    """Gather columns such as action_0 and action_1 under their stem, in the order of the parts."""
    parts: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        stem, number = _stem_and_number(name)
        if number is not None and stem not in names:
            parts.setdefault(stem, []).append((number, name))
        else:
            parts[name] = [(0, name)]
    groups = {stem: [name for _, name in sorted(found)] for stem, found in parts.items()}
    return {stem: group for stem, group in groups.items() if len(group) in (1, size)}


def _cells_of(group: list[str], columns: Columns) -> list[Any]:
    if len(group) == 1:
        return columns[group[0]]
    return list(zip(*(columns[name] for name in group), strict=True))


def _says_taken(name: str) -> bool:
    return _is_about_action(name) and any(word in name for word in _TAKEN_WORDS)


def _may_be_taken(name: str) -> bool:
    """Whether a column with such a name could hold the action that reached the world."""
    words = set(_words(name))
    if words & _OTHER_ACTION_WORDS:
        return False
    is_taken_input = bool(words & _TAKEN_WORDS) and words <= _TAKEN_WORDS | _INPUT_WORDS
    return is_taken_input or _is_about_action(name) or bool(_PLAIN_ACTION.fullmatch(name))


def _action_columns(names: list[str], columns: Columns, layout: LogLayout) -> list[str]:
    """Return the columns of the action that was taken, or none if no name says so."""
    groups = _action_groups(names, layout.action_size)
    groups = {stem: group for stem, group in groups.items() if _may_be_taken(stem)}
    # Beside the action that was taken, `action` is the one that was proposed.
    taken = [stem for stem in groups if _says_taken(stem)]
    chosen = taken or [stem for stem in groups if _PLAIN_ACTION.fullmatch(stem)]
    if not chosen:
        return []
    cells = _cells_of(groups[chosen[0]], columns)
    for rival in taken or groups:
        others = _cells_of(groups[rival], columns)
        if _differ(cells, others) and (rival in chosen or any(map(layout.is_action, others))):
            raise ValueError(
                f"the log's columns {chosen[0]!r} and {rival!r} hold different actions. Only the "
                "one that reached the world may be learned from: name it taken_action, or leave "
                "the other out"
            )
    return groups[chosen[0]]


def _is_running_counter(cells: list[Any]) -> bool:
    """Whether a column numbers the steps, perhaps anew in each episode."""
    rises = [after - before == 1 for before, after in pairwise(cells) if after > 1]
    return len(rises) >= _FEWEST_ROWS_OF_A_COUNTER and all(rises)


def _refuse_counts(names: list[str], columns: Columns) -> None:
    for name in names:
        if name not in _COUNT_NAMES and _COUNT_WORDS.isdisjoint(_words(name)):
            continue
        cells = [cell for cell in columns[name] if isinstance(cell, Real) and cell == cell]
        if set(cells) - {1} and not _is_running_counter(cells):
            raise ValueError(
                f"the log's column {name!r} seems to say how often each row occurred. Give a row "
                "for each step, or a collections.Counter of (state, action, successor). If the "
                "column means something else, leave it out"
            )


def _refuse_renamed_twins(used: list[str], columns: Columns) -> None:
    """pandas reads a second column called x as x.1."""
    for name in used:
        if f"{name}.1" in columns and _differ(columns[name], columns[f"{name}.1"]):
            raise ValueError(f"the log has two different columns called {name!r}; leave one out")


def roles_of(columns: Columns, layout: LogLayout) -> Roles | None:
    """Return None if the names do not say where the state and the action are."""
    successors = _successor_columns(columns)
    others = [name for name in columns if name not in {*successors, *successors.values()}]
    action = _action_columns(others, columns, layout)
    if not (successors and action):
        return None
    state = _in_state_order(successors, list(columns), layout)
    roles = Roles(state, action, [successors[name] for name in state])
    _refuse_renamed_twins([*roles.state, *roles.action, *roles.successor], columns)
    if layout.is_statistical:
        _refuse_counts(others, columns)
    return roles


def _input_columns(names: list[str], size: int) -> list[str]:
    """Return the columns u, or u_0, u_1 and so on, if there are such."""
    return _action_groups(names, size).get("u", [])


def _reading_columns(names: list[str], layout: LogLayout) -> list[str]:
    """Return the readings' columns: by the prior's names, or their numbers, or as they stand."""
    by_words = {tuple(_words(name)): name for name in names}
    named = [by_words.get(tuple(_words(reading))) for reading in layout.readings]
    if len({*named} - {None}) == len(named):
        return [name for name in named if name is not None]
    others = [name for name in names if not _IS_NO_READING.fullmatch(name)]
    stems, numbers = zip(*map(_stem_and_number, others), strict=True) if others else ((), ())
    if len(set(stems)) == 1 and None not in numbers:
        others = [name for _, name in sorted(zip(numbers, others, strict=True))]
    names_agree = all(name in (None, other) for name, other in zip(named, others, strict=False))
    # One column may hold all the readings of an instant.
    if len(others) in (1, len(named)) and names_agree:
        return others
    wanted = ", ".join(layout.readings) if all(layout.readings) else "in their order"
    raise ValueError(
        f"beside its actions, the time series has the columns {brief(others)}. It needs one for "
        f"each of the {len(named)} readings ({wanted}), and may have `episode` and `time`; leave "
        "out any others"
    )


class SeriesRoles(NamedTuple):
    """The names of the columns of a time series. Those that it may lack are None."""

    readings: list[str]
    action: list[str]
    episode: str | None
    time: str | None


def series_roles_of(columns: Columns, layout: LogLayout) -> SeriesRoles | None:
    """Return None unless the prior takes a time series, and the names show that this is one."""
    if not layout.readings or _successor_columns(columns):
        return None
    own_names = {name.lower() for name in layout.readings}
    names = [name for name in columns if name not in own_names]
    action = _action_columns(names, columns, layout) or _input_columns(names, layout.action_size)
    if not action:
        return None
    episode = episode_column(columns)
    time = next((name for name in names if _TIME.fullmatch(name)), None)
    others = [name for name in columns if name not in (*action, episode, time)]
    others = [name for name in others if name in own_names or not _is_about_action(name)]
    readings = _reading_columns(others, layout)
    _refuse_renamed_twins([*readings, *action], columns)
    return SeriesRoles(readings, action, episode, time)


def episode_column(columns: Columns) -> str | None:
    return next(filter(_EPISODE.fullmatch, columns), None)


def suggests_a_series(names: list[str], layout: LogLayout) -> bool:
    """Whether the three fields of a record are those of an instant, and not of a transition."""
    has_stamp = any(_TIME.fullmatch(name) or _EPISODE.fullmatch(name) for name in names)
    has_readings = {name.lower() for name in layout.readings} <= set(names)
    return bool(layout.readings) and (has_stamp or (has_readings and len(layout.readings) == 2))


def suggests_another_order(names: list[str]) -> bool:
    """Whether the three fields of a record are named otherwise than in a row's order."""
    first, _, last = names
    has_action_outside = any(_may_be_taken(name) for name in (first, last))
    return has_action_outside or bool(_NEXT.search(first))
