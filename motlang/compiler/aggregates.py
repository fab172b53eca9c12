"""Find the few sums and products of one-variable pieces through which a cost sees its tuples."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from motlang.compiler.summands import CONSTANT, SEVERAL, Pieces
from motlang.formulas.linear import Term, linear_parts
from motlang.language.expression import Expr, postorder
from motlang.oracles.sums.outer import Sums
from motlang_backends.layout import Array, Layout

MOST_SUMS = 3
_EPSILON = float(np.finfo(float).eps)
# A lattice with more points than this across one variable is no use to a dynamic program.
_FINEST_LATTICE = 1e6
# Equal sums may be written many times, but a cost with more than this many has other structure.
_MOST_WRITTEN = 64
_PRODUCTS = ("multiply", "prod", "divide")
Parts = list[tuple[float, Expr]]


class Aggregate(NamedTuple):
    """A node's value in terms of the sums: `offset + S[row]`, or `offset · exp(S[row])`.

    For a product, S[zeros] counts the factors that are 0 and S[negatives] those below 0.
    """

    row: int
    offset: float
    is_product: bool = False
    zeros: int | None = None
    negatives: int | None = None


class Decomposition(NamedTuple):
    """`terms` depend on a tuple only through `nodes`; `outer` lists the nodes above those."""

    terms: Sequence[Term]
    nodes: dict[Expr, Aggregate]
    outer: list[Expr]
    sums: Sums

    @property
    def description(self) -> str:
        products = len({each.row for each in self.nodes.values() if each.is_product})
        sums = len({each.row for each in self.nodes.values() if not each.is_product})
        counts = [(sums, "sum"), (products, "product")]
        return " and ".join(f"{n} {noun}{'s' * (n > 1)}" for n, noun in counts if n)


class _NoFit(Exception):
    """The cost is no function of a few sums."""


def decompose(pieces: Pieces, terms: Sequence[Term]) -> Decomposition | None:
    """The terms as a function of at most three sums, if they are one."""
    if not 0 < len(terms) <= _MOST_WRITTEN:
        return None
    try:
        with np.errstate(all="ignore"):
            return _Finder(pieces).run(terms)
    except _NoFit:
        return None


class _Finder:
    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._layout = pieces, pieces.layout
        self._rows: list[Array] = []
        self._slack: list[float] = []
        self._additive: set[Expr] = set()
        self._multiplicative: set[Expr] = set()

    def run(self, terms: Sequence[Term]) -> Decomposition:
        roots, owner = [term.expr for term in terms], self._pieces.owner
        for node in postorder(*roots, descend=lambda node: owner(node) == SEVERAL):
            if owner(node) == SEVERAL:
                self._classify(node)
        order = postorder(*roots, descend=lambda node: not self._is_leaf(node))
        leaves = [node for node in order if self._is_leaf(node) and owner(node) != CONSTANT]
        outer = [node for node in order if not self._is_leaf(node)]
        if len(leaves) > _MOST_WRITTEN or any(node.shape or node.is_label for node in order):
            raise _NoFit
        if any(
            not (node.op in ("where", "apply") or isinstance(node.data, np.ufunc)) for node in outer
        ):
            raise _NoFit
        nodes = {leaf: self._aggregate(leaf) for leaf in leaves}
        slack = np.array(self._slack)
        units = [lattice_unit(self._layout, *pair) for pair in zip(self._rows, slack)]
        return Decomposition(
            terms, nodes, outer, Sums(np.array(self._rows), slack, np.array(units))
        )

    def _classify(self, node: Expr) -> None:
        owner = self._pieces.owner
        if node.shape:
            raise _NoFit
        if (parts := linear_parts(node)) and all(
            owner(arg) != SEVERAL or arg in self._additive for _, arg in parts
        ):
            self._additive.add(node)
        elif (node.op == "low_rank" and len(node.data[0]) == 1) or (
            node.op in _PRODUCTS
            and all(owner(arg) != SEVERAL or arg in self._multiplicative for arg in node.args)
        ):
            self._multiplicative.add(node)

    def _is_leaf(self, node: Expr) -> bool:
        """Whether the outer function stops here. It keeps the K of S − K, so that S is shared."""
        owner = self._pieces.owner
        if owner(node) != SEVERAL:
            return True
        gathers = sum(owner(arg) != CONSTANT for arg in node.args) > 1
        return gathers and (node in self._additive or node in self._multiplicative)

    def _aggregate(self, node: Expr) -> Aggregate:
        return self._product(node) if node in self._multiplicative else self._sum(node)

    def _weighted(self, root: Expr, parts_of: Callable[[Expr], Parts]) -> Parts:
        """The pieces under `root`, each with the total weight of the paths to it."""
        weights, found = {root: 1.0}, []
        for node in reversed(postorder(root, descend=lambda node: bool(parts_of(node)))):
            if node in weights and not parts_of(node):
                found.append((weights[node], node))
            elif node in weights:
                for factor, arg in parts_of(node):
                    weights[arg] = weights.get(arg, 0.0) + weights[node] * factor
        return found

    def _sum(self, root: Expr) -> Aggregate:
        def parts_of(node: Expr) -> Parts:
            return linear_parts(node) if node in self._additive else []

        row, offset = np.zeros(self._layout.total), 0.0
        found = self._weighted(root, parts_of)
        values = [weight * self._pieces.values(node) for weight, node in found]
        for (_, node), each in zip(found, values):
            if (owner := self._pieces.owner(node)) == CONSTANT:
                offset += float(each)
            else:
                row[self._layout.block(owner)] += each
        size = sum(float(np.abs(each).max()) for each in values)
        if not math.isfinite(size):
            raise _NoFit
        inner = postorder(root, descend=self._additive.__contains__)
        unscaled = all(abs(weight) == 1 for node in inner for weight, _ in parts_of(node))
        # Multiples of one power of two add up without rounding, in any order.
        quantum = 2.0 ** max(math.frexp(size)[1] - 50, -1070)
        exact = unscaled and not any((each % quantum).any() for each in values)
        return Aggregate(self._row(row, 0.0 if exact else len(inner) * _EPSILON * size), offset)

    def _product(self, root: Expr) -> Aggregate:
        def parts_of(node: Expr) -> Parts:
            if node not in self._multiplicative or node.op == "low_rank":
                return []
            powers = (1.0, -1.0) if node.op == "divide" else [1.0] * len(node.args)
            return list(zip(powers, node.args))

        logs, zeros, negatives = np.zeros((3, self._layout.total))
        scale, found = 1.0, self._weighted(root, parts_of)
        for power, node in found:
            owner = self._pieces.owner(node)
            if owner == CONSTANT:
                scale *= float(self._pieces.values(node) ** power)
                continue
            whole = owner == SEVERAL
            values = self._pieces.factors_of(node)[0] if whole else self._pieces.values(node)
            block = slice(None) if whole else self._layout.block(owner)
            if not np.isfinite(values).all() or (power <= 0 and not values.all()):
                raise _NoFit
            sizes = np.abs(values)
            logs[block] += power * np.log(np.where(sizes > 0, sizes, sizes.max() or 1.0))
            zeros[block] += values == 0
            negatives[block] += (values < 0) * (power % 2)
        if not math.isfinite(scale):
            raise _NoFit
        size = 1 + self._layout.maxima(np.abs(logs)).sum()
        row = self._row(logs, 2 * (len(found) + self._layout.k) * _EPSILON * size)
        counts = [self._row(each, 0.0) if each.any() else None for each in (zeros, negatives)]
        return Aggregate(row, scale, True, *counts)

    def _row(self, terms: Array, slack: float) -> int:
        """The number of this sum among the distinct ones."""
        for index, known in enumerate(self._rows):
            if np.array_equal(known, terms):
                self._slack[index] = max(self._slack[index], slack)
                return index
        if len(self._rows) == MOST_SUMS:
            raise _NoFit
        self._rows.append(terms)
        self._slack.append(slack)
        return len(self._rows) - 1


def above_least(layout: Layout, terms: Array) -> Array:
    """Each term (total,) less the least of its variable."""
    return terms + layout.per_atom(layout.maxima(-terms))


def lattice_unit(layout: Layout, terms: Array, slack: float) -> float:
    """The greatest spacing of which each variable's differences are multiples, or 0 if none.

    They may miss by their share of `slack`, the rounding error of the whole sum.
    """
    gaps, tolerance = np.unique(above_least(layout, terms)), slack / layout.k
    widest = float(gaps[-1])
    if widest == 0:
        return 1.0
    points = 1
    while points <= _FINEST_LATTICE:
        misses = np.abs(gaps - np.rint(gaps / widest * points) * (widest / points))
        if misses.max() <= tolerance:
            return widest / points
        ratio = Fraction(gaps[misses.argmax()] / widest).limit_denominator(int(_FINEST_LATTICE))
        if points % ratio.denominator == 0:
            break
        points = math.lcm(points, ratio.denominator)
    return 0.0
