"""A formula of maxima, sums and longest paths, as the longest path in one network."""

from __future__ import annotations

import graphlib
from typing import NamedTuple

from motlang.language.expression import Expr, postorder
from motlang.ops.networks import LONGEST_PATH
from motlang.structures.shared.summands import SEVERAL, Pieces

# Sums of maxima need copies of their operands, which could multiply without end.
_ARCS_PER_OPERAND = 20
_START, _END = 0, 1


class Leg(NamedTuple):
    """An arc of length `scale · expr`, which has at most one variable; 0 if `expr` is None."""

    tail: int
    head: int
    scale: float = 1.0
    expr: Expr | None = None


class NotMaxPlusError(Exception):
    """`culprit` is no maximum, sum or longest path, or is one that the sign turns round."""

    def __init__(self, culprit: Expr) -> None:
        self.culprit = culprit


def legs_of(root: Expr, scale: float, pieces: Pieces) -> list[Leg]:
    """Arcs sorted by tail, on nodes in topological order, whose longest path is `scale · root`."""
    builder = _Builder(pieces)
    builder.join(_START, _END, scale, root)
    most = _ARCS_PER_OPERAND * sum(1 + len(node.args) for node in postorder(root))
    while builder.waiting:
        builder.expand(*builder.waiting.pop())
        if len(builder.legs) > most:
            raise NotMaxPlusError(root)
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for leg in builder.legs:
        sorter.add(leg.head, leg.tail)
    rank = {node: index for index, node in enumerate(sorter.static_order())}
    legs = [leg._replace(tail=rank[leg.tail], head=rank[leg.head]) for leg in builder.legs]
    return sorted(legs, key=lambda leg: leg.tail)


class _Builder:
    """Each subformula gets an entry node, whose longest path to a given exit is its value."""

    def __init__(self, pieces: Pieces) -> None:
        self.legs: list[Leg] = []
        self.waiting: list[tuple[int, int, float, Expr]] = []
        self._owner = pieces.owner
        self._entries: dict[tuple[int, float, int], int] = {}
        self._size = 2

    def join(self, tail: int, head: int, scale: float, expr: Expr) -> None:
        if self._owner(expr) != SEVERAL:
            self.legs.append(Leg(tail, head, scale, expr))
        else:
            self.legs.append(Leg(tail, self._entry(head, scale, expr)))

    def expand(self, tail: int, head: int, scale: float, expr: Expr) -> None:
        if expr.shape:
            raise NotMaxPlusError(expr)
        if parts := expr.rules.linear(expr):
            # With the compound operand last, formulas that share it share its nodes.
            *first, last = sorted(parts, key=lambda part: self._owner(part[1]) == SEVERAL)
            for factor, arg in [last, *first][:-1]:
                head = self._entry(head, scale * factor, arg)
            factor, arg = (first or [last])[-1]
            self.join(tail, head, scale * factor, arg)
        elif expr.rules.extreme == (1 if scale >= 0 else -1):
            for arg in expr.args:
                self.join(tail, head, scale, arg)
        elif expr.rules is LONGEST_PATH and scale >= 0:
            self._embed(tail, head, scale, expr)
        else:
            raise NotMaxPlusError(expr)

    def _entry(self, head: int, scale: float, expr: Expr) -> int:
        key = id(expr), scale, head
        if key not in self._entries:
            self._entries[key] = entry = self._new_nodes(1)
            if self._owner(expr) != SEVERAL:
                self.join(entry, head, scale, expr)
            else:
                self.waiting.append((entry, head, scale, expr))
        return self._entries[key]

    def _embed(self, tail: int, head: int, scale: float, expr: Expr) -> None:
        size, ends = expr.data
        base = self._new_nodes(size)
        for (earlier, later), duration in zip(ends, expr.args):
            self.join(base + earlier, base + later, scale, duration)
        earlier_nodes, later_nodes = map(set, zip(*ends))
        self.legs += [Leg(tail, base + node) for node in range(size) if node not in later_nodes]
        self.legs += [Leg(base + node, head) for node in range(size) if node not in earlier_nodes]

    def _new_nodes(self, count: int) -> int:
        self._size += count
        return self._size - count
