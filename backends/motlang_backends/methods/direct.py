"""A structure's own exact solver, such as sorting or a closed form, verified like any method."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from motlang_backends.core.backend import Backend
from motlang_backends.core.edges import GLUED
from motlang_backends.core.instance import Instance, Outline
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.oracle import Start
from motlang_backends.core.recentring import recentre
from motlang_backends.methods.colgen import INTERIOR_ROWS, ColumnGeneration

# A plan has about one tuple for each row, which is held a few times over.
_BYTES_PER_INDEX = 40.0
# The bound, the value and the duals each round about once.
_ROUNDINGS = 4
# Once time is up, the solver is still started if verifying its plan takes no more seconds.
_WORTH_THE_WAIT = 0.5
# A solver gains nothing from knowing that it may stop at a smaller gap than this.
_LOOSE = 1e-7


@dataclass(frozen=True)
class Direct(Backend):
    """Column generation closes any gap that rounding leaves the solver, where it has the room."""

    name = "direct"

    def declines(self, outline: Outline) -> str | None:
        if not outline.direct:
            return "it needs a structure with its own solver, given marginals and no side rows"
        return None

    def memory(self, outline: Outline) -> float:
        width = 2 if GLUED in outline.traits else len(outline.sizes)
        return _BYTES_PER_INDEX * outline.rows * width

    def work(self, outline: Outline) -> float:
        return 0.0

    def solve(self, instance: Instance, monitor: Monitor) -> None:
        # A first plan gives a loose tolerance its size, and is an answer if time runs out.
        hurried = monitor.clock.deadline < math.inf or monitor.tolerance(1.0) > _LOOSE
        if hurried and GLUED not in instance.outline.traits:
            monitor.offer(instance.corner.tuples, instance.corner.weights)
        if monitor.clock.expired() and monitor.clock.reserve > _WORTH_THE_WAIT:
            return
        request = monitor.request(error=monitor.target, glued=True)
        settle(monitor, instance.oracle.direct(instance.masses, request))
        if monitor.plan is None and GLUED not in instance.outline.traits:
            monitor.offer(instance.corner.tuples, instance.corner.weights)


def settle(monitor: Monitor, start: Start | None) -> None:
    """Verify a solver's answer, and close the gap that it leaves."""
    from motlang_backends.methods.colgen.phases import generate_columns

    if start is not None:
        _verify(monitor, start)
        if start.refined is not None and not monitor.done:
            _verify(monitor, start := start.refined())
    if not _is_closed(monitor) and monitor.instance.outline.rows < INTERIOR_ROWS.stop:
        if start is not None and start.glued is not None:
            listed = start.glued.sparse()
            start = Start(listed.tuples, listed.weights, start.potentials)
        monitor.helpers.append(ColumnGeneration.name)
        generate_columns(monitor, INTERIOR_ROWS, start)


def _is_closed(monitor: Monitor) -> bool:
    """Whether all that is left of the gap is rounding in a large offset, which no method mends."""
    if monitor.done:
        return True
    instance = monitor.instance
    floor = instance.oracle.rounding(np.zeros(instance.layout.total))
    if floor > 0 and math.isfinite(monitor.gap):
        recentre(monitor)
    return monitor.gap <= monitor.target + _ROUNDINGS * floor


def _verify(monitor: Monitor, start: Start) -> None:
    if start.glued is not None:
        monitor.offer_glued(start.glued, slack=monitor.target)
    elif start.tuples is not None and start.weights is not None:
        monitor.offer(start.tuples, start.weights, slack=monitor.target)
    if start.potentials is not None:
        monitor.price(start.potentials, error=monitor.target / 2)
