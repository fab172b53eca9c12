"""Solve one part, in as many passes as it takes to close the gap in the user's units.

A method works at one scale, which is first guessed from a sample of costs. Penalties and far atoms
mislead that guess, so the next pass takes its scale from the costs that the last plan used. If a
rewriting of the cost is what keeps the gap open, the next pass does without it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from motlang.checking.sizes import ordinary_term
from motlang.compiler.lowering import Lowered, Scale, absorbable, lower, unary_costs
from motlang.compiler.planning import Choice, Step, plainer_steps
from motlang.formulas.linear import total
from motlang.formulas.precision import excused_gap, least_value
from motlang.solving.audit import (
    Found,
    Proof,
    audit,
    constant_mean,
    light_atoms,
    measured,
    ordinary_step,
    overlooked_rows,
    penalties_of,
    regularized_proof,
    rounding_in,
    varying_terms,
)
from motlang.solving.infeasibility import Refuted
from motlang.solving.tolerance import NEAR_ZERO, Aim, Tolerance
from motlang_backends.core.backend import Backend
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.oracle import Oracle, Start
from motlang_backends.core.recentring import recentre
from motlang_backends.core.rounding import corner_plan
from motlang_backends.deadline import OutOfTime, watching
from motlang_backends.errors import Refutation
from motlang_backends.interrupts import Clock
from motlang_backends.methods.repair import any_plan
from motlang_backends.methods.running import refuse_crossing, run
from motlang_backends.numerics.tolerances import DUST, PROMISED, gap_at_zero

# A pass gains about 13 orders of magnitude, and floats span about 600.
_MOST_PASSES = 40
# A first pass stops at a gap that rounding often leaves. Later ones try this much harder.
_HARDER = 64.0
# Used costs that differ by less than this share of their size say nothing of the other costs.
_LEAST_STEP = 1e-4
# A plan of ordinary costs is worth no more than this many of them.
_PENALTY_FREE = 1e3
# Once time is up, a gap above this share of the terms is not worth searching for rounding.
_WIDE_GAP = 1e-6
# Nor are more terms and variables than this worth bounding one by one, if there is a bound.
_QUICK_FLOOR = 500


@dataclasses.dataclass(frozen=True)
class Setting:
    """What the parts of one solve share. `verify` says what a claim of infeasibility is worth."""

    backends: Sequence[Backend]
    structure: str | None
    clock: Clock
    seed: int
    verify: Callable[[Refuted], float]


class PartSolve:
    """`found` and `proof` are the best of all passes. Both leave out the part's `constant`."""

    def __init__(
        self,
        step: Step,
        setting: Setting,
        tolerance: Tolerance,
        report: Callable[[float, float], None] = lambda lower, upper: None,
        warm: Callable[[Lowered], Start | None] = lambda lowered: None,
    ) -> None:
        self.part, self.tolerance = step.part, tolerance
        self._setting, self._report, self._warm = setting, report, warm
        self._step, self._scales = step, list[Scale]()
        self._plainer: Iterator[Step] = plainer_steps(step, setting.backends, setting.structure)
        self.constant = constant_mean(self.part)
        self.found, self.proof = Found(), self._without_duals(-math.inf)
        self.choice: Choice = step.chosen()
        #: Whether a method whose goal is not the gap has reached it; None for the others.
        self.converged: bool | None = None
        self.regularized_value: float | None = None
        self.regularized_proof: Proof | None = None
        self.timed_out = False
        #: The methods to which the chosen ones have handed the part on.
        self.helpers: list[str] = []
        self._oracle: Oracle | None = None
        self._row_sizes: dict[int, float] = {}
        self._used_size, self._free_bound = math.inf, -math.inf

    @property
    def gap(self) -> float:
        return total([*self.found.mean.pieces, self.found.doubt, -self.proof.lower])

    @property
    def excused(self) -> float:
        """The gap that rounding in the terms that carry mass may leave open."""
        found, terms = self.found, varying_terms(self.part)
        hurried = self.timed_out or self._setting.clock.expired()
        if found.plan is None or (hurried and self.gap > _WIDE_GAP * found.mean.size):
            return 0.0
        if (error := found.error) is None:
            error = rounding_in(self.part, self.choice.structure, found.plan)
            self.found = found._replace(error=error)
        value, count = found.mean.value, self.part.layout.k + len(terms)

        def depth() -> float:
            return value - max(self._floor, self._free_bound)

        def reach() -> float:
            size = float(np.abs(self.proof.potentials) @ self.part.masses)
            return min(size + abs(self.proof.lower), depth(), self._heavy_reach)

        def step() -> float:
            return min(ordinary_term(terms, self.part.atoms), depth())

        excused = excused_gap(value, found.mean.size, error, count, reach)
        return max(excused, gap_at_zero(value, found.mean.size, step) if self.part.blocks else 0.0)

    @property
    def near_zero(self) -> float:
        """What an approximate solve allows instead of a share of the value, if that may be zero."""
        if not self.tolerance.rough or not self._scales:
            return 0.0
        return NEAR_ZERO * min(self._ordinary, self._scales[0].unit, self._heavy_reach)

    @property
    def met(self) -> bool:
        if self.converged is not None:
            return self.converged
        gap, value, tolerance = self.gap, self.found.mean.value, self.tolerance
        if not math.isfinite(gap) or not self._scales:
            return False
        wanted = tolerance.gap_at(value, self._used_size)
        if gap <= wanted or gap <= wanted + self.excused:
            return True
        if self.proof.lower <= -tolerance.rest <= value and gap <= self.near_zero:
            return True
        if gap > tolerance.gap_at(value, math.inf):
            return False
        return gap <= tolerance.gap_at(value, min(self._ordinary, self._scales[0].unit))

    def advance(self) -> None:
        """Make passes until the tolerance is met, time is up or nothing is left to try."""
        clock, scale = self._setting.clock, self._scales[-1] if self._scales else None
        for _ in range(_MOST_PASSES):
            try:
                scale = self._pass(scale)
            except OutOfTime:
                self._make_do()
            except Refutation as claim:
                # It raises unless the ray fails on an allowed tuple, whose cost is then returned.
                cost = self._setting.verify(Refuted(self._step.part, claim))
                scale = self._untried(Scale.of(0.0, cost)) if cost else None
            self.timed_out = clock.expired()
            if self.timed_out or self.met:
                return
            if scale is None and not self._change_structure():
                return

    @np.errstate(over="ignore")
    def _pass(self, scale: Scale | None) -> Scale | None:
        """Run the method once; returns a scale for the next pass, if another is worth trying."""
        choice, setting = self._step.chosen(), self._setting
        with watching(setting.clock):
            self._oracle = self._oracle or choice.structure.build()
            row_sizes = dict(self._row_sizes)
            lowered = lower(self._step.part, choice, self._oracle, scale, row_sizes)
            if scale is None and self._is_misled(lowered, choice.backend):
                lowered = lower(self._step.part, choice, self._oracle, Scale.of(0, self._ordinary))
        first = not self._scales
        self._scales.append(lowered.scale)
        warm = self._warm(lowered) if first else self._plan_so_far()
        aim = Aim(self.tolerance, lowered, DUST if first else DUST / _HARDER)

        def report(low: float, high: float) -> None:
            aim.bounds = low, high
            value = min(lowered.outward(high), self.found.mean.value)
            self._report(max(lowered.outward(low), self.proof.lower), value)

        instance = dataclasses.replace(lowered.instance, warm=warm)
        monitor = Monitor(instance, aim, setting.clock, setting.seed, report)
        try:
            with watching(setting.clock):
                run(choice.backend, monitor)
        except OutOfTime:
            self._keep(lowered, monitor)
            raise
        except Refutation as claim:
            raise lowered.outward_claim(claim) from None
        self._keep(lowered, monitor)
        if self._row_sizes != row_sizes:
            return lowered.scale
        if not self.met:
            self._try_plain_bounds(lowered, monitor)
        if self.met or monitor.plan is None or setting.clock.expired():
            return None
        used = self._used_scale(lowered, monitor)
        # The same scale is worth a harder try only to a method whose goal is the gap.
        harder = first and (monitor.solved or monitor.gap < PROMISED) and monitor.converged is None
        return self._untried(used) or (self._scales[-1] if harder else None)

    def _is_misled(self, lowered: Lowered, backend: Backend) -> bool:
        """Whether costs that will carry no mass to speak of have set the scale."""
        if backend.exact and not light_atoms(self.part).any():
            return False
        ceiling, instance = _PENALTY_FREE * self._ordinary, lowered.instance
        if backend.exact or not ceiling < lowered.unit:
            return ceiling < lowered.unit
        # An approximate method would take long to find that out, so an exact one is asked.
        try:
            plan = any_plan(instance, self._setting.clock, (ceiling - lowered.shift) / lowered.unit)
        except Refutation:
            # The pass itself meets this again, and puts the ray into the user's units.
            return False
        return plan is not None and abs(lowered.outward(instance.mean_cost(plan))) < ceiling

    def _keep(self, lowered: Lowered, monitor: Monitor) -> None:
        self.helpers += monitor.helpers
        found, proof = audit(lowered, self._step.chosen().structure, monitor)
        for place, used in overlooked_rows(lowered, monitor.plan).items():
            found, before = Found(), self._row_sizes.get(place, math.inf)
            self._row_sizes[place] = used if used < before / _HARDER else before
        crossing = (proof.lower - found.mean.value - found.doubt) / lowered.unit
        refuse_crossing(monitor, crossing, self._step.chosen().backend.name)
        bound = max(proof.lower, self.proof.lower)
        old, new = (each.mean.value + each.doubt for each in (self.found, found))
        # A plan under the bound owes that to what it misses the rows by, so the nearer one wins.
        better = abs(new - bound) <= abs(old - bound) if min(old, new) < bound else new <= old
        if better or (monitor.converged and found.plan):
            self.found, self.choice = found, self._step.chosen()
            self._used_size = abs(monitor.upper) * lowered.unit
            self.converged, entropic = monitor.converged, monitor.regularized_value
            self.regularized_value = None if entropic is None else lowered.outward(entropic)
            self.regularized_proof = regularized_proof(lowered, monitor)
            if self.converged and found.doubt > PROMISED * found.mean.size:
                self.converged = False
        if proof.lower >= self.proof.lower:
            self.proof = proof

    def _try_plain_bounds(self, lowered: Lowered, monitor: Monitor) -> None:
        """Bounds from small potentials, or from none, in which there is less to round."""
        if not monitor.clock.expired() and not monitor.instance.oracle.costly_proof:
            recentre(monitor)
            least = monitor.price(np.zeros(lowered.part.layout.total), error=monitor.target).bound
            self._free_bound = max(self._free_bound, lowered.outward(least))
            self._keep(lowered, monitor)
        self._try_floor()

    def _try_floor(self) -> None:
        long = len(self.part.terms) + self.part.layout.k > _QUICK_FLOOR
        if long and self.proof.lower > -math.inf and self._setting.clock.expired():
            return
        floor = self._floor + sum(term.least for term in penalties_of(self.part))
        if floor > self.proof.lower:
            self.proof = self._without_duals(self._floor)._replace(lower=floor)

    def _make_do(self) -> None:
        """The coupling and the bound that need no oracle."""
        part = self.part
        # In the second plan, equal laws never meet at one atom, which a repulsion forbids.
        sizes = list(enumerate(part.layout.sizes))
        staggered = [np.roll(np.arange(n), -axis * n // len(sizes)) for axis, n in sizes]
        for orders in (None, staggered):
            if self.found.plan is None and not part.blocks:
                found = measured(part, corner_plan(part.layout, part.masses, orders))
                self.found = found if math.isfinite(found.mean.value) else self.found
        self._try_floor()

    def _without_duals(self, bound: float) -> Proof:
        """The proof of a bound that holds at every tuple."""
        part, potentials = self.part, np.zeros(self.part.layout.total)
        if math.isfinite(bound):
            potentials += absorbable(part, unary_costs(part))
        for axis in np.flatnonzero(part.layout.sums(part.masses))[: int(math.isfinite(bound))]:
            potentials[part.layout.block(axis)] += bound
        return Proof(bound, potentials, [np.zeros(block.rows.shape) for block in part.blocks])

    def _plan_so_far(self) -> Start:
        plan = self.found.plan
        sparse = plan.sparse() if plan is not None and plan.is_sparse else None
        return Start(sparse.tuples, sparse.weights) if sparse else Start()

    def _used_scale(self, lowered: Lowered, monitor: Monitor) -> Scale:
        level, plan = lowered.outward(monitor.upper), monitor.plan
        step = abs(level)
        if plan is not None and plan.is_sparse:
            listed = plan.sparse()
            costs = lowered.instance.oracle.cost(listed.tuples)
            deviation = lowered.unit * float(listed.weights @ np.abs(costs - monitor.upper))
            step = (
                max(deviation, _LEAST_STEP * step) if deviation < step / 1e3 else step + deviation
            )
        if self.tolerance.rough or not step:
            step = max(step, min(self._ordinary, self._scales[0].unit))
        return Scale.of(level, step)

    def _untried(self, scale: Scale) -> Scale | None:
        return None if any(map(scale.resembles, self._scales)) else scale

    def _change_structure(self) -> bool:
        step = next(self._plainer, None)
        if step is not None:
            self._step, self._oracle, self._scales = step, None, self._scales[:1]
            self._row_sizes = {}
        return step is not None

    @cached_property
    def _floor(self) -> float:
        return least_value(varying_terms(self.part), self.part.atoms)

    @cached_property
    def _ordinary(self) -> float:
        return ordinary_step(self.part)

    @cached_property
    def _heavy_reach(self) -> float:
        """A cap on any size that widens a tolerance, where light atoms may have set that size."""
        if not light_atoms(self.part).any():
            return math.inf
        return _PENALTY_FREE * self._ordinary if self._ordinary < math.inf else 0.0
