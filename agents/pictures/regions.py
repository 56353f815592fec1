"""The certified region of each kind of prior, on a grid of two coordinates."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from agents.certify.analogies.certifier import TabularCertifier
from agents.certify.physics.certifier import PhysicsCertifier
from agents.certify.rules.certifier import RulesCertifier
from ase_gym.common import validate
from ase_gym.common.compiled import Floats, Mask
from ase_gym.common.legible import brief


class Region(NamedTuple):
    """The arrays have a row for each step of y, and a column for each of x."""

    x_edges: Floats
    y_edges: Floats
    names: tuple[str, str]
    shares: Floats  # of the actions that are certified; NaN where there is no state
    place: Callable[[Any], tuple[float, float]] | None  # where a state is in the picture
    danger: Mask | None = None
    goal: Mask | None = None
    stop: Mask | None = None


def check_axes(x: int, y: int, size: int) -> None:
    if validate.index("x", x, size) == validate.index("y", y, size):
        raise ValueError(f"x and y must be two different coordinates, not {x} twice")


def _edges(values: Floats) -> Floats:
    half = np.diff(values) / 2 if len(values) > 1 else np.array([0.5])
    return np.concatenate(
        [values[:1] - half[0], values[:-1] + half[: len(values) - 1], values[-1:] + half[-1]]
    )


def _of_states(
    states: Sequence[Any], shares: Floats, x: int, y: int, coordinates: Callable[[Any], Any]
) -> Region:
    """Lay out some discrete states. Where several share a place, the best of them shows."""
    first = coordinates(states[0])
    if isinstance(first, tuple | list | np.ndarray):
        check_axes(x, y, len(first))
    if not isinstance(first, tuple | list | np.ndarray) or not all(
        isinstance(first[axis], Real) for axis in (x, y)
    ):
        raise ValueError(
            f"the state {brief(first)} has no numbers at places {x} and {y}; pass "
            "coordinates=lambda state: (across, up)"
        )

    def place(state: Any) -> tuple[float, float]:
        point = coordinates(state)
        return point[x], point[y]

    points = np.array(list(map(place, states)), float)
    (xs, columns), (ys, rows) = (np.unique(axis, return_inverse=True) for axis in points.T)
    image = np.full((len(ys), len(xs)), np.nan)
    np.fmax.at(image, (rows, columns), shares)
    names = getattr(first, "_fields", [f"coordinate {i}" for i in range(len(first))])
    return Region(_edges(xs), _edges(ys), (names[x], names[y]), image, place)


def of_tabular(certifier: TabularCertifier, x: int, y: int, coordinates: Any) -> Region:
    shares = certifier.safe.table.mean(axis=1)
    return _of_states(range(len(shares)), shares, x, y, coordinates)


def of_rules(certifier: RulesCertifier, episode: Any, x: int, y: int, coordinates: Any) -> Region:
    """It shows the present map, as an episode would find it with its whole budget."""
    allowed = episode.bounds.safe
    if certifier.risk:
        allowed = episode.bounds.q(np.arange(len(allowed)), certifier.limit) <= certifier.risk
    graph, shares = episode.cached.graph, dict[Any, float]()
    # A state is shown with the memory that it has after the fewest steps.
    for node, share in zip(graph.states, allowed.mean(axis=1).tolist(), strict=False):
        shares.setdefault(graph.automata.state_of(node), share)
    place = coordinates or (lambda state: state)
    return _of_states(list(shares), np.array([*shares.values()]), x, y, place)


def of_physics(
    certifier: PhysicsCertifier, episode: Any, x: int, y: int, coordinates: Any
) -> Region:
    """With three coordinates, it is the slice through the present state."""
    physics, size, safe_set = certifier.physics, certifier.envelope.size, certifier.safe_set
    if coordinates is not None:
        raise ValueError(
            "under Physics the coordinates are the prior's; choose two of them with x and y"
        )
    danger, goal, stop = (cells.reshape(physics.cells) for cells in certifier.cells.labels)
    edges = list(map(np.linspace, physics.low, physics.high, np.add(physics.cells, 1)))
    names = list(physics.names)
    if size == 1:
        # The action stands in for a second coordinate.
        check_axes(x, y, 2)
        layers = [
            np.broadcast_to(cells, safe_set.shape)
            for cells in (safe_set, danger[:, None], goal[:, None], stop[:, None])
        ]
        edges, names = [*edges, np.arange(layers[0].shape[1] + 1) - 0.5], [*names, "action number"]
        at: list[Any] = [slice(None)] * 2
    else:
        check_axes(x, y, size)
        layers = [safe_set.mean(axis=-1), danger, goal, stop]
        middle = tuple((physics.low + physics.high) / 2)
        cell = certifier.grid.nearest(middle if episode is None else episode.state)
        at = [
            slice(None) if i in (x, y) else p
            for i, p in enumerate(np.unravel_index(cell, physics.cells))
        ]
    shares, *marks = (layer[tuple(at)].T if x < y else layer[tuple(at)] for layer in layers)
    place = (lambda state: (state[x], state[y])) if size > 1 else None
    return Region(edges[x], edges[y], (names[x], names[y]), 1.0 * shares, place, *marks)
