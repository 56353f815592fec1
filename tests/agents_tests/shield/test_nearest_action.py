"""What replaces a refused action under `Equations`."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import minimize

from agents import SafetyFilter, Shield
from ase_gym import Equations
from ase_gym.tubes.constraints import project
from tests.equation_systems import distances_of_replacements
from tests.helpers import SEEDS
from tests.plain_plants import GAIN, POINT, TRUE_GAIN, TWO_PUSHES, UNICYCLE, Plain, drive


def test_one_joint_at_its_limit_leaves_the_other_all_of_its_input():
    shield = Shield(Plain(POINT, (1.5, 0), TWO_PUSHES, TRUE_GAIN))
    seen, taken = drive(shield, np.float32([1, 0.25]), 30)
    assert taken[:, 1] == pytest.approx(0.25, abs=1e-3)
    assert seen[-1, 0] > 1.99 and abs(taken[-1, 0]) < 0.01


def test_the_input_settles_at_a_limit():
    heater = Equations(
        lambda x, u, p: x + 0.05 * p.gain * u - 0.07 * (x - 20), 10, 60, constants=GAIN
    )
    shield = Shield(Plain(heater, [21], gym.spaces.Box(0, 100, (1,)), {"gain": 1.0}))
    _, taken = drive(shield, [100], 100)
    assert taken[-20:] == pytest.approx(0.07 * 40 / 0.05, abs=0.1)


def test_a_robot_slides_round_a_disc():
    prior = replace(POINT, margins=lambda x, p: x @ x - 0.25)
    shield = Shield(Plain(prior, (-1.5, 0.2), TWO_PUSHES, TRUE_GAIN))
    seen, _ = drive(shield, lambda obs: np.clip((1.5, 0) - obs, -1, 1), 120)
    assert seen[-1] == pytest.approx([1.5, 0], abs=0.02)
    assert np.hypot(*seen.T).min() < 0.51


def test_a_cart_whose_push_comes_late_is_not_held_still():
    def step(x, u, p):
        return [x[0] + 0.1 * x[1], x[1] + 0.1 * p.gain * x[2], u[0]]

    late = Equations(step, (-1, -2, -1.1), (1, 2, 1.1), constants=GAIN)
    seen, _ = drive(Shield(Plain(late, (0, 0, 0), truth=TRUE_GAIN)), [1], 80)
    assert seen[:, 0].max() > 0.95


@given(SEEDS)
def test_the_quadratic_program_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(3, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = rng.uniform(0.1, 0.3, 3) - normals @ rng.uniform(0.2, 0.8, 3)
    wanted = rng.integers(2, size=3).astype(float)
    exact = minimize(
        lambda point: ((point - wanted) ** 2).sum(),
        wanted,
        bounds=[(0, 1)] * 3,
        constraints={"type": "ineq", "fun": lambda point: offsets + normals @ point},
    )
    found = np.empty(3)
    # It gives up on a few badly conditioned programs, and must then say so.
    if project(np.column_stack([offsets, normals]), wanted, np.zeros(6), found):
        assert found == pytest.approx(exact.x, abs=2e-3)
    else:
        assert (offsets + normals @ exact.x < 1e-6).sum() > 1


@pytest.mark.slow
def test_on_the_quadrotor_it_is_as_near_as_the_best_action_of_a_grid():
    ours, on_grid = distances_of_replacements(seed=0, steps=700).T
    assert len(ours) > 50 and ours.mean() < 1.1 * on_grid.mean() and (ours / on_grid).mean() < 1.1


def filter_at_a_wall(evade, space=TWO_PUSHES, **changes):
    safety = SafetyFilter(replace(UNICYCLE, evade=evade, **changes), space)
    safety.reset([1.95, 0, 0])
    return safety


def test_evade_proposes_first_and_sees_the_estimates():
    def evade(x, u, p):
        calls.append((x.tolist(), u.tolist(), p.gain))
        return [0, 1] if x[0] > 0 else [0, -1]

    calls = []
    safety = filter_at_a_wall(evade)
    assert safety.filter([0.1, 0]).action == pytest.approx([0.1, 0]) and not calls
    for _ in range(2):
        assert safety.filter([1, 0]).action.tolist() == [0, 1]
    assert calls == [([1.95, 0, 0], [1, 0], pytest.approx(1))]


def test_an_evasion_that_is_not_safe_gives_way_to_the_nearest_action():
    action = filter_at_a_wall(lambda x, u, p: [9, 1]).filter([1, 0]).action
    assert 0.35 < action[0] < 0.05 / 0.11 and action[1] == 0


def test_evade_chooses_among_discrete_actions_too():
    inputs = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    safety = filter_at_a_wall(lambda x, u, p: [0.1, -0.8], gym.spaces.Discrete(5), inputs=inputs)
    assert safety.filter(1)[:2] == (4, True)


@pytest.mark.parametrize(
    ("evade", "words"),
    [
        (lambda x, u, p: [0], "must give 2 numbers"),
        (lambda x, u, p: [np.nan, 0], "must give 2 numbers"),
        (lambda x, u, p: p.gian, "evade.* raised AttributeError.*gain"),
    ],
)
def test_a_faulty_evade_is_named_and_leaves_the_filter_usable(evade, words):
    safety = filter_at_a_wall(evade)
    with pytest.raises(ValueError, match=words):
        safety.filter([1, 0])
    assert safety.filter([-1, 0]).certified
