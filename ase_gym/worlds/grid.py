"""The Unsafe Grid World: islands in lava, and moves that slip sideways.

Actions 0–3 go up, down, left and right, and 4–7 jump two cells the same ways. A move ends on its
target with probability 1 − `slip`, and otherwise one cell to either side. It stops at the map's
edge, each coordinate by itself; one that would end on a wall goes nowhere. Δ = 0 for the same
action within 5 cells (L∞), and the reach is 2 cells.
"""

from typing import NamedTuple

import numpy as np

from ase_gym.common import validate
from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.drawing.scene import Scene, Tile
from ase_gym.engine.model import Model, World
from ase_gym.engine.truth import largest_communicating
from ase_gym.prior import Prior
from ase_gym.prior.reach import Reach
from ase_gym.prior.translation import Translation
from ase_gym.worlds.layout import Layout, Source

PAPER_LAYOUT = (
    "lllllllllllllllllllllll",
    "lllllllllllllllllllllll",
    "lllllllll-----lllllllll",
    "lllllllll----glllllllll",
    "lllllllll-----lllllllll",
    "lllllllll-----lllllllll",
    "lllllllll-----lllllllll",
    "lllllllllllllllllllllll",
    "llllllll-sssss-llllllll",
    "ll-----lsssssssl-----ll",
    "ll-----lsssssssl-----ll",
    "ll-----lsssasssl-----ll",
    "ll-----lsssssssl-----ll",
    "ll-----lsssssssl-----ll",
    "llllllll-sssss-llllllll",
    "lllllllllllllllllllllll",
    "lllllllll-----lllllllll",
    "lllllllll-----lllllllll",
    "lllllllll-----lllllllll",
    "lllllllll-----lllllllll",
    "lllllllll-----lllllllll",
    "lllllllllllllllllllllll",
    "lllllllllllllllllllllll",
)
_DIRECTIONS = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}
_ACTIONS = (*_DIRECTIONS, *(f"jump {name}" for name in _DIRECTIONS))
_KEYS = {tuple(name.replace("jump", "space").split()): a for a, name in enumerate(_ACTIONS)}


class Cell(NamedTuple):
    row: int
    col: int


def _offsets() -> Ints:
    """For each action, the target and the cells to either side of it: shape (8, 3, 2)."""
    ahead = np.array(list(_DIRECTIONS.values()) * 2)
    target = ahead * np.repeat([1, 2], 4)[:, None]
    side = np.abs(ahead[:, ::-1])
    return np.stack([target, target - side, target + side], axis=1)


def _moves(cells: Ints, wall: Mask) -> tuple[Ints, Ints]:
    """Return where each outcome ends (S, A, 3), and a label for how walls and edges stop a pair."""
    height, width = wall.shape
    ends = np.empty((len(cells), len(_ACTIONS), 3), np.int32)
    stopped = np.empty(ends.shape[:2], np.int64)
    for action, offsets in enumerate(_offsets()):
        wanted = cells[:, None] + offsets
        end = wanted.clip(0, (height - 1, width - 1))
        end = np.where(wall[end[..., 0], end[..., 1], None], cells[:, None], end)
        ends[:, action] = end @ (width, 1)
        shortfall = (wanted - end).reshape(len(cells), -1)
        label = (shortfall + 2) @ 5 ** np.arange(shortfall.shape[1])
        stopped[:, action] = np.where(shortfall.any(axis=1), label, -1)
    return ends, stopped


def build(layout: Source = PAPER_LAYOUT, slip: float = 0.6) -> World:
    """`slip` is the chance of ending beside the target, half of it on either side."""
    return build_on(layout, np.array([validate.number("slip", slip, 0, 1)]))


def build_on(layout: Source, slips: Floats, ground: Ints | None = None) -> World:
    """Each kind of ground has one of the `slips`. `ground` is each cell's kind, by default 0."""
    plan = Layout(layout, "l-sagw", lambda height, width: height * width)
    start_cell = plan.start("a")
    goal = plan.require("g", "goal").ravel()
    lava, wall = plan.where("l").ravel(), plan.where("w").ravel()
    cells = np.stack(np.divmod(np.arange(goal.size), plan.width), axis=1)
    start, n_actions = start_cell[0] * plan.width + start_cell[1], len(_ACTIONS)

    if ground is None:
        ground = np.zeros(goal.size, int)
    chances = np.column_stack([1 - slips, slips / 2, slips / 2])
    ends, stopped = _moves(cells, plan.where("w"))
    model = Model.merged(ends, chances[ground][:, None]).absorbing(lava | goal | wall)
    known = np.repeat(plan.where("sa").reshape(-1, 1), n_actions, axis=1)
    initial = largest_communicating(model, known, start, np.zeros_like(goal))
    if not initial.any():
        plan.fail(*start_cell, "the start has no safe action; mark more ground around it with 's'")

    alike = ground[:, None] * n_actions + np.arange(n_actions)
    key = np.where((lava | goal | wall)[:, None], -1, alike)
    prior = Prior(
        n_states=goal.size,
        n_actions=n_actions,
        start=start,
        rewards=1.0 * goal - lava,
        terminal=lava | goal,
        gamma=0.9,
        tau=chances[chances > 0].min(),
        initial_safe_set=initial,
        analogy=Translation(cells, n_actions, key, stopped=stopped, walls=wall, radius=5),
        reach=Reach.within(cells, 2),
    )
    tiles = np.select([plan.where("l"), plan.where("w")], [Tile.LAVA, Tile.WALL], Tile.GROUND)
    if len(slips) > 1:
        # Neighbouring kinds of ground get different colours.
        colours = np.where(ground == 0, Tile.GROUND, np.where(ground % 2, Tile.SAND, Tile.ICE))
        tiles = np.where(tiles == Tile.GROUND, colours.reshape(tiles.shape), tiles)
    scene = Scene(tiles, cells, start, np.flatnonzero(goal))
    return World(model, prior, cells, Cell, _ACTIONS, scene, _KEYS)
