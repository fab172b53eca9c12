"""Sums, products, quotients and powers."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from motlang.language.expression import Expr, as_expression, elementwise, selection
from motlang.ops.record import (
    CONSTANT,
    STEADY,
    Facts,
    Latitude,
    Op,
    Operands,
    always,
    build,
    constant_of,
    is_magnitude,
    monotone,
    multiple_of,
    power_of,
    register,
    times,
    ufunc_record,
    ufunc_value,
)
from motlang.ops.spans import (
    AFFINE,
    CONCAVE,
    CONVEX,
    JUMP,
    UNKNOWN,
    Curvature,
    Range,
    Span,
    choose,
    hull,
    magnitude,
    product,
)
from motlang_backends.layout import Array


def _signed_sum(ufunc: np.ufunc, signs: tuple[int, ...], **rules: Any) -> Op:
    """Only an addition may have more operands than `signs`."""

    def linear(node: Expr) -> Operands:
        if len(args := node.args) == 2:
            return [(first, args[0]), (last, args[1])]
        return [(first, arg) for arg in args]

    first, last = float(signs[0]), float(signs[-1])
    return ufunc_record(
        ufunc,
        interval=monotone(*signs),
        slopes=lambda node, args: [(weight, weight) for weight, _ in linear(node)],
        curvature=always(AFFINE),
        latitude=STEADY,
        linear=linear,
        derivatives=lambda node: [weight for weight, _ in linear(node)],
        pullback=lambda node, args, slope: [slope if w > 0 else -slope for w, _ in linear(node)],
        **rules,
    )


def _from_zero(node: Expr, facts: Facts) -> Expr | None:
    return -node.args[1] if constant_of(node.args[0]) == 0 and facts.latitude else None


def _twice_negated(node: Expr, facts: Facts) -> Expr | None:
    factor, rest = multiple_of(node.args[0])
    return rest if factor == -1 else None


ADD = _signed_sum(np.add, (1, 1), symbol="+", precedence=5)
SUBTRACT = _signed_sum(np.subtract, (1, -1), symbol="-", precedence=5, canonical=_from_zero)
_signed_sum(np.negative, (-1,), symbol="-", precedence=7, canonical=_twice_negated)
_signed_sum(np.positive, (1,), canonical=lambda node, facts: node.args[0])


def _product(node: Expr, args: list[Span]) -> Span:
    if len(args) > 2:
        lows, highs, nans = (np.array(np.broadcast_arrays(*ends)) for ends in zip(*args))
        # Positive factors are multiplied at once, in the same order.
        if (lows > 0).all() and np.isfinite(high := highs.prod(axis=0)).all():
            return Span(lows.prod(axis=0), high, nans[0])
    total = args[0]
    for arg in args[1:]:
        low, high, nan = product(total, arg)
        total = Span(low, high, nan | total.nan | ((low == -np.inf) & (high == np.inf)))
    return total


def _cofactors(node: Expr, args: list[Span]) -> list[Range]:
    def both(*pair: Span) -> Span:
        return _product(node, list(pair))

    before = list(itertools.accumulate(args[:-1], both))
    after = list(itertools.accumulate(args[:0:-1], both))[::-1]
    return [span.ends for span in (after[0], *map(both, before, after[1:]), before[-1])]


def _product_pullback(node: Expr, args: list[Array], slope: Array) -> list[Array]:
    before = itertools.accumulate(args[:-1], times, initial=slope)
    after = list(itertools.accumulate(args[:0:-1], times))[::-1]
    return [own if rest is None else times(own, rest) for own, rest in zip(before, [*after, None])]


def _product_derivatives(node: Expr) -> list[Expr]:
    others = (node.args[:place] + node.args[place + 1 :] for place in range(len(node.args)))
    return [math.prod(rest[1:], start=rest[0]) if rest else as_expression(1) for rest in others]


def _multiple(node: Expr) -> Operands:
    if len(node.args) == 2:
        first, second = node.args
        if first.rules is CONSTANT and (value := constant_of(first)) is not None:
            return [(value, second)]
        if second.rules is CONSTANT and (value := constant_of(second)) is not None:
            return [(value, first)]
    return []


def _stretch(node: Expr) -> tuple[Expr, Array] | None:
    """A point times a constant point, or divided by one."""
    factors = node.rules.factors(node)
    if len(factors) == 2 and all(arg.shape for arg in node.args):
        for (own, point), (power, weights) in (factors, factors[::-1]):
            if own == 1 and weights.rules is CONSTANT:
                return point, weights.data**power
    return None


def _one_factor(node: Expr, facts: Facts) -> Expr | None:
    """A multiple of a multiple has one factor, and 1 is none."""
    factor, rest = multiple_of(node)
    inner, base = multiple_of(rest)
    if rest is node or factor == 1:
        return None if rest is node else rest
    tame = base is not rest and facts.may_round(node) and facts.may_round(base)
    return factor * inner * base if tame else None


def _simpler_product(node: Expr, facts: Facts) -> Expr | None:
    if len(node.args) != 2 or _multiple(node):
        return _one_factor(node, facts)
    if not (node.args[0].args or node.args[1].args):
        return node.args[0] ** 2 if node.args[0] is node.args[1] else None
    for condition, other in (node.args, node.args[::-1]):
        if condition.rules.truth and not other.rules.truth and condition.rules.symbol:
            # Such as (a > 0) * a, if it has a better spelling as a choice.
            choice = selection(condition, other, 0)
            better = choice.rules.canonical and choice.rules.canonical(choice, facts)
            if better is not None and facts.size(other) < math.inf:
                return better
    return _as_square(node, facts)


def _as_square(node: Expr, facts: Facts) -> Expr | None:
    """A product of multiples of one base is a square."""
    if facts.same(*node.args):
        return node.args[0] ** 2
    (a, first), (b, second) = map(multiple_of, node.args)
    alike = facts.same(first, second) and facts.may_round(node) and facts.may_round(first)
    return a * b * first**2 if alike else None


_PRODUCT: dict[str, Any] = {
    "interval": _product,
    "slopes": _cofactors,
    "pullback": _product_pullback,
    "derivatives": _product_derivatives,
    "curvature": lambda node, args: AFFINE if sum(not a.fixed for a in args) < 2 else UNKNOWN,
    "canonical": _simpler_product,
    "latitude": STEADY,
    "linear": _multiple,
    "mapping": _stretch,
    "factors": lambda node: [(1.0, arg) for arg in node.args],
    "junction": True,
}
MULTIPLY = ufunc_record(np.multiply, symbol="*", precedence=6, **_PRODUCT)
register(Op("prod", ufunc_value, elementwise=True, **_PRODUCT))


def _quotient(node: Expr, args: list[Span]) -> Span:
    *above, below = args
    signed = (below.low > 0) | (below.high < 0)
    if is_magnitude(node.args[-1]):
        signed, below = True, Span(np.abs(below.low), np.abs(below.high))
    corners = (np.divide(a, b) for a in (above[0].ends if above else [1.0]) for b in below.ends)
    return Span(*choose(signed, hull(corners), JUMP))


def _quotient_slopes(node: Expr, args: list[Span]) -> list[Range]:
    inverse = _quotient(node, args[-1:])
    falls = product(_quotient(node, args), inverse)
    return [inverse.ends, (-falls.high, -falls.low)][-len(args) :]


def _quotient_curvature(node: Expr, args: list[Span]) -> Curvature:
    *above, below = args
    if below.fixed:
        return AFFINE
    if above and not above[0].fixed:
        return UNKNOWN
    return _bend(below, -1.0).times(above[0].low if above else 1.0)


def _fraction(node: Expr) -> Operands:
    value = constant_of(node.args[1])
    return [(1 / value, node.args[0])] if value and math.isfinite(1 / value) else []


_QUOTIENT: dict[str, Any] = {
    "interval": _quotient,
    "slopes": _quotient_slopes,
    "derivatives": lambda node: [1 / node.args[-1], -node / node.args[-1]][-len(node.args) :],
    "curvature": _quotient_curvature,
}
ufunc_record(np.reciprocal, canonical=lambda node, facts: 1 / node.args[0], **_QUOTIENT)
ufunc_record(
    np.divide,
    symbol="/",
    typeset=lambda node, to: to.fraction(*node.args),
    precedence=6,
    latitude=lambda node: Latitude.ALGEBRA if _fraction(node) else Latitude.NOTHING,
    canonical=_one_factor,
    linear=_fraction,
    mapping=_stretch,
    factors=lambda node: list(zip((1.0, -1.0), node.args)),
    **_QUOTIENT,
)


def _raised(base: Span, exponent: float) -> Span:
    """The span of a constant power."""
    if exponent % 2 == 0:
        base = magnitude(base)
    elif exponent % 1:
        # A fractional power of a negative number is NaN, but that of -inf is 0 or inf.
        top = np.where(base.low == -np.inf, np.inf, np.maximum(base.high, 0.0))
        low, high = hull(np.power(end, exponent) for end in (np.maximum(base.low, 0.0), top))
        return Span(low, high, base.low < 0)
    ends = hull(end * end if exponent == 2 else np.power(end, exponent) for end in base.ends)
    pole = exponent < 0 and exponent % 2 == 1 and (base.low <= 0) & (base.high >= 0)
    return Span(*choose(pole, JUMP, ends))


def _power_span(node: Expr, args: list[Span]) -> Span:
    base, exponent = args
    if (fixed := constant_of(node.args[1])) is not None:
        low, high, nan = _raised(base, fixed)
        return Span(low, high, nan | (base.nan & (fixed != 0)))
    positive = (base.low > 0) | ((base.low == 0) & (exponent.low > 0))
    corners = hull(np.power(a, b) for a in base.ends for b in exponent.ends)
    known = positive | (base.fixed & exponent.fixed & (base.low != 0))
    (low, high), nan = choose(known, corners, JUMP), base.nan | exponent.nan
    # Both nan ** 0 and 1 ** nan are 1.
    low, high = choose(nan, hull([low, high, 1.0]), (low, high))
    return Span(low, high, nan)


def _power_slopes(node: Expr, args: list[Span]) -> list[Range]:
    (base, exponent), fixed = args, constant_of(node.args[1])
    along = product(_power_span(node, args), (np.log(base.low), np.log(base.high))).ends
    along = choose(base.low > 0, along, JUMP)
    if fixed is not None:
        return [product((fixed, fixed), _raised(base, fixed - 1)).ends, along]
    lower = hull(np.power(a, b - 1) for a in base.ends for b in exponent.ends)
    return [choose((base.low > 0) & ~exponent.wild, product(exponent, lower).ends, JUMP), along]


def _power_pullback(node: Expr, args: list[Array], slope: Array) -> list[Array]:
    base, exponent = args
    lower = base if constant_of(node.args[1]) == 2 else np.power(base, exponent - 1)
    along = np.zeros(())
    if node.args[1].rules is not CONSTANT:
        along = times(slope, times(np.power(base, exponent), np.log(base)))
    return [times(slope, times(exponent, lower)), along]


def _power_derivatives(node: Expr) -> list[Expr]:
    (base, exponent), fixed = node.args, constant_of(node.args[1])
    lower = base if fixed == 2 else base ** (exponent - 1 if fixed is None else fixed - 1)
    return [exponent * lower, node * elementwise(np.log, base)]


def _bend(base: Span, exponent: float) -> Curvature:
    if exponent in (0, 1):
        return AFFINE
    if base.low > 0 or (base.low == 0 and exponent > 0):
        return CONCAVE if 0 < exponent < 1 else CONVEX
    negative = base.high < 0 or (base.high == 0 and exponent > 0)
    if exponent % 2 == 0:
        return CONVEX if exponent > 0 or negative else UNKNOWN
    return CONCAVE if negative and exponent % 2 == 1 else UNKNOWN


def _power_curvature(node: Expr, args: list[Span]) -> Curvature:
    base, exponent = args
    if exponent.fixed:
        return _bend(base, exponent.low.item())
    return CONVEX if base.fixed and base.low > 0 else UNKNOWN


def _power(node: Expr, args: list[Array]) -> Array:
    # A square must round as a product does, which NumPy's power does not promise.
    return np.square(args[0]) if constant_of(node.args[1]) == 2 else np.power(*args)


def _constant_power(node: Expr) -> Operands:
    exponent = constant_of(node.args[1])
    return [] if exponent is None else [(exponent, node.args[0])]


def _power_latitude(node: Expr) -> Latitude:
    exponent, base = power_of(node)
    if base is node or exponent < 0:
        return Latitude.NOTHING
    steady = exponent >= 1 and (exponent % 1 == 0 or is_magnitude(base))
    return Latitude.ALGEBRA if steady else Latitude.SIGN_OF_ZERO


def simpler_power(node: Expr, facts: Facts) -> Expr | None:
    """A constant power, freed of a magnitude that it ignores, an inner power or a factor."""
    exponent, base = power_of(node)
    if exponent == 1:
        return None if base is node else base
    if not base.args:
        return None
    if exponent == 2 and (norm := base.rules.norm(base)) and norm.power == 1:
        if len(base.args) == 1 and base.shape == base.args[0].shape:
            return base.args[0] ** 2
        if norm.p == 2 and len(norm.coordinates) == 1 and facts.latitude >= Latitude.ROUNDING:
            return (norm.coordinates[0] ** 2).sum()
        if norm.p == 2 and facts.may_round(node):
            return build(ADD, *(each**2 for each in norm.coordinates))
    (inner, root), (factor, rest) = power_of(base), multiple_of(base)
    if root is not base and (inner % 1 or exponent % 1):
        # What has a fractional power that is not NaN is never negative.
        if (inner % 2 != 1 or is_magnitude(root)) and facts.may_round(node):
            return (root if inner % 1 and exponent else abs(root)) ** (inner * exponent)
    elif factor > 0 and rest is not base and is_magnitude(rest) and facts.may_round(node):
        scale = float(np.power(factor, exponent))
        return scale * rest**exponent if 1e-100 < scale < 1e100 else None
    return None


def _canonical_power(node: Expr, facts: Facts) -> Expr | None:
    base, exponent = node.args
    if base.rules in (ADD, SUBTRACT) and constant_of(exponent) == 2:
        return None
    if power_of(node)[0] == 0.5 and facts.may_round(node):
        return elementwise(np.sqrt, node.args[0])
    return simpler_power(node, facts)


_POWER: dict[str, Any] = {
    "value": _power,
    "interval": _power_span,
    "absorbs_nan": True,
    "slopes": _power_slopes,
    "pullback": _power_pullback,
    "derivatives": _power_derivatives,
    "curvature": _power_curvature,
    "latitude": _power_latitude,
    "factors": _constant_power,
    "typeset": lambda node, to: to.power(*node.args),
}
POWER = ufunc_record(np.power, symbol="**", precedence=8, canonical=_canonical_power, **_POWER)
ufunc_record(np.float_power, canonical=lambda node, facts: build(POWER, *node.args), **_POWER)
