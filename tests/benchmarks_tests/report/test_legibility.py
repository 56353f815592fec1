from itertools import pairwise

import numpy as np
import pytest

import benchmarks
from benchmarks.report import figures, maps
from benchmarks.report.aggregate import aggregate
from benchmarks.report.lettering import drawable, wrapped
from benchmarks.report.replay import write_replay

OPTIONS = {"anneal_steps": [1_000, 2_000], "on_contradiction": ["warn", "raise"]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    agents = [{"name": "safe-epsilon-greedy", "options": OPTIONS}]
    agents += [{"name": "path-ase", "label": label} for label in "éε"]
    settings = {"steps": 3_000, "seeds": 1, "workers": 1, "report": False, "progress": False}
    out = tmp_path_factory.mktemp("run")
    return benchmarks.run(worlds=["UnsafeGridWorld-v0"], agents=agents, out=out, **settings)


@pytest.fixture(scope="module")
def drawn(run):
    scene, _ = run.stored.folder.view(run.sweep.worlds[0])
    return [aggregate(run.stored, entry, scene) for entry in run.sweep.entries], scene


def test_panel_titles_differ_and_stay_apart(drawn):
    with figures.style():
        figure = maps.trajectories(*drawn)
        figure.draw_without_rendering()
    titles = [axes.get_title("left") for axes in figure.axes]
    assert [title.split() for title in titles] == [found.entry.label.split() for found in drawn[0]]
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert not any(one.overlaps(other) for n, one in enumerate(boxes) for other in boxes[:n])


def test_equal_lines_have_their_own_marks_and_log_axes_say_so(drawn):
    (axes,) = figures.curves(drawn[0], "suboptimal", "grid").axes
    first, second = axes.lines[4:6]
    assert np.array_equal(first.get_ydata(), second.get_ydata())
    assert first.get_marker() != second.get_marker()
    assert not set(first.get_markevery()) & set(second.get_markevery())
    assert "log" in axes.get_ylabel() and "log" not in axes.get_xlabel()
    assert "log" in figures.curves(drawn[0], "certified", "grid").axes[0].get_xlabel()


@pytest.mark.parametrize("steps", [900_000, 1_000_000, 10_000_000])
def test_the_steps_of_a_long_run_are_written_in_full_and_stay_apart(drawn, steps):
    found = drawn[0][0]
    long_run = found._replace(steps=found.steps * steps // found.steps[-1])
    with figures.style():
        figure = figures.curves([long_run], "suboptimal", "grid")
        figure.draw_without_rendering()
    labels = [x for x in figure.axes[0].get_xticklabels() if 0 < x.get_position()[0] <= steps]
    assert len(labels) >= 2
    assert [x.get_text() for x in labels] == [f"{x.get_position()[0]:,.0f}" for x in labels]
    boxes = [label.get_window_extent() for label in labels]
    assert not any(left.overlaps(right) for left, right in pairwise(boxes))


def test_a_short_run_can_settle(run):
    lines = {line.split()[0]: line.split() for line in str(run).splitlines() if line.strip()}
    assert "1/1" in lines["é"] and "1/1" not in lines["safe-epsilon-greedy"]


def test_captions_have_their_letters(run, tmp_path):
    gifs = {write_replay(run.stored, None, x, None, 1, tmp_path / "x").read_bytes() for x in "éε"}
    assert len(gifs) == 2 and drawable("é δ Z₀ 日") == "é δ Z₀ \\u65e5"


def test_long_labels_keep_what_differs():
    labels = [f"ase {'shared=1 ' * 20}x={value} {'shared=2 ' * 20}" for value in (1, 2)]
    assert wrapped(labels, 20) == ["ase x=1 …", "ase x=2 …"]


def test_a_name_is_broken_only_if_it_must_be_and_then_at_a_hyphen():
    assert wrapped(["shielded-route-planner"], 20) == ["shielded-route-\nplanner"]
    assert wrapped(["a certified path-ase"], 18) == ["a certified\npath-ase"]
