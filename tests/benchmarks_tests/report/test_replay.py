"""A replay can be made under any kind of prior."""

import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image, ImageSequence

import benchmarks
from benchmarks.report.findings import findings
from benchmarks.report.replay import write_replay
from benchmarks.sweeps.filming import film
from benchmarks.sweeps.named_code import foreign_names
from benchmarks.sweeps.sweep import Entry, WorldSpec
from tests.helpers import ROOT, python

WORLDS = {
    "rules": {"env": "NarrowBridge-v0"},
    "physics": {"env": "SoftLanding-v0"},
    "equations": {"env": "PlanarQuadrotor-v0"},
    "no picture": {"env": "tests.rule_worlds:Gust-v0", "prior": "tests.rule_worlds:Ledge.RULES"},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    worlds = [{"label": label, **world} for label, world in WORLDS.items()]
    shielded = {"name": "shielded-random", "on": {"rules": {"risk": 0.01}}}
    settings = {"steps": 60, "seeds": 1, "workers": 1, "report": False}
    out = tmp_path_factory.mktemp("run")
    return benchmarks.run(worlds=worlds, agents=["random", shielded], out=out, **settings).stored


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["random", "shielded-random"])
@pytest.mark.parametrize("world", WORLDS)
def test_it_shows_the_stored_steps(run, world, agent, capsys):
    filmed = film(trial := run.find(world, agent, 0), 60, range(61))
    assert all(map(np.array_equal, filmed.endings, run.read(trial)[1]))
    assert len(filmed.states) == 61 and len(filmed.pictures) == 61 * (world != "no picture")
    with Image.open(write_replay(run, world, agent, 0, 20, None)) as gif:
        views = {
            frame.convert("L").crop((0, 70, *gif.size)).tobytes()
            for frame in ImageSequence.Iterator(gif)
        }
        assert gif.n_frames == 21 and len(views) > 1 and not capsys.readouterr().err


def test_it_says_when_the_trial_goes_another_way(run, monkeypatch, capsys):
    monkeypatch.setattr("tests.rule_worlds.Ledge.effect_of", lambda *_: "stay")
    write_replay(run, "no picture", "random", 0, 60, None)
    assert "took other steps" in capsys.readouterr().err


def test_the_findings_are_two_sentences(run):
    bare, shielded = findings(run)
    total = sum(one["violations"] for one in run.summaries() if one["agent"] == "random")
    assert bare == f"Without a shield, learners took {total} dangerous steps in 4 worlds."
    assert "no dangerous step in 3 worlds where it promised none" in shielded
    assert shielded.endswith("each allowed a risk of up to 1%.")


@pytest.mark.parametrize(
    ("world", "agent", "foreign"),
    [
        ({"env": "ase_gym:NarrowBridge-v0"}, "random", []),
        ({"prior": "ase_gym.presets:cart_pole"}, "agents:Shield", []),
        ({"prior": "cart_pole", "wrappers": ["gymnasium.wrappers:Autoreset"]}, "random", []),
        ({"env": "theirs:Plant-v0"}, "random", ["theirs:Plant-v0"]),
        ({"log": {"env": "theirs:Plant-v0"}}, "random", ["theirs:Plant-v0"]),
        (
            {"prior": "theirs.priors:plant"},
            "agents_2:Mine",
            ["theirs.priors:plant", "agents_2:Mine"],
        ),
        ({"wrappers": ["theirs.Wrapper"]}, "random", ["theirs.Wrapper"]),
        ({"prior": "ase_gym.common.files:os.abort"}, "random", ["ase_gym.common.files:os.abort"]),
    ],
)
def test_foreign_code_is_found_wherever_it_is_named(world, agent, foreign):
    spec = WorldSpec(**{"label": "world", "env": "CartPole-v1", "args": {}, **world})
    assert foreign_names(Entry(spec, "agent", agent, {}, "", None)) == foreign


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("typed", "flags", "is_asked", "is_written"),
    [
        ("n", [], True, False),
        ("y", [], True, True),
        ("n", ["--yes"], False, True),
        (None, [], False, True),
    ],
)
def test_foreign_code_is_listed_and_a_terminal_is_asked(
    run, tmp_path, typed, flags, is_asked, is_written
):
    keyboard, terminal = os.openpty()
    os.write(keyboard, f"{typed}\n".encode())
    gif = tmp_path / "replay.gif"
    command = ["replay", run.path, "--env", "no picture", "--steps", 3, "--out", gif, *flags]
    stdin = subprocess.DEVNULL if typed is None else terminal
    done = python("-m", "benchmarks", *command, stdin=stdin, cwd=ROOT)
    os.close(keyboard)
    os.close(terminal)
    assert "\n  tests.rule_worlds:Gust-v0\n  tests.rule_worlds:Ledge.RULES\n" in done.stderr
    assert ("Do you trust it?" in done.stderr) == is_asked
    assert gif.exists() == is_written and done.returncode == (0 if is_written else 2)
    assert "Traceback" not in done.stderr
