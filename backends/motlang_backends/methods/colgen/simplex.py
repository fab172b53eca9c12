"""Column generation on HiGHS's simplex method, with the duals boxed round a centre.

HiGHS sees reduced costs at the centre, in units of the box's radius. A pair of columns for each
row, at cost 1, makes the box and keeps the program feasible. The box widens while they are used,
and shrinks, as in iterative refinement, when HiGHS's own tolerance is what limits the gap.

A graded program measures each light atom's row in that atom's own mass, and each column in the
most mass that it can take. HiGHS's tolerances are then relative, however wild the numbers.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.sparse

from motlang_backends.core.monitor import Monitor
from motlang_backends.errors import Refutation
from motlang_backends.layout import Array
from motlang_backends.methods.colgen.curves import Segments
from motlang_backends.methods.colgen.light_levels import offer_light_levels
from motlang_backends.methods.colgen.master import Columns, Master
from motlang_backends.numerics.highs import (
    DUAL_SIMPLEX,
    MASS_SCALE,
    PRIMAL_SIMPLEX,
    LinearProgram,
    Outcome,
)
from motlang_backends.numerics.tolerances import DUST, EPSILON, ROUNDING

# No column this dear, in radii, is ever basic; larger numbers only hurt HiGHS.
_DEAREST = 1e7
# The box widens by the first factor, and by the second once it is far past ordinary costs.
_GROWTH, _FAST_GROWTH = 10.0, 1e3
# Ordinary costs are about 1, so a box this wide that still binds suggests infeasibility.
_SUSPICIOUS_RADIUS = 100.0
_WIDEST_RADIUS = 1e290
_REFINEMENTS = 3
_PRICED = 3
# Rounds of narrower segments that may fail to halve the gap.
_PATIENCE = 4
# HiGHS resolves a mass above the first, and an entry below the second, to nine digits or more.
_LIGHT, _LARGE_ENTRY = 1e-4, 1e2


def needs_grading(master: Master) -> bool:
    """Whether masses or side rows span more orders of magnitude than HiGHS resolves."""
    entries = (np.abs(term.values).max() for term in master.instance.side.terms)
    return master.rhs[: master.mass_rows].min() < _LIGHT or max(entries, default=0) > _LARGE_ENTRY


class BoxedProgram:
    """The restricted master in HiGHS."""

    def __init__(self, master: Master, graded: bool = False) -> None:
        self.master, self._graded = master, graded
        #: The unit of each row.
        self._units = np.ones(master.height)
        if graded:
            self._units[: master.mass_rows] = np.minimum(master.rhs[: master.mass_rows] / _LIGHT, 1)
        rhs = master.rhs / self._units * MASS_SCALE
        self._program = LinearProgram(rhs, rhs, master.monitor.clock, simplex_strategy=DUAL_SIMPLEX)
        identity = scipy.sparse.eye_array(master.height)
        box = scipy.sparse.hstack([identity, -identity], format="csc")
        self._program.add_columns(np.ones(2 * master.height), box)
        self.segments = Segments(master)
        if self.segments.count:
            self._program.add_columns(np.ones(self.segments.count), self.segments.matrix(), 0.0)
        slacks = master.slacks()
        self._pinned = slacks.size
        self.pool = slacks.select(slice(0))
        self.add(slacks, np.zeros(slacks.size))

    def sizes(self, columns: Columns) -> Array:
        """The unit (m,) of each column's weight."""
        if not self._graded and np.abs(columns.entries).max(initial=0.0) <= _LARGE_ENTRY:
            return np.ones(columns.size)
        large = np.where(columns.rows < self.master.mass_rows, 1.0, _LARGE_ENTRY)
        with np.errstate(divide="ignore", over="ignore"):
            return (self._units[columns.rows] * large / np.abs(columns.entries)).min(1, initial=1)

    def reduced(self, columns: Columns, duals: Array) -> Array:
        """The reduced costs (m,), each for a unit of its column."""
        return columns.reduced(duals) * self.sizes(columns)

    def size_of(self, duals: Array) -> float:
        return float(np.abs(duals * self._units).max())

    def add(self, columns: Columns, costs: Array) -> None:
        if columns.size:
            entries = columns.entries * (self.sizes(columns)[:, None] / self._units[columns.rows])
            matrix = columns._replace(entries=entries).matrix(self.master.height)
            self._program.add_columns(np.clip(costs, -1.0, _DEAREST), matrix)
            self.pool = self.pool.joined(columns)

    def set_costs(self, centre: Array, radius: float) -> None:
        """Measure every cost from the duals `centre`, in units of `radius`."""
        with np.errstate(over="ignore"):
            costs = np.clip(self.reduced(self.pool, centre) / radius, -1.0, _DEAREST)
        box, slopes = np.ones(2 * self.master.height), np.zeros(0)
        if self.segments.count:
            slopes, widths = self.segments.laid_out(centre, radius)
            rhs = self.master.targets(centre) / self._units * MASS_SCALE
            self._program.set_bounds(rhs, len(box), widths * MASS_SCALE)
            self._program.configure(simplex_strategy=DUAL_SIMPLEX)
        self._program.set_costs(np.concatenate([box, slopes, costs]))

    def start_from(self, count: int, feasible: bool) -> None:
        """Make the first `count` tuples basic. HiGHS completes them to a basis."""
        first = self._program.highs.getNumCol() - self.tuples().size
        if self._program.set_basic(first, count) and feasible:
            self._program.configure(simplex_strategy=PRIMAL_SIMPLEX)

    def solve(self) -> Outcome:
        """The outcome, with duals for the master's own rows."""
        outcome = self._program.solve()
        self._program.configure(simplex_strategy=PRIMAL_SIMPLEX)
        if outcome.status != "optimal":
            return outcome
        return outcome._replace(dual=outcome.dual / self._units)

    def eased(self, duals: Array) -> Array:
        """Duals under which no known column through a light atom has a negative reduced cost.

        HiGHS overlooks such columns, and their lightest atom can pay for them at almost no loss.
        """
        if not self._graded:
            return duals
        pool, lowest = self.tuples(), np.zeros(len(duals))
        rows = np.take_along_axis(pool.rows, self._units[pool.rows].argmin(axis=1)[:, None], 1)
        np.minimum.at(lowest, rows[:, 0], pool.reduced(duals))
        return duals + np.where(self._units < 1, lowest, 0.0) * (1 + ROUNDING)

    def tuples(self) -> Columns:
        return self.pool.select(slice(self._pinned, None))

    def read(self, outcome: Outcome) -> tuple[Array, float]:
        """The weights of `tuples()`, and the total weight on the box."""
        primal, box = outcome.primal / MASS_SCALE, 2 * self.master.height
        weights = primal[box + self.segments.count + self._pinned :]
        weights = np.where(weights > EPSILON / 2, weights, 0.0) * self.sizes(self.tuples())
        return weights, float(np.abs(primal[:box]).sum())


class BoxedSimplex:
    """Price and pivot until the gap closes. The plans that it offers are vertices."""

    def __init__(
        self, master: Master, columns: Columns, centre: Array, radius: float, graded: bool = False
    ) -> None:
        self.master = master
        self._program = BoxedProgram(master, graded)
        self._centre, self._radius = master.admissible(centre), radius or DUST
        self._add(columns)
        if master.instance.side.penalties:
            self._move(self._centre, self._radius)

    def start_from(self, count: int, feasible: bool) -> None:
        """Start at the vertex on the first `count` columns, which may not be `feasible`."""
        self._program.start_from(count, feasible)

    def run(self, rounds: float = np.inf) -> None:
        master, monitor = self.master, self.master.monitor
        refinements, checked = 0, False
        best, waited = np.inf, 0
        while not monitor.clock.expired() and (rounds := rounds - 1) >= 0:
            outcome = self._program.solve()
            if outcome.status != "optimal":
                return
            weights, boxed = self._program.read(outcome)
            slack = 0.0 if boxed > DUST else max(monitor.target - monitor.gap, 0.0)
            # A vertex is worth a tie, or any loss that leaves the gap closed.
            master.offer(self._program.tuples().tuples, weights, slack=slack + 1e-300)
            if master.instance.side.penalties and not monitor.done:
                offer_light_levels(master, self._program.tuples().tuples, weights)
            if monitor.done and (boxed <= DUST or master.has_vertex()):
                return
            duals = master.admissible(self._centre + self._radius * outcome.dual)
            if self._radius > _FAST_GROWTH:
                if master.instance.overflows(duals):
                    return
                # HiGHS leaves such constants at the box's edge, where they round away the costs.
                duals = master.regauged(duals)
            duals = self._program.eased(duals)
            fresh = self._improving(duals)
            if monitor.done and master.has_vertex():
                return
            if fresh.size:
                self._add(fresh)
            elif boxed > DUST and self._radius < _WIDEST_RADIUS:
                growth = _FAST_GROWTH if self._radius > _FAST_GROWTH else _GROWTH
                self._move(duals, self._radius * growth)
            elif master.curved.any() and waited < _PATIENCE:
                best, waited = (monitor.gap, 0) if monitor.gap < best / 2 else (best, waited + 1)
                self._program.segments.narrow(duals - self._centre)
                self._move(duals, self._radius)
            elif refinements < _REFINEMENTS:
                refinements, waited = refinements + 1, 0
                self._move(duals, self._radius * 1e-3)
            else:
                return
            if self._radius > _SUSPICIOUS_RADIUS and monitor.plan is None and not checked:
                checked = True
                self._add(first_phase(master, self._program.tuples()).outside(self._program.pool))

    def _improving(self, duals: Array) -> Columns:
        """New columns of negative reduced cost. A costly proof waits until candidates run out."""
        master, monitor = self.master, self.master.monitor
        noise = 4 * EPSILON * self._program.size_of(duals)
        tolerance = max(min(monitor.target / 10, 1e-9 * self._radius), noise)
        errors = [monitor.target / 4]
        if np.isfinite(monitor.gap) and monitor.gap > 100 * monitor.target:
            errors.insert(0, monitor.gap / 20)
        if monitor.instance.oracle.costly_proof:
            errors.insert(0, np.inf)
        for error in errors:
            found = master.price(duals, threshold=0.0, count=_PRICED * master.height, error=error)
            fresh = master.columns(found.tuples).outside(self._program.pool)
            reduced = fresh.reduced(duals)
            best = np.argsort(reduced)[: master.height]
            fresh = fresh.select(best[reduced[best] < -tolerance])
            if fresh.size or monitor.done:
                break
        return fresh

    def _add(self, columns: Columns) -> None:
        reduced = self._program.reduced(columns, self._centre)
        with np.errstate(over="ignore"):
            self._program.add(columns, reduced / self._radius)
        least = float(reduced.min(initial=0.0))
        if least < -self._radius / 2:
            # No point of the box may be dual feasible, which would leave the program unbounded.
            self._move(self._centre, max(self._radius, -least))

    def _move(self, centre: Array, radius: float) -> None:
        program = self._program
        least = float(program.reduced(program.tuples(), centre).min(initial=0.0))
        self._centre, self._radius = self.master.shifted(centre, least), radius
        program.set_costs(self._centre, radius)


def first_phase(master: Master, columns: Columns) -> Columns:
    """Columns that carry a feasible plan, or a Refutation with a Farkas ray.

    The ray is a dual y with ⟨b, y⟩ > ⟨a_j, y⟩ for every allowed tuple j.
    """
    if master.instance.side.penalties:
        return _within_domains(master, columns)
    program = BoxedProgram(master)
    fresh = columns
    while True:
        program.add(fresh, np.zeros(fresh.size))
        outcome = program.solve()
        if outcome.status != "optimal":
            return program.tuples()
        weights, boxed = program.read(outcome)
        if boxed <= DUST:
            master.offer(program.tuples().tuples, weights)
            return program.tuples().select(weights > 0)
        duals = master.admissible(outcome.dual)
        found = master.price_support(duals, _PRICED * master.height)
        proven = float(np.sum(master.rhs * duals)) + found.bound
        if proven > max(DUST, boxed / 2):
            raise Refutation(
                "no coupling with these marginals avoids the forbidden tuples",
                master.potentials(duals),
                duals[master.mass_rows :],
            )
        fresh = master.columns(found.tuples).outside(program.pool)
        fresh = fresh.select(fresh._replace(costs=np.zeros(fresh.size)).reduced(duals) < -1e-12)
        if not fresh.size:
            return program.tuples()


def _within_domains(master: Master, columns: Columns) -> Columns:
    """`first_phase` where all that matters of a penalty is the ends of its domain."""
    monitor, side = master.monitor, master.instance.side
    bounds, origins = side.as_bounds()
    instance = dataclasses.replace(master.instance, side=bounds)
    plain = Master(Monitor(instance, monitor.tolerance, monitor.clock))
    try:
        found = first_phase(plain, plain.columns(columns.tuples))
    except Refutation as claim:
        claim.multipliers = np.bincount(origins, claim.multipliers, len(side))
        raise
    if (plan := plain.monitor.plan) is not None:
        monitor.offer(plan.sparse().tuples, plan.sparse().weights)
    return master.columns(found.tuples)
