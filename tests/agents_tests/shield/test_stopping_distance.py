"""A plant that coasts, and is jolted in a way that its drag takes back."""

from dataclasses import replace

import numpy as np
import pytest

from agents import Shield
from ase_gym import Equations
from ase_gym.tubes import coasting
from tests.examples import EXAMPLES
from tests.plain_plants import Plain, drive
from tests.promises import starts_and_stays_safe
from tests.random_plants import Part, Plant


def slide(x, u, p):
    move = 0.1 * x[1] + p.wind
    return [x[0] + move, x[1] + p.gain * (0.1 * u[0] - move)]


def coast(x, p):
    return np.zeros(len(x) // 2)


SLEDGE = Equations(
    slide,
    low=(-2, -3),
    high=(2, 3),
    constants={"gain": (0.8, 1.2)},
    disturbances={"wind": (-1e-3, 1e-3)},
    rest=(None, 0),
    backup=coast,
    stopping_distance=lambda x, p: [x[1] / p.gain, 0],
)


def shielded(prior, wind=1e-3):
    return Shield(Plain(prior, (0, 0), truth={"gain": 0.85, "wind": wind}))


@pytest.mark.parametrize("wind", [-1e-3, 1e-3])
def test_it_comes_near_the_wall(wind):
    seen, _ = drive(shielded(SLEDGE, wind), [1], 150)
    assert 1.93 < seen[:, 0].max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("distance", [None, lambda x, p: [x[1], 0], lambda x, p: [0, 0]])
def test_without_the_right_distance_the_jolts_seem_to_add_up(distance):
    with pytest.raises(ValueError, match="no action is certified"):
        shielded(replace(SLEDGE, stopping_distance=distance)).reset()


def test_a_backup_that_brings_it_to_rest_needs_none():
    prior = replace(SLEDGE, backup=None)
    with_it, without = (
        drive(shielded(one), [1], 60)[0] for one in (prior, replace(prior, stopping_distance=None))
    )
    assert np.array_equal(with_it, without)


@pytest.mark.parametrize(
    ("distance", "message"),
    [
        (3, "stopping_distance must be a function"),
        (lambda x, p: [x[1]], "gives 1 numbers, and must give 2"),
        (lambda x, p: [x[0] * x[1], 0], "reads coordinate 0, which has such a distance itself"),
        (lambda x, p: [x[1] + p.wind, 0], "no disturbance or scene"),
    ],
)
def test_a_bad_distance_is_named(distance, message):
    with pytest.raises(ValueError, match=message):
        shielded(replace(SLEDGE, stopping_distance=distance))


def sledge(rng, drift):
    return Part(
        slide,
        low=(-2, -3),
        high=(2, 3),
        rest=(None, 0),
        start=(rng.uniform(-1, 1), 0),
        noise=(rng.choice([0, drift]), rng.choice([0, drift])),
        wind=rng.choice([drift, 4 * drift]) * np.array([-1, 1]),
    )


def random_sledges(seed):
    """Their stopping distances are right, a little off, or not even linear."""
    plant = Plant(seed, [sledge])
    factor, cubic = [(1, 0), (0.9, 0), (1, 0.05)][seed % 3]

    def distances(x, p):
        gains = [getattr(p, f"gain{k}") for k in range(len(plant.parts))]
        pairs = zip(x[1::2], gains, strict=True)
        return [[factor * speed / gain + cubic * speed**3, 0] for speed, gain in pairs]

    plant.prior = replace(plant.prior, backup=coast, stopping_distance=distances)
    return plant


@pytest.mark.slow
def test_no_distance_makes_a_promise_false():
    started = [starts_and_stays_safe(random_sledges(seed)) for seed in range(EXAMPLES // 5)]
    assert np.mean(started) > 0.9


@pytest.mark.slow
def test_it_catches_a_proof_that_leaves_out_the_noise_of_the_speed(monkeypatch):
    original = coasting._step

    def without_noise(plain, coasts, rounding):
        return original(plain._replace(noise=0 * plain.noise), coasts, rounding)

    monkeypatch.setattr(coasting, "_step", without_noise)
    with pytest.raises(AssertionError, match=r"the held plan fails|a violation"):
        for seed in range(100):
            starts_and_stays_safe(random_sledges(seed))
