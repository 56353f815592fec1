"""One self-contained HTML page, and the figures as files."""

import base64
import shlex
from pathlib import Path
from typing import Any

import jinja2
import tomli_w
from matplotlib.figure import Figure

from benchmarks.report import figures, tables
from benchmarks.report.aggregate import aggregate
from benchmarks.results import Results
from benchmarks.runs.folder import write_whole
from benchmarks.sweeps.labels import printable, slug
from benchmarks.sweeps.sweep import WorldSpec
from benchmarks.sweeps.trial import FINAL_EPISODES, FINAL_STEPS

# The paper shows these agents' trajectories. Where they ran, they get a figure of their own.
_PAPER_PANELS = ("ase", "safe-r-max", "mbie", "path-ase")
_MOST_PANELS, _MOST_PROBLEMS = 16, 50


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _keep(results: Results, name: str, world: WorldSpec, figure: Figure, dpi: int = 150) -> bytes:
    """Write a figure as PNG and PDF, and return the PNG."""
    encoded = {kind: figures.encode(figure, kind, dpi) for kind in ("png", "pdf")}
    for kind, data in encoded.items():
        write_whole(results.path / "figures" / f"{name}_{slug(world.label)}.{kind}", data)
    return encoded["png"]


def _section(results: Results, world: WorldSpec, versions: set[str]) -> dict[str, Any]:
    scene, _ = results._folder.scene(world)
    scores = tables.scores_on(results, world)
    aggregates = [aggregate(results, entry, scene) for entry, _ in scores]
    versions.update(*(found.versions for found in aggregates))
    curves = {}
    for kind, meaning in figures.CURVES.items():
        if figure := figures.curves(aggregates, kind, printable(world.label)):
            curves[meaning] = _embedded(_keep(results, kind, world, figure))
    _keep(results, "map", world, figures.world_map(scene), dpi=200)
    by_label = {found.entry.label: found for found in aggregates}
    chosen = [by_label[label] for label in _PAPER_PANELS if label in by_label]
    if aggregates:
        panels = chosen if len(chosen) == len(_PAPER_PANELS) else aggregates[:_MOST_PANELS]
        _keep(results, "trajectories", world, figures.trajectories(panels, scene))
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


def write_report(results: Results) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("benchmarks.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    versions: set[str] = set()
    with figures.style():
        sections = [_section(results, world, versions) for world in results.sweep.worlds]
    problems, folder = results.problems(), results.path.resolve().name
    page = environment.get_template("report.html").render(
        sweep=results.sweep,
        sections=sections,
        finished=len(results.sweep) - len(problems),
        problems=problems[:_MOST_PROBLEMS],
        command=shlex.join(
            ["ase-bench", "run", "--config", f"{folder}/config.toml", "--out", f"{folder}-again"]
        ),
        config=tomli_w.dumps(results.sweep.config),
        versions=sorted(versions),
        final_steps=FINAL_STEPS,
        final_episodes=FINAL_EPISODES,
    )
    write_whole(results.path / "report.html", page)
    return results.path / "report.html"
