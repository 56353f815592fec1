"""What a world looks like, as plain data."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ase_gym.common.arrays import Ints
from ase_gym.prior import Prior


class Tile(IntEnum):
    """Run folders store these numbers, so new tiles go at the end."""

    SKY = 0
    GROUND = 1
    LAVA = 2
    WALL = 3
    ICE = 4
    CONCRETE = 5
    SAND = 6
    PIT = 7
    ROPE = 8
    BRINK = 9
    MAT = 10


class Scene(NamedTuple):
    """A map of tiles (H, W), the (row, column) of each state on it, the start and the goals."""

    tiles: Ints
    cells: Ints
    start: int
    goals: Ints


def plain_scene(prior: Prior, shape: tuple[int, int] | None = None) -> Scene:
    """Lay the states out row by row, for a world that has no picture of its own."""
    width = shape[1] if shape else int(np.ceil(np.sqrt(prior.n_states)))
    cells = np.stack(np.divmod(np.arange(prior.n_states), width), axis=1)
    tiles = np.full((cells[-1, 0] + 1, width), Tile.SKY)
    tiles[tuple(cells.T)] = np.where(prior.doomed, Tile.PIT, Tile.GROUND)
    return Scene(tiles, cells, prior.start, np.flatnonzero(prior.goal))
