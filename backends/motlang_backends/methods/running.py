"""Run any backend so that every promise of a solve holds, however it ends."""

from __future__ import annotations

import numpy as np

from motlang_backends.core.backend import Backend
from motlang_backends.core.monitor import Monitor
from motlang_backends.errors import InfeasibleError, MotlangError, Refutation
from motlang_backends.interrupts import Clock
from motlang_backends.methods.repair import any_plan

#: A solve that stopped with no plan gets this long to find one.
GRACE_SECONDS = 0.5
# Bounds may cross by rounding; by this much, relative to the duals, something is false.
_CROSSING = 1e-6


def run(backend: Backend, monitor: Monitor) -> None:
    instance, layout = monitor.instance, monitor.instance.layout
    try:
        if not (backend.resumes and instance.warm is not None and _resumed(monitor)):
            backend.solve(instance, monitor)
    except KeyboardInterrupt:
        monitor.clock.interrupted = True
    except InfeasibleError as claim:
        if isinstance(claim, Refutation):
            raise
        # A claim without a ray proves nothing. The search for a plan finds one or the other.
    if monitor.plan is None:
        stopped = monitor.clock.expired()
        plan = any_plan(instance, Clock(GRACE_SECONDS) if stopped else monitor.clock)
        if plan is not None:
            monitor.offer(plan.tuples, plan.weights)
    if monitor.lower == -np.inf:
        monitor.price(np.zeros(layout.total), error=monitor.target)


def _resumed(monitor: Monitor) -> bool:
    from motlang_backends.methods.colgen.master import master_for
    from motlang_backends.methods.colgen.resuming import resume

    return resume(master_for(monitor))


def refuse_crossing(monitor: Monitor, crossing: float, method: str) -> None:
    """Raise if the bound exceeds the plan's value by a `crossing` that no rounding explains."""
    _, potentials, multipliers, _ = monitor.certificate
    size = 1 + abs(monitor.upper) + np.abs(potentials).max() + np.abs(multipliers).sum()
    if crossing > _CROSSING * size:
        # A user's oracle that is asked again now has the tuples that refute it, and says so.
        monitor.price(potentials, multipliers, error=monitor.target)
        raise MotlangError(
            f"method {method!r} found a coupling that beats its own proven bound, "
            "so an oracle or the method is wrong"
        )
