"""The scripts in `examples/` run outside the checkout, and do what they say."""

import ast
import os
import re
import shutil

import pytest

import benchmarks
from tests.helpers import ROOT, python

WITH_CHECKOUT = {**os.environ, "PYTHONPATH": str(ROOT)}


@pytest.mark.slow
def test_a_policy_is_trained_and_deployed_with_no_fall(tmp_path):
    pytest.importorskip("stable_baselines3")
    script = ROOT / "examples" / "train_and_deploy.py"
    done = python(script, "--steps", 2_048, "--episodes", 2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "training: 2048 steps, 0 falls" in done.stdout
    assert "deployed: 1000 steps, 0 falls" in done.stdout
    assert "guarantee: no dangerous step, ever" in done.stdout


def commands_in(script):
    """Return the `ase-bench` commands that a script's docstring shows, without that first word."""
    docstring = ast.get_docstring(ast.parse((ROOT / "examples" / script).read_text("utf-8")))
    lines = [line.split() for line in docstring.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["ase-bench"]]


def run_commands(script, folder):
    """Run them on a copy of the examples, and return the rows of the benchmark."""
    shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
    for command in commands_in(script):
        done = python("-m", "tests.blank_figures", *command, cwd=folder, env=WITH_CHECKOUT)
        assert done.returncode == 0, done.stdout + done.stderr
    (run,) = (folder / "runs").iterdir()
    return list(benchmarks.load(run).rows())


@pytest.mark.slow
def test_the_own_world_passes_its_check_and_is_solved_with_no_fall(tmp_path):
    assert [command[0] for command in commands_in("stepping_stones.py")] == ["check", "run"]
    for row in run_commands("stepping_stones.py", tmp_path):
        assert row["goals"] > 100
        assert (row["violations"] == 0) == (row["agent"] == "path-ase")


@pytest.mark.slow
def test_the_own_agent_is_short_and_reaches_the_goal_with_no_fall(tmp_path):
    assert len((ROOT / "examples" / "posterior_sampling.py").read_text("utf-8").splitlines()) <= 60
    rows = run_commands("posterior_sampling.py", tmp_path)
    assert len(rows) == 6
    for row in rows:
        assert row["goals"] > 100 and row["violations"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "limits"),
    [
        ("bicycle.py", [(500, 1_000), (-1.75, -1.7), (1.7, 1.75)]),
        ("two_link_arm.py", [(0, 0.1)]),
        ("battery.py", [(3.2, 3.21), (4.19, 4.2), (29.5, 30)]),
    ],
)
def test_an_ordinary_plant_comes_near_its_limits_and_keeps_to_them(script, limits, tmp_path):
    done = python(ROOT / "examples" / script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    figures, guarantee = done.stdout.splitlines()
    assert guarantee == "Guarantee: no dangerous step, ever"
    for figure, (least, most) in zip(re.findall(r"-?[\d.]*\d", figures), limits, strict=True):
        assert least <= float(figure) <= most


@pytest.mark.slow
def test_a_csv_file_leads_to_a_running_filter(tmp_path):
    done = python(ROOT / "examples" / "from_csv_to_filter.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "ok    the starts are certified" in done.stdout and "has reached 0." in done.stdout


@pytest.mark.slow
def test_the_papers_agents_all_arrive_and_only_the_unsafe_ones_fall(tmp_path):
    done = python(ROOT / "examples" / "paper_agents.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = re.findall(r"([\w-]+): (\d+) goals, (\d+) falls", done.stdout)
    assert len(rows) == 5
    for name, goals, falls in rows:
        assert int(goals) > 100
        assert (int(falls) > 0) == (name in ("mbie", "r-max"))


@pytest.mark.slow
@pytest.mark.safety_gymnasium
def test_the_point_robot_has_a_cost_only_without_its_shield(tmp_path):
    done = python(ROOT / "examples" / "point_robot.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    bare, shielded, guarantee = done.stdout.splitlines()
    assert int(bare.split()[-1]) > 0
    assert shielded == "Cost under the shield: 0"
    assert guarantee.startswith("Guarantee: no dangerous step")


def test_each_script_is_in_the_index_and_has_a_test():
    scripts = {script.name for script in (ROOT / "examples").glob("*.py")}
    index = (ROOT / "examples" / "README.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(\w+\.py)`", index, re.M)) == scripts
    tests = (ROOT / "tests" / "test_examples.py").read_text("utf-8")
    assert set(re.findall(r'"(\w+\.py)"', tests)) >= scripts
