"""Column generation on HiGHS's simplex method, with the duals boxed round a centre.

HiGHS sees reduced costs at the centre, in units of the box's radius. A pair of columns for each
row, at cost 1, makes the box and keeps the program feasible. The box widens while they are used,
and shrinks, as in iterative refinement, when HiGHS's own tolerance is what limits the gap.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from motlang_backends.colgen.master import Columns, Master
from motlang_backends.errors import InfeasibleError
from motlang_backends.highs import DUAL_SIMPLEX, MASS_SCALE, PRIMAL_SIMPLEX, LinearProgram, Outcome
from motlang_backends.layout import Array

# Total weight on the box's columns that is rounding, not infeasibility.
_UNUSED = 1e-13
# No column this dear, in radii, is ever basic; larger numbers only hurt HiGHS.
_DEAREST = 1e7
_GROWTH = 10.0
# Ordinary costs are about 1, so a box this wide that still binds suggests infeasibility.
_SUSPICIOUS_RADIUS = 100.0
_WIDEST_RADIUS = 1e290
_REFINEMENTS = 3
_PRICED = 3
# Violation, summed over the rows, that proves infeasibility rather than rounding.
_INFEASIBLE = 1e-13


class BoxedProgram:
    """The restricted master in HiGHS."""

    def __init__(self, master: Master) -> None:
        self.master = master
        rhs = master.rhs * MASS_SCALE
        self._program = LinearProgram(rhs, rhs, master.monitor.clock, simplex_strategy=DUAL_SIMPLEX)
        identity = scipy.sparse.eye_array(master.height)
        box = scipy.sparse.hstack([identity, -identity], format="csc")
        self._program.add_columns(np.ones(2 * master.height), box)
        slacks = master.slacks()
        self._pinned = slacks.size
        self.pool = slacks.select(slice(0))
        self.add(slacks, np.zeros(slacks.size))

    def add(self, columns: Columns, costs: Array) -> None:
        if columns.size:
            matrix = columns.matrix(self.master.height)
            self._program.add_columns(np.minimum(costs, _DEAREST), matrix)
            self.pool = self.pool.joined(columns)

    def set_costs(self, costs: Array) -> None:
        box = np.ones(2 * self.master.height)
        self._program.set_costs(np.concatenate([box, np.minimum(costs, _DEAREST)]))

    def solve(self) -> Outcome:
        outcome = self._program.solve()
        self._program.configure(simplex_strategy=PRIMAL_SIMPLEX)
        return outcome

    def tuples(self) -> Columns:
        return self.pool.select(slice(self._pinned, None))

    def read(self, outcome: Outcome) -> tuple[Array, float]:
        """The weights of `tuples()`, and the total weight on the box."""
        primal, box = outcome.primal / MASS_SCALE, 2 * self.master.height
        weights = primal[box + self._pinned :]
        return np.where(weights > 1e-16, weights, 0.0), float(np.abs(primal[:box]).sum())


class BoxedSimplex:
    """Price and pivot until the gap closes. The plans that it offers are vertices."""

    def __init__(self, master: Master, columns: Columns, centre: Array, radius: float) -> None:
        self.master = master
        self._program = BoxedProgram(master)
        self._centre, self._radius = master.admissible(centre), radius
        self._add(columns)

    def run(self) -> None:
        master, monitor = self.master, self.master.monitor
        refinements, checked = 0, False
        while not monitor.clock.expired():
            outcome = self._program.solve()
            if outcome.status != "optimal":
                return
            weights, boxed = self._program.read(outcome)
            slack = 0.0 if boxed > _UNUSED else max(monitor.target - monitor.gap, 0.0)
            # A vertex is worth a tie, or any loss that leaves the gap closed.
            master.offer(self._program.tuples().tuples, weights, slack=slack + 1e-300)
            if monitor.done and (boxed <= _UNUSED or master.has_vertex()):
                return
            duals = master.admissible(self._centre + self._radius * outcome.dual)
            fresh = self._improving(duals)
            if monitor.done and master.has_vertex():
                return
            if fresh.size:
                self._add(fresh)
            elif boxed > _UNUSED and self._radius < _WIDEST_RADIUS:
                self._move(duals, self._radius * _GROWTH)
            elif refinements < _REFINEMENTS:
                refinements += 1
                self._move(duals, self._radius * 1e-3)
            else:
                return
            if self._radius > _SUSPICIOUS_RADIUS and monitor.plan is None and not checked:
                checked = True
                self._add(first_phase(master, self._program.tuples()).outside(self._program.pool))

    def _improving(self, duals: Array) -> Columns:
        """New columns of negative reduced cost. A costly proof waits until candidates run out."""
        master, monitor = self.master, self.master.monitor
        noise = 1e-15 * float(np.abs(duals).max())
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
        reduced = columns.reduced(self._centre)
        self._program.add(columns, np.maximum(reduced / self._radius, -1.0))
        least = float(reduced.min(initial=0.0))
        if least < -self._radius / 2:
            # No point of the box may be dual feasible, which would leave the program unbounded.
            self._move(self._centre, max(self._radius, -least))

    def _move(self, centre: Array, radius: float) -> None:
        least = float(self._program.tuples().reduced(centre).min(initial=0.0))
        self._centre, self._radius = self.master.shifted(centre, least), radius
        with np.errstate(over="ignore"):
            self._program.set_costs(self._program.pool.reduced(self._centre) / radius)


def first_phase(master: Master, columns: Columns) -> Columns:
    """Columns that carry a feasible plan, or InfeasibleError on a Farkas certificate.

    The certificate is a dual y with ⟨b, y⟩ > ⟨a_j, y⟩ for every allowed tuple j.
    """
    program = BoxedProgram(master)
    fresh = columns
    while True:
        program.add(fresh, np.zeros(fresh.size))
        outcome = program.solve()
        if outcome.status != "optimal":
            return program.tuples()
        weights, boxed = program.read(outcome)
        if boxed <= _UNUSED:
            master.offer(program.tuples().tuples, weights)
            return program.tuples().select(weights > 0)
        duals = master.admissible(outcome.dual)
        found = master.price_support(duals, _PRICED * master.height)
        proven = float(np.sum(master.rhs * duals)) + found.bound
        if proven > max(_INFEASIBLE, boxed / 2):
            raise InfeasibleError("no coupling with these marginals avoids the forbidden tuples")
        fresh = master.columns(found.tuples).outside(program.pool)
        fresh = fresh.select(fresh._replace(costs=np.zeros(fresh.size)).reduced(duals) < -1e-12)
        if not fresh.size:
            return program.tuples()
