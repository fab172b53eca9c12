"""The problem as a backend sees it: first in outline, then with its numbers."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from motlang_backends.layout import Array, Layout
from motlang_backends.oracle import Oracle, Pricing, Request, Start
from motlang_backends.plans import SparsePlan
from motlang_backends.side import SideRows

# A tenth of what every solve promises, which leaves room for gluing plans together.
FEASIBILITY = 1e-10
#: A trait: the oracle's `start` is optimal, so no pool of columns is ever built.
SOLVED_BY_START = "solved-by-start"
#: A trait: the same, by a method of two-marginal transport.
SOLVED_BY_TRANSPORT = "solved-by-transport"
_OVERWHELMING = 2.0**300
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Outline:
    """What is known of an instance from shapes alone, before anything is allocated.

    `bags` are the bags of a junction tree, each after its parent, if the cost is a sum of tables.
    `oracle_work` is the number of arithmetic steps in one call of the oracle.
    """

    sizes: tuple[int, ...]
    free: tuple[bool, ...]
    oracles: frozenset[str]
    oracle_work: float
    side_rows: int = 0
    bags: tuple[tuple[int, ...], ...] | None = None
    traits: frozenset[str] = frozenset()

    @property
    def rows(self) -> int:
        """The number of rows of the linear program."""
        return self.side_rows + sum(n for n, free in zip(self.sizes, self.free) if not free)


class Certificate(NamedTuple):
    """Dual-feasible potentials (total,) and multipliers, and the lower bound that they prove."""

    bound: float
    potentials: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise the oracle's expected cost over the plans with marginals `masses` (total,).

    Masses are positive, except on a free variable, where they and the potentials are all zero.
    Ordinary differences in cost are about 1. One of the user's units of cost is 1/`unit` here.
    """

    oracle: Oracle
    masses: Array
    outline: Outline
    side: SideRows = field(default_factory=SideRows)
    warm: Start | None = None
    unit: float = 1.0

    @property
    def layout(self) -> Layout:
        return self.oracle.layout

    @cached_property
    def bound_axes(self) -> Array:
        """The positions of the variables whose marginal is given."""
        return np.flatnonzero(~np.array(self.outline.free))

    def price(
        self, potentials: Array, multipliers: Array, request: Request, *, support: bool = False
    ) -> Pricing:
        """Price the cost minus the weighted side rows; with `support`, take the cost as 0."""
        if support:
            # Scaled up this far, the duals make every finite cost vanish in rounding.
            exact = Request(request.count, rng=request.rng, stop=request.stop)
            found = self.price(potentials * _OVERWHELMING, multipliers * _OVERWHELMING, exact)
            return Pricing(found.tuples, found.bound / _OVERWHELMING)
        oracle, tables = self.oracle, []
        if multipliers.any():
            potentials = potentials.copy()
            for table in self.side.tilts(multipliers):
                if len(table.scope) == 1:
                    potentials[self.layout.block(table.scope[0])] -= table.values
                else:
                    tables.append(table)
        return (oracle.tilted(tables) if tables else oracle).price(potentials, request)

    def certify(self, potentials: Array, multipliers: Array, pricing: Pricing) -> Certificate:
        """The bound Σ⟨p_i, μ_i⟩ + MIN(p), less an allowance for rounding in huge duals."""
        layout, axes = self.layout, self.bound_axes
        if not np.isfinite(pricing.bound):
            return Certificate(pricing.bound, potentials, multipliers)
        raised, gain = potentials.copy(), pricing.bound
        if len(axes) and pricing.floors is not None and np.isfinite(pricing.floors).all():
            # Each atom of one variable can rise by its own floor, not just by the least.
            gains = layout.sums(self.masses * pricing.floors)[axes]
            block = layout.block(axes[gains.argmax()])
            raised[block] += pricing.floors[block]
            gain = float(gains.max())
        elif len(axes):
            raised[layout.block(axes[0])] += gain
        magnitude = layout.maxima(np.abs(potentials)).sum() + np.abs(multipliers).max(initial=0.0)
        value = float(np.sum(potentials * self.masses)) + self.side.dual_value(multipliers)
        return Certificate(value + gain - _EPSILON * float(magnitude), raised, multipliers)

    def marginal_error(self, loads: Array) -> float:
        """The greatest ℓ1 distance between a variable's `loads` and its marginal."""
        errors = self.layout.sums(np.abs(loads - self.masses))[self.bound_axes]
        return float(errors.max(initial=abs(loads[self.layout.block(0)].sum() - 1)))

    def value(self, plan: SparsePlan) -> float:
        """The expected cost of a sparse plan, or inf if it is not feasible."""
        feasible = (
            len(plan.weights) > 0
            and plan.weights.min() >= 0
            and self.marginal_error(plan.loads()) <= FEASIBILITY
            and self.side.violation(plan.tuples, plan.weights) <= FEASIBILITY
        )
        if not feasible:
            return np.inf
        costs = self.oracle.cost(plan.tuples)
        return float(np.sum(plan.weights * costs)) if np.isfinite(costs).all() else np.inf
