"""Interval arithmetic that carries slopes, so that bounds on smooth formulas err by width²."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from motlang.formulas.linear import constant_of
from motlang.language.expression import Expr

Range = tuple[Any, Any]


class Span(NamedTuple):
    """Over a box, a value lies in [low, high] and its difference quotients in [falling, rising].

    A jump makes the slopes infinite. Call the rules with NumPy's warnings off.
    """

    low: Any
    high: Any
    falling: Any = 0.0
    rising: Any = 0.0

    @property
    def values(self) -> Range:
        return self.low, self.high

    @property
    def slopes(self) -> Range:
        return self.falling, self.rising


def _hull(*points: Any) -> Range:
    return functools.reduce(np.minimum, points), functools.reduce(np.maximum, points)


def _times(a: Range, b: Range) -> Range:
    products = (np.multiply(x, y) for x in a for y in b)
    return _hull(*(np.where(np.isnan(each), 0.0, each) for each in products))


def add(a: Span, b: Span) -> Span:
    return Span(*(np.add(x, y) for x, y in zip(a, b)))


def multiply(a: Span, b: Span) -> Span:
    left, right = _times(a.slopes, b.values), _times(a.values, b.slopes)
    return Span(*_times(a.values, b.values), left[0] + right[0], left[1] + right[1])


def scaled(a: Span, factor: float) -> Span:
    ordered = a if factor >= 0 else Span(a.high, a.low, a.rising, a.falling)
    return Span(*(np.multiply(each, factor) for each in ordered))


def _choose(condition: Any, a: Span, b: Span) -> Span:
    return Span(*(np.where(condition, x, y) for x, y in zip(a, b)))


def _stepped(low: Any, high: Any) -> Span:
    steep = np.where(low == high, 0.0, np.inf)
    return Span(low * 1.0, high * 1.0, -steep, steep)


def _smooth(function: Any, derivative: Any, least: float = -np.inf) -> Callable[[Span], Span]:
    """For a function on [least, ∞) that, like its derivative, is monotone on each side of 0."""

    def rule(a: Span) -> Span:
        low, high = np.maximum(a.low, least), np.maximum(a.high, least)
        points = low, high, np.clip(0.0, low, high)
        return Span(
            *_hull(*map(function, points)), *_times(_hull(*map(derivative, points)), a.slopes)
        )

    return rule


def _fixed_power(a: Span, exponent: float) -> Span:
    least = -np.inf if exponent == round(exponent) else 0.0
    span = _smooth(lambda x: x**exponent, lambda x: exponent * x ** (exponent - 1), least)(a)
    if exponent >= 0:
        return span
    # Only an odd power has two signs at its pole.
    floor = -np.inf if exponent % 2 == 1 else np.fmin(span.low, np.inf)
    return _choose((a.low <= 0) & (a.high >= 0), Span(floor, np.inf, -np.inf, np.inf), span)


def _divide(a: Span, b: Span) -> Span:
    span = multiply(a, _fixed_power(b, -1.0))
    # The quotients themselves, which round as the formula's do.
    quotients = Span(*_hull(*(np.divide(x, y) for x in a.values for y in b.values)), *span.slopes)
    return _choose((b.low > 0) | (b.high < 0), quotients, Span(-np.inf, np.inf, -np.inf, np.inf))


def _maximum(a: Span, b: Span, function: Any = np.maximum) -> Span:
    either = np.minimum(a.falling, b.falling), np.maximum(a.rising, b.rising)
    both = Span(function(a.low, b.low), function(a.high, b.high), *either)
    if function is not np.maximum:
        return both
    return _choose(a.low > b.high, a, _choose(b.low > a.high, b, both))


def _minimum(a: Span, b: Span) -> Span:
    return scaled(_maximum(scaled(a, -1.0), scaled(b, -1.0)), -1.0)


def _absolute(a: Span) -> Span:
    span = _maximum(a, scaled(a, -1.0))
    return span._replace(low=np.maximum(span.low, 0.0))


def _wave(function: Any, derivative: Any) -> Callable[[Span], Span]:
    def rule(a: Span) -> Span:
        middle, radius = a.low / 2 + a.high / 2, a.high / 2 - a.low / 2
        values, slopes = (
            (np.fmax(each(middle) - radius, -1.0), np.fmin(each(middle) + radius, 1.0))
            for each in (function, derivative)
        )
        return Span(*values, *_times(slopes, a.slopes))

    return rule


def _truth(a: Span) -> Span:
    return _stepped((a.low > 0) | (a.high < 0), (a.low != 0) | (a.high != 0))


def _not(a: Span) -> Span:
    truth = _truth(a)
    return _stepped(1 - truth.high, 1 - truth.low)


def _equal(a: Span, b: Span) -> Span:
    return _stepped((a.low >= b.high) & (a.high <= b.low), (a.low <= b.high) & (a.high >= b.low))


def _where(condition: Span, a: Span, b: Span) -> Span:
    truth = _truth(condition)
    either = Span(np.minimum(a.low, b.low), np.maximum(a.high, b.high), -np.inf, np.inf)
    return _choose(truth.low == 1, a, _choose(truth.high == 0, b, either))


def _monotone_step(function: Any) -> Callable[[Span], Span]:
    return lambda a: _stepped(function(a.low), function(a.high))


def _floor_divide(a: Span, b: Span) -> Span:
    quotients = _hull(*(np.floor_divide(x, y) for x in a.values for y in b.values))
    return _choose((b.low > 0) | (b.high < 0), _stepped(*quotients), _stepped(-np.inf, np.inf))


def _remainder(a: Span, b: Span) -> Span:
    whole = _floor_divide(a, b)
    piece = Span(np.remainder(a.low, b.low), np.remainder(a.high, b.low), *a.slopes)
    anywhere = Span(np.minimum(b.low, 0.0), np.maximum(b.high, 0.0), -np.inf, np.inf)
    return _choose((whole.low == whole.high) & (b.low == b.high), piece, anywhere)


exponential = _smooth(np.exp, np.exp)
_logarithm = _smooth(np.log, lambda x: 1 / x, 0.0)
_RULES: dict[str, Callable[..., Span]] = {
    "add": add,
    "subtract": lambda a, b: add(a, scaled(b, -1.0)),
    "negative": lambda a: scaled(a, -1.0),
    "positive": lambda a: a,
    "multiply": multiply,
    "prod": multiply,
    "divide": _divide,
    "reciprocal": lambda a: _fixed_power(a, -1.0),
    "square": lambda a: _fixed_power(a, 2.0),
    "sqrt": _smooth(np.sqrt, lambda x: 0.5 / np.sqrt(x), 0.0),
    "cbrt": _smooth(np.cbrt, lambda x: 1 / (3 * np.cbrt(x) ** 2)),
    "exp": exponential,
    "expm1": _smooth(np.expm1, np.exp),
    "exp2": _smooth(np.exp2, lambda x: np.log(2) * np.exp2(x)),
    "log": _logarithm,
    "log1p": _smooth(np.log1p, lambda x: 1 / (1 + x), -1.0),
    "log2": _smooth(np.log2, lambda x: 1 / (x * np.log(2)), 0.0),
    "log10": _smooth(np.log10, lambda x: 1 / (x * np.log(10)), 0.0),
    "sinh": _smooth(np.sinh, np.cosh),
    "cosh": _smooth(np.cosh, np.sinh),
    "tanh": _smooth(np.tanh, lambda x: np.cosh(x) ** -2.0),
    "arctan": _smooth(np.arctan, lambda x: 1 / (1 + x * x)),
    "arcsinh": _smooth(np.arcsinh, lambda x: 1 / np.hypot(1, x)),
    "sin": _wave(np.sin, np.cos),
    "cos": _wave(np.cos, lambda x: -np.sin(x)),
    "hypot": lambda a, b: _fixed_power(add(_fixed_power(a, 2.0), _fixed_power(b, 2.0)), 0.5),
    "logaddexp": lambda a, b: _maximum(a, b, np.logaddexp),
    "where": _where,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "less": lambda a, b: _stepped(a.high < b.low, a.low < b.high),
    "less_equal": lambda a, b: _stepped(a.high <= b.low, a.low <= b.high),
    "greater": lambda a, b: _stepped(a.low > b.high, a.high > b.low),
    "greater_equal": lambda a, b: _stepped(a.low >= b.high, a.high >= b.low),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: _stepped(*_minimum(_truth(a), _truth(b)).values),
    "logical_or": lambda a, b: _stepped(*_maximum(_truth(a), _truth(b)).values),
    "logical_xor": lambda a, b: _not(_equal(_truth(a), _truth(b))),
    **dict.fromkeys(("maximum", "fmax"), _maximum),
    **dict.fromkeys(("minimum", "fmin"), _minimum),
    **dict.fromkeys(("absolute", "fabs"), _absolute),
    **{op: _monotone_step(getattr(np, op)) for op in ("floor", "ceil", "rint", "trunc", "sign")},
}
_POWERS = ("power", "float_power")


def has_rule(node: Expr) -> bool:
    return node.op in _RULES or node.op in _POWERS


def span_of(node: Expr, args: list[Span]) -> Span:
    """The span of a node from those of its operands."""
    if node.op in _POWERS:
        exponent, base = constant_of(node.args[1]), args[0]
        if exponent is not None:
            span = _fixed_power(base, exponent)
        else:
            span = exponential(multiply(args[1], _logarithm(base)))
            corners = _hull(*(np.power(x, y) for x in base.values for y in args[1].values))
            span = _choose(base.low > 0, Span(*corners, *span.slopes), _stepped(-np.inf, np.inf))
    elif node.op in ("maximum", "minimum", "prod"):
        span = functools.reduce(_RULES[node.op], args)
    else:
        span = _RULES[node.op](*args)
    return widened(span)


def widened(span: Span) -> Span:
    """The span with nothing known wherever it holds NaN."""
    return Span(
        np.fmax(span.low, -np.inf),
        np.fmin(span.high, np.inf),
        np.fmax(span.falling, -np.inf),
        np.fmin(span.rising, np.inf),
    )
