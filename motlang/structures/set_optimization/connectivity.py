"""The tuples that connect a graph's terminals, or those that do not."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
import scipy.sparse

from motlang.structures.set_optimization.cuts import Cuts
from motlang.structures.set_optimization.events import Events
from motlang.structures.set_optimization.graph import Graph, adjacency
from motlang.structures.set_optimization.integer import Selection, select
from motlang.structures.set_optimization.monotone import MonotoneSet
from motlang.structures.set_optimization.oracle import TupleSet
from motlang.structures.set_optimization.packing import Family, Patterns, Proofs
from motlang.structures.set_optimization.trees import SpanningTrees, SteinerTrees
from motlang.structures.shared.regrets import Regrets
from motlang_backends.core.oracle import Pricing, Request
from motlang_backends.layout import INDEX, Array


def connectivity(graph: Graph, events: Events, items: Array, connect: bool) -> TupleSet:
    """Edge e works (or with `connect` false, fails) when the event `items[e]` holds."""
    family: Family = Cuts(graph)
    if connect:
        family = SpanningTrees(graph) if graph.spanning else SteinerTrees(graph)
    if not events.nested:
        return _Entangled(graph, family, events, items, connect)
    if len(items) > len(events.axes) or len(events.stricter):
        family = _Grouped(graph, family, events, items, connect)
    return MonotoneSet(events, family)


class _Grouped(Family):
    """A variable decides several edges. Splitting its weight among them gives a bound."""

    costly_proof = True

    def __init__(
        self, graph: Graph, by_edge: Family, events: Events, items: Array, connect: bool
    ) -> None:
        self._graph, self._by_edge, self._items = graph, by_edge, items
        count = len(events.axes)
        pairs = [pair for chain in events.chains for pair in itertools.combinations(chain, 2)]
        stricter, looser = np.array([*pairs, *zip(range(count), range(count))]).T
        #: Row i lists the items that item i implies, itself included.
        self._implied = adjacency(count, stricter, looser, 1.0)
        self._sharing = np.bincount(items)
        for chain in events.chains:
            self._sharing[chain] = self._sharing[chain].sum()
        self._selection = Selection(self._implied.T.tocsr()[items], connect)
        self._proofs = Proofs()

    def holds(self, chosen: Array) -> Array:
        return self._by_edge.holds(chosen[:, self._items])

    def lightest(self, weights: Array, request: Request) -> Patterns:
        rough, costs = dataclasses.replace(request, error=np.inf), self._implied @ weights
        edges, bound = self._by_edge.lightest((costs / self._sharing)[self._items], rough)
        edges = np.vstack([edges, self._by_edge.lightest(costs[self._items], rough).chosen])

        def exact(known: float) -> Patterns:
            found = select(self._graph, self._selection, costs, known, request)
            return Patterns(found.chosen @ self._implied > 0, found.bound)

        guesses = Patterns(edges @ self._implied[self._items] > 0, bound)
        return self._proofs.settled(guesses, weights, exact, request)


class _Entangled(TupleSet):
    """A variable's events are not nested, as with x and ~x, so the program chooses its atom."""

    def __init__(
        self, graph: Graph, by_edge: Family, events: Events, items: Array, connect: bool
    ) -> None:
        self.layout = layout = events.layout
        self._graph, self._by_edge, self._events, self._items = graph, by_edge, events, items
        shape = len(events.axes), layout.total
        picks = scipy.sparse.csr_array(
            (events.truth.astype(float), events.places, events.blocks.offsets), shape, copy=True
        )
        picks.eliminate_zeros()
        one_of = scipy.sparse.csr_array(
            (np.ones(layout.total), np.arange(layout.total), layout.offsets)
        )
        self._selection = Selection(picks[items], connect, one_of)

    def contains(self, tuples: Array) -> Array:
        return self._by_edge.holds(self._events.at(tuples)[:, self._items])

    def cheapest(self, regrets: Regrets, request: Request) -> Pricing:
        if self.contains(regrets.best[None])[0]:
            return Pricing(regrets.best[None], 0.0)
        if len(self._graph.terminals) == 1:
            return Pricing(self.layout.no_tuples(), np.inf)
        # The program is the only source of candidates, so it runs even if no proof is wanted.
        exact = dataclasses.replace(request, error=0.0)
        chosen, bound = select(self._graph, self._selection, regrets.values, np.inf, exact)
        places = np.nonzero(chosen)[1].reshape(len(chosen), self.layout.k)
        return Pricing((places - self.layout.starts).astype(INDEX), bound)
