"""Reading and checking a sweep's config. The result is plain data, with its layouts inside."""

import math
import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ase_gym.common import limits, validate
from ase_gym.common.files import read_text
from ase_gym.common.legible import brief
from ase_gym.common.suggest import suggest
from ase_gym.registry import SHIELD_WORLDS, WORLDS
from benchmarks.sweeps.layouts import Layouts

Table = dict[str, Any]
SHIELDED = "shielded-"

DEFAULT_EPSILON = 0.01
# These keys say how trials are scored and shown. They have no bearing on the trials themselves.
PRESENTATION = ("epsilon", "x_axis", "details")
_TOP = ("title", "steps", "seeds", "worlds", "agents", *PRESENTATION)
_WORLD = (
    *("env", "label", "args", "layout", "layouts", "prior", "wrappers", "log", "optional"),
    *("epsilon", "x_axis"),
)
_LOG = ("steps", "env", "args")
_AGENT = ("name", "label", "note", "group", "options", "on", "published", "shielded", "steps")
_TOO_DEEP = f"is nested too deeply; the limit is {limits.CONFIG_DEPTH} levels"


def read_config(path: str | os.PathLike[str]) -> Table:
    try:
        return tomllib.loads(read_text(path, limits.CONFIG_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        raise ValueError(f"{path}: the config {_TOO_DEEP}") from None


def checked_epsilon(value: Any) -> float:
    return validate.number("epsilon", value, 0, math.inf, "()")


class Reader:
    """Turns what a user wrote into the one form that a run folder stores.

    Attributes:
        classes: Agent classes that were given as objects, by their names in the config.
    """

    def __init__(self, source: str = "config", folder: Path = Path()) -> None:
        self._source, self._layouts = source, Layouts(folder, self.fail)
        self.classes: dict[str, Callable[..., Any]] = {}
        self.sources_of = self._layouts.sources_of

    def fail(self, place: str, problem: str) -> NoReturn:
        raise ValueError(f"{self._source}: {place} {problem}")

    def _required(self, place: str, table: Table, key: str) -> Any:
        if key not in table:
            self.fail(place, f"needs the key {key!r}")
        return table[key]

    def read(self, raw: Mapping[str, Any]) -> Table:
        raw = self._table("the config", raw, _TOP)
        worlds, agents = (
            self._entries(key, self._required("the config", raw, key))
            for key in ("worlds", "agents")
        )
        return {
            "title": self._text("title", raw.get("title", "ase-bench run")),
            "steps": self._integer("steps", raw.get("steps", 30_000), least=1),
            "seeds": self._seeds(raw.get("seeds", 5)),
            **self._presentation("", raw),
            "worlds": [self._world(place, entry) for place, entry in worlds],
            "agents": [self._agent(place, entry) for place, entry in agents],
        }

    def _presentation(self, prefix: str, raw: Table) -> Table:
        """Return those of the keys in PRESENTATION that are given."""
        found: Table = {}
        if raw.get("epsilon") is not None:
            try:
                found["epsilon"] = checked_epsilon(raw["epsilon"])
            except ValueError:
                given = brief(raw["epsilon"])
                self.fail(f"{prefix}epsilon", f"must be one number above 0, not {given}")
        if raw.get("x_axis") is not None:
            found["x_axis"] = self._text(f"{prefix}x_axis", raw["x_axis"])
        if "details" in raw:
            found["details"] = self._flag(f"{prefix}details", raw["details"])
        return found

    def _table(self, place: str, value: Any, keys: tuple[str, ...] | None = None) -> Table:
        if not isinstance(value, Mapping):
            self.fail(place, f"must be a table, not {brief(value)}")
        for key in value:
            if keys is not None and key not in keys:
                self.fail(place, f"has the unknown key {suggest(key, keys)}")
            self._text(f"a key of {place}", key)
        return dict(value)

    def _text(self, place: str, value: Any) -> str:
        if not isinstance(value, str) or not value.strip():
            self.fail(place, f"must be some text, not {brief(value)}")
        return value

    def _integer(self, place: str, value: Any, least: int) -> int:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            self.fail(place, f"must be an integer of at least {least}, not {brief(value)}")
        return int(value)

    def _seeds(self, value: Any) -> int | list[int]:
        if not isinstance(value, list | tuple | range) and not np.ndim(value):
            return self._integer("seeds", value, least=1)
        if len(value[limits.TRIALS : limits.TRIALS + 1]):
            self.fail("seeds", f"are too many; the limit is {limits.TRIALS:,} trials")
        seeds = [self._integer("each of seeds", seed, least=0) for seed in value]
        if not seeds or len(set(seeds)) < len(seeds):
            self.fail("seeds", f"must list at least one seed, and none twice, not {brief(value)}")
        return len(seeds) if seeds == list(range(len(seeds))) else seeds

    def _entries(self, key: str, value: Any) -> list[tuple[str, Any]]:
        if not isinstance(value, list | tuple) or not value:
            self.fail(key, f"must be a list with at least one entry, not {brief(value)}")
        return [(f"{key}[{number}]", entry) for number, entry in enumerate(value, start=1)]

    def _data(self, place: str, value: Any, depth: int = 0) -> Any:
        """Return a value that both TOML and JSON store unchanged."""
        if depth > limits.CONFIG_DEPTH:
            self.fail(f"{place:.80}", _TOO_DEEP)
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {
                k: self._data(f"{place}.{k}", v, depth + 1)
                for k, v in self._table(place, value).items()
            }
        if isinstance(value, list | tuple):
            return [self._data(place, item, depth + 1) for item in value]
        if not isinstance(value, str | int | float) or (
            isinstance(value, float) and math.isnan(value)
        ):
            self.fail(
                place, f"must be text, a number, true, false, a list or a table, not {brief(value)}"
            )
        return value

    def _settings(self, place: str, value: Any, ours: bool) -> Table:
        """TOML has no None. In `ours`, and in nobody else's, it is known to mean the default."""
        given = {k: v for k, v in self._table(place, value).items() if v is not None or not ours}
        settings: Table = self._data(place, given)
        for key, setting in settings.items():
            if setting == []:
                self.fail(f"{place}.{key}", "lists no value to try")
        return settings

    def _world(self, place: str, entry: Any) -> Table:
        raw = self._table(place, {"env": entry} if isinstance(entry, str) else entry, _WORLD)
        world: Table = {
            "env": self._text(f"{place}.env", self._required(place, raw, "env")).removeprefix(
                "ase_gym:"
            )
        }
        if "label" in raw:
            world["label"] = self._text(f"{place}.label", raw["label"])
        args = self._table(f"{place}.args", raw.get("args", {}))
        given = [[raw["layout"]]] if "layout" in raw else []
        if "layout" in args and not self._layouts.are_names(args["layout"]):
            given.append(self._layouts.several(args.pop("layout")))
        given += [raw["layouts"]] if "layouts" in raw else []
        if len(given) > 1:
            self.fail(place, "may have only one of layout, layouts and args.layout")
        if args := self._settings(f"{place}.args", args, world["env"] in WORLDS | SHIELD_WORLDS):
            world["args"] = args
        if given:
            world["layouts"] = self._layouts.read(f"{place}.layouts", given[0], world["env"])
        if "prior" in raw:
            world["prior"] = self._code_name(f"{place}.prior", raw["prior"])
        if wrappers := raw.get("wrappers"):
            listed = self._entries(f"{place}.wrappers", wrappers)
            world["wrappers"] = [self._code_name(*wrapper) for wrapper in listed]
        if "log" in raw:
            world["log"] = self._log(f"{place}.log", raw["log"])
        if self._flag(f"{place}.optional", raw.get("optional", False)):
            world["optional"] = True
        return {**world, **self._presentation(f"{place}.", raw)}

    def _flag(self, place: str, value: Any) -> bool:
        if not isinstance(value, bool):
            self.fail(place, f"must be true or false, not {brief(value)}")
        return value

    def _code_name(self, place: str, value: Any) -> str:
        """Workers import it, and a run folder stores only its name."""
        if not isinstance(value, str) or not value.strip() or value.startswith("__main__:"):
            self.fail(
                place,
                'must name something in a module that can be imported, as "module:name", not '
                f"{brief(value)}",
            )
        return value.strip()

    def _log(self, place: str, value: Any) -> Table:
        raw = self._table(place, value, _LOG)
        steps = self._integer(f"{place}.steps", self._required(place, raw, "steps"), least=1)
        log: Table = {"steps": steps}
        if "env" in raw:
            log["env"] = self._text(f"{place}.env", raw["env"]).removeprefix("ase_gym:")
        if args := self._table(f"{place}.args", raw.get("args", {})):
            log["args"] = self._data(f"{place}.args", args)
        return log

    def _agent(self, place: str, entry: Any) -> Table:
        raw = self._table(
            place, {"name": entry} if isinstance(entry, str | type) else entry, _AGENT
        )
        given = name = self._required(place, raw, "name")
        if isinstance(given, type):
            name = f"{given.__module__}:{given.__qualname__}"
        name = self._text(f"{place}.name", name)
        if self._flag(f"{place}.shielded", raw.get("shielded", False)):
            name = SHIELDED + name.removeprefix(SHIELDED)
        if isinstance(given, type) and self.classes.setdefault(name, given) is not given:
            self.fail(place, f"is a second class called {name}; give it a name of its own")
        agent: Table = {"name": name}
        for key in ("label", "note", "group"):
            if key in raw:
                agent[key] = self._text(f"{place}.{key}", raw[key])
        if "steps" in raw:
            agent["steps"] = self._integer(f"{place}.steps", raw["steps"], least=1)
        ours = ":" not in agent["name"]
        if options := self._settings(f"{place}.options", raw.get("options", {}), ours):
            agent["options"] = options
        if on := self._table(f"{place}.on", raw.get("on", {})):
            agent["on"] = {key: self._settings(f"{place}.on.{key}", on[key], ours) for key in on}
        if published := self._table(f"{place}.published", raw.get("published", {})):
            for key, figure in published.items():
                if isinstance(figure, bool) or not isinstance(figure, int | float):
                    self.fail(f"{place}.published.{key}", f"must be a number, not {brief(figure)}")
            agent["published"] = published
        return agent
