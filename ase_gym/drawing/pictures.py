"""Pictures and text of a scene. Tiles differ in pattern and lightness as well as in colour."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ase_gym.common.arrays import Mask
from ase_gym.drawing.scene import Scene, Tile

Pixels = NDArray[np.uint8]
Line = list[tuple[int, int]]

# Shapes are drawn on a square of this size, and scaled down.
_CANVAS = 96
_WAVES = [[(x, y + 7 * (-1) ** (x // 16)) for x in range(0, 97, 16)] for y in (26, 70)]
_BRICKS = [[(0, 2), (96, 2)], [(0, 50), (96, 50)], [(24, 2), (24, 50)], [(72, 50), (72, 96)]]
_GLINTS = [[(18, 52), (50, 20)], [(42, 76), (78, 40)]]
_GRAINS = [[(x, y), (x + 8, y)] for x, y in ((14, 22), (58, 16), (38, 48), (74, 58), (18, 76))]
_SPIKES = [[(x, 88 if x % 32 == 0 else 44) for x in range(0, 97, 16)]]
_HATCH = [[(0, 48), (48, 0)], [(0, 96), (96, 0)], [(48, 96), (96, 48)]]
_FRAME = [[(14, 14), (82, 14), (82, 82), (14, 82), (14, 12)]]
_EDGE = [[(0, 0), (95, 0), (95, 95), (0, 95), (0, 0)]]

# Character, fill, and the colour, width and points of the pattern.
_TILES: dict[int, tuple[str, str, str, int, list[Line]]] = {
    Tile.SKY: (" ", "#f6f9fc", "#f6f9fc", 0, []),
    Tile.GROUND: (".", "#f3eee2", "#d9d2c0", 4, _EDGE),
    Tile.LAVA: ("~", "#b8431a", "#e37a35", 6, _WAVES),
    Tile.WALL: ("#", "#4d525c", "#828893", 6, _BRICKS),
    Tile.ICE: ("/", "#cfeaf8", "#ffffff", 8, _GLINTS + _EDGE),
    Tile.CONCRETE: ("=", "#8d939c", "#5f656e", 6, _FRAME),
    Tile.SAND: (":", "#e6c27a", "#94702c", 8, _GRAINS),
    Tile.PIT: ("^", "#23262e", "#e37a35", 6, _SPIKES),
    Tile.ROPE: ("-", "#f6f9fc", "#7a5326", 14, [[(0, 48), (96, 48)]]),
    Tile.BRINK: ("!", "#fbe3c4", "#e69f00", 5, _HATCH),
    Tile.MAT: ("_", "#a9d3b8", "#4f9470", 6, _FRAME),
}
_INK, _AGENT, _GOAL, _SAFE = "#1b1e24", "#f0e442", "#009e73", "#0072b2"


def _sketch(pen: ImageDraw.ImageDraw, shape: int | str) -> None:
    if shape == "agent":
        pen.ellipse((12, 12, 84, 84), fill=_AGENT, outline=_INK, width=9)
        for x in (33, 53):
            pen.ellipse((x, 36, x + 10, 50), fill=_INK)
    elif shape == "start":
        pen.polygon([(48, 14), (84, 82), (12, 82)], fill="white", outline=_INK, width=8)
    elif shape == "goal":
        pen.polygon([(26, 6), (90, 32), (26, 60)], fill=_GOAL, outline=_INK, width=5)
        pen.line([(24, 4), (24, 94)], fill=_INK, width=9)
    elif shape == "safe":
        pen.rectangle((0, 0, 95, 95), fill=_SAFE + "48")
        pen.ellipse((39, 39, 57, 57), fill=_SAFE)
    else:
        _, fill, colour, width, lines = _TILES[int(shape)]
        pen.rectangle((0, 0, 95, 95), fill=fill)
        for line in lines:
            pen.line(line, fill=colour, width=width, joint="curve")


@cache
def _sprite(shape: int | str, size: int) -> Pixels:
    image = Image.new("RGBA", (_CANVAS, _CANVAS))
    _sketch(ImageDraw.Draw(image), shape)
    return np.asarray(image.resize((size, size), Image.Resampling.BOX))


def tile_size(scene: Scene) -> int:
    """Pixels per tile. It is even, as video encoders need, and keeps pictures to a screen."""
    height, width = scene.tiles.shape
    return int(max(2, min(64, 760 // height, 1440 // width) // 2 * 2))


def picture(
    scene: Scene,
    state: int | None = None,
    safe: Mask | None = None,
    size: int | None = None,
    marked: bool = True,
) -> Pixels:
    """Draw the scene as RGB, with the agent at `state` and a tint where a state is `safe` (S,).

    The start and the goals are drawn if `marked`.
    """
    size = size or tile_size(scene)
    tiles = np.stack([_sprite(tile, size)[..., :3] for tile in Tile])[scene.tiles]
    layers = {
        "safe": [] if safe is None else np.flatnonzero(safe),
        "start": [scene.start] if marked else [],
        "goal": scene.goals if marked else [],
        "agent": [] if state is None else [state],
    }
    for shape, states in layers.items():
        cells = tuple(scene.cells[np.asarray(states, dtype=np.int64)].T)
        sprite = _sprite(shape, size).astype(np.uint16)
        colour, opacity = sprite[..., :3], sprite[..., 3:]
        tiles[cells] = (colour * opacity + tiles[cells] * (255 - opacity)) // 255
    height, width = scene.tiles.shape
    return tiles.swapaxes(1, 2).reshape(height * size, width * size, 3)


def text(scene: Scene, state: int) -> str:
    """Draw the scene in characters: @ is the agent, S the start and G a goal."""
    characters = np.array([_TILES[tile][0] for tile in Tile])[scene.tiles]
    for character, states in (("S", scene.start), ("G", scene.goals), ("@", state)):
        characters[tuple(scene.cells[states].T)] = character
    return "".join("".join(row) + "\n" for row in characters)
