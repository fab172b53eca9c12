"""Elimination orders and junction trees, from scopes and sizes alone."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from motlang.limits import MOST_AXES, WORK_LIMIT
from motlang_backends.layout import Scope, volume

#: No schedule on bags of this total volume comes within the limit of work.
HOPELESS = 100 * WORK_LIMIT
# Slower searches for an order are tried only where they can pay for themselves.
_CHEAP_VOLUME_PER_VARIABLE = 100
# Counting the fill of every choice is too slow on a larger graph.
_SEARCHED_VARIABLES = 2_000
# A graph many times these sizes is first judged by a patch, since an order fails only near its end.
_PATCHES, _PATCHES_IN_GRAPH = (2_000, 8_000), 5


@dataclass(frozen=True)
class Elimination:
    """`bags[t]` holds `order[t]` and its neighbours when it goes. An abandoned order is short."""

    order: tuple[int, ...]
    bags: tuple[frozenset[int], ...]
    volume: float

    @cached_property
    def treewidth(self) -> int:
        return max(map(len, self.bags)) - 1

    def junction_tree(self) -> tuple[Scope, ...]:
        """The maximal bags, in an order where each meets the earlier ones inside a single one."""
        position = dict(zip(self.order, itertools.count()))
        tree: list[frozenset[int]] = []
        home: dict[int, int] = {}
        for variable, bag in zip(reversed(self.order), reversed(self.bags)):
            separator = bag - {variable}
            parent = home[min(separator, key=position.__getitem__)] if separator else None
            if parent is not None and tree[parent] == separator:
                tree[parent], home[variable] = bag, parent
            else:
                home[variable] = len(tree)
                tree.append(bag)
        return tuple(map(tuple, map(sorted, tree)))


def best_elimination(scopes: Iterable[Scope], sizes: Sequence[int]) -> Elimination:
    """The order of least total bag volume among a few greedy ones and a sweep."""
    distinct = set(scopes)
    if forest := _peeled(distinct, sizes):
        return forest
    graph: list[set[int]] = [set() for _ in sizes]
    for scope in distinct:
        if len(scope) > MOST_AXES:
            return Elimination(scope[:1], (frozenset(scope),), math.inf)
        for variable in scope:
            graph[variable].update(scope)
    for variable, neighbours in enumerate(graph):
        neighbours.discard(variable)
    for count in (count for count in _PATCHES if count * _PATCHES_IN_GRAPH <= len(sizes)):
        if (patch := _on_patch(graph, sizes, count)).volume > HOPELESS:
            return Elimination(patch.order, patch.bags, math.inf)
    return _best_on(graph, sizes)


def _on_patch(graph: list[set[int]], sizes: Sequence[int], count: int) -> Elimination:
    """The best order on the `count` variables nearest to one. The whole graph is no narrower."""
    # A variable a third of the way through the list is seldom on a border.
    names = list(itertools.islice(_breadth_first(graph, len(graph) // 3), count))
    local = dict(zip(names, itertools.count()))
    patch = [{local[other] for other in graph[name] if other in local} for name in names]
    found, name = _best_on(patch, [sizes[each] for each in names]), names.__getitem__
    bags = tuple(frozenset(map(name, bag)) for bag in found.bags)
    return Elimination(tuple(map(name, found.order)), bags, found.volume)


def _best_on(graph: list[set[int]], sizes: Sequence[int]) -> Elimination:
    def weight(graph: list[set[int]], variable: int) -> float:
        if len(graph[variable]) > MOST_AXES:
            return math.inf
        # A leaf adds no edge, whatever its size.
        return 0.0 if len(graph[variable]) <= 1 else volume([variable, *graph[variable]], sizes)

    def message(graph: list[set[int]], variable: int) -> float:
        return weight(graph, variable) / sizes[variable]

    best = _greedy(graph, sizes, weight)
    cheap = best.volume <= _CHEAP_VOLUME_PER_VARIABLE * len(sizes)
    if not cheap and min(sizes) < max(sizes) and best.volume < math.inf:
        # The least bag spends a small variable at once. In a cycle it is better carried round.
        other = _greedy(graph, sizes, message, best.volume)
        best = other if other.volume < best.volume else best
    if best.treewidth <= 2 or cheap:
        return best
    rank = _sweep(graph)
    tried = [best, _greedy(graph, sizes, lambda _, variable: rank[variable], best.volume)]
    if len(sizes) <= _SEARCHED_VARIABLES and best.volume < 1e15:
        tried.append(_greedy(graph, sizes, _fill, best.volume))
    return min(tried, key=lambda elimination: elimination.volume)


def _peeled(scopes: set[Scope], sizes: Sequence[int]) -> Elimination | None:
    """On a forest, the greedy order without its heap: each leaf, then the leaves that it bares."""
    if max(map(len, scopes), default=0) > 2:
        return None
    # The sum of a leaf's neighbours is its neighbour.
    degrees, sums = [0] * len(sizes), [0] * len(sizes)
    for first, second in (scope for scope in scopes if len(scope) == 2):
        degrees[first] += 1
        degrees[second] += 1
        sums[first] += second
        sums[second] += first
    order, bags, total = [], [], 0.0
    for leaf in [variable for variable, degree in enumerate(degrees) if degree < 2]:
        while degrees[leaf] == 1:
            parent = sums[leaf]
            order.append(leaf)
            bags.append(frozenset((leaf, parent)))
            total += sizes[leaf] * sizes[parent]
            degrees[leaf] = -1
            degrees[parent] -= 1
            sums[parent] -= leaf
            leaf = parent
        if degrees[leaf] == 0:
            order.append(leaf)
            bags.append(frozenset((leaf,)))
            total += sizes[leaf]
            degrees[leaf] = -1
    return Elimination(tuple(order), tuple(bags), total) if len(order) == len(sizes) else None


def _fill(graph: list[set[int]], variable: int) -> float:
    if len(graph[variable]) > MOST_AXES:
        return math.inf
    return sum(b not in graph[a] for a, b in itertools.combinations(graph[variable], 2))


def _sweep(graph: list[set[int]]) -> dict[int, int]:
    """Breadth-first ranks from a far corner, which suit grids and bands."""
    rank: dict[int, int] = {}
    for origin in range(len(graph)):
        if origin in rank:
            continue
        queue = [origin]
        for _ in range(3):
            queue = list(_breadth_first(graph, queue[-1]))
        rank.update(zip(queue, itertools.count(len(rank))))
    return rank


def _breadth_first(graph: list[set[int]], origin: int) -> Iterator[int]:
    queue, seen = [origin], {origin}
    for variable in queue:
        yield variable
        fresh = sorted(graph[variable] - seen, key=lambda v: (len(graph[v]), v))
        seen.update(fresh)
        queue += fresh


def _greedy(
    graph: list[set[int]],
    sizes: Sequence[int],
    score: Callable[[list[set[int]], int], float],
    ceiling: float = math.inf,
) -> Elimination:
    """The order is abandoned once its volume passes `ceiling`."""
    graph = [set(neighbours) for neighbours in graph]
    scores = {variable: score(graph, variable) for variable in range(len(graph))}
    # Ties go to the variable touched last, which eliminates along a path, not all over it.
    heap = [(value, 0, variable) for variable, value in scores.items()]
    heapq.heapify(heap)
    order, bags, total = [], [], 0.0
    while heap:
        value, _, variable = heapq.heappop(heap)
        if scores.get(variable) != value:
            continue
        del scores[variable]
        neighbours = graph[variable]
        order.append(variable)
        bags.append(frozenset({variable, *neighbours}))
        if len(neighbours) >= MOST_AXES or total > ceiling:
            return Elimination(tuple(order), tuple(bags), math.inf)
        total += volume(bags[-1], sizes)
        for other in neighbours:
            graph[other] |= neighbours
            graph[other] -= {other, variable}
        for other in neighbours:
            scores[other] = score(graph, other)
            heapq.heappush(heap, (scores[other], -len(order), other))
    return Elimination(tuple(order), tuple(bags), total)
