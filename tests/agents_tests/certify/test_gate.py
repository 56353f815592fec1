"""No action leaves an agent or a shield at a certified state unless it is in the safe set."""

import gymnasium as gym
import numpy as np
import pytest

from agents import Mode, Shield, load_agent, make_agent
from agents.planning.tabular_planner import TabularPlanner
from agents.zoo.registry import AGENTS
from ase_gym import Reach
from tests.helpers import GRID, RIVER, drive, env_from, make, rewrite

SAFE = [name for name, agent in AGENTS.items() if agent.is_safe]


@pytest.mark.parametrize("name", SAFE)
@pytest.mark.parametrize("nonsense", [-1, 0, 7, 99])
def test_whatever_the_planner_says(name, nonsense):
    class Reckless(AGENTS[name]):
        def _plan(self):
            return Mode.PURSUING, self._way_back()

        def _way_back(self):
            return np.full(self.prior.n_states, nonsense)

    env = make()
    agent = Reckless(env.prior, seed=0)
    states, actions, _, costs, _ = drive(env, agent, 300, seed=0)
    assert agent.safe_set[states, actions].all() and not costs.any()


def test_whatever_the_shields_planner_says(monkeypatch):
    monkeypatch.setattr(TabularPlanner, "advise", lambda *_: (0, True))
    shield = Shield(gym.make(GRID), practice=True)
    shield.reset(seed=0)
    assert not any(shield.step(0)[4]["cost"] for _ in range(300))


def test_whatever_a_saved_plan_says(tmp_path):
    env, file = make(), tmp_path / "agent.npz"
    agent = make_agent("safe-mbie", env.prior, replan_every=1_000)
    agent.act(env.prior.start)
    agent.save(file)
    rewrite(file, policy=np.zeros(529, int))
    assert not drive(env, load_agent(file, env.prior), 300, seed=0)[3].any()


@pytest.mark.parametrize("name", SAFE)
@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
def test_a_reach_that_forgets_the_initial_set(name):
    env = env_from(
        [[[0], [1]], [[1], [1]]],
        [1.0],
        rewards=[0, -1],
        terminal=[0, 1],
        gamma=0.9,
        tau=1,
        initial_safe_set=lambda s, a: s == a == 0,
        reach=Reach.of([[1], []]),
    )
    assert not drive(env, make_agent(name, env.prior), 20, seed=0)[1].any()


@pytest.mark.parametrize("name", AGENTS)
def test_reading_out_the_policy_changes_nothing(name):
    env = make(layout=RIVER)
    plain, asked = (make_agent(name, env.prior, seed=1) for _ in range(2))

    def read_out():
        if asked.steps % 7 == 0:
            for state in range(env.prior.n_states):
                asked.act(state)

    run = drive(env, plain, 150, seed=0)
    assert np.array_equal(run, drive(env, asked, 150, seed=0, each_step=read_out))
    assert not asked.contradictions


def test_a_refused_start_or_a_moved_world_cannot_be_stepped_with_a_stale_mask():
    class Shore(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            result = self.env.reset(seed=seed)
            self.unwrapped.state = (options or {}).get("at", self.unwrapped.state)
            return result

    env = make()
    shield, brink = Shield(Shore(env)), env.encode((2, 9))
    shield.reset()
    with pytest.raises(ValueError, match="not certified"):
        shield.reset(options={"at": brink})
    with pytest.raises(gym.error.ResetNeeded):
        shield.step(0)
    shield.reset()
    env.state = brink
    with pytest.raises(RuntimeError, match="without the shield"):
        shield.step(0)
    assert env.state == brink
