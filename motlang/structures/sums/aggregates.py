"""Find the few sums and products of one-variable pieces through which a cost sees its tuples."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from motlang.compiler.part import Part
from motlang.formulas.linear import Term, weighted_leaves
from motlang.language.expression import Expr, postorder
from motlang.ops.opaque import APPLY
from motlang.ops.record import Operands
from motlang.ops.tensors import LOW_RANK
from motlang.structures.shared.summands import CONSTANT, SEVERAL, Pieces, pieces_of, split_sparse
from motlang.structures.sums.outer import Sums
from motlang_backends.layout import Array, Layout
from motlang_backends.numerics.tolerances import EPSILON

#: A grid on more sums would have too few points along each to bound anything.
MOST_SUMS = 3
# A lattice with more points than this across one variable is no use to a dynamic program.
_FINEST_LATTICE = 1e6
# Equal sums may be written many times, but a cost with more than this many has other structure.
_MOST_WRITTEN = 64
# An atom made by linspace or by a few operations is off by at most this share of its size.
_OWN_ROUNDING = 64 * EPSILON
#: A share of the spacing that no proven gap can tell from nothing.
NEGLIGIBLE = 1e-9


class Aggregate(NamedTuple):
    """A node's value in terms of the sums: `offset + S[row]`, or `offset · exp(S[row])`.

    For a product, S[zeros] counts the factors that are 0 and S[negatives] those below 0.
    """

    row: int
    offset: float
    is_product: bool = False
    zeros: int | None = None
    negatives: int | None = None
    #: Whether every summand is computed, as in Σ (x − start), so that no atom itself is rounded.
    computed: bool = False


class Decomposition(NamedTuple):
    """`terms` depend on a tuple only through `nodes`; `outer` lists the nodes above those."""

    terms: Sequence[Term]
    nodes: dict[Expr, Aggregate]
    outer: list[Expr]
    sums: Sums

    @property
    def exact_atoms(self) -> bool:
        return all(each.computed for each in self.nodes.values())

    @property
    def description(self) -> str:
        products = len({each.row for each in self.nodes.values() if each.is_product})
        sums = len({each.row for each in self.nodes.values() if not each.is_product})
        counts = [(sums, "sum"), (products, "product")]
        return " and ".join(f"{n} {noun}{'s' * (n > 1)}" for n, noun in counts if n)


class _NoFit(Exception):
    """The cost is no function of a few sums."""


_FOUND: weakref.WeakKeyDictionary[Part, Decomposition | None] = weakref.WeakKeyDictionary()


def decompose(part: Part) -> Decomposition | None:
    """The terms that are not sparse as a function of at most three sums, if they are one."""
    if part not in _FOUND:
        terms, found = split_sparse(part).rest, None
        if 0 < len(terms) <= _MOST_WRITTEN:
            with contextlib.suppress(_NoFit), np.errstate(all="ignore"):
                found = _Finder(pieces_of(part)).run(terms)
        _FOUND[part] = found
    return _FOUND[part]


class _Finder:
    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._layout = pieces, pieces.layout
        self._rows: list[Array] = []
        self._slack: list[float] = []
        self._additive: set[Expr] = set()
        self._multiplicative: set[Expr] = set()

    def run(self, terms: Sequence[Term]) -> Decomposition:
        roots, owner = [term.expr for term in terms], self._pieces.owner
        nodes = postorder(*roots, descend=lambda node: owner(node) == SEVERAL)
        self._additive = self._pieces.sums_in(nodes)
        for node in nodes:
            if owner(node) == SEVERAL and node not in self._additive:
                self._classify(node)
        order = postorder(*roots, descend=lambda node: not self._is_leaf(node))
        leaves = [node for node in order if self._is_leaf(node) and owner(node) != CONSTANT]
        outer = [node for node in order if not self._is_leaf(node)]
        if len(leaves) > _MOST_WRITTEN or any(node.shape or node.is_label for node in order):
            raise _NoFit
        if not all(node.rules.elementwise or node.rules is APPLY for node in outer):
            raise _NoFit
        found = {leaf: self._aggregate(leaf) for leaf in leaves}
        logs = {each.row for each in found.values() if each.is_product}
        rows = enumerate(zip(self._rows, self._slack))
        units = [lattice_unit(self._layout, *row, index in logs) for index, row in rows]
        return Decomposition(
            terms, found, outer, Sums(*map(np.array, (self._rows, self._slack, units)))
        )

    def _classify(self, node: Expr) -> None:
        owner = self._pieces.owner
        if node.shape:
            raise _NoFit
        if (node.rules is LOW_RANK and len(node.data[0]) == 1) or (
            len(node.rules.factors(node)) > 1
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

    def _sum(self, root: Expr) -> Aggregate:
        def operands_of(node: Expr) -> Operands:
            return node.rules.linear(node) if node in self._additive else []

        row, offset = np.zeros(self._layout.total), 0.0
        found = weighted_leaves(root, operands_of)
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
        unscaled = all(abs(weight) == 1 for node in inner for weight, _ in operands_of(node))
        # Multiples of one power of two add up without rounding, in any order.
        quantum = 2.0 ** max(math.frexp(size)[1] - 50, -1070)
        exact = unscaled and not any((each % quantum).any() for each in values)
        place = self._row(row, 0.0 if exact else len(inner) * EPSILON * size)
        return Aggregate(place, offset, computed=self._pieces.are_computed(n for _, n in found))

    def _product(self, root: Expr) -> Aggregate:
        def operands_of(node: Expr) -> Operands:
            return node.rules.factors(node) if node in self._multiplicative else []

        logs, zeros, negatives = np.zeros((3, self._layout.total))
        scale, found = 1.0, weighted_leaves(root, operands_of)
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
        row = self._row(logs, 2 * (len(found) + self._layout.k) * EPSILON * size)
        zero, below = (self._row(each, 0.0) if each.any() else None for each in (zeros, negatives))
        return Aggregate(row, scale, True, zero, below)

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


def lattice_unit(layout: Layout, terms: Array, slack: float, logs: bool = False) -> float:
    """The greatest spacing of which each variable's differences are multiples, or 0 if none.

    An atom may miss by the rounding in its own term, if that is negligible against the spacing
    and within its share of `slack`. With `logs`, the rounding of the factors counts too.
    """
    # Differences from the term nearest 0 keep the digits that a far atom would take.
    origins = layout.per_atom(np.array([t[np.abs(t).argmin()] for t in layout.split(terms)]))
    gaps = np.abs(terms - origins)
    rounding = np.minimum(_OWN_ROUNDING * (np.abs(terms) + logs), slack / layout.k)
    widest = float(gaps.max())
    if widest == 0:
        return 1.0
    points = 1
    while points <= _FINEST_LATTICE:
        unit = widest / points
        misses = np.abs(gaps - np.rint(gaps / widest * points) * unit)
        misses[misses <= np.minimum(rounding, NEGLIGIBLE * unit)] = 0.0
        if not misses.any():
            return unit
        ratio = Fraction(gaps[misses.argmax()] / widest).limit_denominator(int(_FINEST_LATTICE))
        if points % ratio.denominator == 0:
            break
        points = math.lcm(points, ratio.denominator)
    return 0.0
