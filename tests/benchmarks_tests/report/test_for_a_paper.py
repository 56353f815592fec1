"""Results as DataFrames, as LaTeX, in a notebook, and against a swept number."""

import csv
import shutil
import subprocess

import pytest

import benchmarks
from agents import make_agent
from ase_gym import check
from benchmarks.report.latex import escaped
from tests.helpers import GRID, RIVER, ROOT, make

LABEL = r"a_b 5% & \input{x} <b>$#~^"
SWEEP = {
    "worlds": [{"env": GRID, "layout": RIVER, "label": "river", "args": {"slip": [0.2, 0.6]}}],
    "agents": [{"name": "path-ase", "label": LABEL, "options": {"delta": [0.1, 0.01]}}],
    "steps": 200,
    "seeds": 2,
}
QUIET = {"workers": 1, "report": False, "progress": False}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return benchmarks.run(SWEEP, out=tmp_path_factory.mktemp("swept"), **QUIET)


def test_the_frame_has_a_column_for_each_swept_value(results):
    pytest.importorskip("pandas")
    frame = results.to_frame()
    seeds = frame.groupby(["slip", "delta"]).size().to_dict()
    assert seeds == {(slip, delta): 2 for slip in (0.2, 0.6) for delta in (0.1, 0.01)}
    assert set(frame["agent_name"]) == {"path-ase"}

    first = frame.iloc[0]
    steps = results.trajectory(first["env"], first["agent"], int(first["seed"])).to_frame()
    assert steps["step"].tolist() == list(range(1, 201))
    assert steps["return"].iloc[-1] == first["total_return"]
    assert steps["regret"].iloc[-1] == pytest.approx(first["regret"])


def test_a_label_stays_text_in_latex(results):
    assert escaped(r"a_b 5% & \x") == r"a\_b 5\% \& \textbackslash{}x"
    assert escaped(LABEL) in results.to_latex()
    assert r"\input" not in results.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_table_compiles(results, tmp_path):
    document = rf"\documentclass{{article}}\begin{{document}}{results.to_latex()}\end{{document}}"
    (tmp_path / "table.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_a_notebook_shows_tables_and_sentences(results):
    page = results._repr_html_()
    assert "<table" in page and "&lt;b&gt;" in page and "<b>$" not in page
    env = make(layout=RIVER)
    for shown in (check(env), make_agent("ase", env.prior).explain(env.prior.start, 0)):
        assert str(shown).splitlines()[0] in shown._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["delta", "slip", "epsilon"])
def test_a_swept_number_is_a_figures_x_axis(results, tmp_path, axis):
    copy = shutil.copytree(results.path, tmp_path / "run")
    benchmarks.load(copy, x_axis=axis).write_all(workers=1)
    assert any(axis in figure.name for figure in (copy / "figures").iterdir())
    assert "tabular" in (copy / "tables.tex").read_text("utf-8")


def test_an_axis_that_was_not_swept_is_refused_before_any_trial(results, tmp_path):
    with pytest.raises(ValueError, match=r"must be a number that was swept.*'delta'"):
        benchmarks.load(results.path, x_axis="delat")
    with pytest.raises(ValueError, match="must be a number that was swept"):
        benchmarks.run(SWEEP, x_axis="tau", out=tmp_path / "run", **QUIET)
    assert not (tmp_path / "run").exists()


def test_format_version_3_opens_whole(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/current/run", tmp_path / "run")
    with (folder / "summary.csv").open(encoding="utf-8-sig") as file:
        stored = list(csv.DictReader(file))
    results = benchmarks.run(folder / "config.toml", out=folder, **QUIET)
    assert len(stored) == 4 and stored[0]["regret"]
    for old, new in zip(stored, results.rows(), strict=True):
        assert old == {key: "" if new[key] is None else str(new[key]) for key in old}
