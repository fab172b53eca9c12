"""Transport as a planner states it: in amounts, with totals that may differ and closed routes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from motlang.language.atoms import table
from motlang.language.errors import ModelError
from motlang.language.variables import Marginal
from motlang.models.sides import bordered
from motlang.problem import maximize, minimize
from motlang.results.solution import Solution
from motlang_backends.layout import Array

# The digits of the total that survive the division by it and the solver's sums.
_DIGITS = 13
# Beyond this share of open routes, a full table is smaller than a list of them.
_DENSE = 0.25


class Shipping(NamedTuple):
    """`amounts` (m,) go along `pairs` (m, 2). `solution` is for a total of 1 in place of `scale`.

    `left` is the supply that stays at each source, and `unmet` the demand that each target lacks.
    """

    solution: Solution
    scale: float
    pairs: Array
    amounts: Array
    left: Array
    unmet: Array


def ship(
    supply: Array, demand: Array, pairs: Array, costs: Array, *, profit: bool, **options: Any
) -> Shipping:
    """Move the smaller of the two totals along `pairs`, at the least cost or the most profit."""
    n, m = len(supply), len(demand)
    with np.errstate(over="ignore"):
        moved = min(float(supply.sum()), float(demand.sum()))
    if not 0 < moved * (n + m) < math.inf:
        raise ModelError("the supply and the demand must each be positive, and one of them finite")
    # No place can use more than is moved, and a huge amount would drown the digits of the others.
    a, b = np.minimum(supply, moved), np.minimum(demand, moved)
    scale = max(math.fsum(a), math.fsum(b))
    digits = _DIGITS - math.ceil(math.log10(scale))
    # One more place on each side takes up the difference, at no cost.
    a, b = (np.append(side, max(round(scale - math.fsum(side), digits), 0)) for side in (a, b))
    routes = bordered(scipy.sparse.coo_array((costs, tuple(pairs.T)), (n, m)), 1.0, math.inf)
    matrix, closed = routes, -math.inf if profit else math.inf
    if routes.nnz > _DENSE * n * m:
        matrix = np.full(routes.shape, closed)
        matrix[routes.coords] = routes.data
    ends = (
        Marginal(np.arange(n + 1), a, name="source"),
        Marginal(np.arange(m + 1), b, name="target"),
    )
    solution = (maximize if profit else minimize)(table(matrix, *ends, missing=closed)).solve(
        **options
    )
    plan = scipy.sparse.coo_array((n, m))
    if math.isfinite(solution.value):
        plan = solution.coupling.to_sparse(*ends)[:n, :m].tocoo() * scale

    def rounded(amounts: Array) -> Array:
        return np.array([max(round(amount, digits), 0.0) for amount in amounts.tolist()])

    amounts = rounded(plan.data)
    used = np.stack(plan.coords, axis=1)[amounts > 0]
    left, unmet = rounded(supply - plan.sum(axis=1)), rounded(demand - plan.sum(axis=0))
    return Shipping(solution, scale, used, amounts[amounts > 0], left, unmet)


def blocked(supply: Array, demand: Array, pairs: Array) -> tuple[int, Array, Array]:
    """Why closed routes leave no plan: a side (0 or 1), some of its places, and all they reach.

    Those places must move more than the ones that they reach can match (Hall's condition).
    """

    from motlang_backends.numerics.max_flow import narrowing_cuts

    side = int(demand.sum() <= supply.sum())
    needs, limits = (demand, supply) if side else (supply, demand)
    n, m = len(needs), len(limits)
    # The places that need come first, then the others, and then the source and the sink.
    tails = np.concatenate([np.full(n, n + m), pairs[:, side], n + np.arange(m)])
    heads = np.concatenate([np.arange(n), n + pairs[:, 1 - side], np.full(m, n + m + 1)])
    capacities = np.concatenate([needs, np.full(len(pairs), np.inf), limits])
    ends = tails.astype(np.int32), heads.astype(np.int32)
    network = scipy.sparse.csr_array((capacities, ends), (n + m + 2,) * 2)
    *_, cut = narrowing_cuts(network, n + m, n + m + 1, 0.0, lambda: False)
    places = np.flatnonzero(cut.side[:n])
    return side, places, np.unique(pairs[np.isin(pairs[:, side], places), 1 - side])
