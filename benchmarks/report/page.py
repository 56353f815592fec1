"""One self-contained HTML page, and the figures as files."""

import base64
import io
import shlex
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import tomli_w
from PIL import Image

from ase_gym.common.files import write_whole
from ase_gym.common.waits import waiting
from ase_gym.drawing.scene import Scene
from benchmarks.report import figures, tables
from benchmarks.report.aggregate import Aggregate, aggregate
from benchmarks.report.figure_pool import FigureJob, Files, figure_pool
from benchmarks.report.findings import danger_of, findings
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.labels import printable, slug
from benchmarks.sweeps.recorder import FINAL_EPISODES
from benchmarks.sweeps.sweep import WorldSpec
from benchmarks.sweeps.trial import settling_steps
from benchmarks.sweeps.world_views import Map, Thumbnail

# The paper shows these agents' trajectories. Where they ran, they get a figure of their own.
_PAPER_PANELS = ("ase", "safe-r-max", "mbie", "path-ase")
_MOST_PANELS, _MOST_PROBLEMS = 16, 50

Section = dict[str, Any]


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _png(thumbnail: Thumbnail) -> bytes:
    Image.fromarray(thumbnail.picture).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


class _SectionWriter:
    """Gathers the sections. Their figures are futures, which the template waits for.

    Attributes:
        files: The figures that are kept beside the page, by their names without a suffix.
    """

    def __init__(self, run: StoredRun, submit: Callable[[FigureJob], Future[Files]]) -> None:
        self._run, self._submit = run, submit
        self.files: dict[str, Future[Files]] = {}
        self.versions: set[str] = set()

    def _kept(self, name: str, world: WorldSpec, draw: Any, dpi: int = 150) -> Future[Files]:
        drawn = self._submit(FigureJob(draw, ("png", "pdf"), dpi))
        self.files[f"{name}_{slug(world.label)}"] = drawn
        return drawn

    def section(self, world: WorldSpec) -> Section:
        run, view = self._run, self._run.folder.view(world)
        scene = view.scene if isinstance(view, Map) else None
        every = (aggregate(run, entry, scene) for entry in run.sweep.entries_on(world))
        aggregates = [found for found in every if found.curves["violations"].count]
        self.versions.update(*(found.versions for found in aggregates))
        title = printable(world.label)
        curves = {
            meaning: self._kept(kind, world, partial(figures.curves, aggregates, kind, title))
            for kind, meaning in figures.CURVES.items()
            if figures.has_curves(aggregates, kind)
        }
        shared = {"world": world, "title": title, "curves": curves}
        if isinstance(view, Map):
            return {**shared, "thumbnail": None, **self._maps(world, view.scene, aggregates)}
        picture = _embedded(_png(view)) if view.picture.size else None
        table = tables.shield_table(run, world)
        return {
            **shared,
            "thumbnail": view,
            "picture": picture,
            "table": table,
            "danger": danger_of(world),
        }

    def _maps(self, world: WorldSpec, scene: Scene, aggregates: list[Aggregate]) -> Section:
        self._kept("map", world, partial(figures.world_map, scene), dpi=200)
        by_label = {found.entry.label: found for found in aggregates}
        chosen = [by_label[label] for label in _PAPER_PANELS if label in by_label]
        if aggregates:
            panels = chosen if len(chosen) == len(_PAPER_PANELS) else aggregates[:_MOST_PANELS]
            self._kept("trajectories", world, partial(figures.trajectories, panels, scene))
        maps = []
        for found in aggregates:
            draw = partial(figures.trajectories, [found], scene, titled=False)
            drawn = self._submit(FigureJob(draw, ("png",), 120))
            maps.append((found.entry.caption, found.deaths.total(), drawn))
        return {"wide": figures.is_wide(scene), "maps": maps}


def _with_tables(run: StoredRun, section: Section) -> Section:
    if section["thumbnail"] is not None:
        return section
    scores = tables.scores_on(run, section["world"])
    table = tables.result_table(section["world"], scores)
    comparison = tables.comparison_table(scores)
    return {**section, "table": table, "comparison": comparison}


@waiting("drawing the report")
def write_report(run: StoredRun, workers: int | None = None) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("benchmarks.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["source"] = lambda drawn: _embedded(drawn.result()["png"])
    sweep, folder = run.sweep, run.path.resolve().name
    with figure_pool(len(sweep.entries) + 2 * len(sweep.worlds), workers) as submit:
        writer = _SectionWriter(run, submit)
        sections = [writer.section(world) for world in sweep.worlds]
        sections = [_with_tables(run, section) for section in sections]
        for name, drawn in writer.files.items():
            for kind, data in drawn.result().items():
                write_whole(run.path / "figures" / f"{name}.{kind}", data)
        problems = run.problems(but_left_out=True)
        page = environment.get_template("report.html").render(
            sweep=sweep,
            findings=findings(run),
            sections=sections,
            finished=sum(1 for _ in run.summaries()),
            problems=problems[:_MOST_PROBLEMS],
            more_problems=len(problems) > _MOST_PROBLEMS,
            command=shlex.join(
                [
                    "ase-bench",
                    "run",
                    "--config",
                    f"{folder}/config.toml",
                    "--out",
                    f"{folder}-again",
                ]
            ),
            config=tomli_w.dumps(sweep.config),
            versions=sorted(writer.versions),
            final_steps=settling_steps(sweep.steps),
            legend=tables.SHIELD_LEGEND,
            final_episodes=FINAL_EPISODES,
        )
    write_whole(run.path / "report.html", page)
    return run.path / "report.html"
