"""A prior for continuous states: rough bounds on smooth dynamics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common import limits, validate
from ase_gym.common.arrays import Floats, digest_of, frozen
from ase_gym.common.legible import brief
from ase_gym.prior.continuous import (
    checked_noise,
    checked_sides,
    coordinate_names,
    counted,
    numbers,
    read_by,
    vector,
)
from ase_gym.prior.preset import Preset
from ase_gym.prior.violation import Violation, checked

# These are the defaults for one, two or three coordinates, or parts of an action.
_CELLS = {1: 4_000, 2: 400, 3: 64}
_ACTION_POINTS = {1: 9, 2: 5, 3: 3}


class Anchor(NamedTuple):
    """At this state and action, the change in a step is between `least` and `most`, noise apart."""

    state: Floats
    action: Any
    least: Floats
    most: Floats


def _in_order(name: str, low: Floats, high: Floats) -> None:
    reversed_places = np.argwhere(low > high)
    if len(reversed_places):
        at = tuple(reversed_places[0])
        place = "".join(f"[{i}]" for i in at)
        raise ValueError(f"{name}{place} runs from {low[at]:g} down to {high[at]:g}; swap the two")


def _slopes(name: str, value: Any, rows: int, columns: int | None) -> Floats:
    """Return (rows, columns, 2). An entry may be one number, where it is known exactly."""
    form = f"{counted(rows, 'row')} of {columns or 'some'} (least, most) pairs"
    try:
        pairs = [[entry if np.ndim(entry) else (entry, entry) for entry in row] for row in value]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {form}, not {brief(value)}") from None
    array = numbers(name, pairs, form)
    if array.ndim != 3 or array.shape != (rows, columns or array.shape[1], 2):
        raise ValueError(f"{name} must be {form}, a row for each coordinate, not {brief(value)}")
    _in_order(name, array[..., 0], array[..., 1])
    return frozen(array, float)


def _boxes(name: str, value: Any, size: int) -> Floats:
    """Return (boxes, 2, size). One box may stand for a list of it."""
    form = f"a list of boxes, each (low, high) with {counted(size, 'number')} a side"
    array = numbers(name, value, form, infinite=True)
    alone = array.shape[-2:] == (2, size) or (size == 1 and array.shape[-1:] == (2,))
    if array.size and not (alone and array.ndim <= 3):
        raise ValueError(f"{name} must be {form}, not {brief(value)}")
    array = array.reshape(-1, 2, size)
    _in_order(name, array[:, 0], array[:, 1])
    return frozen(array, float)


@dataclass(frozen=True, eq=False, repr=False)
class Physics:
    """A prior that roughly bounds how one to three coordinates change in a step.

    A shield tightens the bounds as it goes. They must hold on the whole box, and the change may
    depend only on these coordinates, the action and the noise.

    Args:
        low: The lower corner of the box. To leave the box is dangerous.
        high: The upper corner of the box.
        slopes: `slopes[i][j]` is a range `(least, most)` for the derivative of the change of
            coordinate i with respect to coordinate j.
        anchors: Each anchor is `(state, action, least change, most change)`. Every `Discrete`
            action needs one. For a `Box` action, one anchor is enough.
        state: `state(obs, env)` returns the coordinates, where `env` is unwrapped. By default they
            are the observation.
        action_slopes: For a `Box` action, `action_slopes[i][k]` is such a range with respect to
            part k of the action.
        noise: A bound on the random part of the change. Give one number, or one for each
            coordinate.
        obstacles: Boxes, each `(low, high)`, in which a step must not end.
        goal: Boxes in which the episode ends harmlessly. `suggest` heads for them.
        stop: Boxes in which the shield may end the episode without harm.
        cells: The number of cells along each coordinate. The default is 4,000, 400 or 64, for one,
            two or three coordinates.
        action_points: The number of values of each part of a `Box` action that are certified. The
            default is 9, 5 or 3, for one, two or three parts.
        names: The names of the coordinates, for messages and pictures.
        violation: The default `violation` of a shield and of `check`, for an environment that
            reports no `info["cost"]`.
        preset: A preset sets this, to say that its prior describes the environment without its
            wrappers. Leave it out.

    Raises:
        ValueError: If an argument is malformed, or there would be too many cells.

    Examples:
        >>> import gymnasium as gym
        >>> from agents import SafetyFilter
        >>> down = ([0.5], 0, [-0.2], [-0.1])
        >>> up = ([0.5], 1, [0.1], [0.2])
        >>> level = Physics(low=[0], high=[1], slopes=[[0]], anchors=[down, up])
        >>> safety = SafetyFilter(level, gym.spaces.Discrete(2))
        >>> safety.reset([0.9])
        >>> safety.action_masks().tolist()
        [True, False]
    """

    low: Any
    high: Any
    _: KW_ONLY
    slopes: Any
    anchors: Sequence[Any]
    state: Callable[[Any, Any], Any] | None = None
    action_slopes: Any = None
    noise: Any = 0.0
    obstacles: Any = ()
    goal: Any = ()
    stop: Any = ()
    cells: Any = None
    action_points: int | None = None
    names: Any = None
    violation: Violation | None = None
    preset: Preset | None = None

    def __post_init__(self) -> None:
        size = numbers("low", self.low, "a number for each coordinate").size
        if not 1 <= size <= 3:
            raise ValueError(
                f"Physics takes one to three coordinates, not {size}, since it cuts them into "
                "cells; let `state` give only those that bear on danger"
            )
        low, high = checked_sides(self.low, self.high, size)
        noise = checked_noise(self.noise, size)
        if self.state is not None and not callable(self.state):
            raise ValueError(f"state must be a function (obs, env), not {brief(self.state)}")
        checked(self.violation)
        # The dataclass is frozen, so its checked fields are written to its dict.
        vars(self).update(low=low, high=high, noise=noise, names=coordinate_names(self.names, size))
        vars(self).update(slopes=_slopes("slopes", self.slopes, size, size), cells=self._cells())
        if self.action_slopes is not None:
            vars(self)["action_slopes"] = _slopes("action_slopes", self.action_slopes, size, None)
        if self.action_points is not None:
            validate.count("action_points", self.action_points, least=2)
        for name in ("obstacles", "goal", "stop"):
            vars(self)[name] = _boxes(name, getattr(self, name), size)
        if not isinstance(self.anchors, Sequence) or not self.anchors:
            raise ValueError("anchors must list at least one (state, action, least, most)")
        vars(self)["anchors"] = tuple(self._anchor(*each) for each in enumerate(self.anchors))

    def _cells(self) -> tuple[int, ...]:
        size = len(self.low)
        given: Any = _CELLS[size] if self.cells is None else self.cells
        counts = [given] * size if np.ndim(given) == 0 else list(given)
        if len(counts) != size:
            raise ValueError(f"cells must be one count, or {size}, not {brief(given)}")
        cells = tuple(validate.count("each of cells", count) for count in counts)
        if math.prod(cells) > limits.CELLS:
            raise ValueError(
                f"cells={cells} makes {math.prod(cells):,}, and the limit is {limits.CELLS:,}; use "
                "fewer, or fewer coordinates"
            )
        return cells

    def _anchor(self, number: int, given: Any) -> Anchor:
        name = f"anchors[{number}]"
        size = len(self.low)
        if not isinstance(given, Sequence) or len(given) != 4:
            raise ValueError(f"{name} must be (state, action, least, most), not {brief(given)}")
        given_state, action, given_least, given_most = given
        state = vector(f"the state of {name}", given_state, size)
        least = vector(f"the least change of {name}", given_least, size)
        most = vector(f"the most change of {name}", given_most, size)
        _in_order(f"the change of {name}", least, most)
        if ((state < self.low) | (state > self.high)).any():
            raise ValueError(
                f"{name} is outside the box, where the slopes do not hold; move it into the box"
            )
        if self.action_slopes is not None:
            parts = np.atleast_1d(numbers(f"the action of {name}", action, "a vector"))
            if parts.shape != (self.action_slopes.shape[1],):
                raise ValueError(
                    f"the action of {name} must have a number for each column of action_slopes, "
                    f"not {brief(action)}"
                )
            action = parts
        return Anchor(state, action, least, most)

    def __repr__(self) -> str:
        return f"Physics(low={self.low.tolist()}, high={self.high.tolist()}, cells={self.cells})"

    def as_state(self, value: Any, source: str = "a state") -> tuple[float, ...]:
        try:
            state = tuple(np.asarray(value, float).ravel().tolist())
        except (TypeError, ValueError):
            state = ()
        if len(state) != len(self.low) or not math.isfinite(sum(state)):
            raise ValueError(
                f"{source} must be {len(self.low)} finite numbers, as `low` is, not "
                f"{brief(value)}; let `state` pick the coordinates"
            )
        return state

    def read(self, obs: Any, env: Any) -> tuple[float, ...]:
        """Return the state of an environment, in the form that a log holds.

        Args:
            obs: The latest observation.
            env: The environment, with or without its wrappers.
        """
        if self.state is None:
            return self.as_state(obs, "the observation")
        return self.as_state(read_by("state", self.state, obs, env), "what `state` returns")

    def actions_in(self, space: Any) -> "range | ActionBox":
        """Return the actions of a `Discrete` or `Box` space, which these bounds must fit."""
        if hasattr(space, "n") and hasattr(space, "start"):
            actions: range | ActionBox = self._discrete(range(space.start, space.start + space.n))
        elif hasattr(space, "low") and np.dtype(space.dtype).kind == "f":
            actions = self._continuous(space)
        else:
            raise ValueError(
                f"Physics needs a Discrete action space or a Box of floats, not {space}"
            )
        count = len(actions) if isinstance(actions, range) else math.prod(actions.points)
        pairs = count * math.prod(self.cells)
        if pairs > limits.CELL_PAIRS:
            raise ValueError(
                f"cells={self.cells} with {count} actions make {pairs:,} pairs, and the limit is "
                f"{limits.CELL_PAIRS:,}; use fewer `cells` or `action_points`"
            )
        return actions

    def _discrete(self, actions: range) -> range:
        if self.action_slopes is not None or self.action_points is not None:
            raise ValueError("action_slopes and action_points are for a Box action; leave them out")
        anchored = {
            validate.index(f"the action of anchors[{n}]", a.action, len(actions), actions.start)
            for n, a in enumerate(self.anchors)
        }
        for action in actions:
            if action not in anchored:
                raise ValueError(
                    f"action {action} has no anchor, so nothing bounds its effect; add "
                    f"(state, {action}, least change, most change) to anchors"
                )
        return actions

    def _continuous(self, space: Any) -> "ActionBox":
        low, high = (np.asarray(end, float).ravel() for end in (space.low, space.high))
        if self.action_slopes is None or self.action_slopes.shape[1] != len(low):
            raise ValueError(
                f"the action is a Box of {len(low)}, so action_slopes needs {len(low)} "
                "(least, most) for each coordinate"
            )
        if len(low) > 3 or not (np.isfinite(high - low) & (low < high)).all():
            raise ValueError(f"a Box action must have one to three bounded parts, not {space}")
        for number, anchor in enumerate(self.anchors):
            tolerance = 1e-6 * (high - low)
            if ((anchor.action < low - tolerance) | (anchor.action > high + tolerance)).any():
                raise ValueError(
                    f"the action of anchors[{number}] is outside {space}; move it into that space"
                )
        points = (self.action_points or _ACTION_POINTS[len(low)],) * len(low)
        return ActionBox(low, high, points, np.dtype(space.dtype))

    def fingerprint(self) -> dict[str, str]:
        """Return a hash of each part that saved bounds rest on. `state` cannot be compared."""
        parts = {
            "low": [self.low],
            "high": [self.high],
            "slopes": [self.slopes],
            "action_slopes": [] if self.action_slopes is None else [self.action_slopes],
            "anchors": [part for anchor in self.anchors for part in anchor],
            "noise": [self.noise],
            "cells": [self.cells, self.action_points or 0],
        }
        return {name: digest_of(arrays) for name, arrays in parts.items()}


class ActionBox(NamedTuple):
    """A `Box` action, and how many evenly spaced values of each part are certified."""

    low: Floats
    high: Floats
    points: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def is_coarse(self) -> bool:
        """Whether the world rounds an action by more than the measurement error allows for."""
        return self.dtype.itemsize < 4

    def rounding(self) -> Floats:
        """Return the most by which such a world rounds each part of an action on the grid."""
        if not self.is_coarse:
            return np.zeros(len(self.low))
        grid = self.grid()
        return np.asarray(abs(grid - grid.astype(self.dtype)).max(axis=0))

    def grid(self) -> Floats:
        """Return the certified values, with one action in each row."""
        axes = map(np.linspace, self.low, self.high, self.points)
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(self.low))
