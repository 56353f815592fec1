"""On `ASE_EXAMPLES` random plants, no promise is false, and nearly all of them start."""

import numpy as np
import pytest

from ase_gym.tubes import reduced
from ase_gym.tubes.system import DRIFTS, NOISE
from tests.examples import EXAMPLES
from tests.promises import starts_and_stays_safe
from tests.random_plants import Plant


@pytest.mark.parametrize("seed", range(3))
def test_a_few_plants(seed):
    assert starts_and_stays_safe(Plant(seed))


@pytest.mark.slow
def test_many_plants():
    started = [starts_and_stays_safe(Plant(seed)) for seed in range(3, 3 + EXAMPLES)]
    print(f"{sum(started)} of {len(started)} plants started")
    assert np.mean(started) >= 0.98


@pytest.mark.slow
def test_it_catches_a_proof_that_leaves_out_the_drift(monkeypatch):
    def without_drift(operations, model, ours, i):
        return operations.record(reduced.op.LINEAR)

    def without_noise(system, *arguments):
        original(system, *arguments)
        system.system.coordinates[NOISE, system.roles == DRIFTS] = 0

    original = reduced.ReducedSystem.__init__
    monkeypatch.setattr(reduced, "_increment", without_drift)
    monkeypatch.setattr(reduced.ReducedSystem, "__init__", without_noise)
    with pytest.raises(AssertionError, match=r"the held plan fails|a violation"):
        for seed in range(100):
            starts_and_stays_safe(Plant(seed))


@pytest.mark.slow
def test_one_part_of_a_plant_is_braked_while_another_is_steered():
    assert Plant(1130).name == "car and cruiser" and starts_and_stays_safe(Plant(1130))
