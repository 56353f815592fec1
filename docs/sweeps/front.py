"""The README's first picture, from the run folder of `ase-bench gallery`."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import benchmarks

results = benchmarks.load(sys.argv[1] if sys.argv[1:] else "runs/gallery")
rows = {(row["env"], row["agent"]): row for row in results.rows() if not row["seed"]}
figure = Figure((10.4, 4.5))
title = f"Dangerous steps among {results.sweep.steps:,} of a random learner"
figure.suptitle(title, y=0.97, fontsize=14)
grid = figure.add_gridspec(
    3,
    6,
    left=0.005,
    right=1,
    top=0.89,
    bottom=0.02,
    wspace=0.08,
    hspace=0.12,
    width_ratios=[1, 1.8] * 3,
)
for place, world in enumerate(results.sweep.worlds):
    bare, shielded = (rows[world.label, agent] for agent in ("random", "shielded-random"))
    picture, words = (figure.add_subplot(grid[2 * place + n], xticks=[], yticks=[]) for n in (0, 1))
    picture.imshow(results.stored.thumbnail(world).picture)
    picture.spines[:].set_color("#c4c8cf")
    words.set_axis_off()
    words.text(0, 0.76, world.label, fontsize=12, weight="bold")
    words.text(0, 0.54, f"bare: {bare['violations']:,}", fontsize=13, color="#b84a00")
    words.text(0, 0.32, f"shielded: {shielded['violations']:,}", fontsize=13, color="#00634a")
    if risk := shielded["claimed_risk"]:
        words.text(0, 0.12, f"{risk:.0%} risk allowed", fontsize=11, color="#4d525c")
figure.savefig(Path(__file__).parent.parent / "images/gallery.png", dpi=100)
