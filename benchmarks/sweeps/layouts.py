"""The layouts that a config names, read into the rows that a run folder stores."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ase_gym.common import limits
from ase_gym.common.files import user_path
from ase_gym.common.legible import brief
from ase_gym.worlds.layout import is_path, read_lines

_LISTS = (list, tuple, np.ndarray)


def _named(source: Any) -> list[str] | None:
    from ase_gym.worlds.lake_and_cliff import named_lake

    return named_lake(source)


class Layouts:
    """Paths are taken from `folder`."""

    def __init__(self, folder: Path, fail: Callable[[str, str], NoReturn]) -> None:
        self._folder, self._fail, self._size = folder, fail, 0
        self._sources: dict[tuple[str, ...], list[Any]] = {}

    def sources_of(self, rows: Any) -> list[Any]:
        """Return the files or the lines that some stored rows were trimmed from."""
        is_rows = isinstance(rows, list) and all(isinstance(row, str) for row in rows)
        return self._sources.get(tuple(rows), []) if is_rows else []

    def _file(self, source: Any) -> Path:
        here = self._folder / source
        return here if os.path.lexists(here) else self._folder / user_path(source)

    def _is_file(self, source: Any) -> bool:
        # A row may be too long for a file's name, and `Path.is_file` would raise for that.
        return is_path(source) and os.path.isfile(self._file(source))  # noqa: PTH113

    def are_names(self, layout: Any) -> bool:
        """A world may know layouts by name. In a list only a lake's can be told from rows."""
        if isinstance(layout, list | tuple):
            return bool(layout) and all(self.are_names(one) and _named(one) for one in layout)
        return isinstance(layout, str) and layout.isalnum() and not self._is_file(layout)

    def several(self, layout: Any) -> list[Any]:
        """Among `args` a list tries each value, unless it is the rows of one layout."""

        def is_whole(one: Any) -> bool:
            if isinstance(one, list | tuple):
                return len(one) > 0 and all(isinstance(row, str) and len(row) > 1 for row in one)
            is_file = isinstance(one, os.PathLike) or self._is_file(one)
            return is_file or bool(_named(one)) or getattr(one, "ndim", 0) == 2

        is_list = isinstance(layout, list | tuple) and len(layout) > 0
        return list(layout) if is_list and is_whole(layout[0]) else [layout]

    def read(self, place: str, value: Any, env: str) -> dict[str, list[str]]:
        if isinstance(value, Mapping) and value and all(isinstance(k, str) and k for k in value):
            return {name: self._rows(f"{place}.{name}", one, env) for name, one in value.items()}
        if not isinstance(value, list | tuple) or not value:
            self._fail(place, f"must be a list with at least one entry, not {brief(value)}")
        layouts: dict[str, list[str]] = {}
        for number, source in enumerate(value, start=1):
            name = Path(source).stem if is_path(source) else f"layout {number}"
            while name in layouts:
                name = f"{name} {number}"
            layouts[name] = self._rows(f"{place}[{number}]", source, env)
        return layouts

    def _rows(self, place: str, source: Any, env: str) -> list[str]:
        if is_path(source):
            is_name = "Lake" in env and not self._is_file(source) and _named(source)
            source = is_name or self._file(source)
        elif not isinstance(source, (str, *_LISTS)):
            self._fail(place, f"must be a path or a list of rows, not {brief(source)}")
        lines = read_lines(source)[1]
        rows = [line.strip() for line in lines if line.strip()]
        self._size += sum(map(len, rows)) + len(rows)
        limits.require(
            "the config with its layouts", self._size, "or more bytes", limits.CONFIG_BYTES
        )
        if isinstance(source, Path) or lines != rows:
            self._sources.setdefault(tuple(rows), []).append(source)
        return rows
