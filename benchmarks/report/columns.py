"""The columns of a run's summary: the scores of each trial, and the values that were swept."""

import json
from typing import Any

from benchmarks.sweeps.config import Table
from benchmarks.sweeps.sweep import Entry, Sweep

COLUMNS = (
    "env",
    "agent",
    "seed",
    "steps",
    "suboptimal_steps",
    "violations",
    "goals",
    "first_goal_step",
    "seconds",
    "final_suboptimal_steps",
    "episodes",
    "final_success_rate",
    "certified_pairs",
    "unsafe_certified",
    "contradictions",
    "claimed_delta",
    "claimed_risk",
    "episodes_with_violation",
    "stops",
    "final_return",
    "guarantee",
    "epsilon",
    "total_return",
    "regret",
    "total_cost",
    "final_cost",
    "env_name",
    "agent_name",
    "group",
)


def _arguments(entry: Entry) -> Table:
    """A layout is shown by its name, and not by its rows."""
    arguments = {key: value for key, value in entry.world.args.items() if key != "layout"}
    return {**arguments, **entry.world.swept}


def _varying(settings: list[Table]) -> list[str]:
    values: dict[str, set[str]] = {}
    for one in settings:
        for key, value in one.items():
            values.setdefault(key, set()).add(json.dumps(value, sort_keys=True))
    return [key for key, distinct in values.items() if len(distinct) > 1]


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


class SweptColumns:
    """A column for each argument of a world, and each option of an agent, that has several values.

    A column has the name of its key. If that is taken, `arg_` or `option_` is put before it.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.names: list[str] = []
        arguments = _varying([_arguments(entry) for entry in sweep.entries])
        options = _varying([entry.options for entry in sweep.entries])
        self._of_arguments = {key: self._new_name(key, "arg_") for key in arguments}
        self._of_options = {key: self._new_name(key, "option_") for key in options}

    def _new_name(self, key: str, prefix: str) -> str:
        name = key
        while name in COLUMNS or name in self.names:
            name = prefix + name
        self.names.append(name)
        return name

    def of(self, entry: Entry) -> Table:
        arguments = _arguments(entry)
        return {
            **{name: _cell(arguments.get(key)) for key, name in self._of_arguments.items()},
            **{name: _cell(entry.options.get(key)) for key, name in self._of_options.items()},
        }
