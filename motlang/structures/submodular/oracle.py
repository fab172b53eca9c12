"""Submodular pairwise costs, such as a ferromagnet's, on any graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from motlang.structures.pairwise.model import PairCost
from motlang.structures.pairwise.oracle import PairwiseOracle
from motlang.structures.shared.anytime import Proof
from motlang.structures.submodular.cuts import CutNetwork, submodular_cells
from motlang.structures.submodular.direct import comonotone, comonotone_with_free
from motlang_backends.core.oracle import Pricing, Request, Start
from motlang_backends.layout import INDEX, Array


def submodular_orders(
    pairs: Mapping[tuple[int, int], Array], orders: Sequence[Array]
) -> list[Array] | None:
    """`orders` of the atoms, some reversed, under which every table is submodular; or None.

    Reversals matter: they turn an antiferromagnet on a bipartite graph into a ferromagnet.
    """
    links: list[list[tuple[int, bool]]] = [[] for _ in orders]
    by_shape = defaultdict[tuple[tuple[int, ...], bool], list[tuple[int, int]]](list)
    for place, (edge, values) in enumerate(pairs.items()):
        # Most costs fail on their first table, so it is tried alone.
        by_shape[values.shape, place > 0].append(edge)
    for (shape, _), edges in by_shape.items():
        rows, columns = (np.array([orders[edge[end]] for edge in edges]) for end in (0, 1))
        stack = np.take_along_axis(np.array([pairs[edge] for edge in edges]), rows[..., None], 1)
        stack = np.take_along_axis(stack, columns[:, None], 2)
        if shape != (2, 2) and not np.isfinite(stack).all():
            return None
        aligned, opposed = np.asarray(
            submodular_cells(np.array([stack, stack[:, ::-1]])).all((2, 3))
        )
        if not (aligned | opposed).all():
            return None
        for (tail, head), differs, either in zip(edges, opposed.tolist(), aligned & opposed):
            if not either:
                links[tail].append((head, differs))
                links[head].append((tail, differs))
    flipped: dict[int, bool] = {}
    for root in range(len(orders)):
        queue = [] if root in flipped else [root]
        flipped.setdefault(root, False)
        for axis in queue:
            for other, differs in links[axis]:
                if other not in flipped:
                    flipped[other] = flipped[axis] ^ differs
                    queue.append(other)
                elif flipped[other] != flipped[axis] ^ differs:
                    return None
    return [order[::-1] if flipped[axis] else order for axis, order in enumerate(orders)]


class SubmodularOracle(PairwiseOracle):
    """A minimum cut gives MIN, and local search round it the other candidates."""

    costly_proof = False

    def __init__(
        self, pair_cost: PairCost, orders: Sequence[Array], free_costs: Array | None = None
    ) -> None:
        """`free_costs` (total,) are left out of the cost, but `direct` allows for them."""
        super().__init__(pair_cost)
        self._free_costs = np.zeros(self.layout.total) if free_costs is None else free_costs
        layout, self._orders = self.layout, orders
        #: The atom (total,) of each rank, and its place in a flat vector.
        self._atoms = np.concatenate(orders).astype(INDEX)
        self._places = self._atoms + layout.per_atom(layout.starts)
        self._network = CutNetwork(layout)
        for (tail, head), values in pair_cost.pairs.items():
            self._network.add(tail, head, values[orders[tail]][:, orders[head]])

    def price(self, potentials: Array, request: Request) -> Pricing:
        unary = (self._pair_cost.unary - potentials)[self._places]
        error = request.error if request.error < np.inf else 0.0
        cut = self._network.minimise(unary, error, request.stop)
        tuples = self._atoms[cut.tuples + self.layout.starts]
        return self._around(potentials, Proof(tuples, cut.bound, True), request)

    def direct(self, masses: Array, request: Request) -> Start | None:
        cost, orders, unary = self._pair_cost, self._orders, self._free_costs
        if masses.all():
            return comonotone(cost, orders, masses)
        return comonotone_with_free(cost, self._network, orders, masses, unary, request.stop)
