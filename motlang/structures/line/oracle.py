"""MIN and the optimal plan for a convex function of the difference between two numbers.

Once both variables are sorted such a cost is a Monge matrix: the best column of a row never moves
left as the row moves down, and the north-west corner plan is optimal.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from motlang_backends.core.oracle import Oracle, Pricing, Request, Start
from motlang_backends.core.staircase import Staircase
from motlang_backends.layout import INDEX, Array, Layout
from motlang_backends.numerics.tolerances import ordinary_size


class LineOracle(Oracle):
    """A finite `cost` on pairs (m, 2) that is Monge when the atoms are taken in `orders`."""

    rounds_by_tuple = True

    def __init__(self, cost: Callable[[Array], Array], orders: tuple[Array, Array]) -> None:
        self.layout = Layout(map(len, orders))
        self._cost, self._orders = cost, orders

    def cost(self, tuples: Array) -> Array:
        return self._cost(tuples)

    def price(self, potentials: Array, request: Request) -> Pricing:
        duals = self.layout.split(potentials)
        atoms = [order[dual[order] > -np.inf] for order, dual in zip(self._orders, duals)]
        if not all(map(len, atoms)):
            return Pricing(self.layout.no_tuples(), np.inf)
        axes = (0, 1) if request.count > 1 else (0,)
        pairs = np.vstack([self._by_size(axis, atoms, duals[1 - axis]) for axis in axes])
        reduced = self.reduced_cost(potentials, pairs)
        best = pairs if request.count > 1 else pairs[[reduced.argmin()]]
        return Pricing(best, float(reduced.min()))

    def direct(self, masses: Array, request: Request) -> Start | None:
        if not masses.all():
            return None
        return Staircase(self.layout, masses, self._orders).tight(self._cost)

    def _by_size(self, axis: int, atoms: list[Array], other_duals: Array) -> Array:
        """The best pair through each atom. A far one's costs tie, so it fences in no near one."""
        own, other = atoms[axis], atoms[1 - axis]
        sizes = np.abs(self._cost(_pairs(axis, own, np.full(len(own), other[len(other) // 2]))))
        far = sizes > ordinary_size(sizes)
        groups = [group for group in (own[~far], own[far]) if len(group)]
        return np.vstack([self._best_pairs(axis, each, other, other_duals) for each in groups])

    def _best_pairs(self, axis: int, own: Array, other: Array, other_duals: Array) -> Array:
        """The same for the `own` atoms of `axis`. Solved atoms fence in those between them."""
        # The best partner of own[i] is other[best[i + 1]]; the two ends are sentinels.
        best = np.zeros(len(own) + 2, np.int64)
        best[-1] = len(other) - 1
        stride = 1 << (len(own).bit_length() - 1)
        while stride:
            middles = np.arange(stride, len(own) + 1, 2 * stride)
            lows = best[middles - stride]
            counts = best[np.minimum(middles + stride, len(own) + 1)] - lows + 1
            starts = np.cumsum(counts) - counts
            partners = np.arange(counts.sum()) + np.repeat(lows - starts, counts)
            pairs = _pairs(axis, np.repeat(own[middles - 1], counts), other[partners])
            reduced = self._cost(pairs) - other_duals[other[partners]]
            least = np.repeat(np.minimum.reduceat(reduced, starts), counts)
            winners = np.where(reduced == least, partners, len(other))
            best[middles] = np.minimum.reduceat(winners, starts)
            stride //= 2
        return _pairs(axis, own, other[best[1:-1]])


def _pairs(axis: int, own: Array, other: Array) -> Array:
    return np.array([other, own] if axis else [own, other], INDEX).T
