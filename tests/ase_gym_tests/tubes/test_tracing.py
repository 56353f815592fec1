"""A traced function is the user's function: it gives NumPy's value, or it is refused."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given

from ase_gym import Equations, rk4
from ase_gym.tubes.functions import UserFunctions
from ase_gym.tubes.model import Model
from ase_gym.tubes.tape import values_at
from tests.helpers import SEEDS

PUSH = gym.spaces.Box(-1, 1, (1,))
PLAIN = Equations(lambda x, u, p: x + 0.1 * u, (-2, -2, -2), (2, 2, 2))

# In these templates, V stands for a vector of three, S for a scalar and N for a plain number.
NUMBERS = ["0.4", "-0.7", "2", "np.float32(0.3)", "np.uint8(3)", "np.int64(-2)", "True"]
SCALARS = [
    *("V[0]", "V[-1]", "(S + S)", "(S * S)", "(S - N)", "(S / N)", "(S ** 2)", "(N ** S)"),
    *("abs(S)", "np.sin(S)", "np.tanh(S)", "np.maximum(S, N)", "np.minimum(N, S)"),
    *("S.clip(N)", "S.clip(min=N)", "S.clip(max=N)", "S.clip(N, N)", "S.clip(min=N, max=S)"),
    *("np.clip(S, N, None)", "np.clip(S, a_min=None, a_max=N)", "np.clip(S, min=N)"),
    *("V.sum()", "V.mean()", "V.max()", "V.prod()", "(V @ V)", "np.linalg.norm(V)"),
    *("np.sum(V, initial=N)", "V.max(initial=N)", "np.min(V, initial=N)", "V.prod(initial=N)"),
    *("np.sum(V, where=MASK)", "V.min(where=MASK, initial=N)", "V.mean(where=MASK)"),
    *("np.sum(V, dtype=float)", "np.sum(V, dtype=int)", "V.sum(dtype=np.float16)"),
    *("np.average(V, weights=[1, 2, 3])", "np.ptp(V)", "V.var()", "np.add.reduce(V)"),
    *("np.arctan2(S, S)", "np.arctan(S)", "(S % N)", "np.heaviside(S, N)", "np.cosh(S)"),
    *("np.where(S > N, S, N)", "((S < S) * S)", "(1 - (S >= N))", "((V > N).sum() + S)"),
    *("np.interp(S, [0, 1, 3], V)", "np.where((V > N).any(), S, S)", "np.linalg.det(np.diag(V))"),
    *("np.vdot(V, V)", "np.trace(np.outer(V, V), offset=1)", "np.polyval([1, N, 2], S)"),
]
VECTORS = [
    *("(V + V)", "(V * S)", "(N - V)", "(V / N)", "V[::-1]", "V[[1, 1, 0]]", "V.copy()"),
    *("np.stack([S, S, N])", "np.array([S, N, S])", "np.full(3, S)", "np.full_like(V, N)"),
    *("np.cos(V)", "np.sign(V)", "np.square(V)", "np.maximum(V, V)", "np.hypot(V, N)"),
    *("V.clip(min=N)", "V.clip(max=V)", "np.clip(V, N, N)", "V.cumsum()", "np.cumprod(V)"),
    *("np.where((V > N) | (V < S), V, N)", "np.deg2rad(V)", "(V * (V <= V))", "np.arcsinh(V)"),
    *("np.linalg.solve(np.diag(V) + 9 * np.eye(3), V)", "np.interp(V, [-1, 1], [N, 2])"),
    *("np.roll(V, 1)", "np.cross(V, V)", "np.diff(V, prepend=N)", "np.where(MASK, V, V)"),
    *("np.add(V, N, where=MASK, out=V.copy())", "np.multiply(V, V, dtype=np.float16)"),
    *("np.add.accumulate(V)", "np.subtract.outer(V, V).sum(axis=0)", "(MATRIX @ V)"),
    *("np.outer(V, V).max(axis=1, keepdims=True)[:, 0]", "V.astype(int)", "V.astype(float)"),
    *(
        "np.asarray(V)",
        "(V + np.ma.array([1, 2, 3], mask=MASK))",
        "np.ravel(np.matrix(MATRIX) @ V)",
    ),
]
# `a` and `b` begin as arrays of plain floats, `c` as a copy of x, and `view` shares `a`'s memory.
STATEMENTS = [
    *("a += V", "b *= S", "c -= V", "c[0] = S", "c[1:] *= S", "a[0] = N", "a[:] = V", "x += N"),
    *("view -= V", "view *= N", "view[0] = N", "b = a", "view = c[::-1]", "c = V", "a[1:] += S"),
    *("np.add(V, N, out=a)", "b = np.sin(V, out=b)", "np.negative(V, out=c)", "np.copyto(c, V)"),
    *("np.add.at(c, [0, 0], S)", "np.clip(V, N, None, out=c)", "np.cumsum(V, out=b)"),
    *("c.fill(S)", "c[MASK] = S", "np.put(c, 1, S)", "b = b.astype(np.float16); b += V"),
]
NAMES = {"np": np, "MASK": np.array([True, False, True]), "MATRIX": np.arange(9.0).reshape(3, 3)}


def filled(template, rng, depth):
    """Return a template with random expressions in place of its letters."""
    text = ""
    for before, letter, after in zip(f" {template}", template, f"{template[1:]} ", strict=False):
        if letter not in "VSN" or before.isalpha() or after.isalpha():
            text += letter
        elif letter == "N":
            text += f"({rng.choice(NUMBERS)})"
        elif depth and rng.random() < 0.6:
            text += filled(rng.choice(VECTORS if letter == "V" else SCALARS), rng, depth - 1)
        elif letter == "V":
            text += rng.choice(["x", "x", "x", "a", "b", "c", "view"])
        else:
            text += f"x[{rng.integers(3)}]"
    return text


def random_margins(seed):
    """Return the source of a random function, and the function."""
    rng = np.random.default_rng(seed)
    lines = ["a = np.array([0.5, -1.0, 2.0])", "b = np.ones(3)", "c = x.copy()", "view = a[::-1]"]
    lines += [filled(rng.choice(STATEMENTS), rng, 1) for _ in range(rng.integers(3))]
    lines.append(filled("return [S, *V]", rng, 2))
    source = "def margins(x, p):\n    " + "\n    ".join(lines)
    exec(source, names := dict(NAMES))
    return source, names["margins"]


def is_served(source, margins, seed):
    """Return whether a function is traced. If so, it must have NumPy's values."""
    try:
        model = Model(replace(PLAIN, margins=margins), PUSH)
        tape = model.system.margins
    except ValueError:
        return False
    for x in np.random.default_rng(seed).uniform(-2, 2, (20, 3)):
        try:
            with np.errstate(all="ignore"):
                expected = np.array(margins(x.copy(), None), float)
        except (TypeError, ValueError, AttributeError):
            continue
        traced = model.values(tape, np.zeros(3), [x])[0]
        # Where the tape is undefined, nothing is certified.
        if np.isfinite(traced).all():
            assert traced == pytest.approx(expected, rel=1e-5, abs=1e-5), source
    return True


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@given(SEEDS)
def test_a_random_function_is_refused_or_equals_numpy(seed):
    for number in range(seed, seed + 10):
        is_served(*random_margins(number), seed)


@pytest.mark.filterwarnings("ignore")
def test_many_random_functions_are_served_and_many_refused():
    served = sum(is_served(*random_margins(seed), seed) for seed in range(200))
    assert 80 < served < 180


def summed_in_place(x, p):
    total = np.zeros(3)
    total += x
    total *= 2
    return total


def through_a_view(x, p):
    gaps = np.array([0.5, 9.0, 9.0])
    first = gaps[:1]
    first -= x[0]
    return gaps


def into_a_buffer(x, p):
    gaps = np.zeros(3)
    np.subtract(0.5, x, out=gaps)
    return gaps


def written_behind_the_result(x, p):
    total = same = np.zeros(3)
    total += x
    same[0] = 1
    return total


def added_at(x, p):
    np.add.at(x, 0, 1)
    return x


def traced_alone(margins, x):
    """The tracer by itself, with no comparison to catch what it gets wrong."""
    tape = UserFunctions(PLAIN, 1).trace("margins", margins)
    return values_at(tape, np.zeros(3), np.array([[*x, 0.0]]))[0]


@pytest.mark.parametrize(
    "margins",
    [
        lambda x, p: [x[1].clip(min=0.4), x[0].clip(max=0.1), x[2].clip(0.9, 0.2)],
        lambda x, p: [np.sum(-x, initial=-0.5), x.max(initial=1), x.min(initial=-1)],
        lambda x, p: [np.sum(x, where=[True, False, True]), np.sum(x, dtype=float)],
        lambda x, p: [x[0] / np.float32(3), np.float32(3) ** x[1], x[0] ** np.uint8(3)],
        lambda x, p: np.minimum(x, np.array([0, 1, 2], np.uint8)),
        summed_in_place,
        lambda x, p: [np.arctan2(x[0], -1), np.arctan2(2, x[1]), np.log10(x[0]), x[1] % 0.3],
        lambda x, p: [*np.arccos(x), *np.sinh(np.array([x[0], x[1]])), 2 % x[0], x[1] % x[0]],
        lambda x, p: np.where((x > 0) & (x[0] < x), x, np.rad2deg(x)) + 2 * (x >= 0.3),
        lambda x, p: [np.heaviside(x[0] - 0.3, 7), np.where(np.all(x > -1), 1, x[1]) + 0],
        lambda x, p: np.interp(x, [-0.5, 0, 0.5], np.stack([1.0, x[0], 4.0])),
        lambda x, p: np.linalg.solve(np.outer(x, x) + np.eye(3)[::-1], x),
        lambda x, p: np.linalg.inv(np.stack([x, x**2, np.ones(3)])).ravel(),
    ],
)
def test_what_the_tracer_models(margins):
    x = np.array([0.3, -0.7, 0.6])
    assert traced_alone(margins, x) == pytest.approx(margins(x.copy(), None), rel=1e-14)


@pytest.mark.parametrize(
    ("margins", "words"),
    [
        (through_a_view, "under another name"),
        (into_a_buffer, "under another name"),
        (written_behind_the_result, "under another name"),
        (added_at, "np.add.at is not supported"),
        (lambda x, p: np.add(x, 1, where=[True, False, True], out=x), "where= of np.add"),
        (lambda x, p: np.sum(x, dtype=int), "the dtype int"),
        (lambda x, p: x[0].clip(0, 1, dtype=np.float32), "the dtype float32"),
        (lambda x, p: np.sin(x, out=np.zeros(3, np.float32)), "an array of float32"),
        (lambda x, p: x[0].clip(0, np.nan), "NaN"),
        (lambda x, p: np.linalg.inv(np.array([[x[0], 1], [1, 2]])), "np.array has built"),
        (lambda x, p: np.linalg.solve(np.array([[x[0], 1], [1, 2]]), [1, 2]), "np.array has built"),
        (lambda x, p: np.linalg.solve(np.ones((3, 3)), x), "a singular matrix"),
        (lambda x, p: np.linalg.inv(x[0] * np.eye(7)), "7 rows; the limit is 6"),
        (lambda x, p: np.interp(x[0], [1, 0], [0, 1]), "rises strictly"),
        (lambda x, p: np.interp(x[0], [0, 1], [0, 1], period=2), "without left="),
        (lambda x, p: (x[0] > 0) + (x[1] > 0), "adds or subtracts two comparisons"),
        (lambda x, p: np.where(x[0], 1, 2), "write a comparison"),
        (lambda x, p: x[0] == 1, "by == or !="),
        (lambda x, p: 1 if x[0] > 0 else 2, "it branches"),
        (lambda x, p: np.maximum(np.stack([x[0], 1.0]), [0, np.nan]), "NaN"),
    ],
)
def test_what_the_tracer_refuses(margins, words):
    with pytest.raises(ValueError, match=f"`margins` cannot be traced.*{words}"):
        traced_alone(margins, np.zeros(3))


@pytest.mark.parametrize(
    "condition",
    [
        lambda x, p: [x[0] > 0, x[1] <= 0.5, x[0] >= x[2], x[2] < 0],
        lambda x, p: (x > 0) & ~(x > 0.5) | (x[0] < -0.5),
        lambda x, p: [np.all(x > -1), np.any(x >= 0.5), (x[0] > 0) * (x[1] > 0)],
        lambda x, p: [np.minimum(x[0] > 0, x[1] > 0), np.where(x[0] > 0, x[1] > 0, True)],
    ],
)
def test_a_comparison_that_is_returned_is_a_condition(condition):
    model = Model(replace(PLAIN, margins=condition), PUSH)
    for x in product((-1, 0, 0.5, 0.7), repeat=3):
        holds = model.values(model.system.margins, np.zeros(3), [x])[0] >= 0
        assert holds.tolist() == list(condition(np.array(x), None))


def test_substeps_are_as_many_shorter_steps():
    def rate(x, u, p):
        return [x[1], u[0] - np.sin(x[0])]

    expected = start = np.array([1.0, 0.0])
    for _ in range(4):
        expected = rk4(rate, 0.25)(expected, [0.3], None)
    assert rk4(rate, 1.0, substeps=4)(start, [0.3], None).tolist() == expected.tolist()
    with pytest.raises(ValueError, match="substeps must be"):
        rk4(rate, 1.0, substeps=0)


def test_an_array_that_was_written_into_keeps_its_numbers():
    buffer = np.array([1.0, 2.0, 3.0])
    traced_alone(lambda x, p: np.add(x, 1, out=buffer), np.zeros(3))
    assert buffer.tolist() == [1, 2, 3]


def falls_back_when_traced(x, p):
    try:
        return [max(x[0], 0.5)]
    except ValueError:
        return [x[0]]


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("margins", falls_back_when_traced),
        ("goal", lambda x, p: [x[0] if isinstance(x[0], float) else -x[0]]),
        ("stop", lambda x, p: x if x.dtype == float else x[:1]),
        ("step", lambda x, u, p, rng=np.random.default_rng(0): x + u + rng.normal(0, 0.01)),  # noqa: B008
        ("backup", lambda x, p: [-x[0] * (1 + np.isscalar(x[0]))]),
    ],
)
def test_what_the_tracer_cannot_see_is_caught_at_some_points(name, function):
    model = Model(replace(PLAIN, **{name: function}), PUSH)
    with pytest.raises(ValueError, match=f"`{name}` cannot be traced faithfully: at x = "):
        _ = model.system, model.stop, model.backup(model.constant_ranges.centre)


def test_a_jump_at_a_start_is_no_mismatch():
    """The tape's maximum rounds to another float than NumPy's does here."""
    equations = replace(PLAIN, margins=lambda x, p: np.sign(np.maximum(x[0], x[1]) - x[2]))
    start = equations.as_state([-1.9, 0.1, 0.1])
    assert not list(Model(equations, PUSH).changed_functions(start))


def test_a_change_in_a_small_part_of_the_box_is_seen():
    post = SimpleNamespace(at=1.9)
    equations = replace(PLAIN, margins=lambda x, p: np.minimum(abs(x[0] - post.at) - 1e-4, 1e-4))
    model = Model(equations, PUSH)
    start = equations.as_state([0, 0, 0])
    assert not list(model.changed_functions(start))
    post.at = 1.8
    assert [name for name, _ in model.changed_functions(start)] == ["margins"]
