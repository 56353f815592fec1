"""Running a user's function once on symbols, to record its operations on a `Tape`."""

import math
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ase_gym.tubes import tape as op
from ase_gym.tubes.operations import Operations, Untraceable
from ase_gym.tubes.tape import Tape

SUPPORTED = (
    "+ - * / ** @, sums, and NumPy's sin cos tan tanh exp log sqrt abs sign minimum maximum clip"
)

# The keywords of a ufunc that NumPy applies to arrays of objects just as it does to numbers.
_MODELLED_KEYWORDS = {
    "__call__": (),
    "outer": (),
    "accumulate": ("axis",),
    "reduce": ("axis", "keepdims", "initial", "where"),
}
# These keywords bear on memory and on error checks, and never on a value.
_HARMLESS_KEYWORDS = ("casting", "order", "subok")


class Recorder:
    """One run of a function on traced values.

    Attributes:
        arguments: The traced values to call it with.
    """

    def __init__(self, n_arguments: int) -> None:
        self.operations = Operations(n_arguments)
        self.arguments = array([Traced(self, register) for register in range(n_arguments)])

    def record(
        self, code: int, a: int, b: int, alpha: float = 0, beta: float = 0, gamma: float = 0
    ) -> "Traced":
        """Return the result of an operation on two registers."""
        return Traced(self, self.operations.record(code, a, b, alpha, beta, gamma))

    def parameter(self, number: int) -> "Traced":
        return self.record(op.PARAMETER, 0, 0, alpha=number)

    def tape(self, results: list[Any]) -> Tape:
        """Return the tape that computes the results, which may be traced values or numbers."""
        outputs = []
        for result in results:
            if not isinstance(result, Traced):
                result = self.record(op.LINEAR, 0, 0, gamma=result)
            outputs.append(result.register)
        return self.operations.tape(outputs)


def _unary(code: int) -> Callable[["Traced"], "Traced"]:
    return lambda value: value.recorder.record(code, value.register, value.register)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_)


def _many(values: Any) -> Any:
    if not isinstance(values, np.ndarray | list | tuple):
        raise Untraceable(f"it computes with {values!r}, which is no number")
    return array(values)


def _modelled_keywords(ufunc: Any, method: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that bear on the result. One that no tape can hold is refused."""
    name = f"np.{ufunc.__name__}"
    if method not in _MODELLED_KEYWORDS:
        raise Untraceable(f"{name}.{method} is not supported; write it with {SUPPORTED}")
    modelled = {}
    for keyword, value in keywords.items():
        if keyword in _MODELLED_KEYWORDS[method]:
            modelled[keyword] = value
        elif keyword == "dtype":
            if value is not None and np.dtype(value) not in (np.float64, object):
                raise Untraceable(
                    f"it asks {name} for the dtype {np.dtype(value)}, and only float64 is traced"
                )
        elif keyword not in _HARMLESS_KEYWORDS and not (keyword == "where" and value is True):
            raise Untraceable(f"the argument {keyword}= of {name} is not supported; leave it out")
    if "where" in modelled and ufunc.identity is not None:
        # NumPy knows the identity for numbers, but wants to be told it for objects.
        modelled.setdefault("initial", ufunc.identity)
    return modelled


def _write(result: Any, target: Any) -> Any:
    """Carry out a ufunc's `out=`, which is also how NumPy does `+=`. Return what then holds it."""
    traced = [value for value in np.asarray(result, object).flat if isinstance(value, Traced)]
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
        keywords = _modelled_keywords(ufunc, method, keywords)
        if any(isinstance(one, np.ma.MaskedArray) for one in inputs):
            raise Untraceable("it computes with a masked array; use a plain one")
        operands = [np.asarray(one).astype(object) for one in inputs]
        result = getattr(operation, method)(*operands, **keywords)
        if target is not None:
            return _write(result, target)
        return array(result) if isinstance(result, np.ndarray) else result

    def __array_function__(self, function: Any, types: Any, arguments: Any, named: Any) -> Any:
        # A plain array's hook runs NumPy's own code, which works on arrays of objects too.
        result = np.empty(0).__array_function__(function, (np.ndarray,), arguments, named)
        is_objects = isinstance(result, np.ndarray) and result.dtype == object
        return array(result) if is_objects else result


class TracedArray(_NumPyHooks, np.ndarray):
    """An array of traced values and numbers."""


def array(values: Any) -> Any:
    return np.asarray(values, object).view(TracedArray)


class Traced(_NumPyHooks):
    """A number that is not known yet."""

    def __init__(self, recorder: Recorder, register: int) -> None:
        self.recorder = recorder
        self.register = register

    def _sum(self, sign: int, other: Any, other_sign: int) -> Any:
        alpha, a = self.recorder.operations.term(self.register)
        if isinstance(other, Traced):
            beta, b = self.recorder.operations.term(other.register)
            return self.recorder.record(op.LINEAR, a, b, sign * alpha, other_sign * beta)
        if not _is_number(other):
            return np.add(self * sign, _many(other) * other_sign)
        return self.recorder.record(op.LINEAR, a, a, sign * alpha, 0, other_sign * float(other))

    def __add__(self, other: Any) -> Any:
        return self._sum(1, other, 1)

    def __sub__(self, other: Any) -> Any:
        return self._sum(1, other, -1)

    def __rsub__(self, other: Any) -> Any:
        return self._sum(-1, other, 1)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Traced):
            a, b = sorted((self.register, other.register))
            return self.recorder.record(op.SQUARE if a == b else op.PRODUCT, a, b)
        if not _is_number(other):
            return _many(other) * self
        if other == 1:
            return self
        return self.recorder.record(op.LINEAR, self.register, self.register, alpha=other)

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

    def _branch(self, *_: Any) -> NoReturn:
        raise Untraceable(
            "it compares a traced value, as `if`, `max` and np.where do. Write np.maximum, "
            "np.minimum, np.clip or np.sign instead, and join values for those by np.stack"
        )

    def _convert(self, *_: Any) -> NoReturn:
        raise Untraceable(
            "it turns a traced value into a plain number, as math.sin, float, % and arrays of "
            f"floats do. Collect values in a list, and use {SUPPORTED}"
        )

    __radd__ = __add__
    __rmul__ = __mul__
    __abs__ = _unary(op.ABS)
    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _branch
    __float__ = __int__ = __mod__ = __floordiv__ = __round__ = _convert
    # NumPy calls methods of these names on the entries of an array of objects.
    conjugate = __pos__
    reciprocal = _unary(op.RECIPROCAL)
    sqrt = _unary(op.SQRT)
    exp = _unary(op.EXP)
    log = _unary(op.LOG)
    sin = _unary(op.SIN)
    cos = _unary(op.COS)
    tan = _unary(op.TAN)
    tanh = _unary(op.TANH)
    sign = _unary(op.SIGN)


def _clip(value: Any, low: Any, high: Any) -> Any:
    if isinstance(value, Traced) and _is_number(low) and _is_number(high):
        # Where the two bounds cross, NumPy gives the upper one.
        floor = np.minimum(float(low), float(high))
        return value.recorder.record(op.CLIP, value.register, value.register, floor, high)
    return _minimum(_maximum(value, low), high)


def _maximum(one: Any, other: Any) -> Any:
    if isinstance(one, Traced) and isinstance(other, Traced):
        return one + _clip(other - one, 0, math.inf)
    if isinstance(one, Traced):
        return _clip(one, other, math.inf)
    if isinstance(other, Traced):
        return _clip(other, one, math.inf)
    # Python's own `max` would drop a NaN.
    return float(np.maximum(float(one), float(other)))


def _minimum(one: Any, other: Any) -> Any:
    return -_maximum(-1.0 * one, -1.0 * other)


def _by_name(name: str) -> Callable[[Any], Any]:
    """Return the function that is a method of a traced value, and NumPy's for a plain number."""

    def function(value: Any) -> Any:
        if isinstance(value, Traced):
            return getattr(value, name)()
        return getattr(np, name)(float(value))

    return function


_METHODS = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "sign")
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _by_name(name) for name in _METHODS},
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
    "square": lambda value: value * value,
    "reciprocal": lambda value: 1 / value,
    "hypot": lambda one, other: (one * one + other * other) ** 0.5,
    "minimum": _minimum,
    "maximum": _maximum,
    "clip": _clip,
}
