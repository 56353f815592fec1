"""Plants for which the shield must find a backup by itself, and tubes that must not swell."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents import SafetyFilter, Shield
from ase_gym import Equations, rk4
from tests.helpers import rewrite
from tests.plain_plants import (
    CART,
    GAIN,
    INF,
    PUSH,
    TRUE_GAIN,
    TWO_PUSHES,
    Plain,
    drive,
    roll,
    slide,
)

EVER = "no dangerous step, ever"


@pytest.mark.parametrize("side", [INF, 1e6, float(np.finfo(np.float32).max)])
def test_a_huge_side_is_as_good_as_none(side):
    prior = replace(CART, low=(-1, -side), high=(1, side), rest=(0, 0))
    shield = Shield(Plain(prior, (0, 0), truth=TRUE_GAIN))
    assert drive(shield, [1], 60)[0][:, 0].max() > 0.99 and shield.guarantee == EVER


def test_a_huge_side_that_is_the_true_size_still_has_a_plan():
    prior = Equations(lambda x, u, p: 1.01 * x + 2e4 * u, -1e6, 1e6, noise=2e3)
    shield = Shield(Plain(prior, [5e5], push=2e3))
    assert drive(shield, [1], 60)[0].max() > 9.9e5 and shield.guarantee == EVER


@pytest.mark.parametrize("side", [1e6, INF])
def test_a_noisy_heading_does_not_swell_the_other_coordinates(side):
    prior = Equations(
        lambda x, u, p: [x[0] + 0.04 * (x[1] - x[0]), x[1] + 0.03 * u[0], x[2]],
        (-5, -5, -side),
        (5, 5, side),
        noise=(1.5e-3, 1e-5, 0.07),
        rest=[None] * 3,
        margins=lambda x, p: 0.05 - x[0],
        backup=lambda x, p: [0],
    )
    # The position can reach 0.0375 by its own noise, and 0.01 more by that of where it coasts to.
    assert SafetyFilter(prior, PUSH, time_limit=1_000).explain((0, 0, 0), [0]).certified


@pytest.mark.parametrize("load", [0, 0.2])
def test_dry_friction(load):
    def step(x, u, p):
        return [x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - load - 0.05 * np.sign(x[1]))]

    shield = Shield(Plain(Equations(step, (-1, -1), (1, 1)), (0, 0)))
    assert drive(shield, [1], 80)[0][:, 0].max() > 0.9 and shield.guarantee == EVER


@pytest.mark.parametrize(("step", "size"), [(slide, 1), (roll, 2)])
def test_three_levels_have_a_dead_band(step, size):
    prior = Equations(step, [-1] * size, [1] * size, constants={"gain": 1}, inputs=[-1, 0, 1])
    shield = Shield(Plain(prior, [0] * size, gym.spaces.Discrete(3), {"gain": 1}))
    assert drive(shield, 2, 80)[0][:, 0].max() > 0.75 and shield.guarantee == EVER


@pytest.mark.parametrize("backup", [None, lambda x, p: [0, 0]])
def test_a_list_of_inputs_need_not_be_a_grid(backup):
    moves = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    prior = Equations(
        lambda x, u, p: 0.95 * x + 0.1 * u,
        (-1, -1),
        (1, 1),
        inputs=moves,
        noise=1e-3,
        backup=backup,
    )
    shield = Shield(Plain(prior, (0, 0), gym.spaces.Discrete(5), push=1e-3))
    assert drive(shield, 1, 40)[0][:, 0].max() > 0.9


def test_a_rotor_and_a_clock_run_on_for_ever():
    def step(x, u, p):
        return [0.9 * x[0] + 0.2 * u[0] + 0.05 * np.sin(x[1]), x[1] + 0.3]

    shield = Shield(Plain(Equations(step, (-1, -1), (1, INF), rest=(0, None)), (0, 0)))
    assert drive(shield, [1], 60)[0][:, 0].max() > 0.99 and shield.guarantee == EVER


def test_a_leader_with_a_steady_speed_is_followed_closely_whatever_that_speed():
    def step(x, u, p):
        return [x[0] + 0.3 * u[0], x[1], x[2] + 0.1 * (x[1] - x[0])]

    prior = Equations(
        step,
        (-1, -1, 0),
        (40, 40, 300),
        rest=(None, None, 100),
        margins=lambda x, p: x[2] - 1.8 * x[0],
    )
    shield = Shield(plant := Plain(prior, (0, 0, 0)))
    for speed in (14, 25):
        plant._start = np.array([speed, speed, 60.0])
        seen, _ = drive(shield, [1], 200)
        assert (seen[:, 2] - 1.8 * seen[:, 0]).min() < 0.5 and shield.guarantee == EVER


def test_a_leader_that_may_brake_is_never_hit():
    def step(x, u, p):
        return [x[0] + 0.1 * (x[2] - x[1]), x[1] + 0.3 * u[0], np.clip(x[2] + 0.1 * p.lead, 0, 20)]

    prior = Equations(
        step, (0, -1, -1), (INF, 30, 21), rest=(None, 0, None), disturbances={"lead": (-4, 2)}
    )
    shield = Shield(plant := Plain(prior, (60, 20, 20), truth={"lead": 0}))
    # To stop takes us 67 m and the leader 50 m.
    assert 16 < drive(shield, [1], 300)[0][-1, 0] < 22
    plant.p.lead = -4
    gaps = [shield.step([1])[0][0] for _ in range(150)]
    assert 0 <= min(gaps) < 1 and not shield.stats["violations"] and shield.guarantee


def test_a_limit_on_the_input_binds_from_the_first_step_and_in_the_terminal_set():
    def margins(x, u, p):
        return [2 - u[0] * x[0], x[0] + 9]

    motor = Equations(
        lambda x, u, p: 0.98 * x + 0.1 * p.gain * u, -10, 10, constants=GAIN, margins=margins
    )
    seen, taken = drive(Shield(Plain(motor, [4], truth=TRUE_GAIN)), [1], 100)
    power = taken[:, 0] * [4, *seen[:-1, 0]]
    assert power.max() <= 2 and power.min() > 1.95
    # Holding this load takes an input of 0.5, which the margin forbids.
    loaded = Equations(lambda x, u, p: x + 0.1 * (u - 0.5), -1, 1, margins=lambda x, u, p: 0.4 - u)
    with pytest.raises(ValueError, match="no action is certified"):
        SafetyFilter(loaded, PUSH).reset([0])


def test_a_third_parameter_with_a_default_is_no_input():
    safety = SafetyFilter(replace(CART, margins=lambda x, p, wall=0.5: wall - x[0]), PUSH)
    assert safety.explain((0, 0), [0]).certified and not safety.explain((0.49, 1), [0]).certified


def test_each_start_gets_the_backup_that_it_needs():
    """The way back to the middle leads through a disc, so behind it only standing still is safe."""
    prior = Equations(
        slide, (-3, -3), (3, 3), constants=GAIN, margins=lambda x, p: np.hypot(x[0] - 1, x[1]) - 0.5
    )
    safety = SafetyFilter(prior, TWO_PUSHES, time_limit=500)
    for start in [(-1, 0), (2, 0), (-1, 0)]:
        safety.reset(start)
        assert not safety.filter([0, 0.5]).replaced


def test_a_matrix_that_is_singular_ahead_is_named():
    def step(x, u, p):
        matrix = np.stack([np.stack([x[0] - 0.5, 0.0]), np.stack([0.0, 1.0])])
        return 0.9 * x + 0.01 * np.linalg.solve(matrix, u)

    safety = SafetyFilter(Equations(step, (-1, -1), (1, 1)), TWO_PUSHES)
    with pytest.raises(ValueError, match=r"at \(0.5, 0\).* a singular matrix.* in step 1"):
        safety.reset([0.5, 0])


def test_a_huge_side_does_not_hide_the_rounding_of_a_log(tmp_path):
    prior = replace(CART, low=(-1, -1e6), high=(1, 1e6))
    safety = SafetyFilter(prior, PUSH)
    safety.learn([((0.01, 0.12), [1], (0.02, 0.23)), ((0.02, 0.23), [1], (0.04, 0.33))])
    low, high = safety.constants["gain"]
    assert safety.guarantee and low < 1.05 < high

    # Up to format version 3, such a side did hide it, and the samples were saved as exact.
    exact = SafetyFilter(prior, PUSH)
    exact.learn([((0, 0), [1], (0, 0.1))], exact=True)
    exact.save(path := tmp_path / "filter.npz")
    rewrite(path, header={"version": 3})
    assert SafetyFilter.load(path, prior, PUSH).constants["gain"] == pytest.approx(GAIN["gain"])


def test_every_coordinate_of_a_log_may_be_cut_short_in_the_same_direction():
    def step(x, u, p):
        return np.stack([x.sum(), *(0.1 * u + 0 * x[1:])])

    safety = SafetyFilter(Equations(step, [-99] * 9, [99] * 9), PUSH, time_limit=5)
    # Each 0.1 was 0.19, and their sum is 1.71.
    safety.learn([([0.1] * 9, [1.0], [1.7] + [0.1] * 8)])
    assert safety.guarantee


@pytest.mark.parametrize("realtime", [False, True])
def test_another_backup_takes_over_where_it_allows_more(realtime):
    """At speed, LQR would brake with more current than is allowed. Switching off does not."""

    def rate(x, u, p):
        return [(12 * u[0] - x[0] - 0.05 * x[1]) / 0.01, 50 * x[0] - 0.1 * x[1]]

    motor = Equations(rk4(rate, 0.01, substeps=2), (-5, -200), (5, 200))
    safety = SafetyFilter(motor, PUSH, realtime=realtime)
    state = np.zeros(2)
    safety.reset(state)
    for number in range(120):
        state = motor.step(state, safety.filter([1]).action.astype(float), None)
        safety.observe(state)
        assert abs(state[0]) <= 5
        if number == 50:
            safety.update()
    assert state[1] > 80 and safety.guarantee == EVER
