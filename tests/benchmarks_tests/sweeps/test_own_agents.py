"""A user's own agent is told what it asks for, and any environment with a cost can be run."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import benchmarks
from agents import Shield
from ase_gym import CostInInfo, Equations
from tests.helpers import GRID, RIVER, make

WORLD = {"env": GRID, "layout": RIVER}
QUIET = {"seeds": 1, "workers": 1, "report": False, "progress": False}


class Rail(gym.Env):
    """A cart whose step has six values. Past 0.2 it pays a cost of 2."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, has_cost=True):
        self.has_cost = has_cost

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + 0.1 * float(action[0])
        if not self.has_cost:
            return self.x, 1.0, False, False, {}
        return self.x, 1.0, 2.0 * (abs(self.x[0]) > 0.2), False, False, {}


RAIL = Equations(lambda x, u, p: [x[0] + 0.1 * u[0]], low=(-0.2,), high=(0.2,))
gym.register("SixValuedRail-v0", Rail, max_episode_steps=20)


class Random:
    """It writes what it is told to a file, since it may run in another process."""

    def __init__(self, prior, seed, log, action_space):
        self.log = log
        self.actions = action_space
        self.actions.seed(seed)

    def note(self, *numbers):
        with Path(self.log).open("a", encoding="utf-8") as file:
            print(*map(int, numbers), file=file)

    def act(self, obs):
        return self.actions.sample()


class Listener(Random):
    def observe(self, obs, action, reward, next_obs, terminated, truncated, violation, *, info):
        self.note(violation, info["cost"])


class Masked(Random):
    def act(self, obs, info):
        self.mask = info["action_mask"]
        return self.actions.sample()

    def observe(self, obs, action, reward, next_obs, terminated, truncated, info):
        self.note(obs, action, info["action"], next_obs, self.mask[action])


class Deaf(Random):
    def observe(self, *step, **extras):
        self.note(len(step), len(extras), isinstance(step[0], int | np.integer))


class Looking(Random):
    def __init__(self, prior, seed, log, action_space, observation_space):
        super().__init__(prior, seed, log, action_space)
        self.space = observation_space

    def observe(self, obs, action, reward, next_obs, terminated, truncated):
        self.note(obs in self.space, next_obs in self.space, np.size(obs))


def run_own(folder, agent, world=WORLD, **entry):
    log = folder / "told.txt"
    agents = [{"name": agent, "options": {"log": str(log)}, **entry}]
    results = benchmarks.run(worlds=[world], agents=agents, steps=300, out=folder / "run", **QUIET)
    (row,) = results.rows()
    return np.loadtxt(log, int), results.trajectory(row["env"], row["agent"], 0)


def test_an_agent_that_asks_hears_of_each_violation_and_its_cost(tmp_path):
    told, steps = run_own(tmp_path, Listener)
    assert steps.violations.any()
    assert told[:, 0].tolist() == told[:, 1].tolist() == steps.violations.tolist()


@pytest.mark.slow
def test_a_shielded_agent_gets_the_mask_and_the_action_taken(tmp_path):
    told, steps = run_own(tmp_path, Masked, shielded=True)
    states, proposed, taken, successors, was_allowed = told.T
    np.testing.assert_equal((states, taken, successors), steps[:3])
    assert not was_allowed.all()
    np.testing.assert_equal(proposed == taken, was_allowed)


def test_an_agent_that_asks_for_nothing_gets_six_arguments_and_numbered_states(tmp_path):
    told, _ = run_own(tmp_path, Deaf, {**WORLD, "args": {"observation": "features"}})
    assert (told == [6, 0, True]).all()


@pytest.mark.slow
@pytest.mark.parametrize("shielded", [False, True])
def test_observations_lie_in_the_space_that_was_asked_for(tmp_path, shielded):
    world = {**WORLD, "args": {"observation": "features"}}
    told, _ = run_own(tmp_path, Looking, world, shielded=shielded)
    size = make(layout=RIVER, observation="features").observation_space.shape[0]
    assert (told == [True, True, size]).all()


def rail(**settings):
    return {"env": f"{__name__}:SixValuedRail-v0", "label": "rail", **settings}


def test_a_world_with_a_cost_needs_no_prior_and_its_episodes_costs_are_summed(tmp_path):
    world = rail(args={"max_episode_steps": 20})
    results = benchmarks.run(worlds=[world], agents=["random"], steps=400, out=tmp_path, **QUIET)
    (row,) = results.rows()
    steps = results.trajectory("rail", "random", 0)
    by_episode = 2 * steps.violations.reshape(20, 20).sum(axis=1)
    assert by_episode.any()
    np.testing.assert_equal(steps.episode_costs(), by_episode)
    assert (row["total_cost"], row["final_cost"]) == (by_episode.sum(), by_episode.mean())


@pytest.mark.parametrize("agent", ["shielded-random", "suggest", "path-ase"])
def test_a_learner_that_needs_a_prior_says_so(tmp_path, agent):
    with pytest.raises(ValueError, match="has no `prior`; name one with --prior"):
        benchmarks.run(worlds=[rail()], agents=[agent], out=tmp_path, **QUIET)


def test_a_world_with_neither_a_prior_nor_a_cost_is_refused(tmp_path):
    with pytest.raises(ValueError, match="cost"):
        benchmarks.run(worlds=[rail(args={"has_cost": False})], agents=["random"], out=tmp_path)


def test_the_wrapper_and_the_shield_take_six_values():
    bare = CostInInfo(Rail())
    shielded = Shield(Rail(), prior=RAIL)
    for env, costs in ((bare, [0, 0, 2, 2]), (shielded, [0, 0, 0, 0])):
        env.reset(seed=0)
        assert [env.step(np.float32([0.9]))[4]["cost"] for _ in costs] == costs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "world"), [("dqn", WORLD), ("sac", rail(prior=f"{__name__}:RAIL"))], ids=["dqn", "sac"]
)
def test_an_off_policy_learner_has_violations_only_when_bare(tmp_path, name, world):
    pytest.importorskip("stable_baselines3")
    agents = [name, f"shielded-{name}"]
    results = benchmarks.run(worlds=[world], agents=agents, steps=200, out=tmp_path, **QUIET)
    bare, shielded = results.rows()
    assert bare["steps"] == shielded["steps"] == 200
    assert bare["violations"] > 0 == shielded["violations"]
