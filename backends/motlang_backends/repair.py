"""Feasible plans where rounding would put mass on forbidden tuples."""

from __future__ import annotations

import dataclasses

import numpy as np

from motlang_backends.colgen import ColumnGeneration
from motlang_backends.errors import InfeasibleError
from motlang_backends.instance import Instance
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.monitor import Monitor
from motlang_backends.plans import SparsePlan
from motlang_backends.rounding import corner_plan
from motlang_backends.transport.network_simplex import NetworkSimplex

_LEAST_RELEASE = 1e-8
_RELEASE_GROWTH = 10.0


def any_plan(instance: Instance, clock: Clock) -> SparsePlan | None:
    """Some feasible sparse plan; None if time runs out, and InfeasibleError if there is none."""
    monitor, outline = Monitor(instance, lambda _: 1e100, clock), instance.outline
    corner = corner_plan(instance.layout, instance.masses)
    if monitor.offer(corner.tuples, corner.weights) == np.inf:
        methods = [m for m in (ColumnGeneration(), NetworkSimplex()) if not m.declines(outline)]
        min(methods, key=lambda method: method.work(outline)).solve(instance, monitor)
    return None if monitor.plan is None else monitor.plan.sparse()


def largest_share(masses: Array, loads: Array) -> float:
    """The greatest s ≤ 1 with s · loads ≤ masses on the bound variables."""
    over = (masses > 0) & (loads > masses)
    return float(np.min(masses[over] / loads[over], initial=1.0))


def remainder(monitor: Monitor, loads: Array) -> tuple[float, SparsePlan] | None:
    """A share s and an allowed plan Q with s · loads + (1 − s) · Q's loads = the marginals.

    What is missing at the largest share may fit no allowed tuples, so the share shrinks until it
    does. At zero, Q solves the original problem. None if time runs out.
    """
    instance, layout = monitor.instance, monitor.instance.layout
    largest = largest_share(instance.masses, loads)
    release = max((1 - largest) / _RELEASE_GROWTH, _LEAST_RELEASE)
    while True:
        share = largest * max(1 - release, 0.0)
        missing = np.where(instance.masses > 0, instance.masses - share * loads, 0.0)
        totals = layout.per_atom(layout.sums(missing))
        masses = np.divide(missing, totals, out=missing, where=totals > 0)
        try:
            plan = any_plan(dataclasses.replace(instance, masses=masses, warm=None), monitor.clock)
        except InfeasibleError:
            if share == 0:
                raise
            plan = None
        if plan is not None:
            return share, plan
        if share == 0 or monitor.clock.expired():
            return None
        release *= _RELEASE_GROWTH
