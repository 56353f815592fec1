"""A function as a list of operations, and its value at a point.

The first registers hold the arguments, and each operation writes the next one.
"""

import math
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, inner, kernel

# These are the operations. Each has the operands a, b and c, and the literals α, β and γ.
# PARAMETER is the parameter whose number is α, and it may change by β in each step. INTERVAL is any
# value between α and β. These two have no operand.
PARAMETER, INTERVAL = range(2)
# LINEAR is αa + βb + γ. SELECT is a where c is at least 0, and b elsewhere.
LINEAR, PRODUCT, ARCTAN2, MAXIMUM, MINIMUM, SELECT = range(2, 8)
# The others read only a. CLIP holds it between α and β, and MODULO divides it by α > 0.
ABS, CLIP, SIGN, MODULO = range(8, 12)
SQUARE, RECIPROCAL, SQRT, EXP, LOG = range(12, 17)
SIN, COS, TAN, TANH = range(17, 21)
ARCSIN, ARCTAN, ARCSINH, ARCCOSH = range(21, 25)
# These are the columns of `Tape.codes`, and then those of `Tape.literals`.
OPERATION, A, B, C, RESULT = range(5)
ALPHA, BETA, GAMMA = range(3)


class Tape(NamedTuple):
    """A traced function.

    Attributes:
        codes: (N, 5) each operation, and the registers of its three operands and of its result.
        literals: (N, 3) the numbers α, β and γ of each operation.
        outputs: The registers that hold the function's results.
    """

    codes: Ints
    literals: Floats
    outputs: Ints


NO_TAPE = Tape(np.zeros((0, 5), np.int64), np.zeros((0, 3)), np.zeros(0, np.int64))


def is_same_function(one: Tape, other: Tape) -> bool:
    """Whether two tapes have the same operations. Another machine may round the literals apart."""
    return (
        np.array_equal(one.codes, other.codes)
        and np.array_equal(one.outputs, other.outputs)
        and np.allclose(one.literals, other.literals, rtol=1e-12, atol=0)
    )


@inner
def _clip(value: float, floor: float, ceiling: float) -> float:
    """Unlike `min` and `max`, this keeps a NaN."""
    if value < floor:
        return floor
    return ceiling if value > ceiling else value


@inner
def _sign(value: float) -> float:
    if value > 0:
        return 1.0
    return -1.0 if value < 0 else value


@inner
def inverse_function(code: int, value: float) -> float:
    """Evaluate one of the operations from ARCSIN to ARCCOSH."""
    if code == ARCSIN:
        return math.asin(value)
    if code == ARCTAN:
        return math.atan(value)
    return math.asinh(value) if code == ARCSINH else math.acosh(value)


@inner
def _of_one_number(code: int, a: float, alpha: float, beta: float) -> float:
    if code == SQUARE:
        return a * a
    if code == RECIPROCAL:
        return 1 / a
    if code == SQRT:
        return math.sqrt(a)
    if code == EXP:
        return math.exp(a)
    if code == LOG:
        return math.log(a)
    if code == SIN:
        return math.sin(a)
    if code == COS:
        return math.cos(a)
    if code == TAN:
        return math.tan(a)
    if code == TANH:
        return math.tanh(a)
    if code == ABS:
        return abs(a)
    if code == CLIP:
        return _clip(a, alpha, beta)
    if code == SIGN:
        return _sign(a)
    return a % alpha if code == MODULO else inverse_function(code, a)


@kernel
def evaluate(tape: Tape, parameters: Floats, values: Floats) -> None:
    """Fill in the registers after the arguments."""
    for place in range(len(tape.codes)):
        code = tape.codes[place, OPERATION]
        a = values[tape.codes[place, A]]
        b = values[tape.codes[place, B]]
        alpha = tape.literals[place, ALPHA]
        beta = tape.literals[place, BETA]
        if code == LINEAR:
            # An unused b may be infinite, as is the logarithm by which a power of 0 goes.
            value = alpha * a + (beta * b if beta else 0.0) + tape.literals[place, GAMMA]
        elif code == PARAMETER:
            value = parameters[int(alpha)]
        elif code == INTERVAL:
            value = (alpha + beta) / 2
        elif code == PRODUCT:
            value = a * b
        elif code == ARCTAN2:
            value = math.atan2(a, b)
        elif code == MAXIMUM:
            value = a if a >= b or math.isnan(a) else b
        elif code == MINIMUM:
            value = a if a <= b or math.isnan(a) else b
        elif code == SELECT:
            value = a if values[tape.codes[place, C]] >= 0 else b
        else:
            value = _of_one_number(code, a, alpha, beta)
        values[tape.codes[place, RESULT]] = value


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
