"""The best bounds so far and the rule for stopping, shared by every backend."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from motlang_backends.core.gluing import GluedPlan
from motlang_backends.core.instance import Certificate, Instance
from motlang_backends.core.light_atoms import misplaced, with_light_atoms
from motlang_backends.core.oracle import Pricing, Request
from motlang_backends.core.plans import Plan, SparsePlan
from motlang_backends.errors import Refutation
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import FEASIBILITY

# No method can close the part of a gap that rounding opens. Past this, the duals are at fault.
_FORGIVEN = 1e-11
# The last plan is built, verified and audited, which takes about as long as so many verifications.
# A first one may compile a kernel, so it is also taken to need no more than this for each index.
_CLOSING, _SECONDS_PER_INDEX = 4.0, 2e-7


class Monitor:
    """A backend offers plans and prices duals here until `done`, and then simply returns.

    The monitor keeps the best of each, so a solve has an answer however it ends.
    """

    def __init__(
        self,
        instance: Instance,
        tolerance: Callable[[float], float],
        clock: Clock | None = None,
        seed: int = 0,
        report: Callable[[float, float], None] | None = None,
    ) -> None:
        """`tolerance` maps a value of the objective to the gap that is allowed there."""
        self.instance = instance
        self.clock = clock or Clock()
        self.rng = np.random.default_rng(seed)
        self.plan: Plan | None = None
        self.upper = np.inf
        self.certificate = Certificate(
            -np.inf, np.zeros(instance.layout.total), np.zeros(len(instance.side))
        )
        #: Set by a method whose own goal is not the gap, such as Sinkhorn at a fixed `reg`.
        self.converged: bool | None = None
        #: The entropic objective, where the method has one.
        self.regularized_value: float | None = None
        #: The duals of that objective: the potentials (total,), and then the multipliers.
        self.regularized_duals: Array | None = None
        #: The size of what the method took away to find an implicit plan's value.
        self.cancelled = 0.0
        #: The other methods to which the backend has handed the problem on.
        self.helpers: list[str] = []
        #: Seconds spent in `price`.
        self.oracle_time = 0.0
        #: How many more times `price` may be called before another method takes over.
        self.calls_left = np.inf
        self.tolerance = tolerance
        self._report = report

    @property
    def lower(self) -> float:
        return self.certificate.bound

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def target(self) -> float:
        """The gap at which the solve may stop: the least allowed between the two bounds."""
        ends = [end for end in (self.lower, self.upper) if np.isfinite(end)]
        return min(map(self.tolerance, ends or [0.0]))

    @property
    def solved(self) -> bool:
        gap = self.gap - min(2 * self.certificate.rounding, _FORGIVEN)
        return bool(np.isfinite(gap) and gap <= self.tolerance(self.upper))

    @property
    def done(self) -> bool:
        """Whether the gap is closed, time is up or the user has interrupted."""
        self.publish()
        return self.solved or self.clock.expired() or self.calls_left < 0

    def request(self, **wishes: Any) -> Request:
        return Request(rng=self.rng, stop=self.clock.expired, **wishes)

    def price(self, potentials: Array, multipliers: Array | None = None, **wishes: Any) -> Pricing:
        """Call the oracle with the fields of `Request`, and keep the bound that it proves."""
        if multipliers is None:
            multipliers = np.zeros(len(self.instance.side))
        multipliers = self.instance.side.admissible(multipliers)
        if self.instance.overflows(multipliers):
            return Pricing(self.instance.layout.no_tuples(), -np.inf)
        potentials = self.instance.shaved(potentials)
        began = time.perf_counter()
        pricing = self.instance.price(potentials, multipliers, self.request(**wishes))
        self.calls_left -= 1
        self.oracle_time += time.perf_counter() - began
        if pricing.bound == np.inf:
            raise Refutation("every tuple is forbidden")
        self.offer_certificate(self.instance.certify(potentials, multipliers, pricing))
        return pricing

    def offer_certificate(self, certificate: Certificate) -> None:
        """Keep a bound that the backend has proven by itself, if it is the best."""
        if certificate.bound > self.lower:
            self.certificate = certificate
            self.publish()

    def offer(self, tuples: Array, weights: Array, *, slack: float = 0.0) -> float:
        """Keep a sparse plan if it is feasible and the best, or within `slack` of the best.

        Returns its value, which is inf if it is not feasible.
        """
        began, used = time.perf_counter(), weights > 0
        if not used.all():
            tuples, weights = tuples[used], weights[used]
        plan = SparsePlan(self.instance.layout, tuples, weights)
        loads = plan.loads()
        if not self.instance.feasible(plan, loads):
            return np.inf
        value = self.instance.mean_cost(plan)
        closing = min(_CLOSING * (time.perf_counter() - began), _SECONDS_PER_INDEX * tuples.size)
        self.clock.reserve = max(self.clock.reserve, closing)
        if value < self.upper + slack:
            plan, value = with_light_atoms(self.instance, plan, loads, value)
        if value < self.upper + slack:
            self.accept(plan, value)
        return value

    def offer_glued(self, plan: GluedPlan, *, slack: float = 0.0) -> float:
        """As `offer`, for blocks that overlap in single variables, whose marginals are given.

        The tuples are listed only if side rows or light atoms call for it.
        """
        instance = self.instance
        places, loads, starts = plan.block_loads()
        masses = instance.masses[places]
        if not np.add.reduceat(np.abs(loads - masses), starts).max() <= FEASIBILITY:
            return np.inf
        if len(instance.side) or misplaced(masses, loads).any() or not plan.is_tree:
            return self.offer(plan.sparse().tuples, plan.sparse().weights, slack=slack)
        value = instance.oracle.glued_cost(plan)
        if value < self.upper + slack:
            self.accept(plan, value)
        return value

    def accept(self, plan: Plan, value: float) -> None:
        """Take any plan as the answer. The caller vouches for its feasibility and value."""
        self.plan, self.upper = plan, value
        self.publish()

    def publish(self) -> None:
        """Let the progress bar catch up."""
        if self._report is not None:
            self._report(self.lower, self.upper)
