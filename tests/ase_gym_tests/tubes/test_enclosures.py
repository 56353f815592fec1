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
from ase_gym.tubes.dependence import shifts
from ase_gym.tubes.inputs import Inputs, enclose_input, nearest
from ase_gym.tubes.tape import values_at
from tests.helpers import SEEDS

BALL, SYMBOLS, ARGUMENTS = 2, 4, 3
KNOTS, LEVELS = [-1.0, 0.0, 0.6, 1.0], [2.0, -0.5, -0.5, 3.0]


def exact_interp(a):
    a = min(max(a, KNOTS[0]), KNOTS[-1])
    k = max(k for k in range(3) if KNOTS[k] <= a)
    share = (a - KNOTS[k]) / (mpmath.mpf(KNOTS[k + 1]) - KNOTS[k])
    return LEVELS[k] + share * (LEVELS[k + 1] - LEVELS[k])


def solved(a, b):
    matrix = np.stack([np.stack([a, 1.0]), np.stack([0.5, b])])
    return np.linalg.solve(matrix, [1.0, 2.0])[0]


def inverted(a, b):
    return np.linalg.inv(np.stack([np.stack([0.0, a]), np.stack([b, 2.0])]))[0, 0]


# Each is the operation for traced values, and the same for exact ones.
EVERYDAY = {
    **{
        name: (getattr(np, name), getattr(mpmath, name.replace("arc", "a")))
        for name in [
            "arcsin",
            "arccos",
            "arctan",
            "sinh",
            "cosh",
            "arcsinh",
            "arccosh",
            "arctanh",
            "log10",
            "log1p",
        ]
    },
    "deg2rad": (np.deg2rad, mpmath.radians),
    "modulo": (lambda a: a % 0.6, lambda a: mpmath.mpf(a) % 0.6),
    "negative modulo": (lambda a: a % -1.0, lambda a: mpmath.mpf(a) % -1),
    "heaviside": (lambda a: np.heaviside(a, 3), lambda a: 3 if a == 0 else int(a > 0)),
    "interp": (lambda a: np.interp(a, KNOTS, LEVELS), exact_interp),
    "clipped arcsin": (
        lambda a: np.arcsin(np.clip(a, -1, 1)),
        lambda a: mpmath.asin(min(max(a, -1), 1)),
    ),
}
EVERYDAY_OF_TWO = {
    "arctan2": (np.arctan2, mpmath.atan2),
    "hypot": (np.hypot, mpmath.hypot),
    "maximum": (np.maximum, max),
    "minimum": (np.minimum, min),
    "modulo": (lambda a, b: a % b, lambda a, b: mpmath.mpf(a) % b),
    "where": (lambda a, b: np.where(a > b, a * 2, b), lambda a, b: a * 2 if a > b else b),
    "where both": (
        lambda a, b: np.where((a >= 0) & ~(b > 1), b, -3),
        lambda a, b: b if a >= 0 and not b > 1 else -3,
    ),
    "solve": (solved, lambda a, b: (b - 2) / (a * b - 0.5)),
    "inv": (inverted, lambda a, b: -2 / (a * b)),
}
UNARY = [
    *((getattr(np, name), getattr(mpmath, name)) for name in ("sin", "cos", "tan", "tanh", "sign")),
    *((getattr(np, name), getattr(mpmath, name)) for name in ("exp", "log", "sqrt")),
    *((f, f) for f in (abs, lambda a: 1 / a, lambda a: -a, lambda a: a / 3, lambda a: 0.1 - 7 * a)),
    *(((lambda a, n=n: a**n),) * 2 for n in (2, 3, -2, 1.5, 0.3)),
    (lambda a: 2.0**a,) * 2,
    *EVERYDAY.values(),
    (lambda a: np.clip(a, -0.3, 0.6), lambda a: min(max(a, -0.3), 0.6)),
    (lambda a: np.minimum(0.2, a), lambda a: min(0.2, a)),
]
BINARY = [
    *((f, f) for f in (lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b) * 3),
    (lambda a, b: a / b,) * 2,
    (lambda a, b: np.hypot(a, b), mpmath.hypot),
    (np.maximum, max),
    (np.minimum, min),
    *EVERYDAY_OF_TWO.values(),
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
    if not affine.enclose(tape, np.zeros(0), forms, BALL, 0.0):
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


# These are kinks, jumps and the edges of domains, and a few ordinary places.
PLACES = [0, 1, -1, 0.6, 1.2, -0.3, 2.5, -40]
# Each interval reaches so far below and above its place.
REACHES = [(0, 0), (0, 1e-15), (1e-15, 0), (1e-9, 1e-9), (0, 1e-3), (1e-3, 0), (0.3, 0.2), (5, 9)]


def is_enclosed(functions, intervals):
    """Return whether a function is defined on some intervals. If so, it must be enclosed there."""
    traced, exact = functions
    count = len(intervals)
    recorder = tracer.Recorder(count)
    tape = recorder.tape([traced(*recorder.arguments)])
    forms = np.zeros((count + len(tape.codes), FIRST + count))
    for row, (low, high) in enumerate(intervals):
        affine.set_interval(forms, row, low, high)
        forms[row, FIRST + row] = forms[row, ERROR]
        forms[row, ERROR] = 0
    if not affine.enclose(tape, np.zeros(0), forms, 0, 0.0):
        return False
    result = forms[tape.outputs[0]]
    grids = [
        {*np.linspace(low, high, 14 // count).tolist(), *(p for p in PLACES if low <= p <= high)}
        for low, high in intervals
    ]
    with mpmath.workdps(60):
        for point in product(*grids):
            true = exact(*map(mpmath.mpf, point))
            symbols = [
                (mpmath.mpf(value) - forms[row, CENTRE]) / (forms[row, FIRST + row] or 1)
                for row, value in enumerate(point)
            ]
            assert float(result[LOW]) <= true <= float(result[HIGH]), (intervals, point)
            assert abs(true - value_of(result, symbols)) <= float(result[ERROR]), (intervals, point)
    return True


@pytest.mark.parametrize("name", EVERYDAY)
def test_an_everyday_function_at_its_kinks_and_edges(name):
    intervals = [(at - below, at + above) for at in PLACES for below, above in REACHES]
    assert sum(is_enclosed(EVERYDAY[name], [interval]) for interval in intervals) >= 15


@pytest.mark.parametrize("name", EVERYDAY_OF_TWO)
def test_an_everyday_function_of_two_numbers_at_its_kinks_and_edges(name):
    intervals = [(at - below, at + above) for at in PLACES[:4] for below, above in REACHES]
    pairs = list(product(intervals, repeat=2))[::7]
    assert sum(is_enclosed(EVERYDAY_OF_TWO[name], pair) for pair in pairs) >= 40


@pytest.mark.parametrize(("function", "least"), [(np.maximum, 1), (np.minimum, -1e30)])
def test_an_extreme_keeps_the_bounds_of_both_arguments(function, least):
    recorder = tracer.Recorder(2)
    tape = recorder.tape([function(*recorder.arguments)])
    forms = np.zeros((3, FIRST))
    affine.set_interval(forms, 0, -1e30, 1e30)
    affine.set_interval(forms, 1, 1.0, 2.0)
    assert affine.enclose(tape, np.zeros(0), forms, 0, 0.0)
    assert forms[2, [LOW, HIGH]].tolist() == [least, 1e30 if least > 0 else 2]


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
        (np.arcsin, 0, 1 + 1e-15, False),
        (np.arccosh, 1 - 1e-15, 2, False),
        (np.arctanh, -1, 0, False),
        (lambda a: np.arccos(np.clip(a, -1, 1)), -2, 2, True),
        (lambda a: np.sqrt(a * a), -1, 1, True),
        (lambda a: 1 / (1 + a**2), -9, 9, True),
    ],
)
def test_a_value_that_may_be_undefined_is_not_enclosed(function, low, high, is_defined):
    recorder, forms = tracer.Recorder(1), np.zeros((9, FIRST + 1))
    forms[0] = (low + high) / 2, 0, low, high, max(-low, high), (high - low) / 2
    assert (
        affine.enclose(recorder.tape([function(recorder.arguments[0])]), np.zeros(0), forms, 0, 0.0)
        == is_defined
    )


def test_a_small_range_loses_only_its_square():
    recorder, forms = tracer.Recorder(1), np.zeros((9, FIRST + 1))
    forms[0], (x,) = (1, 0, 0.999, 1.001, 2, 1e-3), recorder.arguments
    tape = recorder.tape([np.sin(x) * np.exp(x) / x])
    assert affine.enclose(tape, np.zeros(0), forms, 0, 0.0) and forms[tape.outputs[0], ERROR] < 1e-5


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
    enclose_input(inputs, 0, forms, np.zeros(1, int), ARGUMENTS, FIRST + SYMBOLS - 1)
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
