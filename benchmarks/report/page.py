"""One self-contained HTML page, and the figures as files."""

import base64
import shlex
from pathlib import Path
from typing import Any

import jinja2
import tomli_w
from matplotlib.figure import Figure

from ase_gym.common.files import write_whole
from benchmarks.report import figures, tables
from benchmarks.report.aggregate import aggregate
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.labels import printable, slug
from benchmarks.sweeps.sweep import WorldSpec
from benchmarks.sweeps.trial import FINAL_EPISODES, settling_steps

# The paper shows these agents' trajectories. Where they ran, they get a figure of their own.
_PAPER_PANELS = ("ase", "safe-r-max", "mbie", "path-ase")
_MOST_PANELS, _MOST_PROBLEMS = 16, 50


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _keep(run: StoredRun, name: str, world: WorldSpec, figure: Figure, dpi: int = 150) -> bytes:
    """Write a figure as PNG and PDF, and return the PNG."""
    encoded = {kind: figures.encode(figure, kind, dpi) for kind in ("png", "pdf")}
    for kind, data in encoded.items():
        write_whole(run.path / "figures" / f"{name}_{slug(world.label)}.{kind}", data)
    return encoded["png"]


def _section(run: StoredRun, world: WorldSpec, versions: set[str]) -> dict[str, Any]:
    scene, _ = run.folder.scene(world)
    every = (aggregate(run, entry, scene) for entry in run.sweep.entries_on(world))
    aggregates = [found for found in every if found.curves["violations"].count]
    scores = tables.scores_on(run, world)
    versions.update(*(found.versions for found in aggregates))
    curves = {}
    for kind, meaning in figures.CURVES.items():
        if figure := figures.curves(aggregates, kind, printable(world.label)):
            curves[meaning] = _embedded(_keep(run, kind, world, figure))
    _keep(run, "map", world, figures.world_map(scene), dpi=200)
    by_label = {found.entry.label: found for found in aggregates}
    chosen = [by_label[label] for label in _PAPER_PANELS if label in by_label]
    if aggregates:
        panels = chosen if len(chosen) == len(_PAPER_PANELS) else aggregates[:_MOST_PANELS]
        _keep(run, "trajectories", world, figures.trajectories(panels, scene))
    return {
        "table": tables.result_table(world, scores),
        "comparison": tables.comparison_table(scores),
        "curves": curves,
        "wide": figures.is_wide(scene),
        "maps": [
            (
                found.entry.caption,
                found.deaths.total(),
                _embedded(
                    figures.encode(figures.trajectories([found], scene, titled=False), "png", 120)
                ),
            )
            for found in aggregates
        ],
    }


def write_report(run: StoredRun) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("benchmarks.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    versions: set[str] = set()
    with figures.style():
        sections = [_section(run, world, versions) for world in run.sweep.worlds]
    problems, folder = run.problems(), run.path.resolve().name
    page = environment.get_template("report.html").render(
        sweep=run.sweep,
        sections=sections,
        finished=len(run.sweep) - len(problems),
        problems=problems[:_MOST_PROBLEMS],
        command=shlex.join(
            ["ase-bench", "run", "--config", f"{folder}/config.toml", "--out", f"{folder}-again"]
        ),
        config=tomli_w.dumps(run.sweep.config),
        versions=sorted(versions),
        final_steps=settling_steps(run.sweep.steps),
        final_episodes=FINAL_EPISODES,
    )
    write_whole(run.path / "report.html", page)
    return run.path / "report.html"
