"""Balancing and minimum mean cycles on any list of edges, whatever its loops and components."""

from __future__ import annotations

import math

import numpy as np

from motlang_backends.errors import ModelError
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.matrices.cycles import CycleSearch
from motlang_backends.matrices.digraph import Digraph, strong_components
from motlang_backends.matrices.osborne import Osborne

# The default accuracy of a cycle, as a share of the range of the weights on cycles.
_DEFAULT_SHARE = 1e-3


def log_balancing(
    size: int,
    rows: Array,
    columns: Array,
    magnitudes: Array,
    order: str,
    tol: float,
    seed: int,
    clock: Clock,
) -> Array:
    """The logs (size,) of the scaling for distinct positive entries, centred in each component."""
    labels = strong_components(size, rows, columns)
    stray = np.flatnonzero(labels[rows] != labels[columns])
    if len(stray):
        i, j = rows[stray[0]], columns[stray[0]]
        raise ModelError(
            f"the matrix cannot be balanced: entry ({i}, {j}) is not zero, but no chain of "
            f"non-zero entries leads back from {j} to {i}"
        )
    off = rows != columns
    if not off.any():
        return np.zeros(size)
    logs = np.log(magnitudes[off])
    graph = Digraph.of(size, rows[off], columns[off], logs - logs.mean())
    osborne = Osborne(graph, order, np.random.default_rng(seed))
    osborne.converge(tol, clock)
    return osborne.logs - (np.bincount(labels, osborne.logs) / np.bincount(labels))[labels]


def least_cycle(
    size: int, tails: Array, heads: Array, weights: Array, atol: float | None
) -> tuple[Array, float, float, float]:
    """A cycle's nodes, its mean, a bound on every mean, and the tolerance; edges are distinct."""
    labels = strong_components(size, tails, heads)
    cyclic = labels[tails] == labels[heads]
    if not cyclic.any():
        raise ModelError("the graph has no cycle")
    tails, heads, weights = tails[cyclic], heads[cyclic], weights[cyclic]
    # Scaling by a power of two is exact, and keeps sums and eta in range.
    unit = math.ldexp(1.0, math.frexp(np.abs(weights).max())[1] - 1)
    weights = weights / unit
    spread = float(np.ptp(weights))
    # Any cycle is within the spread. An infinite tolerance would be met with no cycle at all.
    allowed = _DEFAULT_SHARE * spread if atol is None else min(atol / unit, spread)
    loops = tails == heads
    best = int(np.where(loops, weights, np.inf).argmin())
    nodes, mean = tails[[best]], float(weights[best]) if loops[best] else np.inf
    lower = mean
    if not loops.all():
        kept = np.bincount(labels)[labels] > 1
        place = (np.cumsum(kept) - 1).astype(tails.dtype)
        edges = place[tails[~loops]], place[heads[~loops]], weights[~loops]
        search = CycleSearch(Digraph.of(int(kept.sum()), *edges), mean)
        search.run(allowed)
        if search.mean < mean:
            nodes, mean = np.flatnonzero(kept)[search.nodes], search.mean
        lower = min(search.lower, mean)
    return nodes, mean * unit, lower * unit, allowed * unit
