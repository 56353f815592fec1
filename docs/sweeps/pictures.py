"""The README's animation, the gallery's picture and the tutorial's, after `ase-bench gallery`."""

import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

import benchmarks
from benchmarks.report.lettering import font_file
from benchmarks.report.replay import gif_of
from benchmarks.sweeps.filming import film

DOCS = Path(__file__).parent.parent
BARE, SHIELDED = "#b84a00", "#00634a"


def gallery(results):
    rows = {(row["env"], row["agent"]): row for row in results.rows() if not row["seed"]}
    figure = Figure((10.4, 4.6))
    title = f"Dangerous steps among {results.sweep.steps:,} of a random learner"
    figure.suptitle(title, y=0.98, fontsize=14)
    grid = figure.add_gridspec(2, 5, left=0.01, right=0.99, top=0.84, bottom=0.16, hspace=1.15)
    for place, world in enumerate(results.sweep.worlds):
        bare, shielded = (rows[world.label, agent] for agent in ("random", "shielded-random"))
        axes = figure.add_subplot(grid[place], xticks=[], yticks=[])
        axes.imshow(results.stored.thumbnail(world).picture)
        axes.spines[:].set_color("#c4c8cf")
        box = grid[place].get_position(figure)
        risk = f" ({shielded['claimed_risk']:.0%} risk)" * bool(shielded["claimed_risk"])
        for y, text, style in (
            (box.y1 + 0.015, world.label, {"weight": "bold"}),
            (box.y0 - 0.055, f"bare: {bare['violations']:,}", {"color": BARE}),
            (box.y0 - 0.11, f"shielded: {shielded['violations']:,}{risk}", {"color": SHIELDED}),
        ):
            figure.text((box.x0 + box.x1) / 2, y, text, ha="center", fontsize=11.5, **style)
    figure.savefig(DOCS / "images/gallery.png", dpi=100)


def side_by_side(results, steps=300):
    moments, font = list(range(0, steps + 1, 2)), ImageFont.truetype(font_file(), 19)
    trials = (
        results.stored.find("CartPole on its track", a, 0) for a in ("random", "shielded-random")
    )
    films = [film(trial, steps, moments) for trial in trials]

    def draw(moments):
        for moment in moments:
            frame = Image.new("RGB", (780, 170), "white")
            for left, one, name, colour in zip(
                (0, 400), films, ("bare", "shielded"), (BARE, SHIELDED), strict=True
            ):
                view = Image.fromarray(one.pictures[moment][130:320]).resize((380, 129))
                frame.paste(view, (left, 36))
                words = f"{name}: {one.endings.violations[:moment].sum()} falls in {moment} steps"
                ImageDraw.Draw(frame).text((left + 50, 6), words, colour, font)
            yield frame

    (DOCS / "images/bare-and-shielded.gif").write_bytes(gif_of(draw, moments, 60))


def quay():
    rows = re.findall(r'"(#[#.~SG]{8})"', (DOCS / "tutorial.md").read_text("utf-8"))
    colours = {"#": (74, 78, 88), "~": (86, 180, 233), "G": (120, 205, 170)}
    figure = Figure((5.4, 3))
    axes = figure.add_axes((0, 0, 1, 1), xticks=[], yticks=[])
    axes.imshow(np.array([[colours.get(c, (238, 234, 224)) for c in row] for row in rows], "u1"))
    for x, y, word in (2, 2, "start"), (8, 3, "goal"), (6, 1.5, "water"), (4, 3, "PIER"):
        axes.text(x, y, word, ha="center", va="center", fontsize=13)
    axes.hlines(np.arange(0.5, 4), -0.5, 8.5, "black", alpha=0.12)
    axes.vlines(np.arange(0.5, 8), -0.5, 4.5, "black", alpha=0.12)
    figure.savefig(DOCS / "images/quay.png", dpi=80)


if __name__ == "__main__":
    results = benchmarks.load(sys.argv[1] if sys.argv[1:] else "runs/gallery")
    gallery(results)
    side_by_side(results)
    quay()
