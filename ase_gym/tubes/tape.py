"""A function as a list of operations, and its value at a point.

The first registers hold the arguments, and each operation writes the next one.
"""

import math
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, kernel

# With operands a and b, and literals α, β and γ: LINEAR is αa + βb + γ, CLIP holds a between α and
# β, and PARAMETER is the entry of the parameters whose number is α.
(LINEAR, PARAMETER, PRODUCT, SQUARE, RECIPROCAL, SQRT, EXP, LOG) = range(8)
(SIN, COS, TAN, TANH, ABS, CLIP, SIGN) = range(8, 15)


class Tape(NamedTuple):
    codes: Ints  # (N, 4): the operation, and the registers of a, of b and of the result
    literals: Floats  # (N, 3)
    outputs: Ints  # registers


NO_TAPE = Tape(np.zeros((0, 4), np.int64), np.zeros((0, 3)), np.zeros(0, np.int64))


def is_same_function(one: Tape, other: Tape) -> bool:
    """Whether two tapes have the same operations. Another machine may round the literals apart."""
    return (
        np.array_equal(one.codes, other.codes)
        and np.array_equal(one.outputs, other.outputs)
        and np.allclose(one.literals, other.literals, rtol=1e-12, atol=0)
    )


@kernel
def evaluate(tape: Tape, parameters: Floats, values: Floats) -> None:
    """Fill in the registers after the arguments."""
    for line in range(len(tape.codes)):
        code, a, b = tape.codes[line, 0], values[tape.codes[line, 1]], values[tape.codes[line, 2]]
        alpha, beta = tape.literals[line, 0], tape.literals[line, 1]
        if code == LINEAR:
            # A power goes by a logarithm, which is infinite at 0.
            value = alpha * a + (beta * b if beta else 0.0) + tape.literals[line, 2]
        elif code == PARAMETER:
            value = parameters[int(alpha)]
        elif code in (PRODUCT, SQUARE):
            value = a * b
        elif code == RECIPROCAL:
            value = 1 / a
        elif code == SQRT:
            value = math.sqrt(a)
        elif code == EXP:
            value = math.exp(a)
        elif code == LOG:
            value = math.log(a)
        elif code == SIN:
            value = math.sin(a)
        elif code == COS:
            value = math.cos(a)
        elif code == TAN:
            value = math.tan(a)
        elif code == TANH:
            value = math.tanh(a)
        elif code == ABS:
            value = abs(a)
        elif code == CLIP:
            value = alpha if a < alpha else beta if a > beta else a
        else:
            value = 1.0 if a > 0 else -1.0 if a < 0 else a
        values[tape.codes[line, 3]] = value


@kernel
def _evaluate_rows(
    tape: Tape, parameters: Floats, rows: Floats, values: Floats, out: Floats
) -> None:
    for row in range(len(rows)):
        for place in range(rows.shape[1]):
            values[place] = rows[row, place]
        evaluate(tape, parameters, values)
        for place in range(len(tape.outputs)):
            out[row, place] = values[tape.outputs[place]]


def values_at(tape: Tape, parameters: Floats, rows: Floats) -> Floats:
    """Return the outputs for each row of arguments."""
    out = np.empty((len(rows), len(tape.outputs)))
    values = np.zeros(rows.shape[1] + len(tape.codes))
    _evaluate_rows(tape, parameters, rows, values, out)
    return out


def uses_parameters(tape: Tape, first: int) -> bool:
    """Whether it reads a parameter from `first` on."""
    return bool((tape.literals[tape.codes[:, 0] == PARAMETER, 0] >= first).any())


def shifts(tape: Tape, argument: int, parameter: int) -> list[float]:
    """Return what adding 1 to an argument and to a parameter adds to each output, or NaN.

    NaN stands for a change that is not the same everywhere. A sum is trusted only of whole numbers,
    or where its two terms are plainly opposite, so that no rounding hides a dependence.
    """
    moved = {argument: 1.0}
    for (code, a, b, result), (alpha, beta, _) in zip(
        *map(np.ndarray.tolist, tape[:2]), strict=True
    ):
        of_a, of_b = moved.get(a, 0.0), moved.get(b, 0.0)
        if code == PARAMETER:
            moved[result] = float(alpha == parameter)
        elif code != LINEAR:
            moved[result] = math.nan if of_a or of_b else 0.0
        else:
            terms = alpha and alpha * of_a, beta and beta * of_b
            is_exact = all(t.is_integer() for t in terms) or (alpha, of_a) == (-beta, of_b)
            moved[result] = sum(terms) if is_exact else math.nan
    return [moved.get(output, 0.0) for output in tape.outputs.tolist()]
