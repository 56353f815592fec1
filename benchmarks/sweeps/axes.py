"""What can be a figure's x-axis: a swept number, the number of states, or ε."""

from collections.abc import Mapping
from numbers import Real

from ase_gym.common.suggest import suggest
from benchmarks.sweeps.sweep import Entry, Sweep, WorldSpec

STATES = "states"
EPSILON = "epsilon"


def swept_number(entry: Entry, axis: str) -> float | None:
    """Return an entry's value of an agent's option or a world's argument that was swept."""
    value = entry.swept.get(axis, entry.world.swept.get(axis))
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else None


def axes_of(sweep: Sweep, worlds: list[WorldSpec], sizes: Mapping[str, int]) -> list[str]:
    """Return the axes that some worlds offer. `sizes` has the number of states under a `Prior`."""
    found: dict[str, None] = {}
    for world in worlds:
        for entry in sweep.entries_on(world):
            for key in (*world.swept, *entry.swept):
                if swept_number(entry, key) is not None:
                    found[key] = None
    numbers_of_states = {sizes[world.label] for world in worlds if world.label in sizes}
    if len(numbers_of_states) > 1:
        found[STATES] = None
    if numbers_of_states:
        found[EPSILON] = None
    return list(found)


def worlds_by_axis(
    sweep: Sweep, sizes: Mapping[str, int], chosen: str | None = None
) -> dict[str, list[WorldSpec]]:
    """Return the worlds that are drawn against each axis. One that is `chosen` serves for all.

    Raises:
        ValueError: If an axis was not swept over numbers.
    """
    asked: dict[str, list[WorldSpec]] = {}
    for world in sweep.worlds:
        axis = chosen or world.x_axis
        if axis is not None:
            asked.setdefault(axis, []).append(world)
    for axis, worlds in asked.items():
        offered = axes_of(sweep, worlds, sizes)
        if axis not in offered:
            choice = suggest(axis, offered) if offered else f"{axis!r}, nor any other"
            raise ValueError(
                "an x-axis must be a number that was swept, as by --option delta=[0.1,0.01], and "
                f"this run has no such axis {choice}"
            )
    return asked
