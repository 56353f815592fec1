"""The speed and memory of a shield under `Physics`."""

import statistics
import tracemalloc
from collections.abc import Iterator
from typing import Any
from unittest import mock

import gymnasium as gym

from agents import Shield
from agents.certify.physics.certifier import PhysicsCertifier
from ase_gym import Physics, presets
from benchmarks.cli.timing import Figure, Timed, installed, seconds_of, settled_step

_PPO_STEPS = 50_000


def _cart(cells: int) -> Physics:
    """Position, speed and acceleration; the two actions push the last."""
    return Physics(
        low=(-1, -1, -1),
        high=(1, 1, 1),
        slopes=[[0, 0.1, 0], [0, (-0.01, 0), 0.1], [(-0.01, 0.01), 0, (-0.01, 0)]],
        anchors=[
            ((0, 0, 0), 0, (0, 0, -0.3), (0, 0, -0.2)),
            ((0, 0, 0), 1, (0, 0, 0.2), (0, 0, 0.3)),
        ],
        cells=cells,
    )


def _first_refresh(cells: int) -> PhysicsCertifier:
    """The first is the dearest, since later ones start from what it has proven."""
    return PhysicsCertifier(_cart(cells), range(2))


def _peak_megabytes(cells: int) -> float:
    tracemalloc.start()
    try:
        _first_refresh(cells)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _share_of_ppo(sb3: Any) -> float:
    env = gym.make("CartPole-v1")
    shield, refresh = Shield(env, prior=presets.cart_pole(env)), PhysicsCertifier.refresh
    clock = Timed(refresh)
    model = sb3.PPO("MlpPolicy", shield, seed=0, device="cpu")
    with mock.patch.object(PhysicsCertifier, "refresh", lambda certifier: clock(certifier)):
        seconds = seconds_of(lambda: model.learn(_PPO_STEPS))
    return clock.seconds / seconds


def physics(rounds: int) -> Iterator[Figure]:
    pole, pendulum = gym.make("CartPole-v1"), presets.HeldUpright(gym.make("Pendulum-v1"))
    yield settled_step("CartPole", pole, presets.cart_pole(pole), rounds, target=2)
    yield settled_step("the pendulum", pendulum, presets.pendulum(pendulum), rounds, target=5)
    _first_refresh(10)
    seconds = statistics.median(seconds_of(lambda: _first_refresh(100)) for _ in range(rounds))
    yield Figure("a refresh of a million cells in three dimensions", seconds, "s", 5)
    few, many = _peak_megabytes(46), _peak_megabytes(100)
    yield Figure("its peak memory", many, "MB", 1_000)
    yield Figure("that against 97,336 cells", many / few, "times", 12)
    if sb3 := installed("stable_baselines3"):
        what = f"refreshes in {_PPO_STEPS:,} steps of PPO on CartPole"
        yield Figure(what, _share_of_ppo(sb3), "of the time", 0.1)
