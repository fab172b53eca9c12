"""Multiplicative weights (Altschuler and Boix-Adserà, section 4.2): approximate and sparse.

Each atom has a price, which is multiplied up while the atom is overloaded and down while it is
underloaded. Each round ships mass along the cheapest tuples at those prices, and the average of
the shipments is rounded to a plan, or mixed afresh. Steps shrink from epoch to epoch, not to the
worst-case size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from motlang_backends.core.backend import Backend
from motlang_backends.core.instance import Instance
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.plans import SparsePlan
from motlang_backends.layout import Array
from motlang_backends.methods.colgen.interior import PRICED, InteriorPoint
from motlang_backends.methods.colgen.master import Master
from motlang_backends.methods.repair import any_plan, offer_rounded

_FIRST_STEP, _STEP_DECAY = 0.3, 0.6
_FIRST_ROUNDS, _ROUNDS_GROWTH = 20, 1.6
_EPOCHS = 17
_RESCALINGS = 10
# A round handles tuples of about this many indices at most, which takes a tenth of a second.
_INDICES = 2_000_000
# Reweighing factorises a dense matrix, and keeps tuples above a share of the mean weight.
_MOST_REWEIGHED_ROWS, _USED = 2_000, 1e-5


@dataclass(frozen=True)
class MWU(Backend):
    """Multiplicative weights, from AMIN alone."""

    name = "mwu"
    exact = False

    def solve(self, instance: Instance, monitor: Monitor) -> None:
        plan = any_plan(instance, monitor.clock)
        if plan is None:
            return
        monitor.offer(plan.tuples, plan.weights)
        market = _Market(monitor, plan)
        for epoch in range(_EPOCHS):
            market.run_epoch(
                _FIRST_STEP * _STEP_DECAY**epoch, round(_FIRST_ROUNDS * _ROUNDS_GROWTH**epoch)
            )
            if monitor.done:
                return


class _Market:
    """The first variable's atoms each choose a tuple a round, so only the others need prices."""

    def __init__(self, monitor: Monitor, plan: SparsePlan) -> None:
        self._monitor, self._master = monitor, Master(monitor)
        instance, master = monitor.instance, self._master
        axes = instance.bound_axes
        self._choosers = instance.layout.sizes[axes[0]] if len(axes) else 1
        self._count = min(instance.layout.total, max(self._choosers, _INDICES // instance.layout.k))
        # Every chooser needs a tuple, and on a long model the others would only slow each round.
        firsts = np.unique(plan.tuples[:, axes[:1]], return_index=True)[1]
        long = plan.tuples.size > _INDICES and len(firsts)
        self._pool = master.columns(plan.tuples[firsts] if long else plan.tuples)
        self._shipped = np.zeros(self._pool.size)
        self._level = 1.0 / max(len(axes), 1)
        self._log_prices = np.zeros(master.height)
        self._own = np.zeros(self._choosers)
        #: The last mixture's best tuples and those that it lacked. The market may ship neither.
        self._wanted = instance.layout.no_tuples()

    def run_epoch(self, step: float, rounds: int) -> None:
        used = self._shipped > 0
        if used.any() and self._pool.size > 4 * self._master.height:
            self._pool = self._pool.select(used)
        self._shipped = np.zeros(self._pool.size)
        mean = np.zeros(self._master.height)
        for _ in range(rounds):
            duals = self._round(step)
            mean += duals / rounds
            if self._monitor.done:
                break
        else:
            self._master.price(mean, count=2, error=self._monitor.target / 4)
        self._offer()
        self._reweigh(mean, step)

    def _reweigh(self, duals: Array, step: float) -> None:
        """Find the best mixture of the tuples so far. Their average is far slower to settle."""
        master, monitor = self._master, self._monitor
        if monitor.done or monitor.plan is None or master.height > _MOST_REWEIGHED_ROWS:
            return
        backing = master.columns(np.vstack([monitor.plan.sparse().tuples, self._wanted]))
        backing = backing.outside(self._pool)
        point = InteriorPoint(master, self._pool.joined(backing), duals, step * self._level)
        with np.errstate(over="ignore", invalid="ignore"):
            point.settle()
        columns, weights = point.ranked()
        master.offer(columns.tuples, weights * (weights > _USED / master.height))
        count, error = PRICED * master.height, max(monitor.target, step * self._level) / 4
        found = master.price(point.duals, count=count, error=error)
        self._wanted = np.vstack([columns.tuples[:count], found.tuples])

    def _round(self, step: float) -> Array:
        master, choosers = self._master, self._choosers
        duals = -self._level * np.exp(self._log_prices)
        duals[:choosers] = self._own
        error = max(self._monitor.target, step * self._level) / 4
        found = master.price(duals, count=self._count, error=error)
        fresh = master.columns(found.tuples)
        fresh = fresh.select(self._best(fresh.rows[:, 0], fresh.reduced(duals))[0])
        fresh = fresh.outside(self._pool)
        if fresh.size:
            self._pool = self._pool.joined(fresh)
            self._shipped = np.concatenate([self._shipped, np.zeros(fresh.size)])
        chosen, least = self._best(self._pool.rows[:, 0], self._pool.reduced(duals))
        rows = self._pool.rows[chosen]
        self._own[rows[:, 0]] += least
        weights = master.rhs[rows[:, 0]]
        loads = np.bincount(rows.ravel(), np.repeat(weights, rows.shape[1]), master.height)
        self._shipped[chosen] += weights
        # The cap keeps one shipment through a light atom from pricing it out for good.
        self._log_prices += np.minimum(step * (loads / master.rhs - 1), 2.0)
        np.clip(self._log_prices, -30.0, 300.0, out=self._log_prices)
        duals[:choosers] = self._own
        return duals

    def _best(self, groups: Array, values: Array) -> tuple[Array, Array]:
        """The position and value of the least of each group that occurs."""
        least = np.full(self._choosers, np.inf)
        np.minimum.at(least, groups, values)
        winners = np.flatnonzero(values == least[groups])
        chosen = np.full(self._choosers, -1)
        chosen[groups[winners]] = winners
        return chosen[chosen >= 0], least[chosen >= 0]

    def _offer(self) -> None:
        monitor, instance, used = self._monitor, self._monitor.instance, self._shipped > 0
        tuples, weights = self._pool.tuples[used], self._shipped[used] / self._shipped.sum()
        # Rounding pays full price for what it moves, so first even the loads within the support.
        for axis in np.tile(instance.bound_axes, _RESCALINGS):
            atoms, law = tuples[:, axis], instance.masses[instance.layout.block(axis)]
            weights *= law[atoms] / np.bincount(atoms, weights)[atoms]
        offer_rounded(monitor, SparsePlan(instance.layout, tuples, weights))
