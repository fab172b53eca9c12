"""Convexity by the composition rules, with monotonicity read from each operand's range."""

from __future__ import annotations

from typing import NamedTuple

from motlang.formulas.linear import constant_of
from motlang.formulas.slopes import Span
from motlang.language.expression import Expr


class Curvature(NamedTuple):
    convex: bool
    concave: bool

    def times(self, factor: float) -> Curvature:
        return self if factor >= 0 else Curvature(self.concave, self.convex)


AFFINE, CONVEX = Curvature(True, True), Curvature(True, False)
CONCAVE, UNKNOWN = Curvature(False, True), Curvature(False, False)


def of_sum(parts: list[Curvature]) -> Curvature:
    return Curvature(all(each.convex for each in parts), all(each.concave for each in parts))


def curvature_of(node: Expr, args: list[Curvature], spans: list[Span]) -> Curvature:
    """The curvature of a node from those of its operands, and their spans over the whole range."""
    op, fixed = node.op, [bool(span.low == span.high) for span in spans]
    if all(fixed):
        return AFFINE
    if op in ("add", "positive"):
        return of_sum(args)
    if op in ("subtract", "negative"):
        return of_sum([*args[:-1], args[-1].times(-1)])
    if op in ("multiply", "divide") and fixed[1]:
        return args[0].times(spans[1].low)
    if op == "multiply" and fixed[0]:
        return args[1].times(spans[0].low)
    if op == "divide" and fixed[0]:
        return _power(args[1], spans[1], -1.0).times(spans[0].low)
    if op in ("maximum", "logaddexp"):
        return Curvature(of_sum(args).convex, False)
    if op == "minimum":
        return Curvature(False, of_sum(args).concave)
    if op in ("exp", "expm1", "exp2"):
        return _composed(CONVEX, 1, args[0])
    if op in ("log", "log2", "log10", "log1p") and spans[0].low > -(op == "log1p"):
        return _composed(CONCAVE, 1, args[0])
    if op in ("absolute", "cosh"):
        return _power(args[0], spans[0], 2.0)
    exponent = {"square": 2.0, "sqrt": 0.5, "reciprocal": -1.0}.get(op)
    if op == "power":
        exponent = constant_of(node.args[1])
    return UNKNOWN if exponent is None else _power(args[0], spans[0], exponent)


def _power(base: Curvature, span: Span, exponent: float) -> Curvature:
    if exponent == 1:
        return base
    if span.low > 0 or (span.low == 0 and exponent > 0):
        return _composed(CONCAVE if 0 < exponent < 1 else CONVEX, exponent, base)
    if exponent > 0 and exponent % 2 == 0:
        return _composed(CONVEX, -1 if span.high <= 0 else 0, base)
    return UNKNOWN


def _composed(outer: Curvature, trend: float, inner: Curvature) -> Curvature:
    """`trend` is positive if the outer function rises, negative if it falls, and else 0."""
    if inner == AFFINE:
        return outer
    return of_sum([outer, inner.times(trend)]) if trend else UNKNOWN
