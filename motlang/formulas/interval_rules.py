"""How each operation carries bounds on its operands to bounds on its value.

A rule may return NaN for an end that it cannot bound.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from motlang.formulas.linear import constant_of
from motlang.formulas.meanings import all_meanings
from motlang.formulas.meanings.general import lifted
from motlang.language.expression import Expr
from motlang_backends.layout import Array


class Interval(NamedTuple):
    low: Array
    high: Array


Rule = Callable[[Expr, list[Interval]], Interval]
RULES: dict[str, Rule] = {}
_RISING = (
    "add positive maximum minimum exp exp2 expm1 log log2 log10 log1p logaddexp logaddexp2 sqrt "
    "cbrt tanh sinh arctan arcsinh arcsin floor ceil rint trunc sign index stack coordinate_sum "
    "longest_path connected"
)
# These are never the negative zero, whose reciprocal is -inf.
_MAGNITUDES = ("absolute", "fabs", "square", "sqdist", "dist", "hypot")


def _rule(ops: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(ops.split(), rule))
        return rule

    return register


def _value(node: Expr, args: list[Array]) -> Array:
    meanings = all_meanings()
    return (meanings.get(node.op) or meanings["ufunc"]).function(node, args)


def _lifted(node: Expr, args: list[Interval]) -> list[Interval]:
    lows, highs = (lifted(node, list(ends)) for ends in zip(*args))
    return list(map(Interval, lows, highs))


def _hull(values: list[Array]) -> Interval:
    return Interval(functools.reduce(np.minimum, values), functools.reduce(np.maximum, values))


def _within(valid: Array, bounds: Interval) -> Interval:
    return Interval(np.where(valid, bounds.low, -np.inf), np.where(valid, bounds.high, np.inf))


def product(first: Interval, second: Interval) -> Interval:
    return _hull([a * b for a in first for b in second])


def _magnitude(arg: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(arg.low, -arg.high), 0.0), np.maximum(-arg.low, arg.high))


def _separation(first: Interval, second: Interval) -> Interval:
    return _magnitude(Interval(first.low - second.high, first.high - second.low))


def _truth(arg: Interval) -> Interval:
    """Whether the operand is surely, and whether it is possibly, other than 0."""
    return Interval(*((end > 0).astype(float) for end in _magnitude(arg)))


@_rule(_RISING)
def _rising(node: Expr, args: list[Interval]) -> Interval:
    return Interval(*(_value(node, list(ends)) for ends in zip(*args)))


@_rule("subtract greater greater_equal negative less less_equal arccos")
def _opposed(node: Expr, args: list[Interval]) -> Interval:
    """Falling in one operand, and rising in the other if there are two."""
    falling = int(node.op in ("subtract", "greater", "greater_equal"))
    turned = [Interval(*arg[::-1]) if place == falling else arg for place, arg in enumerate(args)]
    return _rising(node, turned)


@_rule("absolute fabs square cosh hypot")
def _even(node: Expr, args: list[Interval]) -> Interval:
    return _rising(node, list(map(_magnitude, args)))


@_rule("logical_and logical_or")
def _connective(node: Expr, args: list[Interval]) -> Interval:
    return _rising(node, list(map(_truth, args)))


@_rule("logical_not")
def _not(node: Expr, args: list[Interval]) -> Interval:
    return _opposed(node, [_truth(args[0])])


@_rule("equal not_equal logical_xor")
def _comparison(node: Expr, args: list[Interval]) -> Interval:
    args = list(map(_truth, args)) if node.op == "logical_xor" else args
    apart = _separation(*_lifted(node, args))
    # Infinite operands leave NaN, which must count as unsure.
    differs = Interval((apart.low > 0).astype(float), (apart.high != 0).astype(float))
    return Interval(1 - differs.high, 1 - differs.low) if node.op == "equal" else differs


@_rule("multiply prod")
def _multiply(node: Expr, args: list[Interval]) -> Interval:
    return functools.reduce(product, _lifted(node, args))


@_rule("divide reciprocal")
def _divide(node: Expr, args: list[Interval]) -> Interval:
    *above, below = _lifted(node, args)
    signed = (below.low > 0) | (below.high < 0)
    if node.args[-1].op in _MAGNITUDES:
        signed, below = np.asarray(True), Interval(np.abs(below.low), below.high)
    return _within(signed, _hull([a / b for a in (above[0] if above else [1.0]) for b in below]))


@_rule("power float_power")
def _power(node: Expr, args: list[Interval]) -> Interval:
    base, exponent = _lifted(node, args)
    fixed = constant_of(node.args[1])
    if fixed is not None and fixed % 2 == 0:
        base = _magnitude(base)
    odd = fixed is not None and fixed > 0 and fixed % 2 == 1
    monotone = odd | (base.low > 0) | ((base.low == 0) & (exponent.low > 0))
    return _within(monotone, _hull([np.power(a, b) for a in base for b in exponent]))


@_rule("sin cos")
def _wave(node: Expr, args: list[Interval]) -> Interval:
    low, high = args[0]
    ends, crest = _hull([node.data(low), node.data(high)]), np.pi / 2 * (node.op == "sin")

    def passes(phase: float) -> Array:
        return np.floor((high - phase) / (2 * np.pi)) >= np.ceil((low - phase) / (2 * np.pi))

    return Interval(
        np.where(passes(crest + np.pi), -1.0, ends.low), np.where(passes(crest), 1.0, ends.high)
    )


@_rule("where")
def _where(node: Expr, args: list[Interval]) -> Interval:
    condition, yes, no = _lifted(node, args)
    surely, possibly = _truth(condition)
    either = _hull([*yes, *no])
    return Interval(
        *(np.where(surely, a, np.where(possibly, c, b)) for a, b, c in zip(yes, no, either))
    )


@_rule("dot")
def _dot(node: Expr, args: list[Interval]) -> Interval:
    return Interval(*(end.sum(axis=-1) for end in product(*args)))


@_rule("linear_map")
def _linear_map(node: Expr, args: list[Interval]) -> Interval:
    terms = _hull([end[..., None] * node.data for end in args[0]])
    return Interval(*(end.sum(axis=-2) for end in terms))


@_rule("sqdist dist")
def _distance(node: Expr, args: list[Interval]) -> Interval:
    apart = _separation(*_lifted(node, args))
    if not any(arg.shape for arg in node.args):
        apart = Interval(*(end[..., None] for end in apart))
    order, power = (2, 2) if node.op == "sqdist" else (node.data, 1)
    return Interval(*(np.linalg.norm(end, order, axis=-1) ** power for end in apart))


@_rule("barycenter")
def _barycenter(node: Expr, args: list[Interval]) -> Interval:
    """For p = 2 the cost is a sum over pairs. Otherwise each pair alone needs a share of it."""
    weights, p = node.data
    points = [
        bounds if arg.shape else Interval(*(end[..., None] for end in bounds))
        for arg, bounds in zip(node.args, args)
    ]
    low = high = np.zeros(())
    for (a, first), (b, second) in itertools.combinations(zip(weights, points), 2):
        near, far = (np.linalg.norm(end, axis=-1) ** p for end in _separation(first, second))
        share = a * b if p == 2 else min(a, b) / 2 ** max(p - 1, 0) / (len(points) - 1)
        # Taking y at one of the points, drawn by weight, counts each pair twice.
        low, high = low + share * near, high + (1 if p == 2 else 2) * a * b * far
    return Interval(low, high)
