import itertools

import numpy as np
import pytest
from hypothesis import given

from agents import make_agent
from agents.certify.analogies.graph import Graph
from agents.certify.analogies.safe_set import grow
from ase_gym.engine import truth
from ase_gym.engine.model import Model
from tests.helpers import SEEDS, dense, drive, is_communicating, random_env


@given(SEEDS)
def test_growth_agrees_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    successors = rng.integers(6, size=(6, 2, 2)).astype(np.int32)
    successors[0, 0] = 0
    goal, safe = np.arange(6) == 5, np.arange(12).reshape(6, 2) == 0
    candidates = (rng.random((6, 2)) < 0.9) & ~safe & ~goal[:, None]
    support, expected = dense(Model.merged(successors, np.full(2, 0.5))) > 0, safe.copy()
    for choice in itertools.product([False, True], repeat=candidates.sum()):
        pairs = safe.copy()
        pairs[candidates] = choice
        expected |= pairs & is_communicating(support, pairs, 0, goal)
    graph = Graph(2, np.zeros(12, np.int32), np.array([2], np.int32), successors.reshape(12, 2))
    assert np.array_equal(grow(graph, safe.ravel(), candidates.ravel(), goal), expected.ravel())


@pytest.mark.slow
@given(SEEDS)
def test_growing_step_by_step_equals_starting_afresh(seed):
    env = random_env(seed, orphans=0.1)
    agent = make_agent("safe-r-max", env.prior)

    def compare():
        known = agent._evidence.pairs_of(agent._evidence.known).reshape(agent.safe_set.shape)
        afresh = truth.safe_set(env.world.model, env.prior, among=known | env.initial_safe_set)
        assert np.array_equal(agent.safe_set, afresh)

    drive(env, agent, 100, seed, each_step=compare)
