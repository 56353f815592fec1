"""Every true value lies in its enclosure, by arithmetic with 60 digits."""

import math
from itertools import product

import gymnasium as gym
import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings

from ase_gym import Equations
from ase_gym.tubes import affine, tracer
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW
from ase_gym.tubes.inputs import Inputs, enclose_input, nearest
from ase_gym.tubes.tape import shifts, values_at
from tests.helpers import SEEDS

BALL, SYMBOLS, ARGUMENTS = 2, 4, 3
# Each is the operation for traced values, and the same for exact ones.
UNARY = [
    *((getattr(np, name), getattr(mpmath, name)) for name in ("sin", "cos", "tan", "tanh", "sign")),
    *((getattr(np, name), getattr(mpmath, name)) for name in ("exp", "log", "sqrt")),
    *((f, f) for f in (abs, lambda a: 1 / a, lambda a: -a, lambda a: a / 3, lambda a: 0.1 - 7 * a)),
    *(((lambda a, n=n: a**n),) * 2 for n in (2, 3, -2, 1.5, 0.3)),
    (lambda a: 2.0**a,) * 2,
    (lambda a: np.clip(a, -0.3, 0.6), lambda a: min(max(a, -0.3), 0.6)),
    (lambda a: np.minimum(0.2, a), lambda a: min(0.2, a)),
]
BINARY = [
    *((f, f) for f in (lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b) * 3),
    (lambda a, b: a / b,) * 2,
    (lambda a, b: np.hypot(a, b), mpmath.hypot),
    (np.maximum, max),
    (np.minimum, min),
]


def random_program(rng):
    lines = []
    for count in range(ARGUMENTS, ARGUMENTS + rng.integers(1, 9)):
        table = BINARY if (is_binary := rng.random() < 0.5) else UNARY
        lines.append((table[rng.integers(len(table))], rng.integers(count, size=1 + is_binary)))
    return lines


def run(program, values, is_exact):
    values = list(values)
    for functions, operands in program:
        values.append(functions[is_exact](*(values[at] for at in operands)))
    return values[ARGUMENTS:]


def random_forms(rng, rows):
    forms = np.zeros((rows, FIRST + SYMBOLS))
    width = 10.0 ** rng.choice([-12, -6, -2, -1, -0.5, 0.5])
    for row in range(ARGUMENTS):
        forms[row, CENTRE] = rng.choice([0, 1, 0.6, math.pi / 2, *rng.normal(1, 1, 6), 300])
        forms[row, FIRST:] = width * rng.normal(size=SYMBOLS) * (rng.random(SYMBOLS) < 0.6)
        forms[row, ERROR], forms[row, LOW] = width * rng.choice([0, 0.1]), -1e9
        forms[row, HIGH] = 1e9
        affine.tighten(forms, row, BALL)
    return forms


def symbol_values(rng):
    """Corners first. The two symbols of the ball are on its edge, or in its middle."""
    turn = mpmath.mpf(rng.uniform(0, 7))
    edges = [(1, 0), (0, -1), (0, 0), (mpmath.cos(turn), mpmath.sin(turn))]
    for ball, rest in product(
        edges, [*product((-1, 1), repeat=2), (0, 0), rng.uniform(-1, 1, 2).tolist()]
    ):
        yield [*ball, *rest]


def value_of(form, symbols):
    return mpmath.fdot(form[FIRST:].tolist(), symbols) + float(form[CENTRE])


@pytest.mark.slow
@settings(max_examples=settings().max_examples * 10)
@given(SEEDS)
def test_random_expressions(seed):
    rng, recorder = np.random.default_rng(seed), tracer.Recorder(ARGUMENTS)
    tape = recorder.tape(run(program := random_program(rng), recorder.arguments, False))
    forms = random_forms(rng, ARGUMENTS + len(tape.codes))
    if not affine.enclose(tape, np.zeros(0), forms, BALL):
        return
    with mpmath.workdps(60):
        for symbols in symbol_values(rng):
            sides = rng.choice([-1, 1], ARGUMENTS).tolist()
            given = [
                value_of(f, symbols) + side * float(f[ERROR])
                for f, side in zip(forms, sides, strict=False)
            ]
            for true, form in zip(run(program, given, True), forms[tape.outputs], strict=True):
                assert float(form[LOW]) <= true <= float(form[HIGH])
                assert abs(true - value_of(form, symbols)) <= float(form[ERROR])


@given(SEEDS)
@example(659)  # 0 ** 1.5
def test_a_tape_computes_what_its_function_does(seed):
    rng, recorder = np.random.default_rng(seed), tracer.Recorder(ARGUMENTS)
    tape = recorder.tape(run(program := random_program(rng), recorder.arguments, False))
    with np.errstate(all="ignore"):
        wanted = np.array(run(program, point := rng.uniform(0.1, 2, ARGUMENTS), False))
    defined = np.isfinite(wanted).cumprod().astype(bool)
    assert values_at(tape, np.zeros(0), point[None])[0, defined] == pytest.approx(
        wanted[defined], rel=1e-6
    )


@pytest.mark.parametrize(
    ("function", "low", "high", "is_defined"),
    [
        (lambda a: 1 / a, -1, 2, False),
        (np.sqrt, -1e-9, 2, False),
        (np.log, -1, 9, False),
        (np.tan, 1.5, 1.6, False),
        (np.exp, 0, 1e4, False),
        (lambda a: np.sqrt(a * a), -1, 1, True),
        (lambda a: 1 / (1 + a**2), -9, 9, True),
    ],
)
def test_a_value_that_may_be_undefined_is_not_enclosed(function, low, high, is_defined):
    recorder, forms = tracer.Recorder(1), np.zeros((9, FIRST + 1))
    forms[0] = (low + high) / 2, 0, low, high, max(-low, high), (high - low) / 2
    assert (
        affine.enclose(recorder.tape([function(recorder.arguments[0])]), np.zeros(0), forms, 0)
        == is_defined
    )


def test_a_small_range_loses_only_its_square():
    recorder, forms = tracer.Recorder(1), np.zeros((9, FIRST + 1))
    forms[0], (x,) = (1, 0, 0, 2, 2, 1e-3), recorder.arguments
    tape = recorder.tape([np.sin(x) * np.exp(x) / x])
    assert affine.enclose(tape, np.zeros(0), forms, 0) and forms[tape.outputs[0], ERROR] < 1e-5


@given(SEEDS)
def test_the_input_that_reaches_the_world_is_enclosed(seed):
    rng = np.random.default_rng(seed)
    levels = rng.normal(size=rng.integers(1, 6))
    is_box, forms = rng.random() < 0.3, random_forms(rng, ARGUMENTS + 1)
    space = (
        gym.spaces.Box(-1, 0.7, (1,), np.float16) if is_box else gym.spaces.Discrete(len(levels))
    )
    inputs = Inputs.of(Equations(min, -1, 1, inputs=None if is_box else levels), space)
    forms[0, -1] = 0
    enclose_input(inputs, 0, forms, 0, ARGUMENTS, FIRST + SYMBOLS - 1)
    for symbols in symbol_values(rng):
        symbols[-1], form = 0, forms[ARGUMENTS]
        wanted = np.array([float(value_of(forms[0], symbols))])
        taken = (
            np.float16(wanted).clip(space.low, space.high)[0]
            if is_box
            else levels[nearest(inputs, wanted)]
        )
        assert form[LOW] <= taken <= form[HIGH]
        assert abs(float(taken) - value_of(form, symbols)) <= form[-1] + form[ERROR]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, rest: x[0] + 0.1 * np.sin(x[1]), 1),
        (lambda x, rest: np.tanh(0.3 * x[0] - 0.3 * rest), 0),
        (lambda x, rest: 1.0000001 * x[0], math.nan),
        (lambda x, rest: x[0] + 1e-30 * x[0], math.nan),
        (lambda x, rest: x[1] * x[0], math.nan),
    ],
)
def test_only_a_sure_shift_is_trusted(function, expected):
    recorder = tracer.Recorder(2)
    tape = recorder.tape([function(recorder.arguments, recorder.parameter(0))])
    assert shifts(tape, 0, 0) == pytest.approx([expected], nan_ok=True)
