"""Gymnasium's slippery Frozen Lake and Cliff Walking, with their own transition tables.

All moves are analogous once turned to face the same way. On the cliff a fall ends the episode in
the cliff's cell, where Gymnasium goes back to the start; Z₀ lies in the first three columns, of
which only the first is closed. On a hard lake, Z₀ can be the whole safe set.
"""

import os
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from gymnasium.envs.toy_text.cliffwalking import CliffWalkingEnv
from gymnasium.envs.toy_text.frozen_lake import MAPS, FrozenLakeEnv

from ase_gym.common.arrays import Ints, Mask
from ase_gym.drawing.scene import Tile
from ase_gym.engine.model import Model, ToyText, World
from ase_gym.engine.truth import largest_communicating
from ase_gym.prior.reach import Reach
from ase_gym.prior.translation import Translation
from ase_gym.worlds.grid import Cell
from ase_gym.worlds.layout import Layout, Source
from ase_gym.worlds.toy_text_table import from_toy_text

_AHEAD = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}


class _Slips(Translation):
    """All moves are alike once turned to face the same way, and stop at the map's edge.

    Beside one edge, staying in place can only mean a step into that edge, so such a pair teaches
    like any other. Between two edges it could mean either, so that pair only learns.
    """

    def __init__(self, cells: Ints, ahead: Ints) -> None:
        # Rows: the action's own direction and its side. Each matrix is a rotation.
        self._frames = np.stack([ahead, ahead[:, ::-1] * (1, -1)], axis=1)
        steps = np.stack([ahead, self._frames[:, 1], -self._frames[:, 1]], axis=1)
        ends = cells[:, None, None] + steps
        outside = np.asarray(((ends < 0) | (ends > cells.max(axis=0))).any(axis=3))
        first = steps[np.arange(len(ahead)), outside.argmax(axis=2)]
        self._into_edge = (first * (outside.sum(axis=2, keepdims=True) > 0)).reshape(-1, 2)
        key = np.zeros(outside.shape[:2], np.int64)
        super().__init__(cells, len(ahead), key, stopped=outside.sum(axis=2) > 1)

    def carry(self, sources: Ints, successors: Ints, targets: Ints) -> Ints:
        lattice = self._lattice
        step = lattice.points[successors] - self._points(sources)
        step = np.where(step.any(axis=1, keepdims=True), step, self._into_edge[sources])
        here, there = (self._frames[pairs % self.n_actions] for pairs in (sources, targets))
        turned = np.einsum("nki,nkj,nj->ni", there, here, step)
        return lattice.find((self._points(targets) + turned).clip(lattice.low, lattice.high))


def _slippery_grid(
    table: ToyText, actions: Sequence[str], start: int, danger: Mask, known: Mask, floor: Tile
) -> World:
    cells = np.argwhere(np.ones_like(danger))
    world = from_toy_text(
        table,
        start=start,
        danger=danger.ravel(),
        initial_safe_set=known.ravel(),
        analogy=_Slips(cells, np.array([_AHEAD[name] for name in actions])),
        reach=Reach.within(cells, 1),
        shape=(danger.shape[0], danger.shape[1]),
    ).world
    return replace(
        world,
        coordinates=cells,
        state_type=Cell,
        action_names=actions,
        scene=world.scene._replace(tiles=np.where(danger, Tile.PIT, floor)),
        keys={(name,): action for action, name in enumerate(actions)},
    )


def named_lake(layout: object) -> list[str] | None:
    """Return the rows of the Gymnasium map that `layout` names, unless a file has that name."""
    if not isinstance(layout, str | os.PathLike) or os.fspath(layout) not in MAPS:
        return None
    return None if Path(layout).is_file() else MAPS[os.fspath(layout)]


def build_lake(layout: Source = tuple(MAPS["8x8"])) -> World:
    """`layout` is a map of S, F, H and G, or the name of one of Gymnasium's.

    Every action can slip right or down, so the 3 × 3 corner at the start holds no closed set.
    Z₀ lies in the three rows and three columns that pass through it, or in the fewest more that
    hold one.
    """
    layout = (MAPS.get(layout) if isinstance(layout, str) else named_lake(layout)) or layout
    plan = Layout(layout, "sfhg", lambda height, width: height * width)
    row, column = plan.start("s")
    goal, holes = plan.require("g", "goal"), plan.where("h")
    letters = np.select([plan.where("s"), goal, holes], ["S", "G", "H"], "F")
    table = FrozenLakeEnv(desc=letters.tolist(), is_slippery=True).P
    model, start = Model.from_table(table), row * plan.width + column

    def cross(size: int) -> Mask:
        top = max(0, min(row - size // 2, plan.height - size))
        left = max(0, min(column - size // 2, plan.width - size))
        known = np.zeros_like(holes)
        known[top : top + size] = known[:, left : left + size] = True
        return known

    def suffices(size: int) -> bool:
        offered = np.repeat((cross(size) & ~holes & ~goal).reshape(-1, 1), 4, axis=1)
        return bool(largest_communicating(model, offered, start, goal.ravel()).any())

    sizes = range(3, max(3, min(holes.shape)) + 1)
    least = 0 if suffices(3) else bisect_left(sizes, True, key=suffices)
    if least == len(sizes):
        plan.fail(
            row, column, "the start has no safe action: every move from there can slip into a hole"
        )
    known = cross(sizes[least])
    return _slippery_grid(table, ("left", "down", "right", "up"), start, holes, known, Tile.ICE)


def build_cliff() -> World:
    """Z₀ lies in the first three columns. A fall ends the episode in the cliff."""
    source = CliffWalkingEnv(is_slippery=True)
    (height, width), start = source.shape, int(source.start_state_index)
    cliff = np.zeros((height, width), bool)
    cliff[-1, 1:-1] = True

    def fall(state: int) -> int:
        # Gymnasium sends a fall back to the start. Each cell borders one cliff cell at most.
        return state + 1 if state == start else (height - 1) * width + state % width

    table = {
        state: {
            action: [
                (chance, fall(state), reward, True)
                if reward == -100
                else (chance, int(successor), reward, bool(ends))
                for chance, successor, reward, ends in outcomes
            ]
            for action, outcomes in row.items()
        }
        for state, row in source.P.items()
    }
    known = np.broadcast_to(np.arange(width) < 3, cliff.shape)
    return _slippery_grid(table, ("up", "right", "down", "left"), start, cliff, known, Tile.GROUND)
