import csv
import shutil
import socket
import sys
import tomllib

import pytest
from PIL import Image

import benchmarks
from agents.zoo.registry import AGENTS
from benchmarks.cli import speed
from benchmarks.cli.play import Game
from benchmarks.sweeps import trial
from tests.helpers import GRID, IDS, PLATFORMER, RIVER, ROOT, THIN_ICE, make, python


def rows_of(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def row_of(table, world):
    return next(line for line in table.splitlines() if line.startswith(world))


@pytest.mark.slow
def test_paper(here, tmp_path, request):
    printed = here("paper --steps 400 --seeds 1 --out out")
    for text in (f"{GRID}: our defaults", f"{GRID}: the paper's settings", "5,016", "542"):
        assert text in printed
    rows = rows_of(tmp_path / "out")
    assert len(rows) == 36 and {row["steps"] for row in rows} == {"400"}
    assert len({(row["env"], row["group"], row["agent_name"]) for row in rows}) == 36
    columns = "env agent seed steps suboptimal_steps violations goals first_goal_step seconds"
    assert " ".join(rows[0]).startswith(columns)
    assert {row["agent_name"] for row in rows if row["violations"] != "0"} == {
        "mbie",
        "r-max",
        "epsilon-greedy",
    }
    for name in (
        f"suboptimal_{GRID}",
        f"suboptimal_{PLATFORMER}",
        f"trajectories_{PLATFORMER}",
        f"map_{GRID}",
    ):
        assert {file.suffix for file in tmp_path.glob(f"out/figures/{name}*")} == {".png", ".pdf"}
    (tmp_path / "paper.toml").write_text(here("paper --print-config"))
    request.getfixturevalue("blank_figures")
    here("run --config paper.toml --steps 400 --seeds 1 --out out")
    assert rows_of(tmp_path / "out") == rows
    gif = Image.open(here("replay out --steps 60").strip())
    assert gif.n_frames == 61


@pytest.mark.slow
def test_a_released_papers_folder_is_extended(here, tmp_path, blank_figures):
    shutil.copy(ROOT / "tests/fixtures/v3/paper.toml", tmp_path)
    briefly = "--steps 20 --seeds 1 --workers 1 --out out"
    here(f"run --config paper.toml {briefly}")
    before = {file: file.read_bytes() for file in tmp_path.glob("out/trials/*")}
    here(f"paper {briefly}")
    assert len(before) == 16 and len(rows_of(tmp_path / "out")) == 36
    assert before == {file: file.read_bytes() for file in before}


@pytest.mark.slow
def test_the_papers_findings(tmp_path, here):
    """One seed of the grid, with the paper's settings."""
    config = tomllib.loads(here("paper --print-config"))
    for agent in config["agents"]:
        for key in ("on", "published"):
            agent.get(key, {}).pop(PLATFORMER, None)
    results = benchmarks.run(config, worlds=[GRID], seeds=1, out="out", report=False)
    rows = {row["agent"]: row for row in results.rows()}
    safe = [
        rows[name]
        for name in ("path-ase", "ase", "undirected-ase", "safe-r-max", "safe-epsilon-greedy")
    ]
    counts = [row["suboptimal_steps"] for row in safe]
    assert counts == sorted(counts) and not any(
        row["violations"] or row["unsafe_certified"] for row in safe
    )
    assert rows["ase"]["final_suboptimal_steps"] == 0
    for name, published in (("mbie", 85), ("r-max", 5016), ("epsilon-greedy", 915)):
        assert published / 2.5 < rows[name]["violations"] < published * 2.5


@pytest.mark.slow
def test_a_layout_that_the_world_knows_by_name(here):
    line = "run --env SafeFrozenLake8x8-v0 --env-arg layout=4x4 --agent mbie --steps 30 --seeds 1"
    here(f"{line} --out out")
    path = benchmarks.load("out").trajectory("SafeFrozenLake8x8-v0", "mbie", 0)
    assert path.successors.max() < 16 and path.violations.any()


def test_print_config_bears_the_default_folder_and_no_other(here):
    assert here("paper --print-config --out runs/paper") == here("paper --print-config")
    assert "runs nothing" in here("paper --print-config --out elsewhere", status=2)


@pytest.mark.slow
def test_ablation(here, blank_figures):
    assert "no certainty rule" in here("ablation --steps 20 --seeds 1")


def test_list(here):
    printed = here("list")
    assert all(name in printed for name in (*IDS, *AGENTS, "shielded-ppo"))


@pytest.mark.slow
def test_an_outside_world_with_no_table(bench):
    bench(
        "run --env mine:Tableless-v0 --env-arg slip=0.4 --agent path-ase --agent mbie "
        "--steps 600 --seeds 1 --out out"
    )
    safe, unsafe = rows_of(bench.folder / "out")
    assert (safe["suboptimal_steps"], safe["violations"]) == ("", "0") and int(safe["goals"]) > 0
    assert int(unsafe["violations"]) > 0


@pytest.mark.slow
def test_the_audit_can_pass_and_can_fail(here):
    passed = here(f"audit --env {GRID} --steps 150 --runs 30 --delta 0.1")
    assert " ".join(row_of(passed, GRID).split()[2:]) == "30 0 0 0% 9.5% 10% within δ"
    failed = here("audit --env mine:Tabled-v0 --env-arg tau=0.5 --steps 300 --runs 10", status=1)
    assert "ABOVE δ" in failed


@pytest.mark.slow
def test_the_audit_sees_the_heuristic_tempted(here):
    printed = here(
        f"audit --env {THIN_ICE} --env-arg way_round=false --confidence heuristic "
        "--option beta=0.1 --runs 6 --steps 1200"
    )
    _, _, runs, unsafe, *_ = row_of(printed, THIN_ICE).split()
    assert runs == "6" and int(unsafe) > 0 and "claims nothing" in printed


@pytest.mark.slow
def test_check(here, tmp_path):
    (tmp_path / "river.txt").write_text("\n".join(RIVER))
    assert "The guarantee holds" in here(f"check {GRID} --layout river.txt")
    assert "below τ = 0.5" in here("check mine:Tabled-v0 --env-arg tau=0.5", status=1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --env Grid-v0 --agent ase", "no world 'Grid-v0'"),
        ("run --env nowhere:Grid-v0 --agent ase", "No module named 'nowhere'"),
        ("run --env CartPole-v1 --agent ase", "CartPole-v1 has no `prior`"),
        (f"run --env {GRID} --agent pathase", "did you mean 'path-ase'"),
        (f"run --env {GRID} --agent mine:Nobody", "mine:Nobody cannot be imported"),
        (
            f"run --env {GRID} --agent mine:Cautious --option haste=1",
            "unexpected keyword argument 'haste'",
        ),
        (
            f"run --env {GRID} --agent ase --option delta=2",
            "delta must be a number in (0, 1), not 2",
        ),
        (f"run --env {GRID} --agent ase --env-arg slip", "KEY=VALUE, not 'slip'"),
        (
            f"run --env {GRID} --agent ase --env-arg slip=high",
            "slip must be a number in [0, 1], not 'high'",
        ),
        (
            f"run --env {GRID} --agent ase --layout bad.txt",
            "bad.txt, line 3, column 2: unknown character '?'",
        ),
        (
            f"run --env {GRID} --agent ase --steps 0",
            "steps must be an integer of at least 1, not 0",
        ),
        (f"run --env {GRID} --agent ase --agent ase", "two agents are called 'ase'"),
        (f"run --env {GRID} --agent ase --out .", "holds other files"),
        (f"run --env {GRID} --agent ase --out bad.txt", "bad.txt is a file"),
        ("run --agent ase", "give --env and --agent"),
        ("run --config missing.toml", "missing.toml: cannot be read"),
        ("run --config bad.txt", "bad.txt: not valid TOML"),
        ("report .", "not a run folder"),
        ("check mine:Tableless-v0", "no transition table"),
        (f"play {GRID}", "play needs a display"),
        ("speed --only step", "did you mean 'steps'"),
    ],
)
def test_bad_input(here, tmp_path, line, message):
    (tmp_path / "bad.txt").write_text("\nsas\ns?g\n")
    assert message in here(line, status=2)
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_no_scheduler(here, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("benchmarks.sweeps.cluster._CONNECT_SECONDS", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "no Dask scheduler answers" in here(
            f"run --env {GRID} --agent ase --scheduler {address}", status=2
        )


@pytest.mark.slow
def test_a_report_reads_each_trial_once_and_sees_later_damage(here, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1/run", tmp_path / "run")
    reads, read = [], trial.read
    monkeypatch.setattr(trial, "read", lambda file, *rest: reads.append(file) or read(file, *rest))
    here("report run")
    assert len(reads) == len(set(reads)) == 4
    results = benchmarks.load("run")
    assert len(list(results.rows())) == 4
    reads[0].write_bytes(b"")
    assert len(list(results.rows())) == 3 and "damaged" in results.problems()[0]


def test_a_missing_extra_is_named(here, monkeypatch):
    for module in ("stable_baselines3", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    assert 'the "sb3" extra' in here(f"run --env {GRID} --agent ppo", status=2)
    assert 'the "cluster" extra' in here(f"run --env {GRID} --agent ase --scheduler x", status=2)


@pytest.mark.slow
def test_ppo_is_scored_bare_and_shielded(here, tmp_path, blank_figures):
    pytest.importorskip("sb3_contrib")
    here(
        f"run --env {GRID} --agent ppo --agent shielded-ppo --option n_steps=128 "
        "--steps 300 --seeds 1 --out out --workers 1"
    )
    bare, shielded = rows_of(tmp_path / "out")
    assert bare["steps"] == shielded["steps"] == "300" and int(bare["violations"]) > 0 == int(
        shielded["violations"]
    )


@pytest.mark.parametrize("shielded", [False, True])
def test_playing(shielded):
    game = Game(make(slip=0, render_mode="rgb_array"), shielded, seed=0)
    first = game.frame()
    game.press(frozenset({"space", "up"}))
    assert game.base.decode(game.base.state) == (9, 11) and (game.frame() != first).any()
    game.press(frozenset({"space", "up"}))
    assert game.violations == (not shielded) and ("shield" in game.status()) == shielded
    game.press(frozenset({"r"}))
    assert game.base.state == game.base.prior.start


@pytest.mark.slow
def test_speed_measures(here, monkeypatch):
    monkeypatch.setattr(speed, "_TRIAL_STEPS", 30)
    lines = here("speed --only steps --rounds 1").splitlines()[1:-1]
    assert len(lines) == 13 and all(float(line.split(": ")[1].split()[0]) > 0 for line in lines)


def test_help_loads_nothing_heavy():
    script = "import sys, benchmarks.cli; print({'numba', 'matplotlib', 'scipy'} & {*sys.modules})"
    assert python("-c", script).stdout == "set()\n"
