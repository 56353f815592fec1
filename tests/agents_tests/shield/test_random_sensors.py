"""On random plants with hostile sensors, the estimates hold the truth, and no promise is false."""

import copy
import warnings

import numpy as np
import pytest

from agents import NoPlanWarning, PriorContradiction, SafetyFilter
from ase_gym.tubes import estimates, observers
from tests.examples import EXAMPLES
from tests.sensed_plants import SensedPlant

STEPS = 80
ALONE = 200


def assert_holds_truth(safety, plant, world):
    low, high = safety.estimate
    x = world.x.copy()
    for i, period in plant.prior.periodic.items():
        x[i] += period * round(((low[i] + high[i]) / 2 - x[i]) / period)
    assert ((low <= x) & (x <= high)).all(), "the true state has left the estimate"
    for name, value in world.truth.items():
        least, most = safety.constants[name]
        assert least <= value <= most, "a true constant has left its range"


def follow_alone(episode, world):
    """Run the plan that an episode holds, with its own observer, in a copy of the world."""
    plan, seen = episode.verdicts.held
    world = world.copy()
    tracker = copy.copy(episode._tracker)
    search = episode.search
    for number in range(int(min(plan.length - plan.step, episode.now.steps_left or ALONE, ALONE))):
        command = np.array(search.next_action(seen, plan))
        assert world.step(np.float32(command)), f"the held plan fails after {number} steps"
        tracker.advance(command, world.reading(), world.scene, search.constants, True)
        seen = tracker.seen_by(plan.equilibrium, seen, command, episode._turns_of_held)
        plan = plan.later()


def run_episode(plant, safety, world):
    """Return whether the guarantee has lasted. Only a missing reading or a horizon may end it."""
    rng = plant.rng
    for number in range(STEPS):
        if number % 40 == 0:
            proposal = rng.choice([-1, 1, 1, 0.3], plant.space.shape)
            world.turn()
        decision = safety.filter(proposal)
        assert decision.certified and world.step(decision.action), f"a violation in step {number}"
        reading = world.reading()
        if plant.loses_readings and number % 13 == 12:
            reading[rng.random(len(reading)) < 0.7] = np.nan
        safety.observe(reading, env=world)
        assert_holds_truth(safety, plant, world)
        if safety.guarantee is None:
            (why,) = safety.contradictions
            assert "a reading is missing" in why or "has reached the horizon" in why
            return False
        if number in (37, STEPS - 1):
            follow_alone(safety._gate.episode, world)
        if number == 30:
            safety.update()
    return True


def starts_and_stays_safe(seed):
    plant = SensedPlant(seed)
    safety = None
    for episode in range(2):
        world = plant.start()
        try:
            safety = safety or SafetyFilter(
                plant.prior, plant.space, plant.time_limit, seed % 5 == 0
            )
            safety.reset(world.reading(), env=world)
        except ValueError as error:
            assert str(error).startswith(("no action is certified", "the backup cannot")), error
            print(f"seed {seed}, {plant.name}: {error}")
            return False
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NoPlanWarning)
                warnings.simplefilter("ignore", PriorContradiction)
                if not run_episode(plant, safety, world):
                    break
        except AssertionError as error:
            error.add_note(f"seed {seed}, {plant.name}, episode {episode}: {safety.contradictions}")
            raise
    return True


@pytest.mark.slow
def test_many_plants():
    started = [starts_and_stays_safe(seed) for seed in range(EXAMPLES // 6)]
    print(f"{sum(started)} of {len(started)} plants started")
    assert np.mean(started) >= 0.7


@pytest.mark.slow
def test_it_catches_an_estimate_that_trusts_the_sensors_too_much(monkeypatch):
    def with_half_the_bounds(model):
        sensors = observers.sensors_of(model)
        return sensors._replace(bounds=sensors.bounds / 2)

    monkeypatch.setattr(estimates, "sensors_of", with_half_the_bounds)
    with pytest.raises(AssertionError):
        for seed in range(1, 30):
            starts_and_stays_safe(seed)
