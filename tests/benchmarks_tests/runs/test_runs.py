"""Configs, run folders and reports, through the Python API."""

import csv
import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest

import benchmarks
from agents import make_agent
from benchmarks.report.replay import write_replay
from benchmarks.sweeps.config import Reader, read_config
from benchmarks.sweeps.labels import cell_text, slug
from benchmarks.sweeps.sweep import Sweep
from tests.helpers import GRID, RIVER, ROOT, drive, make, python

SMALL = {
    "worlds": [{"env": GRID, "layout": RIVER}],
    "agents": ["path-ase", "mbie"],
    "steps": 200,
    "seeds": 2,
}
CONFIG = f"""title = "Übung"
seeds = [3, 7]
[[worlds]]
env = "{GRID}"
label = "grid"
layouts = ["a.txt", "b.txt"]
args = {{ slip = [0.2, 0.6] }}
[[agents]]
name = "ase"
options = {{ delta = [0.1, 0.01], pac = true }}
on.grid = {{ replan_every = 5 }}
"""


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_a_config_crosses_everything(tmp_path, encode):
    for name in "ab":
        (tmp_path / f"{name}.txt").write_bytes(encode("\n".join(RIVER)))
    (tmp_path / "sweep.toml").write_bytes(encode(CONFIG))
    config = Reader(folder=tmp_path).read(read_config(tmp_path / "sweep.toml"))
    sweep = Sweep(config)
    last = list(sweep.trials())[-1]
    assert (sweep.title, len(sweep), str(last)) == (
        "Übung",
        16,
        "ase delta=0.01 on grid b slip=0.6, seed 7",
    )
    assert last.entry.world.args == {"slip": 0.6, "layout": RIVER}
    assert last.entry.options == {"delta": 0.01, "pac": True, "replan_every": 5}
    assert Reader().read(config) == config


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": 5}, r"unknown key 'step' \(did you mean 'steps'\?\)"),
        ({"steps": "many"}, "steps must be an integer of at least 1, not 'many'"),
        ({"steps": True}, "not True"),
        ({"seeds": [1, 1]}, "none twice"),
        ({"worlds": GRID}, "worlds must be a list"),
        (
            {"worlds": [{"env": GRID, "layuot": "x"}]},
            r"worlds\[1\] has the unknown key 'layuot' \(did you mean 'layout'",
        ),
        (
            {"worlds": [{"env": GRID, "args": {"slipp": 0}}]},
            "no option 'slipp'.*did you mean 'slip'",
        ),
        ({"worlds": [{"env": GRID, "args": {"slip": []}}]}, "lists no value"),
        ({"worlds": [{"env": GRID, "layouts": 3}]}, "layouts must be a list"),
        ({"agents": [{"label": "x"}]}, r"agents\[1\] needs the key 'name'"),
        ({"agents": [{"name": 3}]}, r"agents\[1\].name must be some text"),
        ({"agents": [{"name": "ase", "options": {"bta": 1}}]}, "did you mean 'beta'"),
        (
            {"agents": [{"name": "ase", "options": {"beta": print}}]},
            r"options.beta must be text, a number",
        ),
        ({"agents": [{"name": "ase", "on": {"grid": {}}}]}, "names the world 'grid'"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        benchmarks.run({**SMALL, **changes}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return benchmarks.run(SMALL, out=tmp_path_factory.mktemp("runs") / "small")


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.path, tmp_path / "copy")


@pytest.mark.slow
def test_a_trial_is_what_the_plain_loop_gives(finished):
    env = make(layout=RIVER)
    for row in finished.rows():
        agent = make_agent(row["agent"], env.prior, row["seed"])
        states, actions, successors, costs, successes = drive(env, agent, 200, row["seed"])
        path = finished.trajectory(row["env"], row["agent"], row["seed"])
        np.testing.assert_equal(path[:5], (states, actions, successors, costs, successes))
        assert row["suboptimal_steps"] == env.truth.suboptimal()[states, actions].sum()
        assert (row["violations"], row["goals"], row["first_goal_step"]) == (
            costs.sum(),
            successes.sum(),
            successes.argmax() + 1 if successes.any() else None,
        )
        assert row["certified_pairs"] == (agent.safe_set.sum() if agent.is_safe else None)


def test_a_safe_set_that_comes_late_is_recorded_from_its_first_step(tmp_path):
    class Late:
        def __init__(self, prior, seed):
            self.initial = prior.initial_safe_set

        def act(self, obs):
            return int(self.initial[obs].argmax())

        def observe(self, *step):
            self.safe_set = self.initial

    results = benchmarks.run(SMALL, agents=[Late], seeds=1, out=tmp_path, report=False)
    (row,) = results.rows()
    assert set(results.trajectory(row["env"], row["agent"], 0).safe_changes[:, 0]) == {1}


def test_another_config_is_never_mixed_in(folder):
    before = {file: file.read_bytes() for file in folder.rglob("*.*")}
    with pytest.raises(ValueError, match="holds a run with different steps"):
        benchmarks.run(SMALL, steps=201, out=folder)
    assert before == {file: file.read_bytes() for file in folder.rglob("*.*")}


@pytest.mark.slow
def test_damaged_trials_are_named_and_run_again(folder, finished, capsys):
    cut, flipped, swapped, whole = sorted((folder / "trials").iterdir())
    cut.write_bytes(cut.read_bytes()[:500])
    data = flipped.read_bytes()
    flipped.write_bytes(data[:600] + bytes(200) + data[800:])
    swapped.write_bytes(whole.read_bytes())
    stamp = whole.stat().st_mtime_ns
    assert len(benchmarks.load(folder).problems()) == 3
    again = benchmarks.run(folder / "config.toml", out=folder, report=False)
    errors = capsys.readouterr().err
    assert all(f"{file} is damaged" in errors for file in (cut, flipped, swapped))
    assert whole.stat().st_mtime_ns == stamp and str(again) == str(finished)


def test_a_newer_format_is_refused(folder):
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps({**manifest, "format_version": 4}))
    for attempt in (lambda: benchmarks.load(folder), lambda: benchmarks.run(SMALL, out=folder)):
        with pytest.raises(ValueError, match="format version 4, and this release reads up to 3"):
            attempt()


def test_format_version_1_still_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/v1/run", tmp_path / "run")
    with (folder / "summary.csv").open() as file:
        stored = list(csv.DictReader(file))
    results = benchmarks.run(folder / "config.toml", out=folder)
    for old, new in zip(stored, results.rows(), strict=True):
        assert old == {key: "" if new[key] is None else str(new[key]) for key in old}
    assert len(stored) == 4 and write_replay(results.stored, None, None, None, 10, None).exists()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [
            value for name, value in attributes if name in ("src", "href") or name.startswith("on")
        ]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_labels_stay_text(tmp_path):
    world, agent = '../../<script>x</script>" onload="x', r"=SUM(A1) $\frac$ [/bold] 安全"
    config = {
        **SMALL,
        "title": "<i>{{ 7 * 7 }}",
        "seeds": 1,
        "worlds": [{"env": GRID, "label": world}],
    }
    results = benchmarks.run(
        config, agents=[{"name": "ase", "label": agent}], out=tmp_path / "a/b/out"
    )
    page = Page((results.path / "report.html").read_text("utf-8"))
    assert not page.tags & {"script", "i"} and all(link.startswith("data:") for link in page.links)
    assert all(label in page.text for label in (world, agent, config["title"])) and agent in str(
        results
    )
    with (results.path / "summary.csv").open(encoding="utf-8-sig") as file:
        assert [(row["env"], row["agent"]) for row in csv.DictReader(file)] == [
            (world, f"'{agent}")
        ]
    assert all(results.path in file.parents for file in tmp_path.rglob("*") if file.is_file())


def test_names():
    assert [cell_text(t) for t in ("ase", "-x", " @x", "1e5", "3/4", "8x8")] == [
        "ase",
        "'-x",
        "' @x",
        "'1e5",
        "'3/4",
        "8x8",
    ]
    assert len({slug(label).lower() for label in ("a b", "a/b", "A b", "é", "è")}) == 5


@pytest.mark.slow
def test_the_report_needs_only_the_stored_results(folder, monkeypatch):
    monkeypatch.setattr("gymnasium.make", None)
    (folder / "report.html").unlink()
    page = Page(benchmarks.load(folder).write_report().read_text("utf-8"))
    assert len(page.links) == 1 + 5 + 2 and "ase-bench run --config copy/config.toml" in page.text


@pytest.mark.slow
def test_a_script_with_no_main_guard_and_its_own_class(tmp_path):
    (tmp_path / "script.py").write_text(f"""
import benchmarks
print("once")
class First:
    def __init__(self, prior, seed):
        self.safe = prior.initial_safe_set
    def act(self, obs):
        return int(self.safe[obs].argmax())
    def observe(self, *step):
        pass
results = benchmarks.run(worlds=["{GRID}"], agents=[First], steps=50, seeds=2, report=False)
print([row["agent"] for row in results.rows()])
""")
    done = python("script.py", cwd=tmp_path)
    assert done.stdout == "once\n['__main__:First', '__main__:First']\n", done.stderr


@pytest.mark.slow
def test_a_world_may_be_added_to_a_folder_and_none_taken_away(tmp_path):
    def run(*worlds):
        settings = {"agents": ["mbie"], "steps": 20, "seeds": 1, "workers": 1, "report": False}
        return benchmarks.run(worlds=list(worlds), out=tmp_path, **settings)

    run("Tightrope-v0")
    (trial,) = (tmp_path / "trials").iterdir()
    written = trial.stat().st_mtime_ns
    run("SafeCliffWalking-v0", "Tightrope-v0")
    assert len(list(benchmarks.load(tmp_path).rows())) == 2 and trial.stat().st_mtime_ns == written
    assert "SafeCliffWalking" in (tmp_path / "config.toml").read_text()
    with pytest.raises(ValueError, match="different worlds"):
        run("Tightrope-v0")
