"""Exact transport for a matrix of costs, by POT's network simplex.

POT's precision is relative to the greatest cost, and it knows no inf. So costs are cut off at a
cap: a plan that avoids every cut entry is optimal for the true costs too, with the same duals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from motlang_backends.errors import Refutation
from motlang_backends.layout import INDEX, Array
from motlang_backends.numerics.pot import emd
from motlang_backends.numerics.tolerances import DUST, FEASIBILITY, low_and_step

# The first cap, in ordinary differences in cost, and its growth while the plan needs cut entries.
_FIRST_CAP, _GROWTH = 1e3, 1e2
_SAMPLED_ENTRIES = 2_048
Stop = Callable[[], bool]


class Flow(NamedTuple):
    """Mass `weights` (m,) on `pairs` (m, 2), and the duals of the rows and of the columns."""

    pairs: Array
    weights: Array
    row_duals: Array
    column_duals: Array


def distinct_pairs(keys: Sequence[Array], width: int) -> Array:
    """The sorted pairs (m, 2) at any of the row-major places `keys`, in a matrix of this width."""
    ordered = np.sort(np.concatenate(keys))
    ordered = ordered[np.diff(ordered, prepend=-1) > 0]
    return np.stack(np.divmod(ordered, width), axis=1).astype(INDEX)


def optimal_flow(supply: Array, demand: Array, costs: Array, stop: Stop) -> Flow | None:
    """An optimal vertex, or None if time ran out or POT did not prove one."""
    low, high = float(costs.min()), float(costs.max())
    if low == np.inf:
        raise Refutation("every pair is forbidden")
    step = low_and_step(costs.flat[:: 1 + 2 * (costs.size // (2 * _SAMPLED_ENTRIES))])[1]
    cap = min(_FIRST_CAP * (step or 1.0), high - low) or 1.0
    while True:
        flow = _capped_flow(supply, demand, costs, low, cap, cap < high - low, stop)
        if flow is None:
            return None
        cut = costs[flow.pairs[:, 0], flow.pairs[:, 1]] - low > cap
        misplaced = flow.weights[cut].sum()
        if misplaced > DUST:
            cap = min(_next_cap(costs - low, cap), high - low)
        if misplaced <= DUST or (cap == np.inf and misplaced <= FEASIBILITY / 2):
            return flow._replace(pairs=flow.pairs[~cut], weights=flow.weights[~cut])
        if cap == np.inf:
            # The duals of moving as little as possible over forbidden pairs are a Farkas ray.
            flow = _capped_flow(supply, demand, 1.0 * (costs == np.inf), 0.0, 1.0, False, stop)
            if flow is None:
                return None
            raise Refutation(
                "no coupling avoids the forbidden pairs: "
                f"a mass of {misplaced:.3g} has nowhere else to go",
                np.concatenate([flow.row_duals, flow.column_duals]),
            )


def _next_cap(excess: Array, cap: float) -> float:
    """A higher cap; inf if only forbidden entries are left, and no detour can avoid them."""
    kept = excess <= cap
    dearest_detour = 2.0 * sum(excess.shape) * float(excess.max(where=kept, initial=0.0))
    if cap <= dearest_detour:
        return cap * _GROWTH
    return float(excess.min(where=~kept, initial=np.inf)) * _GROWTH


def _capped_flow(
    supply: Array, demand: Array, costs: Array, low: float, cap: float, cuts: bool, stop: Stop
) -> Flow | None:
    scaled = np.subtract(costs, low, order="C")
    if cuts:
        np.minimum(scaled, cap, out=scaled)
    scaled /= cap
    vertex = emd(supply, demand, scaled, stop)
    if vertex is None:
        return None
    plan, row_duals, column_duals = vertex
    used = np.flatnonzero(plan > 0)
    pairs = np.empty((len(used), 2), INDEX)
    pairs[:, 0], pairs[:, 1] = np.divmod(used, costs.shape[1])
    return Flow(pairs, plan.ravel()[used], row_duals * cap + low, column_duals * cap)
