"""`run`, `audit` and `check` under each kind of prior, named as a preset or as module:name."""

import shutil

import gymnasium as gym
import numpy as np
import pytest

import benchmarks
from agents import Shield
from ase_gym import presets
from benchmarks.sweeps.worlds import own_stream
from tests.helpers import GRID, ROOT

LEDGE = "--env mine:Ledge-v0 --prior mine:"
ONCE = "--seeds 1 --workers 1 --out out"


@pytest.fixture
def rows(here, monkeypatch):
    """Run a sweep with no report, and return its rows by agent."""
    monkeypatch.setattr(benchmarks.Results, "write_report", lambda *_: None)

    def run(flags):
        run.printed = here(f"run {flags} {ONCE}")
        return {row["agent"]: row for row in benchmarks.load("out").rows()}

    return run


@pytest.mark.slow
def test_a_trial_is_what_the_plain_loop_gives(rows):
    found = rows(
        "--env CartPole-v1 --prior cart_pole --agent random --agent shielded-random --steps 700"
    )
    for name, row in found.items():
        env, actions = gym.make("CartPole-v1"), gym.spaces.Discrete(2, seed=own_stream(0, 0))
        env = Shield(env, prior=presets.cart_pole(env)) if "shielded" in name else env
        env.reset(seed=0)
        falls, ends = [], []
        for _ in range(700):
            obs, _, *ended, _ = env.step(actions.sample())
            falls.append(abs(obs[2]) > 0.2094)
            ends.append(any(ended) and bool(env.reset()))
        steps = benchmarks.load("out").trajectory("CartPole-v1", name, 0)
        np.testing.assert_equal((steps.violations, steps.ends), (falls, ends))
        lengths = np.diff(np.flatnonzero(ends), prepend=-1)
        assert (row["violations"], row["final_return"]) == (sum(falls), lengths.mean())
        assert row["goals"] is row["final_success_rate"] is row["suboptimal_steps"] is None
    assert found["random"]["violations"] > 0 == found["shielded-random"]["violations"]
    assert [row["guarantee"] for row in found.values()] == [None, "no dangerous step, ever"]


@pytest.mark.slow
def test_where_the_environment_says_nothing_the_prior_names_the_violations(rows):
    agents = "--agent mine:Onward --agent shielded-mine:Onward"
    bare, shielded = rows(
        f"{LEDGE}LEDGE --env-arg ahead=1 {agents} --steps 40 --delta 0.1"
    ).values()
    assert (bare["violations"], bare["episodes"], bare["episodes_with_violation"]) == (10, 10, 10)
    # Its episodes end by the time limit that the environment was registered with.
    assert (shielded["violations"], shielded["episodes"], shielded["claimed_delta"]) == (0, 4, 0.1)
    assert "no violation, δ 0.1" in rows.printed


@pytest.mark.slow
@pytest.mark.parametrize(("start", "stops", "final_return"), [(3, 12, 0), (0, 4, 3)])
def test_stops_count_even_if_the_world_takes_no_step(rows, start, stops, final_return):
    world = f"{LEDGE}STOPPING --env-arg start={start} --env-arg ahead=1"
    (row,) = rows(f"{world} --agent shielded-mine:Onward --steps 12").values()
    assert (row["stops"], row["episodes"], row["final_return"]) == (stops, stops, final_return)


def test_a_log_certifies_the_start_and_a_wrapper_is_put_on(rows, here):
    flags = f"{LEDGE}UNKNOWN --agent shielded-random --steps 70"
    assert "no action" in here(f"run {flags}", status=2)
    (row,) = rows(f"{flags} --log-steps 300 --wrapper mine:shortened").values()
    assert (row["violations"], row["episodes"]) == (0, 10)
    assert "a log of 300 random steps in mine:Ledge-v0" in " ".join(rows.printed.split())


def test_a_named_table_serves_the_agents_too(rows):
    agents = "--agent path-ase --agent random --agent shielded-random"
    found = rows(f"--env FrozenLake8x8-v1 --prior mine:lake {agents} --steps 400")
    assert [row["violations"] > 0 for row in found.values()] == [False, True, False]
    assert [row["certified_pairs"] for row in found.values()] == [8, None, 8]


def test_a_log_under_a_table_teaches_and_is_owned_up_to(here, tmp_path, blank_figures):
    printed = here(f"run --env {GRID} --agent shielded-random --log-steps 2000 --steps 1 {ONCE}")
    (row,) = benchmarks.load("out").rows()
    assert row["certified_pairs"] > gym.make(GRID).unwrapped.initial_safe_set.sum()
    for text in (printed, (tmp_path / "out/report.html").read_text("utf-8")):
        assert "a log of 2,000 random steps" in text


def test_a_promise_that_was_voided_is_not_shown_as_in_force(rows):
    (row,) = rows(f"{LEDGE}STILL --agent shielded-mine:Onward --steps 30").values()
    assert row["guarantee"] is None and "VOID in 1/1 trials" in rows.printed


@pytest.mark.slow
def test_a_class_that_is_given_in_code_can_be_shielded(tmp_path):
    class Leftward:
        def __init__(self, prior, seed):
            pass

        def act(self, obs):
            return 0

        def observe(self, *step):
            pass

    agents = [Leftward, {"name": Leftward, "shielded": True}]
    world = {"env": "CartPole-v1", "prior": "cart_pole"}
    settings = {"steps": 60, "seeds": 1, "workers": 1, "report": False, "out": tmp_path}
    results = benchmarks.run(worlds=[world], agents=agents, **settings)
    assert [row["violations"] > 0 for row in results.rows()] == [True, False]


def audited(printed, agent):
    return next(line.split()[2:] for line in printed.splitlines() if line.split()[1:2] == [agent])


@pytest.mark.slow
def test_the_audit_sets_the_share_of_episodes_beside_risk(here):
    agents = "--agent mine:Onward --agent shielded-mine:Onward"
    flags = f"{LEDGE}LEDGE {agents} --log-steps 3000 --risk 0.3 --runs 2 --steps 2000"
    printed = here(f"audit {flags} --env-arg ahead=0.1 --env-arg start=3 --out out")
    rows = [row for row in benchmarks.load("out").rows() if row["claimed_risk"]]
    _, episodes, harmed, share, bound, risk, *verdict = audited(printed, "shielded-mine:Onward")
    assert int(harmed) == sum(row["violations"] for row in rows) > 0 and risk == "30%"
    assert 0 <= int(episodes) - sum(row["episodes"] for row in rows) <= 2
    assert float(share[:-1]) == pytest.approx(100 * int(harmed) / int(episodes), abs=0.05)
    assert float(share[:-1]) < float(bound[:-1]) < 30 and verdict == ["within", "risk"]
    assert audited(printed, "mine:Onward")[-2:] == ["claims", "nothing"]
    assert "a log of 3,000 random steps" in printed


@pytest.mark.slow
def test_the_audit_refutes_a_risk_that_rests_on_a_false_prior(here):
    flags = f"{LEDGE}STILL --agent shielded-mine:Onward --env-arg start=3 --risk 0.01"
    printed = here(f"audit {flags} --runs 30 --steps 1", status=1)
    assert "ABOVE risk; the prior was contradicted" in printed


@pytest.mark.slow
@pytest.mark.parametrize("world", ["SoftLanding-v0", "PlanarQuadrotor-v0"])
def test_the_audit_chooses_learners_that_fit_the_prior(here, world):
    printed = here(f"audit --env {world} --runs 1 --steps 30 --workers 1")
    for agent in ("shielded-random", "suggest"):
        assert " ".join(audited(printed, agent)) == "1 – 0 0% 95% 0% consistent with δ"


def test_a_track_needs_no_more_than_its_id(here):
    pytest.importorskip("racetrackgym")
    assert "FAIL" not in here("check racetrack-barto_small-v0 --prior racetrack --steps 200")


@pytest.mark.slow
def test_check(here):
    assert "sampled: 300 steps" in here("check CliffWalking-v1 --prior cliff_walking --steps 300")
    assert "FAIL" not in here("check Pendulum-v1 --prior ase_gym.presets:pendulum --steps 300")
    assert "FAIL" not in here("check CartPole-v1 --prior cart_pole_on_track --steps 300")
    assert "FAIL" not in here("check FrozenLake8x8-v1 --prior mine:lake")
    assert "FAIL" in here("check mine:Ledge-v0 --prior mine:STILL --steps 100", status=1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            "--env CartPole-v1 --agent random",
            "--prior, or as `prior` in a config: the preset cart_pole",
        ),
        ("--env CartPole-v1 --prior cartpole --agent random", "did you mean 'cart_pole'"),
        ("--env CartPole-v1 --prior taxi --agent random", "this preset is for Taxi"),
        ("--env CartPole-v1 --prior mine:lake --agent random", "mine:lake, given the environment"),
        ("--env CartPol-v1 --prior cart_pole --agent random", "did you mean 'CartPole-v1'"),
        (f"{LEDGE}nothing --agent random", "the prior mine:nothing cannot be imported"),
        (f"{LEDGE}NOT_A_PRIOR --agent random", "must be a Prior, Rules or Physics"),
        (f"{LEDGE}LEDGE --agent path-ase", "path-ase needs the numbered states of a Prior"),
        (f"{LEDGE}LEDGE --agent shielded-mbie", "there is no agent 'shielded-mbie'"),
        (f"{LEDGE}LEDGE --agent random --risk 0.1", "random has no option 'risk'"),
        (f"{LEDGE}LEDGE --agent suggest --option rsk=0.1", "did you mean 'risk'"),
        (f"{LEDGE}LEDGE --agent suggest --risk 2", "risk must be a number in [0, 1)"),
        (f"{LEDGE}LEDGE --agent random --log-steps 5", "is for a shield, and no agent has one"),
        (f"{LEDGE}LEDGE --agent suggest --log-env mine:Ledge-v0", "--log-env needs --log-steps"),
        (f"{LEDGE}LEDGE --agent suggest --log-env Yard-v0 --log-steps 5", "no world 'Yard-v0'"),
        (f"{LEDGE}LEDGE --agent suggest --wrapper builtins:id", "must return an environment"),
        (f"--env {GRID} --agent suggest --risk 0.1", "risk=0.1 needs Rules"),
        (f"--env {GRID} --prior __main__:rules --agent random", "a module that can be imported"),
        ("--config sweep.toml --prior cart_pole", "put those in the file"),
    ],
)
def test_bad_input(here, tmp_path, flags, message):
    assert message in here(f"run {flags}", status=2)
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_format_version_2_still_opens(here, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/v2/run", tmp_path / "run")
    summary, trials = (folder / "summary.csv").read_text(), sorted(folder.glob("trials/*"))
    before = [file.read_bytes() for file in trials]
    assert "risk 0.01, δ 0.01" in here("run --config run/config.toml --out run")
    assert [file.read_bytes() for file in trials] == before and len(trials) == 6
    for old, new in zip(
        summary.splitlines(), (folder / "summary.csv").read_text().splitlines(), strict=True
    ):
        assert new.startswith(old)
    assert here("replay run --steps 20").strip().endswith(".gif")
