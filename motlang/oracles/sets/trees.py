"""The sets of working edges that connect the terminals: spanning trees, paths, Steiner trees."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from motlang.oracles.sets.cuts import Cuts
from motlang.oracles.sets.graph import Graph, Routes
from motlang.oracles.sets.integer import Selection, select
from motlang.oracles.sets.packing import Family, Packing, Patterns, generate_patterns, ranked
from motlang.oracles.sets.strength import pack_spanning_trees
from motlang_backends.layout import Array
from motlang_backends.oracle import Request

# A wide request gets trees grown from this many terminals.
_ROOTS = 4
_ROUNDING = 1e-14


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

    def holds(self, chosen: Array) -> Array:
        return self.graph.joins(chosen)

    def lightest(self, weights: Array, request: Request) -> Patterns:
        graph, routes = self.graph, Routes(self.graph, weights)
        farthest = float(routes.search(graph.terminals[:1])[0][graph.terminals].max())
        if farthest == np.inf:
            return Patterns(np.zeros((0, len(weights)), bool), np.inf)
        several = self.costly_proof and not graph.directed
        roots = graph.terminals[: _ROOTS if several else 1]
        trees = np.array([self._grown(routes, root) for root in roots])
        trees, known = ranked(trees, weights, request.count)
        if known - farthest <= max(request.error, _ROUNDING * known):
            return Patterns(trees, min(farthest, known))
        tree, bound = self._exact(weights, known, request)
        return Patterns(
            ranked(np.vstack([tree, trees]), weights, request.count)[0], max(bound, farthest)
        )

    def pack(self, capacities: Array, request: Request) -> Packing:
        """Every tree crosses the narrowest cut, which is all that limits two terminals."""
        cuts = Cuts(self.graph).lightest(capacities, Request(stop=request.stop)).chosen
        proof = cuts[0].astype(float) if len(cuts) else None
        return generate_patterns(self, capacities, request, proof=proof)

    def _grown(self, routes: Routes, root: int) -> Array:
        """Join the nearest terminal to the tree, until none is left."""
        graph = self.graph
        tree, nodes = np.zeros(len(graph.tails), bool), np.arange(graph.size) == root
        while len(left := graph.terminals[~nodes[graph.terminals]]):
            distances, previous = routes.search(np.flatnonzero(nodes))
            added, edges = routes.path(previous, left[distances[left].argmin()])
            nodes[added] = tree[edges] = True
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
