"""Feasible plans where rounding would put mass on forbidden tuples, or on penalties."""

from __future__ import annotations

import dataclasses

import numpy as np

from motlang_backends.core.instance import Instance
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.plans import SparsePlan
from motlang_backends.core.rounding import round_sparse
from motlang_backends.errors import InfeasibleError
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.methods.colgen import ColumnGeneration
from motlang_backends.methods.transport.network_simplex import NetworkSimplex
from motlang_backends.numerics.tolerances import PENALTY

_LEAST_RELEASE = 1e-8
_RELEASE_GROWTH = 10.0
_ANY_GAP = 1e300


def any_plan(instance: Instance, clock: Clock, ceiling: float = np.inf) -> SparsePlan | None:
    """Some feasible sparse plan; None if time runs out, and InfeasibleError if there is none.

    Its value is under `ceiling`, or else within half of the least.
    """
    outline = instance.outline
    monitor = Monitor(instance, lambda value: _ANY_GAP if value < ceiling else value / 2, clock)
    if not monitor.offer(instance.corner.tuples, instance.corner.weights) < ceiling:
        methods = [m for m in (ColumnGeneration(), NetworkSimplex()) if not m.declines(outline)]
        min(methods, key=lambda method: method.work(outline)).solve(instance, monitor)
    return None if monitor.plan is None else monitor.plan.sparse()


def largest_share(masses: Array, loads: Array) -> float:
    """The greatest s ≤ 1 with s · loads ≤ masses on the bound variables."""
    over = (masses > 0) & (loads > masses)
    return float(np.min(masses[over] / loads[over], initial=1.0))


def penalty_level(monitor: Monitor, cost: float) -> float:
    """The mean cost that only penalties explain, beside a plan that costs about `cost`."""
    return PENALTY * max(abs(cost), monitor.target)


def offer_rounded(monitor: Monitor, plan: SparsePlan, *, repair: bool = True) -> None:
    """Offer a rough plan with exact marginals. A repair, where rounding is dear, is a solve."""
    instance, whole = monitor.instance, round_sparse(plan, monitor.instance.masses)
    value = monitor.offer(whole.tuples, whole.weights)
    if not repair or not len(plan.weights):
        return
    plan = SparsePlan(plan.layout, plan.tuples, plan.weights / plan.weights.sum())
    cost, loads = instance.mean_cost(plan), plan.loads()
    ceiling = penalty_level(monitor, cost)
    dear = value - cost > instance.marginal_error(loads) * ceiling + monitor.target
    if dear and (found := remainder(monitor, loads, ceiling)):
        share, rest = found
        weights = np.concatenate([share * plan.weights, (1 - share) * rest.weights])
        mixed = SparsePlan(plan.layout, np.vstack([plan.tuples, rest.tuples]), weights).merged()
        monitor.offer(mixed.tuples, mixed.weights)


def remainder(monitor: Monitor, loads: Array, ceiling: float) -> tuple[float, SparsePlan] | None:
    """A share s and an allowed plan Q with s · loads + (1 − s) · Q's loads = the marginals.

    What is missing at the largest share may fit no tuples under `ceiling`, so the share shrinks
    until it does. At zero, Q solves the original problem. None if time runs out.
    """
    instance, layout = monitor.instance, monitor.instance.layout
    largest = largest_share(instance.masses, loads)
    release = max((1 - largest) / _RELEASE_GROWTH, _LEAST_RELEASE)
    while True:
        share = largest * max(1 - release, 0.0)
        missing = np.where(instance.masses > 0, instance.masses - share * loads, 0.0)
        masses = missing / (1 - share)
        # The totals are off by rounding, and scaling them would overload a very light atom.
        masses += layout.per_atom(1 - layout.sums(masses)) * instance.masses
        rest = dataclasses.replace(instance, masses=masses, warm=None)
        try:
            plan = any_plan(rest, monitor.clock, ceiling)
        except InfeasibleError:
            if share == 0:
                raise
            plan = None
        if plan is not None and (share == 0 or rest.mean_cost(plan) < ceiling):
            return share, plan
        if share == 0 or monitor.clock.expired():
            return None
        release *= _RELEASE_GROWTH
