"""A GIF of a stored trial, with the safe set growing and the agent's mode."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ase_gym.common.files import user_path, write_whole
from ase_gym.drawing.pictures import picture, tile_size
from ase_gym.drawing.scene import Scene
from benchmarks.report.lettering import drawable, font_file, wrapped
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.table_recorder import Trajectory
from benchmarks.sweeps.world_views import Map

_MOST_FRAMES, _FRAME_MS, _LAST_FRAME_MS = 400, 110, 1500
_GOALS_SHOWN, _STEPS_WITHOUT_GOAL = 3, 1_000
_CAPTION_HEIGHT, _LEAST_WIDTH, _MOST_HEIGHT = 46, 460, 480
_LINE_HEIGHT, _LETTERS = 19, 50


def _frames(
    scene: Scene, n_actions: int, path: Trajectory, moments: list[int], name: str, modes: list[str]
) -> Iterator[Image.Image]:
    """A moment is the number of steps taken. The agent is drawn where the last of them ended."""
    size = max(2, min(tile_size(scene), _MOST_HEIGHT // scene.tiles.shape[0]))
    font = ImageFont.truetype(font_file(), 14)
    title = wrapped([name], _LETTERS, most_lines=2)[0]
    top = _CAPTION_HEIGHT + _LINE_HEIGHT * (title.count("\n") + 1)
    for moment in moments:
        _, pairs, changes = path.safe_changes[path.safe_changes[:, 0] <= moment].T
        safe = np.bincount(pairs // n_actions, changes, len(scene.cells))
        state = path.successors[moment - 1] if moment else path.states[0]
        view = Image.fromarray(picture(scene, int(state), safe > 0, size))
        frame = Image.new("RGB", (max(view.width, _LEAST_WIDTH), view.height + top), "white")
        frame.paste(view, ((frame.width - view.width) // 2, top))
        mode = modes[path.modes[max(moment - 1, 0)]]
        facts = [f"step {moment:,}", *([f"{int(safe.sum()):,} safe pairs"] if len(pairs) else [])]
        facts += [
            f"goals {path.goals[:moment].sum()}",
            f"violations {path.violations[:moment].sum()}",
        ]
        pen = ImageDraw.Draw(frame)
        lines = [(line, "#1b1e24") for line in title.split("\n")]
        lines += [(drawable(mode), "#0072b2"), ("   ".join(facts), "#1b1e24")]
        for number, (line, colour) in enumerate(lines):
            pen.text((8, 4 + _LINE_HEIGHT * number), line, colour, font)
        yield frame


def write_replay(
    run: StoredRun,
    env: str | None,
    agent: str | None,
    seed: int | None,
    steps: int | None,
    out: Path | None,
) -> Path:
    """By default the replay runs to the third goal. Steps are skipped if there are many."""
    chosen = run.find(env, agent, seed)
    file = run.folder.trial_file(chosen)
    summary, path = run.read(chosen)
    view = run.folder.view(chosen.entry.world)
    if not (isinstance(view, Map) and isinstance(path, Trajectory)):
        raise ValueError(
            f"a replay needs the numbered states of a Prior, and {chosen} has another kind; "
            "film such a world with Gymnasium's RecordVideo"
        )
    scene, n_actions = view
    goals = np.flatnonzero(path.goals)[:_GOALS_SHOWN]
    last = min(chosen.steps, steps or (int(goals[-1]) + 1 if len(goals) else _STEPS_WITHOUT_GOAL))
    moments = np.linspace(0, last, min(last + 1, _MOST_FRAMES)).round().astype(int).tolist()
    story = (scene, n_actions, path)
    captions = (chosen.entry.label, summary["modes"])
    # One palette for all frames, so that each stores only what changed.
    first, final = _frames(*story, [0, last], *captions)
    palette = Image.fromarray(np.vstack([np.asarray(first), np.asarray(final)])).quantize(
        255, Image.Quantize.FASTOCTREE
    )
    frames = [
        frame.quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in _frames(*story, moments, *captions)
    ]
    durations = [_FRAME_MS] * (len(frames) - 1) + [_LAST_FRAME_MS]
    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    out = user_path(out) if out else run.path / "replays" / file.with_suffix(".gif").name
    write_whole(out, buffer.getvalue())
    return out
