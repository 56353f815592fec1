"""Two unstable plants that have only encoders: hostile runs, and the widest ranges to start."""

import sys
from contextlib import suppress

import numpy as np

from agents import SafetyFilter, Shield
from benchmarks.cli.encoder_plants import EncoderPlant

PLANTS = {"planar quadrotor": 0.02, "cart-pole": 0.01}
SHARES = (0.01, 0.02, 0.03, 0.05, 0.1, 0.25, 0.5)


def hostile():
    for name, share in PLANTS.items():
        plant = EncoderPlant(name, share)
        shield = Shield(plant, on_contradiction="raise")
        shield.reset(seed=0)
        rng = np.random.default_rng(0)
        nearest = 0
        for step in range(20_000):
            if step % 200 == 0:
                action = rng.choice([-1, 1], plant.action_space.shape)
            shield.step(action)
            nearest = np.maximum(nearest, abs(plant.state) / plant.prior.high)
        print(f"{name}: shares of the limits {nearest.round(3)}, {shield.stats}", flush=True)


def log_of(name):
    """Return 200 random steps under a shield that knows the constants well."""
    plant = EncoderPlant(name, PLANTS[name])
    safety = SafetyFilter(plant.prior, plant.action_space, realtime=True)
    readings = [plant.reset(seed=1)[0]]
    safety.reset(readings[0])
    actions = []
    for action in np.random.default_rng(1).uniform(-1, 1, (200, *plant.action_space.shape)):
        actions.append(safety.filter(action).action)
        readings.append(plant.step(actions[-1])[0])
        safety.observe(readings[-1])
    return np.array(readings), np.array(actions)


def starts(name, share, log):
    plant = EncoderPlant(name, share)
    with suppress(ValueError):
        safety = SafetyFilter(plant.prior, plant.action_space)
        if log is not None:
            safety.learn(*log)
        safety.reset(plant.reset(seed=0)[0])
        return safety.guarantee is not None
    return False


def widest():
    for name in PLANTS:
        for log in (None, log_of(name)):
            found = 0
            for share in SHARES:
                if not starts(name, share, log):
                    break
                found = share
            print(f"{name}, {'with no' if log is None else 'with a'} log: ±{found:.0%}", flush=True)


if __name__ == "__main__":
    for part in (hostile, widest):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
