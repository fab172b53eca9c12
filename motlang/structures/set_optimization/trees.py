"""The sets of working edges that connect the terminals: spanning trees, paths, Steiner trees."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse

from motlang.structures.set_optimization.cuts import Cuts
from motlang.structures.set_optimization.graph import Graph, Routes
from motlang.structures.set_optimization.integer import Selection, select
from motlang.structures.set_optimization.packing import (
    Family,
    Packing,
    Patterns,
    Proofs,
    generate_patterns,
    ranked,
)
from motlang.structures.set_optimization.strength import pack_spanning_trees
from motlang_backends.core.oracle import Request
from motlang_backends.layout import Array

# Trees are grown from several terminals in turn, for about this many searches in all.
_SEARCHES = 20


class SpanningTrees(Family):
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def holds(self, chosen: Array) -> Array:
        return self.graph.joins(chosen)

    def lightest(self, weights: Array, request: Request) -> Patterns:
        tree = self.graph.forest(np.argsort(weights, kind="stable"))[None]
        return Patterns(*ranked(tree[tree.sum(axis=1) == self.graph.size - 1], weights, 1))

    def pack(self, capacities: Array, request: Request) -> Packing:
        return pack_spanning_trees(self.graph, capacities, request.stop)


class SteinerTrees(Family):
    """Trees grown by shortest paths, which is exact for two terminals; a MIP proves the rest."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.costly_proof = len(graph.terminals) > 2
        self._proofs = Proofs()

    def holds(self, chosen: Array) -> Array:
        return self.graph.joins(chosen)

    def lightest(self, weights: Array, request: Request) -> Patterns:
        graph, routes = self.graph, Routes(self.graph, weights)
        farthest = float(routes.search(graph.terminals[:1])[0][graph.terminals].max())
        if farthest == np.inf:
            return Patterns(np.zeros((0, len(weights)), bool), np.inf)
        guesses = Patterns(np.array(self._guesses(routes, weights)), farthest)
        exact = functools.partial(self._exact, weights, request=request)
        return self._proofs.settled(guesses, weights, exact, request)

    def pack(self, capacities: Array, request: Request) -> Packing:
        """Every tree crosses the narrowest cut, which is all that limits two terminals."""
        cuts = Cuts(self.graph).lightest(capacities, Request(stop=request.stop)).chosen
        proof = cuts[0].astype(float) if len(cuts) else None
        return generate_patterns(self, capacities, request, proof=proof)

    def _guesses(self, routes: Routes, weights: Array) -> list[Array]:
        terminals = self.graph.terminals
        if self.graph.directed or len(terminals) <= 2:
            return [self._grown(routes, terminals[0])]
        grown = [self._grown(routes, root) for root in terminals[: _SEARCHES // len(terminals)]]
        return [self._improved(tree, weights) for tree in [*grown, self._bridged(routes, weights)]]

    def _bridged(self, routes: Routes, weights: Array) -> Array:
        """Join the regions nearest to each terminal by their shortest bridges (Mehlhorn)."""
        graph = self.graph
        distances, previous = routes.search(graph.terminals)
        region = np.where(previous < 0, np.arange(graph.size), previous)
        while (region != region[region]).any():
            region = region[region]
        spans = distances[graph.tails] + weights + distances[graph.heads]
        regions = Graph(
            graph.size, region[graph.tails], region[graph.heads], False, graph.terminals
        )
        tree = regions.forest(np.argsort(spans, kind="stable")[: np.isfinite(spans).sum()])
        for end in np.append(graph.tails[tree], graph.heads[tree]):
            tree[routes.path(previous, end)[1]] = True
        return tree

    def _grown(self, routes: Routes, root: int) -> Array:
        """Join the nearest terminal to the tree, until none is left."""
        graph = self.graph
        tree, nodes = np.zeros(len(graph.tails), bool), np.arange(graph.size) == root
        while len(left := graph.terminals[~nodes[graph.terminals]]):
            distances, previous = routes.search(np.flatnonzero(nodes))
            added, edges = routes.path(previous, left[distances[left].argmin()])
            nodes[added] = tree[edges] = True
        return tree

    def _improved(self, tree: Array, weights: Array) -> Array:
        """Span the tree's nodes afresh, and then again without each optional node in turn."""
        graph = self.graph
        order = np.argsort(weights, kind="stable")[: np.isfinite(weights).sum()]
        optional = np.ones(graph.size, bool)
        optional[graph.terminals] = False

        def spanned(nodes: Array) -> Array | None:
            forest = graph.forest(order[nodes[graph.tails[order]] & nodes[graph.heads[order]]])
            if forest.sum() < nodes.sum() - 1:
                return None
            while (leaves := optional & (graph.degrees(forest) == 1)).any():
                forest &= ~(leaves[graph.tails] | leaves[graph.heads])
            return forest

        for dropped in [-1, *np.flatnonzero(optional & (graph.degrees(tree) > 0)).tolist()]:
            other = spanned((graph.degrees(tree) > 0) & (np.arange(graph.size) != dropped))
            if other is not None and weights[other].sum() < weights[tree].sum():
                tree = other
        return tree

    def _exact(self, weights: Array, known: float, request: Request) -> Patterns:
        graph, free = self.graph, weights == 0
        if not graph.directed:
            graph = graph.contracted(free)
        edges = np.flatnonzero((weights <= known) & (graph.tails != graph.heads))
        selection = Selection(scipy.sparse.eye_array(len(edges)), connect=True)
        found = select(graph.restricted(edges), selection, weights[edges], known, request)
        trees = np.tile(free, (len(found.chosen), 1))
        trees[:, edges] |= found.chosen
        # Growing a tree inside the answer drops the free edges that it does not need.
        routes = [Routes(self.graph, np.where(tree, weights, np.inf)) for tree in trees]
        pruned = [self._grown(each, self.graph.terminals[0]) for each in routes]
        return Patterns(np.array(pruned, bool).reshape(trees.shape), min(found.bound, known))
