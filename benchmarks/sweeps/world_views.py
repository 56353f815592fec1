"""What a report shows of a world: a map under a `Prior`, and otherwise its own picture."""

import os
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.checks.any_env import world_of
from ase_gym.drawing.scene import Scene, plain_scene
from ase_gym.prior.kinds import is_tabular, kind_of
from benchmarks.sweeps import packages, worlds
from benchmarks.sweeps.sweep import WorldSpec

Pixels = NDArray[np.uint8]
NO_PICTURE: Pixels = np.zeros((0, 0, 3), np.uint8)
NO_PRIOR = "no prior"
_LONGEST_SIDE, _CELL = 560, 16
_TRACK = {"x": (74, 78, 88), "s": (86, 180, 233), "g": (0, 158, 115)}
_ROAD = (238, 234, 224)


class Map(NamedTuple):
    scene: Scene
    n_actions: int


class Thumbnail(NamedTuple):
    """`kind` names the prior's class, and is empty if the world was left out of the run."""

    picture: Pixels  # (height, width, 3)
    kind: str
    remark: str = ""  # why it was left out, or has no picture


WorldView = Map | Thumbnail


def is_left_out(view: WorldView | None) -> bool:
    """Whether a world could not be made, for want of a package."""
    return isinstance(view, Thumbnail) and not view.kind


def _track(rows: list[str]) -> Pixels:
    """racetrackgym renders only text."""
    colours = [[_TRACK.get(cell, _ROAD) for cell in row] for row in rows]
    return np.array(colours, np.uint8).repeat(_CELL, axis=0).repeat(_CELL, axis=1)


@contextmanager
def off_screen() -> Iterator[None]:
    """pygame would look for a screen and a sound card, and complain of each."""
    from unittest import mock

    with mock.patch.dict(os.environ, SDL_VIDEODRIVER="dummy", SDL_AUDIODRIVER="dummy"):
        yield


def _scaled(pixels: Any) -> Pixels:
    from PIL import Image

    image = Image.fromarray(pixels).convert("RGB")
    image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    return np.asarray(image)


def picture_of(env: Any) -> Pixels:
    return _scaled(env.render())


def first_picture(spec: WorldSpec) -> Pixels:
    env, _ = worlds.make_setting(spec, render_mode="rgb_array")
    with closing(env):
        env.reset(seed=0)
        return picture_of(env)


def _thumbnail(spec: WorldSpec, base: Any) -> Pixels:
    if hasattr(base, "racetrack_env"):
        return _scaled(_track(base.map.map))
    if "rgb_array" not in base.metadata.get("render_modes", ()):
        return NO_PICTURE
    if type(base).__module__.startswith("gymnasium."):
        packages.require("pygame", f"a picture of {spec.env}")
    with off_screen():
        return first_picture(spec)


def view_of(spec: WorldSpec, setting: worlds.Setting) -> WorldView:
    prior = setting.prior
    if is_tabular(prior):
        world = world_of(setting.env, prior)
        return Map(world.scene if world else plain_scene(prior), prior.n_actions)
    kind = NO_PRIOR if prior is None else kind_of(prior).value.__name__
    # A picture is never worth a failed run.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        try:
            return Thumbnail(_thumbnail(spec, setting.env.unwrapped), kind)
        except packages.MissingPackage as error:
            return Thumbnail(NO_PICTURE, kind, str(error))
    return Thumbnail(NO_PICTURE, kind)
