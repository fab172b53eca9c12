"""Huge penalties as forbidden pairs, for the approximate methods on a matrix.

Rounding spreads a little mass over every pair, and a little of 1e32 would swamp the value.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from motlang_backends.errors import InfeasibleError
from motlang_backends.layout import Array, Table
from motlang_backends.monitor import Monitor
from motlang_backends.transport.matrix import cost_matrix, prove

# Costs are penalties if they are this many times the range of all the lower ones.
_LEAP = 1e6
# The gap aimed at, as a share of the range of the other costs, unless a smaller one is asked for.
_SHARE = 0.01


def solve_matrix(monitor: Monitor, solve: Callable[[Monitor, Array], None]) -> None:
    """Call `solve` on the matrix of costs, without its penalties if a coupling avoids them."""
    costs = cost_matrix(monitor.instance)
    with monitor.clock.deferring_interrupts():
        if not _solved_without_penalties(monitor, costs, solve):
            solve(monitor, _without_dead_lines(costs))


def _solved_without_penalties(
    monitor: Monitor, costs: Array, solve: Callable[[Monitor, Array], None]
) -> bool:
    instance = monitor.instance
    low, ordinary = _ordinary_range(costs)
    if ordinary is None or instance.oracle.tables() is None:
        return False
    barriers = np.where(costs - low > ordinary, np.inf, 0.0)
    strict = dataclasses.replace(instance, oracle=instance.oracle.tilted([Table((0, 1), barriers)]))
    widest = _SHARE * (ordinary or 1.0)
    inner = Monitor(strict, lambda value: min(monitor.tolerance(value), widest), monitor.clock)
    try:
        solve(inner, _without_dead_lines(costs + barriers))
    except InfeasibleError:
        return False
    if inner.plan is not None:
        monitor.accept(inner.plan, inner.upper)
    monitor.converged, monitor.regularized_value = inner.converged, inner.regularized_value
    columns = inner.certificate.potentials[instance.layout.block(1)]
    monitor.offer_certificate(prove(instance, costs, columns))
    return True


def _without_dead_lines(costs: Array) -> Array:
    """`costs`, or InfeasibleError if a whole row or column is forbidden."""
    if costs.max() == np.inf and max(costs.min(axis).max() for axis in (0, 1)) == np.inf:
        raise InfeasibleError("every pair through some atom of positive mass is forbidden")
    return costs


def _ordinary_range(costs: Array) -> tuple[float, float | None]:
    """The least cost, and the range of those under the penalties; None if there are none."""
    low = float(costs.min())
    if not costs.max() >= low + _LEAP or low == np.inf:
        return low, None
    levels = np.unique(costs[costs < np.inf]) - low
    leaps = np.flatnonzero(levels[1:] / _LEAP >= np.maximum(levels[:-1], 1.0))
    return low, float(levels[leaps[0]]) if len(leaps) else None
