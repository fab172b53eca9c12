"""MIN for a power of the distance between two clouds, in memory linear in their sizes."""

from __future__ import annotations

import numpy as np

from motlang.structures.clouds.geometry import Cloud, Metric, spatial_order
from motlang_backends.core.oracle import Request, Start
from motlang_backends.core.pairs import PairOracle
from motlang_backends.core.plans import SparsePlan
from motlang_backends.core.rounding import round_sparse
from motlang_backends.layout import INDEX, Array, Layout
from motlang_backends.numerics.flows import Flow, Stop


class CloudOracle(PairOracle):
    """The cost `metric` between the points `first` (n, d) and `second` (m, d)."""

    def __init__(self, first: Array, second: Array, metric: Metric) -> None:
        self.layout = Layout([len(first), len(second)])
        self._metric = metric
        self._orders = spatial_order(first), spatial_order(second)
        self._ranks = np.argsort(self._orders[0]), np.argsort(self._orders[1])
        self._sources, self._sinks = Cloud(first[self._orders[0]]), Cloud(second[self._orders[1]])

    def cost(self, tuples: Array) -> Array:
        return self._sources.between(self._sinks, _renamed(tuples, self._ranks), self._metric)

    def cheapest(self, axis: int, duals: Array, stop: Stop) -> tuple[Array, Array]:
        own, other = (self._sinks, self._sources) if axis else (self._sources, self._sinks)
        order, ranks = self._orders[1 - axis], self._ranks[axis]
        least, partners = own.cheapest(other, duals[order], self._metric, 1, stop)
        return least[ranks, 0], order[partners[ranks, 0]]

    def direct(self, masses: Array, request: Request) -> Start | None:
        from motlang.structures.clouds.direct import transport

        if not masses.all():
            return None
        supply, demand = (law[order] for law, order in zip(self.layout.split(masses), self._orders))
        flow = transport(self._sources, self._sinks, supply, demand, self._metric, request)
        plan = SparsePlan(self.layout, flow.pairs, flow.weights)
        if request.stop():
            # In spatial order, the corner plan of what is left still joins like places.
            plan = round_sparse(plan, np.concatenate([supply, demand]))
        duals = flow.row_duals[self._ranks[0]], flow.column_duals[self._ranks[1]]
        flow = Flow(_renamed(plan.tuples, self._orders), plan.weights, *duals)
        return self.start_from(flow, masses, request.stop)


def _renamed(pairs: Array, names: tuple[Array, Array]) -> Array:
    return np.stack([names[0][pairs[:, 0]], names[1][pairs[:, 1]]], axis=1).astype(INDEX)
