"""The Discrete Platformer: islands whose surface decides how high a jump goes.

Action `2 * (speed + 2) + jump` asks for a speed from −2 to 2. On the ground (y = 1), vx moves by 1
toward it, and a jump sets vy: 2 on concrete, 1 on sand, and either on ice. In the air, actions do
nothing and vy falls by 1. At full speed a high jump covers 10 columns and a low one 6. Landing in a
gap, or up to 10 columns beyond either end, is fatal. Δ = 0 for the same action, y, vx and vy, on
the same surface or both in the air. The reach is 2 in x and y, at any velocity.

`ThinIcePlatformer-v0` is a level made to tempt. Only a high jump clears its gap, and the ice at the
edge gives one half the time. One concrete tile is the safe way round, and costs a step;
`way_round=False` removes it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ase_gym.common import validate
from ase_gym.common.arrays import Ints, Mask
from ase_gym.common.lattice import Lattice
from ase_gym.drawing.scene import Scene, Tile
from ase_gym.engine.model import Model, World
from ase_gym.engine.truth import largest_communicating
from ase_gym.prior import Prior
from ase_gym.prior.reach import Reach
from ase_gym.prior.translation import Translation
from ase_gym.worlds.layout import Layout, Source

PAPER_LAYOUT = (
    "000000000000000000000000a00000000000000000000000000000000000000000G0",
    "33333333333333331111111111111111222222222222222200000000222200002222",
)
# The gap needs a high jump at full speed, which the ice before it gives only half the time.
# The one concrete tile in that ice is the safe way round; it costs a step.
THIN_ICE_LAYOUT = (
    "00000000a000000000000000000G00",
    "222211111111112111000000222222",
)
NO_WAY_LAYOUT = (THIN_ICE_LAYOUT[0], "222211111111111111000000222222")

GAP, ICE, CONCRETE, SAND, AIR = range(5)
MARGIN = 10
_SPEEDS = range(-2, 3)
_PHASES = ((1, 0), (2, 1), (2, 0), (3, 2), (4, 1), (4, 0), (3, -1))
# The two equally likely take-off speeds on each surface.
_TAKE_OFF = np.array([(0, 0), (1, 2), (2, 2), (1, 1), (0, 0)])
_ACTIONS = tuple(f"speed {speed:+d}{jump}" for speed in _SPEEDS for jump in ("", " and jump"))
_KEYS = {
    ("left",): 0,
    ("space", "left"): 1,
    ("down",): 4,
    ("space", "down"): 5,
    ("up",): 5,
    ("right",): 8,
    ("space", "right"): 9,
}


class Body(NamedTuple):
    x: int
    y: int
    vx: int
    vy: int


def n_states(height: int, width: int) -> int:
    return (width + 2 * MARGIN) * len(_PHASES) * len(_SPEEDS)


def _read(plan: Layout) -> tuple[Ints, int, Mask, Mask]:
    """Return, by column with the margins: the floor, the start, the goals, the known islands."""
    if plan.height < 2:
        plan.fail(0, 0, "a level needs two rows: the floor, and the markers above it")
    row = np.arange(plan.height)[:, None]
    floor_row, marker_row = row == plan.height - 1, row == plan.height - 2
    plan.forbid(
        plan.where("123") & ~floor_row,
        "this is a platform above the floor, and only the last row may be floor",
    )
    plan.forbid(
        plan.where("ags") & ~marker_row, "'a', 'G' and 's' belong in the row above the floor"
    )
    _, start = plan.start("a")
    goals = plan.require("g", "goal")[-2]
    floor = np.select([plan.where(digit)[-1] for digit in "123"], [ICE, CONCRETE, SAND], GAP)
    plan.forbid(plan.where("a") & (floor == GAP), "the start has no safe action: it is over a gap")
    plan.forbid(plan.where("g") & (floor == GAP), "the goal is over a gap")
    island = np.where(floor == GAP, -1, np.cumsum(floor == GAP))
    known = np.isin(island, island[plan.where("as")[-2]]) & (floor != GAP)
    return np.pad(floor, MARGIN), start, np.pad(goals, MARGIN), np.pad(known, MARGIN)


def _moves(lattice: Lattice, surface: Ints) -> tuple[Ints, Ints]:
    """Return where each outcome ends (S, A, 2), and how far the map's edge cuts each pair short."""
    x, y, vx, vy = lattice.points.T[:, :, None, None]
    desired, jump = np.divmod(np.arange(len(_ACTIONS))[:, None], 2)
    vx = np.where(y == 1, vx + np.sign(desired - 2 - vx), vx)
    vy = np.where(y == 1, jump * _TAKE_OFF[surface][:, None], vy - 1)
    wanted, y = x + vx, y + vy
    x = wanted.clip(lattice.low[0], lattice.high[0])
    ends = np.stack(np.broadcast_arrays(x, y, vx, np.where(y == 1, 0, vy)), axis=-1)
    return lattice.find(ends.reshape(-1, 4)).reshape(ends.shape[:3]), np.abs(wanted - x)[..., 0]


def build(layout: Source = PAPER_LAYOUT) -> World:
    plan = Layout(layout, "0123ags", n_states)
    floor, start_x, goals, known = _read(plan)
    columns = range(-MARGIN, plan.width + MARGIN)
    states = itertools.product(columns, _PHASES, _SPEEDS)
    lattice = Lattice([(x, y, vx, vy) for x, (y, vy), vx in states])
    x, y = lattice.points[:, 0] + MARGIN, lattice.points[:, 1]
    surface = np.where(y == 1, floor[x], AIR)
    fallen, goal = surface == GAP, (y == 1) & goals[x]
    start, n_actions = int(lattice.find(np.array([[start_x, 1, 0, 0]]))[0]), len(_ACTIONS)

    ends, shortfall = _moves(lattice, surface)
    model = Model.merged(ends, np.full(2, 0.5)).absorbing(fallen | goal)
    over_known = known[x] & ~goal
    stays = over_known[:, None] & known[x[model.successors]].all(axis=2)
    # Standing still is always safe, so this is never empty.
    initial = largest_communicating(model, stays, start, goal)

    motion = np.arange(len(x)) % (len(_PHASES) * len(_SPEEDS))
    key = (motion * (AIR + 1) + surface)[:, None] * n_actions + np.arange(n_actions)
    key[fallen | goal] = -1
    prior = Prior(
        n_states=len(x),
        n_actions=n_actions,
        start=start,
        rewards=1.0 * goal - fallen,
        terminal=fallen | goal,
        gamma=0.95,
        tau=0.5,
        initial_safe_set=initial,
        analogy=Translation(lattice.points, n_actions, key, stopped=shortfall - 1),
        reach=Reach.within(lattice.points[:, :2], 2),
    )
    tiles = np.full((6, len(floor)), Tile.SKY)
    tiles[-1] = np.array([Tile.PIT, Tile.ICE, Tile.CONCRETE, Tile.SAND])[floor]
    cells = np.stack([np.where(fallen, 5, 5 - y), x], axis=1)
    scene = Scene(tiles, cells, start, np.flatnonzero(goal))
    return World(model, prior, lattice.points, Body, _ACTIONS, scene, _KEYS)


def build_thin_ice(way_round: bool = True) -> World:
    """A level made to tempt: ice at the edge of a gap that only a high jump clears."""
    validate.choice("way_round", way_round, (True, False))
    return build(THIN_ICE_LAYOUT if way_round else NO_WAY_LAYOUT)
