"""A badly scaled plant must not show its user the warnings of SciPy's solvers."""

import numpy as np
import pytest

from ase_gym.tubes.matrix_equations import solve_lyapunov, solve_riccati

pytestmark = pytest.mark.filterwarnings("error")


def test_a_coordinate_that_the_input_barely_reaches_gives_no_warning():
    a = np.array([[0.9, 1e-60], [1e-60, 0.5]])
    b = np.array([[1.0], [1e-60]])
    cost = solve_riccati(a, b, np.eye(2), np.eye(1))
    # For the first coordinate alone, the equation is x² - 0.81 x - 1 = 0.
    assert cost[0, 0] == pytest.approx(max(np.roots([1, -0.81, -1])))


def test_a_large_loop_at_the_edge_of_stability_gives_no_warning():
    a = np.diag([0.5] * 9 + [1.0])
    cost = solve_lyapunov(a, np.eye(10))
    assert cost[0, 0] == pytest.approx(1 / (1 - 0.5**2))
