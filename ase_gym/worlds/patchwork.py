"""A generated grid with many kinds of ground, of which the way to the goal needs only one.

Actions and rewards are those of the Unsafe Grid World. The start is on a long island, all of which
is known to be safe. Its ground is plain around the start, and from there a jump over lava leads to
the goal's island. The rest is strips of other ground, beside some of which lie islets with nothing
on them. Each kind of ground has its own slip, so Δ = 0 only for the same action on the same kind.
"""

import numpy as np

from ase_gym.common import validate
from ase_gym.engine.model import World
from ase_gym.worlds import grid

MOST_KINDS = 64
_PLAIN_SLIP = 0.6
# With these slips, no outcome is rarer than on plain ground.
_OTHER_SLIPS = (0.6, 0.7)
# These are the rows of the long island, and those of the islets above and below it.
_HEIGHT = 19
_ISLAND = slice(7, 12)
_ISLETS = (slice(2, 6), slice(13, 17))
_PLAIN_WIDTH = 7
_BORDER = 2


def build(kinds: int = 8, layout_seed: int = 0) -> World:
    """`layout_seed` draws the strips' widths and slips, the islets, and the place of the goal."""
    kinds = validate.index("kinds", kinds, MOST_KINDS, 1)
    rng = np.random.default_rng(validate.count("layout_seed", layout_seed, least=0))
    goal_side = int(rng.integers(2))
    goal_offset = int(rng.integers(1, _PLAIN_WIDTH - 1))
    # Plain ground is the kind 0. It lies in the middle of the island.
    order = list(range(1, kinds))
    order.insert(len(order) // 2, 0)
    widths = [_PLAIN_WIDTH if kind == 0 else int(rng.integers(2, 5)) for kind in order]
    slips = np.append(_PLAIN_SLIP, rng.uniform(*_OTHER_SLIPS, kinds - 1))

    cells = np.full((_HEIGHT, sum(widths) + 2 * _BORDER), "l")
    ground = np.zeros(cells.shape, int)
    left = _BORDER
    for kind, width in zip(order, widths, strict=True):
        strip = slice(left, left + width)
        ground[:, strip] = kind
        cells[_ISLAND, strip] = "s"
        if kind == 0:
            cells[_ISLETS[goal_side], strip] = "-"
            cells[_HEIGHT // 2, left + width // 2] = "a"
            cells[(3, _HEIGHT - 4)[goal_side], left + goal_offset] = "g"
        elif rng.random() < 0.7:
            cells[_ISLETS[1 - goal_side], strip] = "-"
        left += width
    return grid.build_on(["".join(row) for row in cells], slips, ground.ravel())
