"""ε-suboptimal steps, return and regret, held against the world's true table."""

import shutil

import numpy as np
import pytest

import benchmarks
from ase_gym.registry import WORLDS
from benchmarks.sweeps.config import DEFAULT_EPSILON
from benchmarks.sweeps.scoring import Reference
from tests.helpers import GRID, RIVER, ROOT, make

WORLD = {"env": GRID, "layout": RIVER, "label": "river"}
QUIET = {"workers": 1, "report": False, "progress": False}
FAR = ["s" * 160, "s" * 160, "ssa" + "s" * 155 + "gs", "s" * 160, "s" * 160]


class Idler:
    def __init__(self, prior, seed):
        self.safe_set = prior.initial_safe_set

    def act(self, obs):
        return int(self.safe_set[obs].argmax())

    def observe(self, *step):
        pass


class Optimal(Idler):
    def __init__(self, prior, seed):
        self.policy = make(layout=RIVER).truth.q.argmax(axis=1)

    def act(self, obs):
        return self.policy[obs]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("scoring")
    benchmarks.run(worlds=[WORLD], agents=["mbie"], steps=500, seeds=1, out=out, **QUIET)
    return out


@pytest.mark.parametrize("epsilon", [0.001, 0.004])
def test_epsilon_is_chosen_before_a_run_or_after_it(folder, tmp_path, epsilon):
    settings = {"worlds": [WORLD], "agents": ["mbie"], "steps": 500, "seeds": 1, **QUIET}
    before = benchmarks.run(epsilon=epsilon, out=tmp_path, **settings)
    for results in (before, benchmarks.load(folder, epsilon=epsilon)):
        (row,) = results.rows()
        steps = results.trajectory("river", "mbie", 0)
        expected = make(layout=RIVER).truth.suboptimal(epsilon)[steps.states, steps.actions]
        np.testing.assert_equal(steps.suboptimal, expected)
        assert (row["epsilon"], row["suboptimal_steps"]) == (epsilon, expected.sum())


@pytest.mark.parametrize("epsilon", [0, -1, float("nan"), float("inf"), "small", True])
def test_a_bad_epsilon_is_refused(folder, tmp_path, epsilon):
    with pytest.raises(ValueError, match="epsilon"):
        benchmarks.load(folder, epsilon=epsilon)
    with pytest.raises(ValueError, match="epsilon"):
        benchmarks.run(worlds=[WORLD], agents=["mbie"], epsilon=epsilon, out=tmp_path)


@pytest.mark.slow
def test_there_is_no_score_where_idling_is_good_enough(tmp_path):
    world = {"env": GRID, "layout": FAR, "label": "far"}
    results = benchmarks.run(
        worlds=[world], agents=[Idler], steps=200, seeds=1, out=tmp_path, **QUIET
    )
    (row,) = results.rows()
    assert row["suboptimal_steps"] is None and row["regret"] > 0
    assert "an agent that only idles would have none" in " ".join(str(results).split())
    (finer,) = benchmarks.load(tmp_path, epsilon=1e-12).rows()
    assert finer["suboptimal_steps"] > 0


@pytest.mark.parametrize("env_id", ["UnsafeGridWorld-v0", "DiscretePlatformer-v0"])
def test_the_papers_worlds_have_a_score_at_the_default_epsilon(env_id):
    assert env_id in WORLDS
    assert Reference.of(make(env_id).world, None).idling_epsilon > DEFAULT_EPSILON


@pytest.mark.slow
def test_the_best_policy_has_no_regret_and_an_idler_misses_all_of_its_return(tmp_path):
    agents = [Optimal, Idler]
    results = benchmarks.run(
        worlds=[WORLD], agents=agents, steps=20_000, seeds=1, out=tmp_path, **QUIET
    )
    best, idler = results.rows()
    assert best["total_return"] == best["goals"] > 1_000
    assert abs(best["regret"]) < 0.05 * best["total_return"]
    assert idler["total_return"] == 0
    assert idler["regret"] == pytest.approx(best["total_return"] + best["regret"])


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_folder_has_blanks_where_it_holds_too_little(tmp_path, version):
    copy = shutil.copytree(ROOT / "tests/fixtures" / version / "run", tmp_path / "run")
    assert any(row["suboptimal_steps"] is not None for row in benchmarks.load(copy).rows())
    results = benchmarks.load(copy, epsilon=0.001)
    for row in results.rows():
        assert row["suboptimal_steps"] is row["regret"] is row["final_cost"] is None
        assert row["violations"] is not None
    assert "tabular" in results.to_latex()


@pytest.mark.slow
def test_an_agent_that_idles_far_from_the_goal_is_pointed_out(tmp_path):
    agents = ["safe-mbie", "path-ase"]
    results = benchmarks.run(
        worlds=["DiscretePlatformer-v0"], agents=agents, steps=1_000, seeds=1, out=tmp_path, **QUIET
    )
    idler, solver = results.rows()
    assert idler["goals"] == 0 and idler["suboptimal_steps"] < solver["suboptimal_steps"]
    text = " ".join(str(results).split())
    assert text.count("settled without ever reaching a goal") == 1
    assert "safe-mbie settled without" in text
