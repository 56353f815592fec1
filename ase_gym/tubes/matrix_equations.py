"""The Riccati and Lyapunov equations, from which backups and observers are designed.

A solution only proposes a gain or the shape of a terminal set, which the tubes must then prove. An
inaccurate one can therefore cost a plan, but never safety. SciPy's warnings about accuracy would
tell the user nothing, so they are not passed on.
"""

import warnings

import numpy as np
from scipy import linalg

from ase_gym.common.compiled import Floats


def solve_riccati(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats:
    """Return the cost matrix of the discrete regulator for the system `a`, `b`."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(linalg.solve_discrete_are(a, b, q, r))


def solve_lyapunov(a: Floats, q: Floats) -> Floats:
    """Return the matrix `x` for which `x = a @ x @ a.T + q`."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(linalg.solve_discrete_lyapunov(a, q))
