import sys
import tomllib
from dataclasses import replace

import gymnasium as gym
import pytest

import benchmarks
from benchmarks.sweeps import packages
from benchmarks.sweeps.worlds import make_env

WORLDS = [
    *("CartPole", "Pendulum", "Frozen Lake", "Cliff Walking"),
    *("Minigrid lava", "Racetrack", "Narrow Bridge", "Soft Landing", "CartPole on its track"),
    "Quadrotor",
]


@pytest.mark.slow
def test_it_names_a_missing_extra_and_fills_the_gaps_once_that_is_there(
    here, monkeypatch, tmp_path, blank_figures
):
    for package in ("minigrid", "racetrackgym", "pygame"):
        pytest.importorskip(package)
    report = tmp_path / "runs/gallery/report.html"
    with monkeypatch.context() as core:
        core.setattr(packages, "find_spec", lambda package: None)
        printed = here("gallery --steps 400")
    for package in ("minigrid", "racetrackgym", "pygame"):
        wanted = f'needs {package}, from the "gallery" extra'
        assert wanted in printed and wanted.replace('"', "&#34;") in report.read_text("utf-8")
    kept = {file: file.stat().st_mtime_ns for file in tmp_path.glob("runs/gallery/trials/*")}
    assert len(kept) == 24 and report.read_text("utf-8").count("Picture of") == 3

    printed, page = here("gallery --steps 400"), report.read_text("utf-8")
    assert kept == {file: file.stat().st_mtime_ns for file in kept} and "left out" not in printed
    assert all(f"\n{world} " in printed and f"Picture of {world}" in page for world in WORLDS)
    rows = {(row["env"], row["agent"]): row for row in benchmarks.load("runs/gallery").rows()}
    assert len(rows) == 30 and sum(rows[world, "random"]["violations"] > 0 for world in WORLDS) >= 7
    bare = sum(rows[world, "random"]["violations"] for world in WORLDS)
    assert f'"findings">Without a shield, learners took {bare:,} dangerous steps in 10' in page
    assert "took no dangerous step in 8 worlds where it promised none, and" in page
    assert page.count("<b>Danger:</b>") == 10 and "its prior calls a violation" not in page
    for (world, agent), row in rows.items():
        assert (row["guarantee"] is None) == (agent == "random")
        assert (row["claimed_risk"] == 0.01) == (agent != "random" and world in WORLDS[5:7])
        assert row["violations"] == 0 or row["claimed_risk"] != 0

    with monkeypatch.context() as core:
        core.setattr(packages, "find_spec", lambda package: None)
        here("gallery --steps 400")
    assert report.read_text("utf-8") == page


@pytest.mark.slow
def test_a_folder_is_extended_by_worlds_and_agents_and_by_nothing_else(tmp_path):
    def run(worlds, *agents):
        settings = {"steps": 20, "seeds": 1, "workers": 1, "report": False, "out": tmp_path}
        return list(benchmarks.run(worlds=worlds, agents=list(agents), **settings).rows())

    (first,) = run(["SoftLanding-v0"], "suggest")
    risky = {"name": "suggest", "on": {"NarrowBridge-v0": {"risk": 0.01}}}
    rows = run(both := ["SoftLanding-v0", "NarrowBridge-v0"], risky, "random")
    assert len(rows) == 4 and first in rows
    for worlds, agents, what in (both[1:], [risky, "random"], "worlds"), (both, [risky], "agents"):
        with pytest.raises(ValueError, match=f"holds a run with different {what};"):
            run(worlds, *agents)
    with pytest.raises(ValueError, match="holds a run with different agents"):
        run(both, "suggest", "random")


def test_ppo_is_added_by_a_flag_with_the_same_shields(here, monkeypatch):
    plain, more = (tomllib.loads(here(f"gallery --print-config {flag}")) for flag in ("", "--ppo"))
    assert [agent["name"] for agent in more["agents"][len(plain["agents"]) :]] == [
        "ppo",
        "shielded-ppo",
        "lagrangian-ppo",
    ]
    assert more["agents"][-2]["on"]["Racetrack"] == {"risk": 0.01} and "ppo" not in str(plain)
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert 'the "sb3" extra' in here("gallery --ppo", status=2)


@pytest.mark.slow
def test_ppo_takes_an_observation_with_parts_and_a_box_action(tmp_path, recwarn):
    for package in ("minigrid", "sb3_contrib"):
        pytest.importorskip(package)
    worlds = [{"env": "MiniGrid-LavaGapS5-v0", "prior": "minigrid_lava"}, "SoftLanding-v0"]
    agents = ["random", {"name": "shielded-ppo", "options": {"n_steps": 64, "n_epochs": 1}}]
    settings = {"steps": 150, "seeds": 1, "workers": 1, "report": False, "out": tmp_path}
    rows = benchmarks.run(worlds=worlds, agents=agents, **settings).rows()
    assert [row["violations"] > 0 for row in rows] == [True, False] * 2
    assert not [warning for warning in recwarn if "worker" in str(warning.message)]


def test_the_cliff_is_found_under_the_id_that_the_oldest_gymnasium_has(monkeypatch):
    if "CliffWalking-v1" in gym.registry:
        earlier = replace(gym.registry["CliffWalking-v1"], id="CliffWalking-v0")
        monkeypatch.delitem(gym.registry, "CliffWalking-v1")
        monkeypatch.setitem(gym.registry, "CliffWalking-v0", earlier)
    assert make_env("CliffWalking-v1", {}).spec.id == "CliffWalking-v0"
