"""A GIF of a stored trial."""

import io
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from ase_gym.common.files import user_path, write_whole
from benchmarks.report import replay_frames
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.filming import film
from benchmarks.sweeps.named_code import foreign_names
from benchmarks.sweeps.steps import Trajectory
from benchmarks.sweeps.world_views import Map

_MOST_FRAMES, _FRAME_MS, _SHORTEST_FRAME_MS, _LAST_FRAME_MS = 400, 110, 40, 1500
_GOALS_SHOWN, _STEPS_WITHOUT_GOAL = 3, 1_000


def gif_of(
    draw: Callable[[Sequence[int]], Iterable[Image.Image]], moments: list[int], frame_ms: float
) -> bytes:
    # One palette for all frames, so that each stores only what changed.
    ends = np.vstack([np.asarray(frame) for frame in draw([moments[0], moments[-1]])])
    palette = Image.fromarray(ends).quantize(255, Image.Quantize.FASTOCTREE)
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in draw(moments)]
    durations = [frame_ms] * (len(frames) - 1) + [_LAST_FRAME_MS]
    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return buffer.getvalue()


def write_replay(
    run: StoredRun,
    env: str | None,
    agent: str | None,
    seed: int | None,
    steps: int | None,
    out: Path | None,
    before_importing: Callable[[list[str]], None] | None = None,
) -> Path:
    """By default the replay runs to the third goal. Steps are skipped if there are many.

    `before_importing` is given the foreign code that the folder names, if there is any to run.
    """
    chosen = run.find(env, agent, seed)
    (summary, path), name = run.read(chosen), chosen.entry.label
    view = run.folder.view(chosen.entry.world)
    goals = np.flatnonzero(path.goals)[:_GOALS_SHOWN]
    most = chosen.steps // chosen.entry.copies
    last = min(most, steps or (int(goals[-1]) + 1 if len(goals) else _STEPS_WITHOUT_GOAL))
    moments = np.linspace(0, last, min(last + 1, _MOST_FRAMES)).round().astype(int).tolist()
    if isinstance(view, Map) and isinstance(path, Trajectory):
        draw = partial(replay_frames.of_map, view, path, summary["modes"], name)
        frame_ms: float = _FRAME_MS
    else:
        if before_importing is not None and (names := foreign_names(chosen.entry)):
            before_importing(names)
        filmed = film(chosen, last, set(moments))
        draw = partial(replay_frames.of_film, filmed, name)
        frame_ms = 1000 / filmed.frames_per_second * last / (len(moments) - 1)
        stored = (np.asarray(part)[:last] for part in path)
        if chosen.entry.copies == 1 and not all(map(np.array_equal, filmed.endings, stored)):
            print(
                (
                    f"{chosen} took other steps than in the stored trial, and the replay shows the "
                    "new ones"
                ),
                file=sys.stderr,
            )
    file = run.folder.trial_file(chosen).with_suffix(".gif")
    out = user_path(out) if out else run.path / "replays" / file.name
    write_whole(out, gif_of(draw, moments, min(max(frame_ms, _SHORTEST_FRAME_MS), _FRAME_MS)))
    return out
