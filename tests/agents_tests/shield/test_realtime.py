"""With `realtime=True`, `filter` and `observe` leave all slow work to `update`."""

import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest

from agents import PriorContradiction
from ase_gym.common import compiled
from tests.filter_plants import PLANTS, control
from tests.helpers import ROOT, python

SLOW_WORK = (
    "scipy.optimize.linprog",
    "ase_gym.tubes.designs.Designs._make",
    "ase_gym.cells.invariant_set.InvariantSet.of",
    "ase_gym.effects.counts.EffectCounts.refresh",
)


def compiled_signatures():
    return {(kernel.__name__, len(kernel.signatures)) for kernel in compiled._ANNOUNCER.kernels}


def forbid_slow_work(safety):
    """Make `filter` and `observe` fail if they design, solve, or compile or load a kernel."""

    def guarded(call):
        def without_slow_work(*arguments):
            before = compiled_signatures()
            with ExitStack() as stack:
                for name in SLOW_WORK:
                    stack.enter_context(mock.patch(name, side_effect=AssertionError(name)))
                result = call(*arguments)
            assert not {pair for pair in compiled_signatures() - before if pair[1]}
            return result

        return without_slow_work

    safety.filter = guarded(safety.filter)
    safety.observe = guarded(safety.observe)


def run_in_real_time(name, steps):
    """Control the plant, and then show the filter steps that its prior rules out."""
    plant = PLANTS[name]()
    safety = plant.new_filter(realtime=True, seed=0)
    forbid_slow_work(safety)
    decisions, harms = control(plant, safety, steps, between_episodes=safety.update)
    assert harms == 0 or plant.risk
    assert any(decision.replaced for decision in decisions)
    assert not safety.contradictions

    rng = np.random.default_rng(0)
    obs, _ = plant.env.reset()
    safety.reset(obs)
    with warnings.catch_warnings(action="ignore", category=PriorContradiction):
        for _ in range(20):
            safety.filter(plant.env.action_space.sample())
            safety.observe(obs * rng.uniform(-9, 9) if np.ndim(obs) else obs, False, False, True)
        assert safety.guarantee is None
        safety.update()


@pytest.mark.parametrize("name", PLANTS)
def test_a_step_does_no_slow_work_and_still_notices_contradictions(name):
    run_in_real_time(name, 120)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_the_same_in_a_process_that_has_loaded_no_kernel(name):
    code = f"from {__name__} import run_in_real_time; run_in_real_time({name!r}, 1_500)"
    done = python("-c", code, cwd=ROOT)
    assert done.returncode == 0, done.stderr


def test_without_realtime_that_guard_fails():
    plant = PLANTS["track"]()
    safety = plant.new_filter()
    forbid_slow_work(safety)
    with pytest.raises(AssertionError, match="linprog"):
        control(plant, safety, 10)


@pytest.mark.parametrize(("name", "steps"), [("river", 300), ("pole", 300), ("track", 60)])
def test_update_learns_from_the_samples_that_were_kept(name, steps):
    plant = PLANTS[name]()
    safety = plant.new_filter(realtime=True, seed=0)
    before = safety.stats["certified"]
    control(plant, safety, steps)
    assert safety.stats["certified"] == before
    safety.update()
    assert safety.stats["certified"] > before + 0.02


def test_samples_that_wait_for_an_update_are_saved(tmp_path):
    plant = PLANTS["track"]()
    safety = plant.new_filter(realtime=True)
    control(plant, safety, 60)
    safety.save(tmp_path / "filter.npz")
    space = plant.env.action_space
    loaded = type(safety).load(tmp_path / "filter.npz", plant.prior, space, realtime=True)
    assert loaded.stats["certified"] > 0.9
    forbid_slow_work(loaded)
    decisions, harms = control(plant, loaded, 100, seed=1)
    assert harms == 0
    assert all(decision.certified for decision in decisions)


@pytest.mark.parametrize("name", PLANTS)
def test_update_may_run_while_the_plant_moves(name):
    plant = PLANTS[name]()
    safety = plant.new_filter(realtime=True, seed=0)
    forbid_slow_work(safety)
    observe = safety.observe

    def update_and_observe(*arguments):
        if safety.stats["steps"] % 7 == 0:
            safety.update()
        observe(*arguments)

    safety.observe = update_and_observe
    _, harms = control(plant, safety, 80)
    assert harms == 0 or plant.risk
    assert safety.guarantee
