"""A checked config, crossed into its trials."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ase_gym.common import limits
from ase_gym.common.suggest import suggest
from benchmarks.sweeps.config import DEFAULT_EPSILON, Table
from benchmarks.sweeps.labels import digest, printable, slug


@dataclass(frozen=True)
class WorldSpec:
    """An environment, and the names of its prior and wrappers. With no `prior`, it has its own.

    Attributes:
        family: Its label without the words for what was swept.
        swept: Its value of each argument that was listed, and the name of its layout among several.
    """

    label: str
    env: str
    args: Table
    prior: str | None = None
    wrappers: Sequence[str] = ()
    log: Table | None = None
    optional: bool = False
    # The rest has no bearing on a trial, so a run folder may be resumed with other values.
    family: str = field(default="", compare=False)
    swept: Table = field(default_factory=dict, compare=False)
    epsilon: float = field(default=DEFAULT_EPSILON, compare=False)
    x_axis: str | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Entry:
    """One agent, with its options, on one world.

    Attributes:
        published: A mean of violations from elsewhere.
        group: Agents of different groups have different tables and figures.
        family: Its label without the words for what was swept.
        swept: Its value of each option that was listed.
        steps: Those of each of its trials, if they are not the sweep's.
    """

    world: WorldSpec
    label: str
    name: str
    options: Table
    # The rest has no bearing on a trial, so a run folder may be resumed with other values.
    note: str = field(compare=False)
    published: float | None = field(compare=False)
    group: str = field(default="", compare=False)
    family: str = field(default="", compare=False)
    swept: Table = field(default_factory=dict, compare=False)
    # This does bear on its trials.
    steps: int | None = None

    @property
    def copies(self) -> int:
        """How many copies of the world share a trial. A user's agent has options of its own."""
        return 1 if ":" in self.name else int(self.options.get("copies", 1))

    @property
    def caption(self) -> str:
        return printable(f"{self.label} ({self.note})" if self.note else self.label)


@dataclass(frozen=True)
class Trial:
    entry: Entry
    seed: int
    steps: int

    def __str__(self) -> str:
        return printable(f"{self.entry.label} on {self.entry.world.label}, seed {self.seed}")

    @property
    def file_name(self) -> str:
        return f"{slug(self.entry.world.label)}_{slug(self.entry.label)}_seed{self.seed}.npz"

    @property
    def identity(self) -> str:
        """A hash of all that decides the trial's outcome."""
        entry, world = self.entry, self.entry.world
        facts = [world.env, world.args, entry.name, entry.options, self.seed, self.steps]
        # Format version 1 had none of these.
        more = [world.prior, world.wrappers, world.log]
        return digest(facts + more * any(more), 16)


def _crossed(settings: Table) -> Iterator[tuple[Table, Table]]:
    """Yield each combination of the listed values, and the part of it that varies."""
    choices = {
        key: value if isinstance(value, list) else [value] for key, value in settings.items()
    }
    for values in itertools.product(*choices.values()):
        chosen = dict(zip(choices, values, strict=True))
        yield chosen, {key: value for key, value in chosen.items() if len(choices[key]) > 1}


def label_of(family: str, swept: Table) -> str:
    words = [family]
    for key, value in swept.items():
        words.append(f"{key}={value if isinstance(value, str) else json.dumps(value)}")
    return " ".join(words)


def _worlds(table: Table, config: Table) -> Iterator[WorldSpec]:
    layouts = table.get("layouts", {"": None})
    shared: Table = {key: config[key] for key in ("epsilon", "x_axis") if key in config}
    for key in ("prior", "wrappers", "log", "optional", "epsilon", "x_axis"):
        if key in table:
            shared[key] = table[key]
    base = table.get("label") or table["env"]
    for name, rows in layouts.items():
        is_named = name and (len(layouts) > 1 or "label" not in table)
        with_layout = f"{base} {name}" if is_named else base
        for args, swept in _crossed(table.get("args", {})):
            yield WorldSpec(
                label=label_of(with_layout, swept),
                env=table["env"],
                args=args if rows is None else {**args, "layout": rows},
                family=base if len(layouts) > 1 else with_layout,
                swept={"layout": name, **swept} if len(layouts) > 1 else swept,
                **shared,
            )


def _entries(agent: Table, world: WorldSpec, world_name: str) -> Iterator[Entry]:
    family: str = agent["label"] if "label" in agent else agent["name"]
    own = agent.get("on", {}).get(world_name, {})
    for options, swept in _crossed({**agent.get("options", {}), **own}):
        yield Entry(
            world=world,
            label=label_of(family, swept),
            name=agent["name"],
            options=options,
            note=agent.get("note", ""),
            published=agent.get("published", {}).get(world_name),
            group=agent.get("group", ""),
            family=family,
            swept=swept,
            steps=agent.get("steps"),
        )


def _n_crossed(settings: Table) -> int:
    return math.prod(len(value) for value in settings.values() if isinstance(value, list))


def _refuse_too_many(config: Table) -> None:
    """Count what crossing would give, without doing it."""
    combinations, seeds = 0, config["seeds"]
    for table in config["worlds"]:
        limits.require("a log", table.get("log", {}).get("steps", 0), "steps", limits.STEPS)
        worlds = len(table.get("layouts", [None])) * _n_crossed(table.get("args", {}))
        for agent in config["agents"]:
            own = agent.get("on", {}).get(table.get("label", table["env"]), {})
            combinations += worlds * _n_crossed({**agent.get("options", {}), **own})
            unit = "or more combinations of a world and an agent"
            limits.require("the sweep", combinations, unit, limits.COMBINATIONS)
    trials = combinations * (seeds if isinstance(seeds, int) else len(seeds))
    limits.require("the sweep", trials, "trials", limits.TRIALS)
    for table in (config, *config["agents"]):
        limits.require("each trial", table.get("steps", 0), "steps", limits.STEPS)


class Sweep:
    """Every agent with each of its options, on every world with each of its own, for each seed."""

    def __init__(self, config: Table) -> None:
        _refuse_too_many(config)
        self.config = config
        self.title: str = config["title"]
        self.steps: int = config["steps"]
        seeds = config["seeds"]
        self.seeds: Sequence[int] = range(seeds) if isinstance(seeds, int) else seeds
        groups = [
            (t.get("label", t["env"]), world)
            for t in config["worlds"]
            for world in _worlds(t, config)
        ]
        self.worlds = [world for _, world in groups]
        names = dict(groups)
        for agent in config["agents"]:
            for key in (*agent.get("on", {}), *agent.get("published", {})):
                if key not in names:
                    raise ValueError(
                        f"the agent {agent['name']} names the world {suggest(key, names)}"
                    )
        self.entries: list[Entry] = []
        for world_name, world in groups:
            for agent in config["agents"]:
                self.entries += _entries(agent, world, world_name)
        _refuse_twins("worlds", [world.label for world in self.worlds])
        self._entries_on: dict[str, list[Entry]] = {world.label: [] for world in self.worlds}
        for entry in self.entries:
            self._entries_on[entry.world.label].append(entry)
        for world in self.worlds:
            _refuse_twins("agents", [entry.label for entry in self.entries_on(world)])

    def entries_on(self, world: WorldSpec) -> list[Entry]:
        return self._entries_on[world.label]

    def groups_on(self, world: WorldSpec) -> dict[str, list[Entry]]:
        """Return a world's entries by their group, each under the title of its tables."""
        groups: dict[str, list[Entry]] = {}
        for entry in self.entries_on(world):
            title = f"{world.label}: {entry.group}" if entry.group else world.label
            groups.setdefault(title, []).append(entry)
        return groups

    def steps_of(self, entry: Entry) -> int:
        return entry.steps or self.steps

    @property
    def has_equal_trials(self) -> bool:
        return all(self.steps_of(entry) == self.steps for entry in self.entries)

    def trials(self, entry: Entry | None = None) -> Iterator[Trial]:
        for chosen in [entry] if entry else self.entries:
            for seed in self.seeds:
                yield Trial(chosen, seed, self.steps_of(chosen))

    def __len__(self) -> int:
        return len(self.entries) * len(self.seeds)


def _refuse_twins(kind: str, labels: list[str]) -> None:
    for first, second in itertools.pairwise(sorted(labels)):
        if first == second:
            raise ValueError(f"two {kind} are called {first!r}; give one a label, or list it once")
