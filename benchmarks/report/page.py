"""One self-contained HTML page, and the figures as files."""

import base64
import io
import re
import shlex
from collections.abc import Callable, Container
from concurrent.futures import Future
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jinja2
import tomli_w
from PIL import Image

from ase_gym.common.files import write_whole
from ase_gym.common.waits import waiting
from ase_gym.drawing.scene import Scene
from benchmarks.report import against, figures, maps, paths, tables
from benchmarks.report.aggregate import CURVES, Aggregate, aggregate
from benchmarks.report.figure_pool import FigureJob, Files, figure_pool
from benchmarks.report.findings import danger_of, findings
from benchmarks.report.latex import latex_of
from benchmarks.report.overview import overview
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.labels import printable, slug
from benchmarks.sweeps.scoring import settling_steps
from benchmarks.sweeps.steps import FINAL_EPISODES
from benchmarks.sweeps.sweep import Entry, WorldSpec
from benchmarks.sweeps.world_views import NO_PRIOR, Map, Thumbnail

# The paper shows these agents' trajectories. Where they ran, they get a figure of their own.
_PAPER_PANELS = ("ase", "safe-r-max", "mbie", "path-ase")
_MOST_PANELS = 16
_MOST_PROBLEMS = 50
_DPI = 250
_DPI_OF_WIDE_MAPS = 400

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

    @cached_property
    def _shows_cost(self) -> bool:
        has_thumbnails = any(map(self._run.thumbnail, self._run.sweep.worlds))
        return has_thumbnails and tables.has_graded_costs(self._run)

    def _kept(self, name: str, title: str, draw: Any, dpi: int = _DPI) -> Future[Files]:
        drawn = self._submit(FigureJob(draw, ("png", "pdf"), dpi))
        self.files[f"{name}_{slug(title)}"] = drawn
        return drawn

    def against_axes(self) -> list[Section]:
        """Return a section for each world that is drawn against an x-axis."""
        sections: dict[str, Section] = {}
        for panel in against.panels(self._run):
            heading = f"{panel.title}: against {panel.axis_name}"
            if heading not in sections:
                table = against.table_of(panel)
                sections[heading] = {"title": heading, "table": table, "curves": {}}
            name = f"{panel.metric}_against"
            drawn = self._kept(name, f"{panel.axis} {panel.title}", partial(figures.against, panel))
            sections[heading]["curves"][against.METRICS[panel.metric]] = drawn
        return list(sections.values())

    def section(self, world: WorldSpec, title: str, entries: list[Entry]) -> Section:
        """Return the section of one group of agents on one world."""
        run = self._run
        view = run.folder.view(world)
        scene = view.scene if isinstance(view, Map) else None
        every = (aggregate(run, entry, scene, self._shows_cost) for entry in entries)
        aggregates = [found for found in every if found.curves["violations"].count]
        self.versions.update(*(found.versions for found in aggregates))
        curves = {}
        for kind, meaning in CURVES.items():
            if figures.has_curves(aggregates, kind):
                draw = partial(figures.curves, aggregates, kind, printable(title))
                curves[meaning] = self._kept(kind, title, draw)
        shared = {"world": world, "entries": entries, "title": printable(title), "curves": curves}
        if isinstance(view, Map):
            return {**shared, "thumbnail": None, **self._maps(world, title, view.scene, aggregates)}
        travelled = [found for found in aggregates if found.episodes][:_MOST_PANELS]
        from_above = None
        if travelled:
            from_above = self._kept("paths", title, partial(paths.from_above, travelled))
        return {
            **shared,
            "paths": from_above,
            "panels": len(travelled),
            "thumbnail": view,
            "picture": _embedded(_png(view)) if view.picture.size else None,
            "table": tables.shield_table(run, title, entries, self._shows_cost),
            "danger": "a step that has a cost" if view.kind == NO_PRIOR else danger_of(world),
            "has_prior": view.kind != NO_PRIOR,
        }

    def _maps(
        self, world: WorldSpec, title: str, scene: Scene, aggregates: list[Aggregate]
    ) -> Section:
        is_wide = maps.is_wide(scene)
        dpi = _DPI_OF_WIDE_MAPS if is_wide else _DPI
        if f"map_{slug(world.label)}" not in self.files:
            self._kept("map", world.label, partial(maps.world_map, scene), dpi)
        if aggregates:
            by_name = {found.entry.name: found for found in aggregates}
            panels = aggregates[:_MOST_PANELS]
            if len(by_name) == len(aggregates) and by_name.keys() >= set(_PAPER_PANELS):
                panels = [by_name[name] for name in _PAPER_PANELS]
            self._kept("trajectories", title, partial(maps.trajectories, panels, scene), dpi)
        cards = []
        for found in aggregates:
            draw = partial(maps.trajectories, [found], scene, titled=False)
            drawn = self._submit(FigureJob(draw, ("png",), dpi if is_wide else _DPI // 2))
            cards.append((found.entry.caption, found.deaths.total(), drawn))
        return {"wide": is_wide, "maps": cards}


def _with_tables(run: StoredRun, section: Section) -> Section:
    if section["thumbnail"] is not None:
        return section
    table = tables.result_table(run, section["title"], section["entries"])
    comparison = tables.comparison_table(tables.scores_of(run, section["entries"]))
    return {**section, "table": table, "comparison": comparison}


def _remove_figures_but(folder: Path, wanted: Container[str]) -> None:
    """A figure of ε-suboptimal steps must not outlast the ε at which there was a score."""
    for file in folder.glob("suboptimal_*"):
        if file.stem not in wanted and re.search(r"-[0-9a-f]{6}\.(png|pdf)$", file.name):
            file.unlink()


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
        sections = []
        for world in sweep.worlds if run.shows_details else []:
            for title, entries in sweep.groups_on(world).items():
                sections.append(writer.section(world, title, entries))
        against_axes = writer.against_axes()
        sections = [_with_tables(run, section) for section in sections]
        _remove_figures_but(run.path / "figures", writer.files)
        for name, drawn in writer.files.items():
            for kind, data in drawn.result().items():
                write_whole(run.path / "figures" / f"{name}.{kind}", data)
        problems = run.problems(but_left_out=True)
        page = environment.get_template("report.html").render(
            sweep=sweep,
            findings=findings(run),
            sections=sections,
            against_axes=against_axes,
            has_tables=bool(run.sizes),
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
            legend_of_paths=paths.LEGEND,
            legend=tables.SHIELD_LEGEND,
            final_episodes=FINAL_EPISODES,
        )
    write_whole(run.path / "tables.tex", latex_of(overview(run)))
    write_whole(run.path / "report.html", page)
    return run.path / "report.html"
