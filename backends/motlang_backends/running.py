"""Run any backend so that every promise of a solve holds, however it ends."""

from __future__ import annotations

import numpy as np

from motlang_backends.backend import Backend
from motlang_backends.errors import MotlangError
from motlang_backends.interrupts import Clock
from motlang_backends.monitor import Monitor
from motlang_backends.repair import any_plan

# A solve that stopped with no plan gets this long to find one.
_GRACE_SECONDS = 0.5
# Bounds may cross by rounding; by this much, relative to the duals, something is false.
_CROSSING = 1e-6


def run(backend: Backend, monitor: Monitor) -> None:
    instance = monitor.instance
    try:
        backend.solve(instance, monitor)
    except KeyboardInterrupt:
        monitor.clock.interrupted = True
    if monitor.plan is None:
        stopped = monitor.clock.expired()
        plan = any_plan(instance, Clock(_GRACE_SECONDS) if stopped else monitor.clock)
        if plan is not None:
            monitor.offer(plan.tuples, plan.weights)
    if monitor.lower == -np.inf:
        monitor.price(np.zeros(instance.layout.total), error=monitor.target)
    _, potentials, multipliers = monitor.certificate
    size = 1 + abs(monitor.upper) + np.abs(potentials).max() + np.abs(multipliers).sum()
    if monitor.gap < -_CROSSING * size:
        # A user's oracle that is asked again now has the tuples that refute it, and says so.
        monitor.price(potentials, multipliers, error=monitor.target)
        raise MotlangError(
            f"method {backend.name!r} found a coupling that beats its own proven bound, "
            "so an oracle or the method is wrong"
        )
