"""ATen's pointwise operations, written in the scalar graph's primitives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsens.backends.fused.scalars import Scalars

FUNCTIONS = (
    *("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "erf"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil", "round", "trunc"),
)


class Value:
    """A node with Python's operators, so that the formulas below read as formulas."""

    def __init__(self, graph: Scalars, node: int) -> None:
        self.graph, self.node = graph, node

    def like(self, other: "Value | float") -> "Value":
        """A number as a literal of this value's type. A `Value` is returned as it is."""
        if isinstance(other, Value):
            return other
        return Value(self.graph, self.graph.literal(other, self.graph.nodes[self.node].kind))

    def call(self, op: str, *others: "Value | float") -> "Value":
        nodes = (self.node, *(self.like(other).node for other in others))
        simplified = op in ("add", "sub", "mul", "div", "neg")
        node = getattr(self.graph, op)(*nodes) if simplified else self.graph.apply(op, *nodes)
        return Value(self.graph, node)

    def __add__(self, other: "Value | float") -> "Value":
        return self.call("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self.call("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.call("mul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.call("div", other)

    def __neg__(self) -> "Value":
        return self.call("neg")

    def __lt__(self, other: "Value | float") -> "Value":
        return self.call("lt", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self.like(other).call("lt", self)


def where(test: Value, a: Value, b: Value) -> Value:
    return Value(a.graph, a.graph.select(test.node, a.node, b.node))


def maximum(a: Value, b: Value) -> Value:
    return where((b > a).call("or_", b.call("ne", b)), b, a)  # NaN on either side wins


def minimum(a: Value, b: Value) -> Value:
    return where((b < a).call("or_", b.call("ne", b)), b, a)


def _clamp(a: Value, low: Value | None = None, high: Value | None = None) -> Value:
    a = a if low is None else where(a < low, low, a)
    return a if high is None else where(a > high, high, a)


def _power(a: Value, b: Value) -> Value:
    """By repeated squaring for a small whole or half exponent, and else as exp(b log |a|)."""
    exponent = a.graph.known(b.node)
    if exponent is not None and abs(exponent) <= 32 and (2 * exponent) % 1 == 0:
        result = a.call("sqrt") if exponent % 1 else a.like(1)
        whole = int(abs(exponent))
        while whole:
            result, a, whole = result * a if whole % 2 else result, a * a, whole // 2
        return result if exponent >= 0 else a.like(1) / result
    size = (b * a.call("abs").call("log")).call("exp")
    half = b * 0.5
    signed = where(half.call("eq", half.call("floor")), size, -size)
    negative = where(b.call("eq", b.call("floor")), signed, a.like(math.nan))
    return where(b.call("eq", 0), a.like(1), where(a < 0, negative, size))


def _expm1(a: Value) -> Value:
    t = (a * 0.5).call("tanh")
    return where(a.call("abs") < 0.5, t * 2 / (-t + 1), a.call("exp") - 1)


def _log1p(a: Value) -> Value:
    return where(a.call("abs") < 0.5, (a / (a + 2)).call("atanh") * 2, (a + 1).call("log"))


def _fit_tanh(degree: int, reach: float) -> list[list[float]]:
    """tanh(x) / x up to `reach` as a ratio of polynomials in x², highest power first.

    The error times the denominator is linear in the coefficients, so least squares can fit it.
    Each round reweights by the last denominator, to divide that factor out again.
    """
    x = reach * np.sin(np.linspace(0, np.pi / 2, 400)[1:]) ** 2
    wanted, weight = np.tanh(x) / x, np.ones_like(x)
    powers = np.vander((x / reach) ** 2, degree + 1)[:, :-1]
    terms = np.hstack([powers, -wanted[:, None] * powers])
    for _ in range(4):
        both = np.linalg.lstsq(terms * weight[:, None], (wanted - 1) * weight, rcond=None)[0]
        weight = 1 / (wanted * (1 + powers @ both[degree:]))
    return [[*row / reach ** np.arange(2.0 * degree, 0, -2), 1.0] for row in both.reshape(2, -1)]


_TANH_REACH = 8.0  # past this, tanh is 1 to rounding
_TANH = _fit_tanh(4, _TANH_REACH)


def _tanh(a: Value) -> Value:
    """In float32, a rational approximation good to 4e-7, as tanh is most of a network's cost."""
    if a.graph.nodes[a.node].kind is not np.float32:
        return a.call("tanh")
    a = _clamp(a, a.like(-_TANH_REACH), a.like(_TANH_REACH))
    numerator, denominator = (
        functools.reduce(lambda p, c: p * (a * a) + c, coefficients[1:], a.like(coefficients[0]))
        for coefficients in _TANH
    )
    return a * numerator / denominator


def _atan(a: Value) -> Value:
    """Through asin, as Dr.Jit's atan makes LLVM 15 abort the process."""
    small = a.call("abs") < 1
    t = where(small, a, a.like(1) / a)
    angle = (t / (t * t + 1).call("sqrt")).call("asin")
    return where(small, angle, _sign(a) * (math.pi / 2) - angle)


def _atan2(y: Value, x: Value) -> Value:
    angle = where(y.call("eq", 0), y, _atan(y / x))
    return where(x < 0, angle + where(y < 0, y.like(-math.pi), y.like(math.pi)), angle)


def _divide(a: Value, b: Value, rounding_mode: str | None = None) -> Value:
    # Rounding would turn the error of a shared reciprocal into a whole unit.
    return a.call("truediv", b).call(rounding_mode) if rounding_mode else a / b


def _sign(a: Value) -> Value:
    return where(a > 0, a.like(1), where(a < 0, a.like(-1), a.like(0)))


def _primitive(name: str) -> Callable[..., Value]:
    return lambda a, *others: a.call(name, *others)


# Their arguments are cast to the type of the result.
ARITHMETIC: dict[str, Callable[..., Any]] = {name: _primitive(name) for name in FUNCTIONS} | {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: a - b * _divide(a, b, "floor"),
    "fmod": lambda a, b: a - b * _divide(a, b, "trunc"),
    "neg": lambda a: -a,
    "reciprocal": lambda a: a.like(1) / a,
    "rsqrt": lambda a: a.like(1) / a.call("sqrt"),
    "pow": _power,
    "tanh": _tanh,
    "atan": _atan,
    "atan2": _atan2,
    "expm1": _expm1,
    "log1p": _log1p,
    "exp2": lambda a: (a * math.log(2)).call("exp"),
    "log2": lambda a: a.call("log") / math.log(2),
    "log10": lambda a: a.call("log") / math.log(10),
    "erfc": lambda a: -a.call("erf") + 1,
    "hypot": lambda a, b: (a * a + b * b).call("sqrt"),
    "sigmoid": lambda a: a.like(1) / ((-a).call("exp") + 1),
    "sign": _sign,
    "sgn": _sign,
    "relu": lambda a: _clamp(a, a.like(0)),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, high: _clamp(a, None, high),
    "maximum": maximum,
    "minimum": minimum,
    "tanh_backward": lambda slope, y: slope * (-(y * y) + 1),
    "sigmoid_backward": lambda slope, y: slope * (y * (-y + 1)),
}

# Their arguments are cast to a common type, and the result is boolean.
TESTS: dict[str, Callable[..., Value]] = {
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": _primitive("le"),
    "ge": lambda a, b: b.call("le", a),
    "eq": _primitive("eq"),
    "ne": _primitive("ne"),
    "isnan": lambda a: a.call("ne", a),
    "isinf": lambda a: a.call("abs").call("eq", math.inf),
}

# Their arguments and results are boolean.
LOGIC: dict[str, Callable[..., Value]] = {
    f"{family}_{name}": _primitive(op)
    for family in ("logical", "bitwise")
    for name, op in (("and", "and_"), ("or", "or_"), ("not", "not"), ("xor", "ne"))
} | {"add": _primitive("or_"), "mul": _primitive("and_")}
