"""Matrix balancing and minimum mean cycles."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from motlang.language import alignment, inputs
from motlang.language.errors import ConvergenceWarning, ModelError
from motlang.limits import ensure_room
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.matrices.osborne import ORDERS
from motlang_backends.matrices.problems import least_cycle, log_balancing

# The scaling and its inverse must both be normal floats.
_LARGEST_LOG = 708.0
# A gap of this share of the greatest weight is rounding, and no cause for a warning.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Balancing:
    """`matrix` is diag(scaling) · A · diag(1 / scaling).

    `imbalance` is the ℓ1 distance between the row sums and the column sums of its magnitudes,
    relative to their total. The `labels` of a DataFrame are those of both rows and columns here.
    """

    scaling: Array
    matrix: Any
    imbalance: float
    labels: Any = None


@dataclass(frozen=True)
class MeanCycle:
    """The nodes of a `cycle` in order, its `mean` weight, and a `lower` bound on every cycle's."""

    cycle: list[Any]
    mean: float
    lower: float


def balance(
    matrix: Any,
    *,
    order: str = "random",
    tol: float = 1e-6,
    seed: int = 0,
    time_limit: float | None = None,
) -> Balancing:
    """Scale a square matrix until each row's magnitudes sum to those of its column (Osborne).

    `order` is "random", "greedy", "cyclic" or "reshuffled". A SciPy sparse matrix stays sparse.
    """
    if not isinstance(order, str) or order not in ORDERS:
        raise ModelError(f"order must be one of {', '.join(ORDERS)}, not {order!r}")
    if (tol := inputs.number(tol, "tol")) <= 0:
        raise ModelError(f"tol must be positive, not {tol}")
    clock = Clock(math.inf if time_limit is None else _nonnegative(time_limit, "time_limit"))
    matrix, labels = _square(matrix)
    size, rows, columns, values = _entries(matrix, "the matrix to balance", infinite=False)
    rows, columns, values = (each[values != 0] for each in (rows, columns, values))
    magnitudes, seed = np.abs(values), inputs.count(seed, "seed", 0)
    logs = log_balancing(size, rows, columns, magnitudes, order, tol, seed, clock)
    if np.abs(logs).max() > _LARGEST_LOG:
        raise ModelError("the scaling that balances this matrix is beyond the range of floats")
    # In two halves, a factor cannot overflow when the scaled entry does not.
    halves = np.exp((logs[rows] - logs[columns]) / 2)
    values = values * halves * halves
    imbalance = _imbalance(size, rows, columns, np.abs(values))
    if imbalance > tol:
        message = f"balancing stopped at an imbalance of {imbalance:.3g}, above tol={tol:.3g}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    balanced = scipy.sparse.coo_array((values, (rows, columns)), (size, size))
    balanced = type(matrix)(balanced) if scipy.sparse.issparse(matrix) else balanced.toarray()
    return Balancing(np.exp(logs), balanced, imbalance, labels)


def min_mean_cycle(graph: Any, *, weight: Any = "weight", atol: float | None = None) -> MeanCycle:
    """A cycle whose mean weight is proven to be within `atol` of the least (Altschuler's AMMC).

    `graph` is a networkx digraph, where an edge without the attribute `weight` weighs 1, or a
    matrix. Each stored entry of a sparse matrix is an edge, as is each entry of a dense one; inf
    is no edge. By default `atol` is a thousandth of the range of the weights; 0 asks for the best.
    """
    atol = None if atol is None else _nonnegative(atol, "atol")
    if hasattr(graph, "is_directed"):
        labels = list(graph)
        size, (tails, heads, weights) = len(labels), _edges(graph, labels, weight)
    else:
        graph, labels = _square(graph)
        size, tails, heads, weights = _entries(graph, "the matrix of weights", infinite=True)
    if np.iscomplexobj(weights) or (weights == -np.inf).any():
        raise ModelError("the weight of an edge must be a real number, or inf for no edge")
    tails, heads, weights = (each[weights < np.inf] for each in (tails, heads, weights))
    nodes, mean, lower, atol = least_cycle(size, tails, heads, weights, atol)
    if mean - lower > atol + _ROUNDING * np.abs(weights).max():
        message = f"the search stopped with the least mean between {lower:.9g} and {mean:.9g}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    cycle = nodes.tolist()
    return MeanCycle(cycle if labels is None else [labels[node] for node in cycle], mean, lower)


def _square(matrix: Any) -> tuple[Any, Any]:
    """A DataFrame with its columns in the order of its rows, and their labels; else None."""
    rows = alignment.labels_of(matrix)
    if axes := alignment.axes_of(matrix):
        matrix = alignment.like(matrix, axes[0], "the matrix's columns", "its rows", 1)
    labels = alignment.labels_of(matrix, 1) if rows is None else rows
    return matrix, None if labels is None else labels.tolist()


def _nonnegative(value: Any, name: str) -> float:
    if (number := inputs.number(value, name, infinite=True)) < 0:
        raise ModelError(f"{name} must not be negative, but it is {number}")
    return number


def _imbalance(size: int, rows: Array, columns: Array, magnitudes: Array) -> float:
    if not magnitudes.any():
        return 0.0
    shares = magnitudes / magnitudes.max()
    differences = np.bincount(rows, shares, size) - np.bincount(columns, shares, size)
    return float(np.abs(differences).sum() / shares.sum())


def _entries(matrix: Any, what: str, *, infinite: bool) -> tuple[int, Array, Array, Array]:
    """The size of a square matrix, and the rows, columns and values of its distinct entries."""
    sparse = scipy.sparse.issparse(matrix)
    if not sparse:
        matrix = _numbers(matrix, what, infinite)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"{what} must be square and not empty, but its shape is {matrix.shape}")
    if not sparse:
        rows, columns = np.indices(matrix.shape, np.int32).reshape(2, -1)
        return len(matrix), rows, columns, matrix.ravel()
    ensure_room(matrix.shape[0], f"the rows of {what}")
    stored = matrix.tocsr(copy=True)
    stored.sum_duplicates()
    values = _numbers(stored.data, f"the stored entries of {what}", infinite)
    rows, columns = stored.tocoo(copy=False).coords
    return matrix.shape[0], rows, columns, values


def _numbers(data: Any, what: str, infinite: bool) -> Array:
    if getattr(getattr(data, "dtype", None), "kind", "") == "c":
        return inputs.numeric(data.real, what) + 1j * inputs.numeric(data.imag, what)
    return inputs.numeric(data, what, infinite=infinite)


def _edges(graph: Any, labels: list[Any], weight: Any) -> tuple[Array, Array, Array]:
    """The tails, heads and weights of a networkx digraph; of parallel edges, the lightest."""
    if not graph.is_directed():
        raise ModelError("min_mean_cycle needs a directed graph; use graph.to_directed()")
    place = {label: index for index, label in enumerate(labels)}
    edges = list(graph.edges(data=weight, default=1) if weight is not None else graph.edges())
    tails, heads = (np.array([place[edge[end]] for edge in edges], np.int32) for end in (0, 1))
    given = [1 if weight is None else edge[2] for edge in edges]
    weights = inputs.numeric(given, "the weights of the edges", infinite=True)
    if weights.ndim != 1:
        raise ModelError("the weight of an edge must be one number")
    if not graph.is_multigraph():
        return tails, heads, weights
    order = np.argsort(weights)
    _, first = np.unique((tails.astype(np.int64) * len(labels) + heads)[order], return_index=True)
    return tails[order[first]], heads[order[first]], weights[order[first]]
