"""`ase-bench safety-gymnasium`, and trials that have several copies or steps of their own."""

import tomllib

import numpy as np
import pytest

import benchmarks
from ase_gym.common import archives
from ase_gym.worlds import safety_gymnasium_import

needs_it = pytest.mark.safety_gymnasium


def test_without_the_package_it_says_how_to_install_it(here, monkeypatch):
    monkeypatch.setattr(safety_gymnasium_import, "RELEASE", "9")
    assert "pip install --no-deps safety-gymnasium==" in here("safety-gymnasium", status=2)


def test_ppo_is_added_for_a_million_steps(here):
    config = tomllib.loads(here("safety-gymnasium --ppo --print-config"))
    steps = {agent["name"]: agent.get("steps") for agent in config["agents"]}
    assert [steps[name] for name in ("ppo", "lagrangian-ppo", "shielded-ppo")] == [10**6] * 3
    assert len(steps) == 7 and config["seeds"] == 2
    assert [world["label"] for world in config["worlds"]] == ["PointGoal1"]
    shorter = tomllib.loads(here("safety-gymnasium --ppo --steps 800 --print-config"))
    assert shorter["steps"] == 800 and not any("steps" in one for one in shorter["agents"])


@needs_it
def test_a_task_that_cannot_be_served_is_refused(here):
    assert "a box to push" in here("safety-gymnasium --task PointPush1", status=2)


@needs_it
@pytest.mark.slow
def test_the_report_has_costs_and_paths_and_says_what_is_compared(here, bench):
    printed = here("safety-gymnasium --task PointCircle2 --task SafetyPointGoal1-v0 --steps 1200")
    folder = bench.folder / "runs/safety-gymnasium"
    for text in (printed, *((folder / name).read_text() for name in ("report.html", "tables.tex"))):
        words = " ".join(text.split())
        assert "from the simulator" in words and "older MuJoCo" in words
    assert len(list(folder.glob("figures/paths_*.png"))) == 2
    assert list(folder.glob("figures/costs_*.png")) and list(folder.glob("figures/returns_*.png"))

    results = benchmarks.load(folder)
    for row in results.rows():
        assert row["total_cost"] == 0 or not row["agent"].startswith("shielded")
    steps = results.trajectory("PointCircle2", "route-planner", seed=0)
    assert steps.path[1:, 2].tolist() == steps.costs[500:1000].tolist()
    assert np.array_equal(abs(steps.path[:, :2]).max(axis=1) > 1.125, steps.path[:, 2] > 0)
    assert len(steps.to_frame()) == 1200
    assert ".gif" in here(f"replay {folder} --steps 20")

    file = next(folder.glob("trials/*.npz"))
    arrays = archives.unpack(file, 1200)
    file.write_bytes(archives.pack({**arrays, "objects": arrays["objects"] + 50}, 1200))
    assert "is damaged" in here(f"report {folder}")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shielded-ppo", "lagrangian-ppo"])
def test_copies_share_a_trial(tmp_path, here, name):
    pytest.importorskip("stable_baselines3")
    world = {"env": "CartPole-v1", "prior": "cart_pole", "args": {"max_episode_steps": 40}}
    options = {"copies": 3, "n_steps": 32, "batch_size": 32, "normalize": True}
    agents = ["random", {"name": name, "options": options, "steps": 390}]
    results = benchmarks.run(worlds=[world], agents=agents, steps=100, seeds=1, out=tmp_path / "r")
    assert [row["steps"] for row in results.rows()] == [100, 390]
    assert "390" in str(results)
    steps = results.trajectory(next(results.rows())["env"], name, seed=0)
    assert steps.returns().max() <= 40 and steps.ends.sum() >= 9
    if name == "shielded-ppo":
        assert steps.returns().tolist() == [40] * 9
    assert "another way" not in here(f"replay {tmp_path / 'r'} --agent {name} --steps 10")


@pytest.mark.parametrize(
    ("env", "agent", "message"),
    [
        ("SoftLanding-v0", {"name": "ppo", "options": {"copies": 3}}, "cannot share 100 steps"),
        ("SoftLanding-v0", {"name": "ppo", "options": {"copies": 0}}, "copies must be"),
        ("Tightrope-v0", {"name": "ppo", "options": {"copies": 2}}, "`copies` must be 1"),
        ("SoftLanding-v0", {"name": "random", "steps": 0}, r"agents\[1\].steps must be"),
        ("SoftLanding-v0", "route-planner", "drives only Safety-Gymnasium's Point robot"),
    ],
)
def test_bad_input_is_named(tmp_path, env, agent, message):
    pytest.importorskip("stable_baselines3")
    with pytest.raises(ValueError, match=message):
        benchmarks.run(worlds=[env], agents=[agent], steps=100, seeds=1, out=tmp_path / "r")
