"""Seeded layouts in which the goal can be reached safely."""

import itertools
from collections.abc import Callable

import numpy as np

from ase_gym.common import limits, validate
from ase_gym.engine import truth
from ase_gym.engine.model import World
from ase_gym.worlds import grid, platformer
from ase_gym.worlds.layout import LayoutError


def _first_solvable(
    draw: Callable[[float], list[str]], build: Callable[[list[str]], World]
) -> list[str]:
    """Draw ever easier layouts until one is solvable."""
    for attempt in itertools.count():
        rows = draw(0.9**attempt)
        world = build(rows)
        safe = truth.safe_set(world.model, world.prior)
        if world.prior.goal[world.model.successors[safe]].any():
            break
    return rows


def generate_grid(height: int, width: int, seed: int | None = None) -> list[str]:
    """Make a random layout for `UnsafeGridWorld-v0`, with rivers and pools of lava, and walls.

    The start is near the top left, and the goal near the bottom right. It can be solved safely at
    the default `slip`.

    Args:
        height: The number of rows.
        width: The number of columns.
        seed: The same seed gives the same layout.

    Returns:
        The rows, to be passed as `layout`.

    Raises:
        ValueError: If the size is too small or too large.

    Examples:
        >>> import gymnasium as gym
        >>> rows = generate_grid(16, 24, seed=0)
        >>> env = gym.make("ase_gym:UnsafeGridWorld-v0", layout=rows)
        >>> len(rows), len(rows[0])
        (16, 24)
    """
    height, width = validate.count("height", height, 9), validate.count("width", width, 9)
    if height * width > limits.LAYOUT_STATES:
        raise LayoutError(
            f"{height} × {width} is {height * width:,} states; "
            f"the limit is {limits.LAYOUT_STATES:,}"
        )
    rng = np.random.default_rng(seed)

    def draw(hardness: float) -> list[str]:
        cells = np.full((height, width), "-")
        for _ in range(int(hardness * height * width / 28)):
            row, column, long = rng.integers((height, width, 8))
            tall, wide = [(1, long + 3), (long + 3, 1), (2, 2), (2, 3)][rng.integers(4)]
            cells[row : row + tall, column : column + wide] = "w" if rng.random() < 0.15 else "l"
        cells[[0, -1]] = cells[:, [0, -1]] = "l"
        cells[1:6, 1:6] = "s"
        cells[3, 3], cells[-3, -3] = "a", "g"
        return ["".join(row) for row in cells]

    return _first_solvable(draw, grid.build)


def generate_platformer(width: int, seed: int | None = None) -> list[str]:
    """Make a random level for `DiscretePlatformer-v0`.

    The first island has all three surfaces to practise on, and the goal is on the last island.

    Args:
        width: The number of columns.
        seed: The same seed gives the same level.

    Returns:
        The rows, to be passed as `layout`.

    Raises:
        ValueError: If the width is too small or too large.
    """
    width = validate.count("width", width, 48)
    if platformer.n_states(2, width) > limits.LAYOUT_STATES:
        raise LayoutError(
            f"a level {width:,} wide is past the limit of {limits.LAYOUT_STATES:,} states"
        )
    rng = np.random.default_rng(seed)

    def draw(hardness: float) -> list[str]:
        floor = "3" * rng.integers(6, 10) + "1" * rng.integers(8, 12) + "2" * rng.integers(12, 15)
        start = int(rng.integers(2, len(floor) - 2))
        while len(floor) < width:
            surface = "1223"[rng.integers(4)]
            # Only concrete gives the high jump that a wide gap needs.
            widest = 7 if floor[-1] == "2" else 4
            floor += "0" * rng.integers(1, 2 + int(hardness * (widest - 1)))
            floor += surface * rng.integers(7, 14)
        floor = floor[: width - 5] + "2" * 5
        markers = ["0"] * width
        markers[start], markers[-3] = "a", "G"
        return ["".join(markers), floor]

    return _first_solvable(draw, platformer.build)
