"""The formula above a cost's sums, as the function f that the oracles of f(S) ask about."""

from __future__ import annotations

import functools

import numpy as np

from motlang.compiler.aggregates import Aggregate, Decomposition
from motlang.compiler.summands import Pieces
from motlang.formulas import curvature, slopes
from motlang.formulas.meanings import all_meanings
from motlang.formulas.slopes import Span
from motlang.language.expression import Expr
from motlang_backends.layout import Array


def unbounded_node(found: Decomposition) -> Expr | None:
    """A node above the sums that interval arithmetic cannot see through."""
    return next((node for node in found.outer if not slopes.has_rule(node)), None)


class OuterFunction:
    """Implements `motlang.oracles.sums.outer.Outer`, given that there is no `unbounded_node`."""

    def __init__(self, pieces: Pieces, found: Decomposition) -> None:
        self._found = found
        above = set(found.outer)
        self._constants = {
            arg: pieces.values(arg)
            for node in found.outer
            for arg in node.args
            if arg not in found.nodes and arg not in above
        }
        self.convex, self.concave = self._curvature(pieces)

    def values(self, sums: Array) -> Array:
        meanings, values = all_meanings(), dict(self._constants)
        with np.errstate(all="ignore"):
            for node, aggregate in self._found.nodes.items():
                values[node] = _span(aggregate, sums, sums).low
            for node in self._found.outer:
                meaning = meanings.get(node.op) or meanings["ufunc"]
                values[node] = meaning.function(node, [values[arg] for arg in node.args])
            return sum((t.coefficient * values[t.expr] for t in self._found.terms), np.zeros(1))

    def enclose(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            spans = self._spans(low, high)
            parts = (slopes.scaled(spans[t.expr], t.coefficient) for t in self._found.terms)
            total = slopes.widened(functools.reduce(slopes.add, parts))
        least, falling, rising, _ = np.broadcast_arrays(total.low, *total.slopes, low[0])
        return least, falling, rising

    def _spans(self, low: Array, high: Array) -> dict[Expr, Span]:
        spans = {node: Span(value, value) for node, value in self._constants.items()}
        spans |= {node: _span(each, low, high) for node, each in self._found.nodes.items()}
        for node in self._found.outer:
            spans[node] = slopes.span_of(node, [spans[arg] for arg in node.args])
        return spans

    def _curvature(self, pieces: Pieces) -> curvature.Curvature:
        found, layout = self._found, pieces.layout
        if len(found.sums.terms) > 1:
            return curvature.UNKNOWN
        terms = found.sums.terms[0]
        low, high = -layout.maxima(-terms).sum(), layout.maxima(terms).sum()
        with np.errstate(all="ignore"):
            spans = self._spans(np.array([low]), np.array([high]))
        known = dict.fromkeys(self._constants, curvature.AFFINE)
        for node, each in found.nodes.items():
            if each.zeros is not None or each.negatives is not None:
                return curvature.UNKNOWN
            known[node] = (
                curvature.CONVEX.times(each.offset) if each.is_product else curvature.AFFINE
            )
        for node in found.outer:
            args = [known[arg] for arg in node.args], [spans[arg] for arg in node.args]
            known[node] = curvature.curvature_of(node, *args)
        return curvature.of_sum([known[t.expr].times(t.coefficient) for t in found.terms])


def _span(aggregate: Aggregate, low: Array, high: Array) -> Span:
    """The span of a sum or product over boxes of the sums."""
    slope = float(aggregate.row == 0)
    span = Span(low[aggregate.row], high[aggregate.row], slope, slope)
    if not aggregate.is_product:
        return slopes.add(span, Span(aggregate.offset, aggregate.offset))
    span = slopes.scaled(slopes.exponential(span), aggregate.offset)
    if (row := aggregate.negatives) is not None:
        least, most = np.ceil(low[row]), np.floor(high[row])
        sign = 1 - 2 * (least % 2)
        ends = np.where(least == most, sign, -1.0), np.where(least == most, sign, 1.0)
        span = slopes.multiply(span, Span(*ends, -np.inf, np.inf))
    if (row := aggregate.zeros) is not None:
        span = slopes.multiply(
            span, Span(1.0 * (high[row] < 1), 1.0 * (low[row] <= 0), -np.inf, np.inf)
        )
    return span
