"""Multiplying out keeps a value, and drops what cancels."""

import numpy as np
import pytest

from ase_gym.tubes import tracer
from ase_gym.tubes.dependence import arguments_read
from ase_gym.tubes.polynomials import simplified
from ase_gym.tubes.tape import values_at
from tests.examples import EXAMPLES

CONSTANTS = range(2, 4)
OPERATIONS = [
    lambda a, b: a + 0.3 * b - 1,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a**2,
    lambda a, b: np.sin(a) + 2,
]


def tape_of(function):
    recorder = tracer.Recorder(4)
    plain = recorder.tape([function(*recorder.arguments)])
    operations = recorder.operations
    register = operations.record_tape(plain, {})[int(plain.outputs[0])]
    return operations.tape([simplified(operations, register, CONSTANTS)])


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_the_value_is_kept(seed):
    def function(*values):
        rng = np.random.default_rng(seed)
        values = list(values)
        for _ in range(8):
            a, b = (values[number] for number in rng.integers(len(values), size=2))
            values.append(OPERATIONS[rng.integers(len(OPERATIONS))](a, b))
        return sum(values)

    point = np.random.default_rng(seed).uniform(1, 2, 4)
    ((value,),) = values_at(tape_of(function), np.zeros(0), point[None])
    assert value == pytest.approx(function(*point), rel=1e-9)


def test_what_cancels_is_not_read():
    tape = tape_of(lambda x, y, k, m: (y + k * np.exp(m) * np.sin(x)) / (k * np.exp(m)) - np.sin(x))
    assert arguments_read(tape, 4).tolist() == [[False, True, True, True]]
