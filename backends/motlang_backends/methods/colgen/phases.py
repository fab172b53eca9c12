"""The phases of column generation, in order: seed, interior point, simplex."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from motlang_backends.core.monitor import Monitor
from motlang_backends.core.oracle import Start
from motlang_backends.layout import Array
from motlang_backends.methods.colgen.interior import InteriorPoint
from motlang_backends.methods.colgen.master import FEW_PER_ROW, Columns, Master, master_for
from motlang_backends.methods.colgen.seeding import Seed, seed
from motlang_backends.methods.colgen.simplex import BoxedSimplex, needs_grading

# Columns per row that the simplex method inherits.
_HANDED_OVER = 2.5
# A tuple is taken to be in the support of the interior plan from this share of the mean weight.
_SUPPORT = 1e-7
# A support with this many columns per row spans a wide optimal face.
_TIED = 1.2
# From a gap this small, a few pivots finish sooner than the interior-point method starts.
_NEAR = 1e-9


def generate_columns(monitor: Monitor, interior_rows: range, guess: Start | None = None) -> None:
    """Solve, from another method's `guess` if there is one."""
    master = master_for(monitor)
    many = master.layout.count > FEW_PER_ROW * master.height and master.short_list is None
    interior = many and master.height in interior_rows
    # Straight segments close in on a curve a few bits a round, where Newton's steps double them.
    interior |= bool(master.curved.any()) and master.height < interior_rows.stop
    start = seed(master, guess, anneal=interior)
    if start is None:
        return
    columns, duals, radius = start.columns, start.duals, max(start.spread, 1e-3)
    fallback = None
    if interior and columns.size and not monitor.done and monitor.gap > _NEAR:
        columns, duals, radius, fallback = _approach(master, start)
    elif np.isfinite(monitor.gap) and monitor.gap < radius:
        certificate = monitor.certificate
        duals = master.duals(certificate.potentials, certificate.multipliers)
        radius = 10 * max(monitor.gap, monitor.target)
    if monitor.solved and master.spares_vertex(monitor.target):
        return
    if not monitor.clock.expired() and monitor.calls_left >= 0:
        BoxedSimplex(master, columns, duals, radius).run()
    if not monitor.done and needs_grading(master):
        # Duals that round this much are huge, and would drown the costs.
        certificate, duals = monitor.certificate, np.zeros(master.height)
        if certificate.rounding < _NEAR:
            duals = master.duals(certificate.potentials, certificate.multipliers)
        if monitor.plan is not None:
            columns = columns.joined(master.columns(monitor.plan.sparse().tuples).outside(columns))
        BoxedSimplex(master, columns, duals, 1.0, graded=True).run()
    if fallback is not None and not monitor.solved:
        fallback()
    if monitor.instance.oracle.costly_proof and not monitor.solved:
        master.price(duals, error=monitor.target)


def _approach(master: Master, start: Seed) -> tuple[Columns, Array, float, Callable[[], float]]:
    """Run the interior-point method: the simplex method's columns, centre and radius."""
    monitor = master.monitor
    spread = start.spread if start.spread > 1e-9 else 1.0
    point = InteriorPoint(master, start.columns, start.duals, spread)
    with np.errstate(over="ignore", invalid="ignore"):
        point.run()
    columns, weights = point.ranked()
    # Rounded, the interior plan is the answer if time runs out before a vertex is found.
    fallback = functools.partial(master.offer, columns.tuples, weights)
    used = np.count_nonzero(weights > _SUPPORT / master.height)
    tied = used > _TIED * master.height and not master.instance.side.penalties
    if tied and point.mean_slack < monitor.target and not monitor.done:
        columns, weights = _break_ties(master, columns.select(slice(used)))
        used = np.count_nonzero(weights > _SUPPORT / master.height)
    count = int(np.clip(used, master.height, _HANDED_OVER * master.height))
    radius = max(1e3 * point.mean_slack, 1e3 * monitor.target, 1e-6)
    return columns.select(slice(count)), point.duals, min(radius, 10 * spread), fallback


def _break_ties(master: Master, face: Columns) -> tuple[Columns, Array]:
    """Rank an optimal face's columns by a random objective, which singles out one vertex.

    The simplex method would take many times longer to pivot its way across the face.
    """
    noise = face._replace(costs=master.monitor.rng.random(face.size))
    point = InteriorPoint(master, noise, np.zeros(master.height), 1.0)
    point.settle()
    ranked, weights = point.ranked()
    return ranked._replace(costs=master.instance.oracle.cost(ranked.tuples)), weights
