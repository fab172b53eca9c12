"""Sums of products f(x)·g(y), which are a squared distance plus terms of one variable each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from motlang.compiler.part import Part
from motlang.formulas.linear import Term, weighted_leaves
from motlang.language.expression import Expr
from motlang.ops.points import DOT
from motlang.ops.record import Operands
from motlang.structures.shared.summands import CONSTANT, SEVERAL, pieces_of
from motlang_backends.core.adjusted import Adjusted
from motlang_backends.core.pairs import PairOracle
from motlang_backends.layout import Array
from motlang_backends.numerics.flows import Stop


class Embedding(NamedTuple):
    """Σ terms = ‖first_i − second_j‖² + unary_i + unary_j, in numbers of `sizes` (total,)."""

    first: Array
    second: Array
    unary: Array
    sizes: Array


@np.errstate(all="ignore")
def embedded(part: Part) -> Embedding | None:
    """By −2⟨f, g⟩ = ‖f − g‖² − ‖f‖² − ‖g‖², with each side centred and both equally wide."""
    found = [_sides(part, term) for term in part.terms]
    if not all(found):
        return None
    f, g = map(np.hstack, zip(*filter(None, found)))
    laws = part.layout.split(part.masses)
    a, b = laws[0] @ f, laws[1] @ g
    f, g = f - a, g - b
    ratios = np.sqrt((laws[1] @ np.abs(g)) / (laws[0] @ np.abs(f)) / 2)
    ratios = np.where((ratios > 0) & (ratios < np.inf), ratios, 1.0)
    first, second = f * ratios, g / (-2 * ratios)
    squares = np.concatenate([np.einsum("nd,nd->n", each, each) for each in (first, second)])
    unary = np.concatenate([f @ b + a @ b, g @ a]) - squares
    sizes = np.concatenate([(np.abs(f) + np.abs(a)) @ np.abs(b), np.abs(g) @ np.abs(a)])
    sizes += 3 * squares
    return Embedding(first, second, unary, sizes) if np.isfinite(sizes).all() else None


def _sides(part: Part, term: Term) -> list[Array] | None:
    """Points (n, d) and (m, d) whose inner products are the term."""
    owner, dots = pieces_of(part).owner, list[Expr]()

    def operands_of(node: Expr) -> Operands:
        if owner(node) != SEVERAL or node.shape:
            return []
        if node.rules is DOT:
            dots.append(node)
            return [(1.0, arg) for arg in node.args]
        factors = node.rules.factors(node)
        return factors if len(factors) > 1 else []

    factors = weighted_leaves(term.expr, operands_of)
    powers = [power for power, node in factors if node.shape]
    if len(dots) > 1 or powers not in ([], [1, 1]) or any(owner(n) == SEVERAL for _, n in factors):
        return None
    sides = [
        np.full((size, 1), scale) for size, scale in zip(part.layout.sizes, (term.coefficient, 1.0))
    ]
    for power, node in factors:
        place = 0 if owner(node) == CONSTANT else owner(node)
        values = part.tabulate(node, [part.variables[place]])
        sides[place] = sides[place] * values.reshape(len(values), -1) ** power
    return sides if sides[0].shape[1] == sides[1].shape[1] else None


class AdjustedPair(Adjusted, PairOracle):
    """A pair's oracle with one-variable terms added, which can still be an edge of a tree."""

    inner: PairOracle

    def cheapest(self, axis: int, duals: Array, stop: Stop) -> tuple[Array, Array]:
        unary = self.layout.split(self.unary)
        least, partners = self.inner.cheapest(axis, duals * self.unit - unary[1 - axis], stop)
        return (least + unary[axis]) / self.unit, partners
