"""What users type is read as meant, or refused; and what we print can be read."""

import io
import os
import subprocess
import sys

import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import MAPS

import benchmarks
from agents import Shield, load_agent, make_agent
from ase_gym import check
from benchmarks.cli import flags
from benchmarks.cli.values import value_of, whole_number
from benchmarks.sweeps.config import Reader
from benchmarks.sweeps.sweep import Sweep
from tests.helpers import GRID, RIVER, make, rewrite

LAKE = "SafeFrozenLake8x8-v0"
TYPED = {
    ".5": 0.5,
    "-.5": -0.5,
    "5.": 5.0,
    "1e-3": 0.001,
    "1_000": 1000,
    "True": True,
    "FALSE": False,
    "None": None,
    "[True, False]": [True, False],
    "(.1, .2)": [0.1, 0.2],
    "0.1,0.2": [0.1, 0.2],
    "['a', 'b']": ["a", "b"],
    "[certified,hoeffding]": ["certified", "hoeffding"],
    "[4x4,8x8]": ["4x4", "8x8"],
    "{'net_arch': [8, 8]}": {"net_arch": [8, 8]},
    "{a = 1}": {"a": 1},
    "'5'": "5",
    **{text: text for text in ("4x4", "maps/a.txt", "2020-01-01", "1#2", "a,b", "1-2", "")},
}


@pytest.mark.parametrize("text", TYPED)
def test_values(text):
    assert repr(value_of(text)) == repr(TYPED[text])


def test_whole_numbers():
    assert list(map(whole_number, ("10000", "10_000", "1e4", 10_000))) == [10_000] * 4


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: value_of("1,000"), "one number or several"),
        (lambda: value_of("[" * 500), "the limit is"),
        (lambda: flags.agents(["ase"], ["delta=0.1"], None, 0.2, None), "'delta' is set already"),
        (lambda: make_agent("ase", make().prior, pac=True, beta=2), "would have no effect"),
        (
            lambda: make_agent("ase", make().prior, confidence="heuristic", delta=0.1),
            "no guarantee",
        ),
    ],
)
def test_what_would_be_misread_or_ignored_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_file_with_an_option_that_had_no_effect_still_opens(tmp_path):
    make_agent("path-ase", make().prior, pac=True).save(file := tmp_path / "a.npz")
    rewrite(file, header={"options": {"pac": True, "beta": 2.0}})
    assert load_agent(file, make().prior).options.pac and Shield.load(file, make()).guarantee


def test_reset_options_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match=r"\['start'\] have no effect"):
        make().reset(options={"start": 3})


@pytest.mark.slow
def test_flags_of_the_commands(bench):
    assert "steps = 20000" in bench("paper --print-config --steps 2e4").stdout
    assert "runs nothing" in bench("paper --print-config --workers 2", status=2).stderr
    assert "guarantee holds" in bench(f"check {LAKE} --layout 4x4").stdout


@pytest.mark.parametrize(
    "world",
    [
        {"layouts": ["4x4", "8x8"]},
        {"args": {"layout": ["4x4", "8x8"], "tau": None}},
        {"args": {"layout": ["~/small.txt", "8x8"]}},
        {"args": {"layout": [MAPS["4x4"], MAPS["8x8"]]}},
        {"layouts": [np.asarray(MAPS["4x4"], "c"), list(map(list, MAPS["8x8"]))]},
    ],
)
def test_layouts_in_a_sweep(world, home):
    (home / "small.txt").write_text("\n".join(MAPS["4x4"]))
    sweep = Sweep(Reader().read({"worlds": [{"env": LAKE, **world}], "agents": ["mbie"]}))
    assert [make(LAKE, **spec.args).prior.n_states for spec in sweep.worlds] == [16, 64]


def test_trimming_a_sweeps_rows_hides_no_blank_cell(tmp_path):
    with pytest.raises(ValueError, match="is blank"):
        benchmarks.run(
            worlds=[{"env": LAKE, "layout": "S\tF\t\n\tF\tG"}], agents=["mbie"], out=tmp_path
        )


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    return tmp_path


@pytest.mark.slow
def test_a_tilde_in_any_path(home):
    from benchmarks.report.replay import write_replay

    make_agent("mbie", make().prior).save("~/agent")
    assert load_agent("~/agent", make().prior).name == "mbie"
    (home / "river.txt").write_text("\n".join(RIVER))
    (home / "c.toml").write_text(f'agents=["mbie"]\nworlds=[{{env="{GRID}", layout="river.txt"}}]')
    benchmarks.run("~/c.toml", out="~/r", steps=2, seeds=1, report=False, progress=False)
    write_replay(benchmarks.load("~/r").stored, None, None, None, None, "~/x.gif")
    assert (home / "x.gif").exists() and not list((home / "here").iterdir())


@pytest.mark.slow
def test_a_console_without_greek(monkeypatch, bench):
    report = check(make("Tightrope-v0"))
    assert "Z₀" in str(report)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(report, make_agent("ase", make().prior).explain(make().prior.start, 0))
    assert "Z0" in str(report) and "tau" in str(report)
    command = [sys.executable, "-m", "benchmarks", "audit", "--steps", "5", "--runs", "1"]
    done = subprocess.run(
        command, capture_output=True, env={**os.environ, "PYTHONIOENCODING": "cp1252"}
    )
    assert b"consistent with delta" in done.stdout and b"?" not in done.stdout + done.stderr
