"""A `SafetyFilter` decides as a `Shield` does, and is safe under calls in any order."""

import copy
import random
import warnings

import numpy as np
import pytest
from hypothesis import given, settings

from agents import PriorContradiction, Shield
from tests.filter_plants import PLANTS
from tests.helpers import SEEDS

FEW = settings(max_examples=max(settings().max_examples // 15, 2))


@pytest.mark.parametrize("name", PLANTS)
@FEW
@given(SEEDS)
def test_a_filter_and_a_shield_decide_alike(name, seed):
    plant = PLANTS[name]()
    env = plant.env
    shield = Shield(env, prior=plant.prior, risk=plant.risk)
    safety = plant.new_filter(seed=seed)
    env.action_space.seed(seed)
    obs, _ = shield.reset(seed=seed)
    safety.reset(obs, env)
    for step in range(120):
        # An action that is held for a while leads to the limits.
        if step % 5 == 0:
            proposal = env.action_space.sample()
        if step % 7 == 0:
            assert np.array_equal(safety.action_masks(), shield.action_masks())
        decision = safety.filter(proposal)
        result = shield.step(proposal)
        obs, _, terminated, truncated, info = result
        assert np.array_equal(decision.action, info["action"])
        assert (decision.replaced, decision.certified) == (info["replaced"], True)
        is_at_limit = env.get_wrapper_attr("_elapsed_steps") >= plant.limit
        safety.observe(obs, terminated, is_at_limit, plant.harmed(result))
        if not (terminated or is_at_limit):
            assert safety.filter(proposal).stop == info["stopped"]
        if terminated or truncated:
            obs, _ = shield.reset()
            safety.reset(obs)
    assert safety.stats == shield.stats
    assert safety.constants == shield.constants


class HurriedUser:
    """Makes calls in a random order. Only a call that the filter has accepted moves the plant."""

    def __init__(self, plant, seed, path):
        self.random = random.Random(seed)
        self.plant = plant
        self.path = path
        self.safety = plant.new_filter(seed=seed, realtime=self.random.random() < 0.5)
        self.space = copy.deepcopy(plant.env.action_space)
        self.space.seed(seed)
        self.obs, _ = plant.env.reset(seed=seed)
        self.is_running = False
        self.decision = None
        self.steps = 0

    def reset(self):
        self.obs, _ = self.plant.env.reset()
        self.safety.reset(self.obs, self.plant.env)
        self.is_running = True
        self.decision = None

    def ask(self):
        proposal = self.space.sample()
        if not self.is_running:
            with pytest.raises(RuntimeError, match="reset"):
                self.safety.filter(proposal)
            return
        decision = self.safety.filter(proposal)
        assert decision.replaced != np.array_equal(decision.action, proposal)
        assert decision.certified == (self.safety.guarantee is not None and not decision.stop)
        if decision.certified:
            assert self.safety.explain(self.safety.current_state, decision.action).certified or (
                hasattr(self.plant.prior, "cells") and decision.replaced
            )
        elif not self.safety.contradictions:
            # What is not certified does not depend on the proposal.
            assert np.array_equal(self.safety.filter(self.space.sample()).action, decision.action)
        self.decision = decision

    def step(self):
        if not self.is_running or self.decision is None:
            with pytest.raises(RuntimeError, match=r"reset|filter"):
                self.safety.observe(self.obs)
            return
        if self.decision.stop and self.random.random() < 0.9:
            return
        result = self.plant.env.step(self.decision.action)
        self.obs, _, terminated, truncated, _ = result
        harmed = self.plant.harmed(result)
        assert not (harmed and self.decision.certified) or self.plant.risk
        applied = self.random.choice([None, self.decision.action])
        self.safety.observe(self.obs, terminated, truncated, harmed, applied)
        assert self.safety.guarantee is None or not self.decision.stop
        assert self.safety.guarantee is not None or not self.decision.certified
        self.is_running = not (terminated or truncated)
        self.decision = None
        self.steps += 1

    def blunder(self):
        call = self.random.choice([self.safety.filter, self.safety.observe, self.safety.reset])
        with pytest.raises((ValueError, RuntimeError)):
            call(np.full(self.random.choice([1, 2, 4]), np.nan))

    def look(self):
        self.safety.update()
        self.safety.save(self.path)
        if self.is_running:
            assert self.space.contains(self.safety.suggest())
            self.safety.action_masks()

    def run(self, calls):
        choices = [self.reset, self.ask, self.step, self.blunder, self.look]
        for _ in range(calls):
            weights = [0.3 if self.is_running else 6, 8, 8, 2, 0.5]
            (call,) = self.random.choices(choices, weights)
            call()


@pytest.mark.parametrize("name", PLANTS)
@FEW
@given(seed=SEEDS)
def test_calls_in_any_order_never_return_an_unchecked_proposal(name, tmp_path, seed):
    user = HurriedUser(PLANTS[name](), seed, tmp_path / "filter.npz")
    with warnings.catch_warnings(action="ignore", category=PriorContradiction):
        user.run(300)
    assert user.steps > 5
