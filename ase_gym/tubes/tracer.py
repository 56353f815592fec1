"""Running a user's function once on symbols, to record its operations on a `Tape`."""

import math
import operator
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ase_gym.tubes import formulas
from ase_gym.tubes import tape as op
from ase_gym.tubes.keywords import SUPPORTED, modelled_keywords
from ase_gym.tubes.operations import Operations, Untraceable
from ase_gym.tubes.tape import Tape

# A strict comparison holds if the difference is at least this, which is more than is ever taken
# for a rounded 0.
_LEAST_GAP = 1e-280


class Recorder:
    """One run of a function on traced values.

    Attributes:
        arguments: The traced values to call it with.
    """

    def __init__(self, n_arguments: int) -> None:
        self.operations = Operations(n_arguments)
        self.arguments = array([Traced(self, register) for register in range(n_arguments)])

    def record(self, code: int, *operands: Any, **literals: Any) -> "Traced":
        """Return the result of an operation on traced values or numbers."""
        registers = [self._register_of(operand) for operand in operands]
        if len(registers) == 1:
            registers.append(registers[0])
        return Traced(self, self.operations.record(code, *registers, **literals))

    def _register_of(self, value: Any) -> int:
        if isinstance(value, Condition):
            value = value.astype(float)
        if isinstance(value, Traced):
            return value.register
        return self.operations.record(op.LINEAR, gamma=value)

    def parameter(self, number: int, speed: float = 0.0) -> "Traced":
        """Return a parameter, which may change by `speed` in each step."""
        return self.record(op.PARAMETER, alpha=number, beta=speed)

    def tape(self, results: list[Any]) -> Tape:
        """Return the tape that computes the results, which may be traced values or numbers."""
        return self.operations.tape([self._register_of(result) for result in results])


def _unary(code: int) -> Callable[["Traced"], "Traced"]:
    return lambda value: value.recorder.record(code, value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_)


def _is_symbol(value: Any) -> bool:
    return isinstance(value, Traced | Condition)


def _many(values: Any) -> Any:
    if not isinstance(values, np.ndarray | list | tuple):
        raise Untraceable(f"it computes with {values!r}, which is not a number")
    return array(values)


def _write(result: Any, target: Any) -> Any:
    """Carry out a ufunc's `out=`, which is also how NumPy does `+=`. Return what then holds it."""
    traced = [value for value in np.asarray(result, object).flat if _is_symbol(value)]
    if target.dtype == object or (target.dtype == np.float64 and not traced):
        target[...] = result
        return target
    if target.dtype != np.float64:
        raise Untraceable(
            f"it writes into an array of {target.dtype}, and only float64 is traced. Compute a new "
            "array instead, or begin with np.zeros_like(x)"
        )
    traced[0].recorder.operations.overwrite(target)
    return array(np.broadcast_to(np.asarray(result, object), target.shape).copy())


class _NumPyHooks:
    """Takes over NumPy's ufuncs and functions whenever an argument is traced."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc is np.matmul:
            operation = np.matmul
        elif ufunc.__name__ in _UFUNCS:
            function = _UFUNCS[ufunc.__name__]
            operation = np.frompyfunc(function, ufunc.nin, 1, identity=ufunc.identity)
        else:
            raise Untraceable(f"np.{ufunc.__name__} is not supported; write it with {SUPPORTED}")
        (target,) = keywords.pop("out", (None,))
        keywords = modelled_keywords(ufunc, method, keywords)
        if any(isinstance(one, np.ma.MaskedArray) for one in inputs):
            raise Untraceable("it computes with a masked array; use a plain one")
        operands = [np.asarray(one).astype(object) for one in inputs]
        result = getattr(operation, method)(*operands, **keywords)
        if target is not None:
            return _write(result, target)
        return array(result) if isinstance(result, np.ndarray) else result

    def __array_function__(self, function: Any, types: Any, arguments: Any, named: Any) -> Any:
        if function in _FUNCTIONS:
            result = _FUNCTIONS[function](*arguments, **named)
        else:
            # A plain array's hook runs NumPy's own code, which works on arrays of objects too.
            result = np.empty(0).__array_function__(function, (np.ndarray,), arguments, named)
        is_objects = isinstance(result, np.ndarray) and result.dtype == object
        return array(result) if is_objects else result


class TracedArray(_NumPyHooks, np.ndarray):
    """An array of traced values and numbers."""


def array(values: Any) -> Any:
    return np.asarray(values, object).view(TracedArray)


def _refuse_branch(*_: Any) -> NoReturn:
    raise Untraceable(
        "it branches on a traced value, as `if`, `and` and `max` do. Write np.where, np.maximum, "
        "np.minimum, np.clip, & or | instead, and join values for those by np.stack"
    )


def _refuse_equality(*_: Any) -> NoReturn:
    raise Untraceable("it compares a traced value by == or !=; write <, <=, > or >= instead")


def _refuse_conversion(*_: Any) -> NoReturn:
    raise Untraceable(
        "it turns a traced value into a plain number, as math.sin, float, // and arrays of "
        f"floats do. Collect values in a list, and use {SUPPORTED}"
    )


class Traced(_NumPyHooks):
    """A number that is not known yet."""

    def __init__(self, recorder: Recorder, register: int) -> None:
        self.recorder = recorder
        self.register = register

    def _sum(self, sign: int, other: Any, other_sign: int) -> Any:
        operations = self.recorder.operations
        alpha, a = operations.term(self.register)
        if isinstance(other, Traced):
            beta, b = operations.term(other.register)
            result = operations.record(op.LINEAR, a, b, alpha=sign * alpha, beta=other_sign * beta)
        elif _is_number(other):
            gamma = other_sign * float(other)
            result = operations.record(op.LINEAR, a, a, alpha=sign * alpha, gamma=gamma)
        elif isinstance(other, Condition):
            return self._sum(sign, other.astype(float), other_sign)
        else:
            return np.add(self * sign, _many(other) * other_sign)
        return Traced(self.recorder, result)

    def __add__(self, other: Any) -> Any:
        return self._sum(1, other, 1)

    def __sub__(self, other: Any) -> Any:
        return self._sum(1, other, -1)

    def __rsub__(self, other: Any) -> Any:
        return self._sum(-1, other, 1)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Traced):
            if self.register == other.register:
                return self.recorder.record(op.SQUARE, self)
            factors = sorted((self, other), key=operator.attrgetter("register"))
            return self.recorder.record(op.PRODUCT, *factors)
        if isinstance(other, Condition):
            return _where(other, self, 0.0)
        if not _is_number(other):
            return _many(other) * self
        if other == 1:
            return self
        return self.recorder.record(op.LINEAR, self, alpha=other)

    def __truediv__(self, other: Any) -> Any:
        if _is_number(other):
            # The reciprocal of a float32 would be rounded to a float32.
            return self * (1 / float(other))
        if isinstance(other, Traced):
            return self * other.reciprocal()
        return array(self) / _many(other)

    def __rtruediv__(self, other: Any) -> Any:
        return self.reciprocal() * other

    def __pow__(self, power: Any) -> Any:
        if _is_number(power):
            power = float(power)
        # Only whole and half powers can be had from products and a square root.
        if isinstance(power, Traced) or (_is_number(power) and 2 * power % 1):
            return (self.log() * power).exp()
        if not _is_number(power):
            return array([self]) ** _many(power)
        if power < 0:
            return (self**-power).reciprocal()
        if power % 1:
            return self.sqrt() * self ** (power - 0.5)
        if power < 2:
            return self if power else 1.0
        half = self ** (power // 2)
        return half * half * self ** (power % 2)

    def __rpow__(self, base: Any) -> Any:
        if not _is_number(base):
            return _many(base) ** array(self)
        return (self * np.log(float(base))).exp()

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> "Traced":
        return self

    def clip(self, min: Any = None, max: Any = None, out: Any = None, **keywords: Any) -> Any:
        """The arguments have NumPy's names, since callers may give them by keyword."""
        low = -math.inf if min is None else min
        high = math.inf if max is None else max
        return array(self).clip(low, high, out, **keywords)

    def __mod__(self, divisor: Any) -> Any:
        if isinstance(divisor, Traced):
            return divisor * (self / divisor % 1)
        if not _is_number(divisor):
            return array(self) % _many(divisor)
        if divisor == 0:
            raise Untraceable("it takes a remainder after a division by 0")
        if divisor < 0:
            return -(-self % -float(divisor))
        return self.recorder.record(op.MODULO, self, alpha=divisor)

    def __rmod__(self, dividend: Any) -> Any:
        return self * (dividend / self % 1)

    def __ge__(self, other: Any) -> Any:
        return _each(lambda gap: Condition(gap, -gap - _LEAST_GAP), self - other)

    def __le__(self, other: Any) -> Any:
        return _each(lambda gap: Condition(-gap, gap - _LEAST_GAP), self - other)

    def __gt__(self, other: Any) -> Any:
        return _each(operator.invert, self <= other)

    def __lt__(self, other: Any) -> Any:
        return _each(operator.invert, self >= other)

    def hypot(self, other: Any) -> Any:
        return _UFUNCS["hypot"](self, other)

    def arctan2(self, other: Any) -> Any:
        return _UFUNCS["arctan2"](self, other)

    def __getattr__(self, name: str) -> Any:
        """NumPy calls methods such as `sin` on the entries of an array of objects."""
        if name not in _OF_ONE_NUMBER:
            raise AttributeError(f"a traced value has no {name}")
        return partial(_OF_ONE_NUMBER[name], self)

    __radd__ = __add__
    __rmul__ = __mul__
    __abs__ = _unary(op.ABS)
    __bool__ = _refuse_branch
    __eq__ = __ne__ = _refuse_equality
    __float__ = __int__ = __floordiv__ = __round__ = _refuse_conversion
    conjugate = __pos__


class Condition(_NumPyHooks):
    """A comparison of traced values. In arithmetic it is 1 or 0.

    Attributes:
        margin: It is at least 0 just where the condition holds.
        opposite: It is at least 0 just where the condition does not hold.
    """

    def __init__(self, margin: Traced, opposite: Traced) -> None:
        self.recorder = margin.recorder
        self.margin = margin
        self.opposite = opposite

    def astype(self, dtype: Any) -> Traced:
        if np.dtype(dtype).kind not in "iuf":
            raise Untraceable(f"it turns a comparison into a {np.dtype(dtype)}; leave that out")
        return self.recorder.record(op.SELECT, 1.0, 0.0, self.margin)

    def __invert__(self) -> "Condition":
        return Condition(self.opposite, self.margin)

    def __and__(self, other: Any) -> Any:
        return _each(partial(_both, self), other)

    def __or__(self, other: Any) -> Any:
        return _each(partial(_either, self), other)

    def _number_beside(self, other: Any) -> Traced:
        """NumPy adds two truth values as a logical `or`, and Python adds them as numbers."""
        if any(map(_is_truth_value, np.asarray(other, object).flat)):
            raise Untraceable(
                "it adds or subtracts two comparisons. Join them by | or &, or multiply each by 1.0"
            )
        return self.astype(float)

    def __add__(self, other: Any) -> Any:
        return self._number_beside(other) + other

    def __sub__(self, other: Any) -> Any:
        return self._number_beside(other) - other

    def __rsub__(self, other: Any) -> Any:
        return other - self._number_beside(other)

    def __mul__(self, other: Any) -> Any:
        def product(factor: Any) -> Any:
            return _both(self, factor) if _is_truth_value(factor) else _where(self, factor, 0.0)

        return _each(product, other)

    __radd__ = __add__
    __rmul__ = __mul__
    __rand__ = __and__
    __ror__ = __or__
    __bool__ = _refuse_branch
    __eq__ = __ne__ = _refuse_equality
    __float__ = __int__ = _refuse_conversion


def _each(function: Callable[[Any], Any], values: Any) -> Any:
    """Apply a function to one value, or to each entry of an array."""
    if _is_symbol(values) or _is_number(values):
        return function(values)
    return array(np.frompyfunc(function, 1, 1)(np.asarray(_many(values))))


def _is_truth_value(value: Any) -> bool:
    return isinstance(value, Condition | bool | np.bool_)


def _truth_value(value: Any) -> Any:
    if not _is_truth_value(value):
        raise Untraceable("it uses a number as True or False; write a comparison, as in x[0] > 0")
    return value


def _negated(value: Any) -> Any:
    return ~value if isinstance(_truth_value(value), Condition) else not value


def _both(one: Any, other: Any) -> Any:
    if not isinstance(_truth_value(one), Condition):
        return _truth_value(other) if one else False
    if not isinstance(_truth_value(other), Condition):
        return one if other else False
    return Condition(_minimum(one.margin, other.margin), _maximum(one.opposite, other.opposite))


def _either(one: Any, other: Any) -> Any:
    return _negated(_both(_negated(one), _negated(other)))


def _where(condition: Any, one: Any, other: Any) -> Any:
    if _is_number(condition):
        return one if condition else other
    if _is_truth_value(one) and _is_truth_value(other):
        return _either(_both(condition, one), _both(_negated(condition), other))
    return condition.recorder.record(op.SELECT, one, other, _truth_value(condition).margin)


def _heaviside(value: Any, at_zero: Any) -> Any:
    return _where(value > 0, 1.0, _where(value < 0, 0.0, 1.0 * at_zero))


def _clip(value: Any, low: Any, high: Any) -> Any:
    if isinstance(value, Traced) and _is_number(low) and _is_number(high):
        # Where the two bounds cross, NumPy gives the upper one.
        floor = np.minimum(float(low), float(high))
        return value.recorder.record(op.CLIP, value, alpha=floor, beta=high)
    return _minimum(_maximum(value, low), high)


def _of_two(code: int, plain: Callable[[float, float], Any], one: Any, other: Any) -> Any:
    """Record an operation on two values, or do it by `plain` if both are numbers."""
    if _is_number(one) and _is_number(other):
        return float(plain(float(one), float(other)))
    return (one if _is_symbol(one) else other).recorder.record(code, one, other)


def _maximum(one: Any, other: Any) -> Any:
    if _is_truth_value(one) and _is_truth_value(other):
        return _either(one, other)
    for value, bound in ((one, other), (other, one)):
        if isinstance(value, Traced) and _is_number(bound):
            return _clip(value, bound, math.inf)
    return _of_two(op.MAXIMUM, np.maximum, one, other)


def _minimum(one: Any, other: Any) -> Any:
    if _is_truth_value(one) and _is_truth_value(other):
        return _both(one, other)
    for value, bound in ((one, other), (other, one)):
        if isinstance(value, Traced) and _is_number(bound):
            return _clip(value, -math.inf, bound)
    return _of_two(op.MINIMUM, np.minimum, one, other)


def _of_one(name: str, value: Any) -> Any:
    """Apply a function to a traced value, or NumPy's own to a plain number."""
    if isinstance(value, Traced):
        return _OF_ONE_NUMBER[name](value)
    return getattr(np, name)(float(value))


_OF_ONE_NUMBER: dict[str, Callable[[Any], Any]] = {
    "reciprocal": _unary(op.RECIPROCAL),
    "sqrt": _unary(op.SQRT),
    "sign": _unary(op.SIGN),
    "exp": _unary(op.EXP),
    "log": _unary(op.LOG),
    "sin": _unary(op.SIN),
    "cos": _unary(op.COS),
    "tan": _unary(op.TAN),
    "tanh": _unary(op.TANH),
    "arcsin": _unary(op.ARCSIN),
    "arctan": _unary(op.ARCTAN),
    "arcsinh": _unary(op.ARCSINH),
    "arccosh": _unary(op.ARCCOSH),
    **formulas.OF_ONE_NUMBER,
}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: partial(_of_one, name) for name in _OF_ONE_NUMBER},
    "absolute": abs,
    "fabs": abs,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "divide": operator.truediv,
    "true_divide": operator.truediv,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "power": operator.pow,
    "remainder": operator.mod,
    "square": lambda value: value * value,
    "hypot": lambda one, other: (one * one + other * other) ** 0.5,
    "arctan2": partial(_of_two, op.ARCTAN2, np.arctan2),
    "heaviside": _heaviside,
    "minimum": _minimum,
    "maximum": _maximum,
    "clip": _clip,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "less": operator.lt,
    "less_equal": operator.le,
    **dict.fromkeys(("logical_not", "invert"), _negated),
    **dict.fromkeys(("logical_and", "bitwise_and"), _both),
    **dict.fromkeys(("logical_or", "bitwise_or"), _either),
}


def _where_of_arrays(*arguments: Any) -> Any:
    if len(arguments) != 3:
        raise Untraceable("np.where needs a condition and both of its values")
    return np.frompyfunc(_where, 3, 1)(*(np.asarray(one).astype(object) for one in arguments))


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """The arguments have NumPy's names, since callers may give them by keyword."""
    if not (left is None and right is None and period is None):
        raise Untraceable("np.interp is supported without left=, right= and period=")
    return _each(partial(formulas.interpolate, xp, fp), x)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where_of_arrays,
    np.interp: _interp,
    np.linalg.det: formulas.determinant,
    np.linalg.inv: formulas.inverse,
    np.linalg.solve: formulas.solve,
}
