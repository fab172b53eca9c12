"""Roots, exponentials, logarithms and the trigonometric functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from motlang.language.expression import Expr, as_expression, elementwise
from motlang.language.variables import variables_in
from motlang.ops.arithmetic import ADD, simpler_power
from motlang.ops.opaque import APPLY
from motlang.ops.points import DIST, SQDIST
from motlang.ops.record import (
    STEADY,
    TOUCHY,
    Facts,
    Latitude,
    Norm,
    Op,
    always,
    build,
    constant_of,
    monotone,
    multiple_of,
    power_of,
    ufunc_record,
)
from motlang.ops.spans import (
    CONCAVE,
    CONVEX,
    JUMP,
    UNKNOWN,
    Curvature,
    Range,
    Span,
    hull,
    magnitude,
)

# Reducing an angle by 2π errs by no more than this share of it.
_ANGLE_ERROR = 1e-15
# A longer sum under a root or a logarithm is left as it is, which keeps rewriting linear in time.
_MOST_ADDENDS = 64
# Exponentials of smaller numbers add up far from overflow.
_LARGEST_EXPONENT = 250.0
# log(1 + exp(t)) keeps eleven digits above this t, and further down only `logaddexp` has them.
_LEAST_FELT = -10.0


def smooth(
    ufunc: np.ufunc,
    derivative: Callable[[Any], Any],
    bends: tuple[Curvature, Curvature] = (UNKNOWN, UNKNOWN),
    domain: Range = JUMP,
    **rules: Any,
) -> Op:
    """Register a function that, like its derivative, is monotone on each side of 0.

    `bends` are its curvatures below and above 0. Outside `domain` it is NaN.
    """
    return ufunc_record(ufunc, **(smooth_rules(derivative, bends, domain) | rules))


def smooth_rules(
    derivative: Callable[[Any], Any], bends: tuple[Curvature, Curvature], domain: Range = JUMP
) -> dict[str, Any]:
    """The rules of `smooth`, for nodes whose `data` is the ufunc."""

    def over(function: Callable[[Any], Any], arg: Span) -> Range:
        low, high = (np.minimum(np.maximum(end, domain[0]), domain[1]) for end in arg.ends)
        return hull(map(function, (low, high, np.minimum(np.maximum(low, 0.0), high))))

    def outside(arg: Span) -> Any:
        return (arg.low < domain[0]) | (arg.high > domain[1])

    def curvature(node: Expr, args: list[Span]) -> Curvature:
        sides = {bend for bend, met in zip(bends, (args[0].low < 0, args[0].high > 0)) if met}
        return sides.pop() if len(sides) == 1 and not outside(args[0]) else UNKNOWN

    return {
        "interval": lambda node, args: Span(*over(node.data, args[0]), outside(args[0])),
        "slopes": lambda node, args: [over(derivative, args[0])],
        "curvature": curvature,
        "derivatives": lambda node: [_as_formula(derivative, *node.args)],
        "latitude": TOUCHY,
    }


def _as_formula(function: Callable[[Any], Any], arg: Expr) -> Any:
    """A function that was written for arrays may take no expression, and is then opaque."""
    try:
        return as_expression(function(arg))
    except (TypeError, ValueError, AttributeError):
        return build(APPLY, arg, data=function)


def _addends(node: Expr) -> list[Expr]:
    found = [node]
    while found[0].rules is ADD and len(found) < _MOST_ADDENDS:
        found[:1] = found[0].args
    return [each for each in found if constant_of(each) != 0]


def _separate(nodes: list[Expr]) -> bool:
    """Whether a function of their sum is best known as that: they are many, on a variable each."""
    many = len(nodes) > 2 and len(variables_in(*nodes)) > 2
    return many and not any(node.shape or variables_in(node)[1:] for node in nodes)


def _root(node: Expr, facts: Facts) -> Expr | None:
    """The root of a sum of squares is a norm."""
    (base,) = node.args
    if base.rules is SQDIST:
        return build(DIST, *base.args, data=2.0)
    sides = []
    for addend in _addends(base) if base.rules is ADD else ():
        value, (factor, rest) = constant_of(addend), multiple_of(addend)
        exponent, side = power_of(rest)
        if value is not None and value > 0:
            sides.append(as_expression(value**0.5))
        elif exponent == 2 and factor > 0:
            sides.append(side if factor == 1 else factor**0.5 * side)
        else:
            return None
    if sides and not _separate(sides) and facts.may_round(node):
        return build(HYPOT, *sides) if len(sides) > 1 else abs(sides[0])
    return simpler_power(node, facts)


def _logarithm(node: Expr, facts: Facts) -> Expr | None:
    """The logarithm of a product is a sum, and that of a sum of exponentials is convex."""
    (inner,), algebra = node.args, facts.latitude is Latitude.ALGEBRA
    factors = [] if node.rules is LOG1P else inner.rules.factors(inner)
    if not algebra and len(factors) > 1 and inner.rules.junction:
        factors = [(1.0, factor) for factor in facts.gathered(inner)]
    many = len(factors) > 2 and _separate([factor for _, factor in factors])
    if not ((algebra or many) and facts.may_round(node)):
        return None
    if len(factors) > 1:
        return build(ADD, *(power * np.log(abs(factor)) for power, factor in factors))
    logs: list[Any] = [0.0] if node.rules is LOG1P else []
    for addend in _addends(node.args[0]):
        value, (factor, rest) = constant_of(addend), multiple_of(addend)
        if value is not None and value > 0:
            logs.append(np.log(value))
        elif rest.rules is EXP and factor > 0:
            logs.append(rest.args[0] + np.log(factor))
        elif rest.rules is COSH and factor > 0:
            logs += [sign * rest.args[0] + np.log(factor / 2) for sign in (1, -1)]
        else:
            return None
    total = as_expression(logs[0]) if logs else None
    for each in logs[1:]:
        total = elementwise(np.logaddexp, total, each)
    return total


_CUP, _CAP = (CONVEX, CONVEX), (CONCAVE, CONCAVE)
_STEEPENS, _LEVELS = (CONCAVE, CONVEX), (CONVEX, CONCAVE)
_POSITIVE, _UNIT = (0.0, np.inf), (-1.0, 1.0)
EXP = smooth(np.exp, np.exp, _CUP, latitude=STEADY)
COSH = smooth(np.cosh, np.sinh, _CUP, latitude=STEADY)
LOG1P = smooth(np.log1p, lambda x: 1 / (1 + x), _CAP, (-1.0, np.inf), canonical=_logarithm)
smooth(np.log, lambda x: 1 / np.abs(x), _CAP, _POSITIVE, canonical=_logarithm)
smooth(np.log2, lambda x: 1 / np.abs(x) / np.log(2), _CAP, _POSITIVE)
smooth(np.log10, lambda x: 1 / np.abs(x) / np.log(10), _CAP, _POSITIVE)
smooth(np.expm1, np.exp, _CUP, latitude=STEADY)
smooth(np.exp2, lambda x: np.log(2) * np.exp2(x), _CUP, latitude=STEADY)
smooth(np.cbrt, lambda x: 1 / (3 * np.cbrt(x) ** 2), _LEVELS)
smooth(np.sinh, np.cosh, _STEEPENS, latitude=STEADY)
smooth(np.tanh, lambda x: np.cosh(x) ** -2.0, _LEVELS, latitude=STEADY)
smooth(np.arctan, lambda x: 1 / (1 + x * x), _LEVELS, latitude=STEADY)
smooth(np.arcsinh, lambda x: 1 / np.hypot(1, x), _LEVELS, latitude=STEADY)
smooth(np.arccosh, lambda x: (x - 1) ** -0.5 * (x + 1) ** -0.5, _CAP, (1.0, np.inf))
smooth(np.arctanh, lambda x: 1 / ((1 - x) * (1 + x)), _STEEPENS, _UNIT)
smooth(np.arcsin, lambda x: ((1 - x) * (1 + x)) ** -0.5, _STEEPENS, _UNIT)
smooth(np.arccos, lambda x: -(((1 - x) * (1 + x)) ** -0.5), _LEVELS, _UNIT)
smooth(
    np.sqrt,
    lambda x: 0.5 / np.sqrt(np.abs(x)),
    _CAP,
    _POSITIVE,
    canonical=_root,
    factors=lambda node: [(0.5, node.args[0])],
    typeset=lambda node, to: to.root(*node.args),
)
smooth(
    np.square,
    lambda x: 2 * x,
    _CUP,
    canonical=lambda node, facts: node.args[0] ** 2,
    latitude=STEADY,
    factors=lambda node: [(2.0, node.args[0])],
    typeset=lambda node, to: to.power(*node.args, 2),
)


def _wave(function: Callable[[Any], Any], crest: float, arg: Span) -> Span:
    low, high = (end + side * _ANGLE_ERROR * np.abs(end) for side, end in zip((-1, 1), arg.ends))

    def passes(phase: float) -> Any:
        return ~(np.floor((high - phase) / (2 * np.pi)) < np.ceil((low - phase) / (2 * np.pi)))

    least, most = hull(map(function, arg.ends))
    least, most = np.where(passes(crest + np.pi), -1.0, least), np.where(passes(crest), 1.0, most)
    return Span(least, most, arg.wild)


def _periodic(ufunc: np.ufunc, derivative: Callable[[Any], Any], crest: float) -> None:
    def curvature(node: Expr, args: list[Span]) -> Curvature:
        low, high, _ = _wave(ufunc, crest, args[0])
        return Curvature(bool(high <= 0), bool(low >= 0))

    ufunc_record(
        ufunc,
        interval=lambda node, args: _wave(ufunc, crest, args[0]),
        slopes=lambda node, args: [_wave(derivative, crest - np.pi / 2, args[0]).ends],
        curvature=curvature,
        derivatives=lambda node: [derivative(*node.args)],
        latitude=TOUCHY,
    )


_periodic(np.sin, np.cos, np.pi / 2)
_periodic(np.cos, lambda x: -np.sin(x), 0.0)


def _softened(ufunc: np.ufunc, power: np.ufunc, logarithm: np.ufunc) -> None:
    def of_a_sum(node: Expr, facts: Facts) -> Expr | None:
        if facts.latitude is not Latitude.ROUNDING or not _separate(args := facts.gathered(node)):
            return None
        tame = all(facts.size(arg) < _LARGEST_EXPONENT for arg in args)
        felt = tame and sum(facts.least(arg) > _LEAST_FELT for arg in args) > 1
        return logarithm(build(ADD, *map(power, args))) if felt else None

    def slopes(node: Expr, args: list[Span]) -> list[Range]:
        gaps = ((b.high - a.low, b.low - a.high) for a, b in (args, args[::-1]))
        return [(1 / (1 + power(most)), 1 / (1 + power(least))) for most, least in gaps]

    def derivatives(node: Expr) -> list[Expr]:
        return [1 / (1 + power(b - a)) for a, b in (node.args, node.args[::-1])]

    rules = {"interval": monotone(), "curvature": always(CONVEX), "latitude": STEADY}
    ufunc_record(ufunc, slopes=slopes, derivatives=derivatives, canonical=of_a_sum, **rules)


_softened(np.logaddexp, np.exp, np.log)
_softened(np.logaddexp2, np.exp2, np.log2)


# Though hypot(nan, inf) is inf, that needs no care: the other operand takes `high` there too.
_length = monotone(inner=magnitude)


def _direction(node: Expr, args: list[Span]) -> list[Range]:
    length = _length(node, args)
    shares = (hull(np.divide(a, b) for a in arg.ends for b in length.ends) for arg in args)
    return [
        (np.fmax(least, -1.0 * (arg.low < 0)), np.fmin(most, 1.0 * (arg.high > 0)))
        for arg, (least, most) in zip(args, shares)
    ]


def _simpler_length(node: Expr, facts: Facts) -> Expr | None:
    sides = [arg for arg in node.args if constant_of(arg) != 0]
    if len(sides) == 1:
        return abs(sides[0])
    if _separate(sides := facts.gathered(node)) and facts.may_round(node):
        return elementwise(np.sqrt, build(ADD, *(side**2 for side in sides)))
    return None


HYPOT = ufunc_record(
    np.hypot,
    interval=_length,
    slopes=_direction,
    derivatives=lambda node: [arg / node for arg in node.args],
    curvature=always(CONVEX),
    canonical=_simpler_length,
    latitude=STEADY,
    norm=lambda node: None if node.shape else Norm(list(node.args), 2.0, 1.0),
    magnitude=True,
)
