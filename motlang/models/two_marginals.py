"""Classical transport, and bipartite matching through it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from motlang.language import alignment, inputs
from motlang.language.atoms import table
from motlang.language.errors import ModelError
from motlang.language.variables import Marginal
from motlang.limits import ensure_room
from motlang.models.sides import labelled_sides
from motlang.problem import minimize
from motlang_backends.layout import Array
from motlang_backends.methods.registry import candidates

if TYPE_CHECKING:
    from motlang.results.solution import Solution

# Totals this close, relatively, differ by rounding: float32 weights miss by up to about 1e-6.
_SAME_TOTAL = 1e-5
# Up to this many nodes a side, a matrix of costs is quicker than loading the sparse solver.
_DENSE_NODES = 40


class Sides(NamedTuple):
    """A cost matrix, the weights of its rows and of its columns, and their labels or None."""

    cost: Any
    weights: list[Array]
    labels: list[Any]


def transport(
    a: Any, b: Any, cost: Any, *, reg: float | None = None, **solve_options: Any
) -> Solution:
    """The cheapest coupling of the weights `a` (n,) and `b` (m,) under `cost` (n, m).

    As in POT, an empty list stands for equal weights. The two totals must agree, and the coupling
    is scaled to a total of 1. A cost of inf forbids a pair, and so does an entry that a SciPy
    sparse cost does not store. `reg` adds reg · Σ P log P. The options are those of `solve`.
    """
    cost, weights, labels = read_sides(a, b, cost)
    source, target = (
        Marginal(
            np.arange(len(each)) if own is None else own,
            alignment.labelled(each, [] if own is None else [own]),
            name=name,
        )
        for each, own, name in zip(weights, labels, "ab")
    )
    if all(each is not None and inputs.entries(each) for each in (a, b)):
        require_same_total(*weights)
    objective = table(cost, source, target, missing=np.inf)
    return minimize(objective).solve(**entropic(reg, solve_options))


def read_sides(a: Any, b: Any, cost: Any) -> Sides:
    """The weights are checked. The cost's entries are left for `table` to check."""
    cost, labels = labelled_sides(a, b, cost)
    if hasattr(cost, "tocsr"):
        import scipy.sparse

        ensure_room(sum(cost.shape), "the rows and columns of the cost")
        cost = scipy.sparse.csr_array(cost)
    elif type(cost) is not np.ndarray or cost.dtype != float:
        cost = inputs.numeric(cost, "the cost", infinite=True)
    if len(cost.shape) != 2 or 0 in cost.shape:
        raise ModelError(f"the cost must be a non-empty matrix, but its shape is {cost.shape}")
    return Sides(cost, [_weights(*side) for side in zip((a, b), "ab", cost.shape)], labels)


def require_same_total(supply: Array, demand: Array) -> None:
    peak = max(supply.max(), demand.max())
    first, second = float(np.sum(supply / peak)), float(np.sum(demand / peak))
    if abs(first - second) > _SAME_TOTAL * max(first, second):
        raise ModelError(
            f"a and b must have the same total, but a sums to {first * float(peak):.9g} "
            f"and b to {second * float(peak):.9g}; divide each by its sum, "
            "or use unbalanced_transport or partial_transport"
        )


def entropic(reg: float | None, options: dict[str, Any]) -> dict[str, Any]:
    """The options of `solve`, with the method that they name, or Sinkhorn's, set to `reg`."""
    if reg is None:
        return options
    named = options.get("method", "auto")
    method: Any = candidates("sinkhorn" if named == "auto" else named)[0]
    if not (hasattr(method, "reg") and dataclasses.is_dataclass(method)):
        raise ModelError(f"reg needs an entropic method, such as 'sinkhorn', not {method.name!r}")
    return options | {"method": dataclasses.replace(method, reg=reg)}  # type: ignore[type-var]


def matching(graph: Any) -> set[tuple[Any, Any]]:
    """A maximum matching of a bipartite networkx graph, as a set of edges.

    By the reduction of Blanchet, Jambulapati, Kent and Sidford: equal masses on both sides, at
    cost 0 along an edge and 1 elsewhere. An optimal vertex is a permutation, and its free pairs
    are the matching. Weights and directions are ignored.
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise ModelError(f"matching takes a networkx graph, not {type(graph).__name__}")
    plain = nx.Graph(graph.edges())
    try:
        side = nx.bipartite.color(plain)
    except nx.NetworkXError:
        raise ModelError("the graph is not bipartite: it has a cycle of odd length") from None
    left, right = ([node for node in plain if side[node] == colour] for colour in (1, 0))
    place = {node: index for nodes in (left, right) for index, node in enumerate(nodes)}
    links = [(place[u], place[v]) if side[u] else (place[v], place[u]) for u, v in plain.edges]
    pairs = _matched_pairs(np.array(links), max(len(left), len(right))) if links else []
    matched = ((left[i], right[j]) for i, j in pairs)
    return {edge if graph.has_edge(*edge) else edge[::-1] for edge in matched}


def _matched_pairs(links: Array, size: int) -> list[list[int]]:
    """The most `links` (m, 2) that share no end, among `size` nodes a side."""
    masses = np.full(size, 1 / size)
    if size <= _DENSE_NODES:
        costs = np.ones((size, size))
        costs[links[:, 0], links[:, 1]] = 0.0
        plan = transport(masses, masses, costs, progress=False).coupling.to_sparse().toarray()
        return np.argwhere((plan > 0.5 / size) & (costs == 0)).tolist()
    from motlang_backends.numerics.basis import Basis

    # The way through the root stands for every pair of cost 1, so none of them is listed.
    basis = Basis(masses, masses, detour=1.0)
    basis.add(links, np.zeros(len(links)), np.random.default_rng(0))
    basis.optimise(stop=lambda: False)
    flow = basis.flow()
    return flow.pairs[flow.weights > 0.5 / size].tolist()


def _weights(weights: Any, name: str, size: int) -> Array:
    what = f"the weights {name}"
    array = inputs.numeric([] if weights is None else weights, what, relative=True)
    if array.ndim != 1:
        raise ModelError(f"{what} must be a vector, but their shape is {array.shape}")
    if len(array) not in (0, size):
        raise ModelError(f"{what} have {len(array)} entries, but the cost's shape needs {size}")
    if not len(array):
        return inputs.uniform(size)
    inputs.probabilities(array, array.shape, what)
    return array
