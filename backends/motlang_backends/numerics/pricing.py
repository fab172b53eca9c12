"""Exact transport for a large matrix of costs, on the few pairs that ever gain.

The duals of a coarser problem, on a sample of the atoms, say which pairs to begin with. Each round
then passes over the matrix once, and adds each atom's best partners.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from motlang_backends.layout import Array
from motlang_backends.numerics.flows import Flow, Stop, distinct_pairs
from motlang_backends.numerics.tolerances import low_and_step

# On fewer entries POT is as quick, and on a shorter side most pairs would be listed anyway.
_LEAST_ENTRIES, _SHORTEST_SIDE = 250_000, 12
# Duals round at the price of leaving mass unplaced, so that is at most this many ordinary costs.
_DETOUR = 1e3
# Each coarser level draws one atom for this many, until a side is this small.
_THINNED, _COARSEST = 4, 100
# The pairs are few and all nearly tight, so a long search for the best of them does not pay.
_SCAN = 0.15
# This share of the detour breaks ties, in which all the atoms would bring the same few partners.
_NOISE = 1e-4


class _Found(NamedTuple):
    """Distinct `pairs` (count, 2), and about the least reduced cost of each row and each column."""

    pairs: Array
    rows: Array
    columns: Array


def is_large(supply: Array, demand: Array) -> bool:
    n, m = len(supply), len(demand)
    return n * m >= _LEAST_ENTRIES and min(n, m) >= _SHORTEST_SIDE


def flow_by_pricing(supply: Array, demand: Array, costs: Array, stop: Stop) -> Flow | None:
    """An optimal vertex. None if it is stopped, or if mass is left unplaced."""
    low = float(costs.min())
    step = low_and_step(costs[:: 1 + len(costs) // 50, :: 1 + costs.shape[1] // 50])[1]
    if not (step and low < np.inf):
        return None
    detour = min(2 * (float(costs.max()) - low), _DETOUR * step)
    # A constant in the duals would drown the tolerance that tells which pairs gain.
    excess = np.subtract(costs, low, order="C")
    flow, is_complete = _solve(supply, demand, excess, detour, stop)
    return flow._replace(row_duals=flow.row_duals + low) if is_complete and not stop() else None


def _solve(
    supply: Array, demand: Array, costs: Array, detour: float, stop: Stop
) -> tuple[Flow, bool]:
    from motlang_backends.numerics.basis import Basis

    rng, basis = np.random.default_rng(0), Basis(supply, demand, detour, _SCAN)

    def price(rows: Array, columns: Array, ceiling: float = np.inf) -> _Found:
        return _best_pairs(costs, (rows, columns), ceiling, _NOISE * detour, rng)

    rows = np.zeros(len(supply))
    if min(costs.shape) > _COARSEST:
        (sources, few_supply), (sinks, few_demand) = _sample(supply, rng), _sample(demand, rng)
        narrow = costs.take(sinks, axis=1)
        coarse, _ = _solve(few_supply, few_demand, narrow[sources], detour, stop)
        narrow -= coarse.column_duals
        rows = np.minimum(narrow.min(axis=1), detour)
    if stop():
        return basis.flow(), False
    columns = np.minimum(price(rows, np.zeros(len(demand))).columns, detour)
    pairs, slack, _ = price(rows, columns)
    basis.add(pairs, costs[pairs[:, 0], pairs[:, 1]], rng)
    basis.warm_up(np.append(rows + np.minimum(slack, detour), columns), stop)
    while True:
        basis.optimise(stop)
        flow = basis.flow()
        if stop():
            return flow, False
        # Twice the basis's tolerance, so that every pair found here does enter.
        pairs = price(flow.row_duals, flow.column_duals, -2 * basis.tolerance).pairs
        if not len(pairs):
            return flow, basis.is_complete
        basis.add(pairs, costs[pairs[:, 0], pairs[:, 1]], rng)


def _sample(law: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Atoms drawn in proportion to `law`, so that no heavy one is missed, and their new law."""
    order, count = rng.permutation(len(law)), len(law) // _THINNED
    levels = (np.arange(count) + 0.5) / count * law.sum()
    atoms, repeats = np.unique(
        order[np.cumsum(law[order]).searchsorted(levels)], return_counts=True
    )
    return atoms, repeats / count


def _best_pairs(
    costs: Array, duals: tuple[Array, Array], ceiling: float, noise: float, rng: np.random.Generator
) -> _Found:
    from motlang_backends.numerics.pricing_kernels import SLOTS, best_partners

    n, m = costs.shape
    across, down = scores = np.full((n, SLOTS), np.inf), np.full((SLOTS, m), np.inf)
    right, below = partners = np.full((n, SLOTS), -1), np.full((SLOTS, m), -1)
    ties = noise * rng.random(2 * m), rng.integers(m, size=n)
    best_partners(costs, duals, ceiling, *ties, scores, partners)
    keys = (np.arange(n)[:, None] * m + right)[right >= 0], (below * m + np.arange(m))[below >= 0]
    return _Found(distinct_pairs(keys, m), across.min(axis=1), down.min(axis=0))
