"""The problem as a backend sees it: first in outline, then with its numbers."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from motlang_backends.core.oracle import Oracle, Pricing, Request, Start
from motlang_backends.core.plans import Plan, SparsePlan
from motlang_backends.core.rounding import corner_plan
from motlang_backends.core.side import SideRows
from motlang_backends.layout import Array, Layout
from motlang_backends.numerics.tolerances import FEASIBILITY, sum_error

_OVERWHELMING = 2.0**300


@dataclass(frozen=True)
class Outline:
    """What is known of an instance from shapes alone, before anything is allocated.

    `bags` are the bags of a junction tree, each after its parent, if the cost is a sum of tables.
    `diagram` has the numbers of states and arcs, if the oracle has one.
    `oracle_work` is the number of arithmetic steps in one call of the oracle.
    `direct` says that `Oracle.direct` solves the instance.
    `penalised_rows` counts those of the `side_rows` that have a penalty in place of a bound.
    `linking_rows` counts those on several variables, and `linking_terms` their tables and slacks.
    """

    sizes: tuple[int, ...]
    free: tuple[bool, ...]
    oracles: frozenset[str]
    oracle_work: float
    side_rows: int = 0
    bags: tuple[tuple[int, ...], ...] | None = None
    traits: frozenset[str] = frozenset()
    direct: bool = False
    penalised_rows: int = 0
    diagram: tuple[float, float] | None = None
    linking_rows: int = 0
    linking_terms: int = 0

    @property
    def rows(self) -> int:
        """The number of rows of the linear program."""
        return self.side_rows + sum(n for n, free in zip(self.sizes, self.free) if not free)


class Certificate(NamedTuple):
    """Dual-feasible potentials (total,) and multipliers, and the lower bound that they prove.

    `rounding` is how much of the bound was given up to cover rounding.
    """

    bound: float
    potentials: Array
    multipliers: Array
    rounding: float = 0.0


def _marginal_error(layout: Layout, masses: Array, loads: Array) -> float:
    """The greatest ℓ1 distance between a variable's `loads` and its marginal, if it has one."""
    errors = layout.sums(np.abs(loads - masses))[layout.sums(masses) > 0]
    return float(errors.max(initial=abs(loads[layout.block(0)].sum() - 1)))


def is_feasible(plan: SparsePlan, loads: Array, masses: Array, side: SideRows) -> bool:
    """Whether a sparse plan, which puts `loads` on the atoms, meets every row."""
    return (
        plan.weights.min(initial=1.0) >= 0
        and _marginal_error(plan.layout, masses, loads) <= FEASIBILITY
        and side.holds(plan.tuples, plan.weights)
    )


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise the oracle's expected cost over the plans with marginals `masses` (total,).

    The penalties of the `side` rows add to that cost.
    Masses are positive, except on a free variable, where they and the potentials are all zero.
    Ordinary differences in cost are about 1. One of the user's units of cost is 1/`unit` here.
    """

    oracle: Oracle
    masses: Array
    outline: Outline
    side: SideRows = field(default_factory=SideRows)
    warm: Start | None = None
    unit: float = 1.0
    #: The size (total,) of any one-variable costs that were left out as constants, in any unit.
    stakes: Array | float = 0.0

    @property
    def layout(self) -> Layout:
        return self.oracle.layout

    @cached_property
    def bound_axes(self) -> Array:
        """The positions of the variables whose marginal is given."""
        return np.flatnonzero(~np.array(self.outline.free))

    @cached_property
    def corner(self) -> SparsePlan:
        """The north-west corner plan, which has the marginals but may break other rules."""
        return corner_plan(self.layout, self.masses)

    def price(
        self, potentials: Array, multipliers: Array, request: Request, *, support: bool = False
    ) -> Pricing:
        """Price the cost minus the weighted side rows; with `support`, take the cost as 0."""
        if support:
            # Scaled up this far, the duals make every finite cost vanish in rounding.
            exact = Request(request.count, rng=request.rng, stop=request.stop)
            found = self.price(potentials * _OVERWHELMING, multipliers * _OVERWHELMING, exact)
            return Pricing(found.tuples, found.bound / _OVERWHELMING)
        oracle, potentials = self.tilted(potentials, multipliers)
        return oracle.price(potentials, request)

    def tilted(self, potentials: Array, multipliers: Array) -> tuple[Oracle, Array]:
        """An oracle and potentials whose reduced costs count the weighted side rows too."""
        oracle, tables = self.oracle, []
        if multipliers.any():
            potentials = potentials.copy()
            for table in self.side.tilts(multipliers):
                if len(table.scope) == 1:
                    potentials[self.layout.block(table.scope[0])] -= table.values
                else:
                    tables.append(table)
        return oracle.tilted(tables) if tables else oracle, potentials

    def overflows(self, duals: Array) -> bool:
        """Whether reduced costs could leave the floats, here or in the user's units."""
        size = float(np.abs(duals).max(initial=0.0)) * (self.layout.k + self.side.reach)
        return not size < sys.float_info.max * min(self.unit, 1.0)

    def shaved(self, potentials: Array) -> Array:
        """Potentials lowered by what adding them up can lose, so that each atom pays for its own.

        Rounding in the huge potential of a light atom would otherwise decide MIN.
        """
        return potentials * (1 - sum_error(self.layout.k) * np.sign(potentials))

    def certify(self, potentials: Array, multipliers: Array, pricing: Pricing) -> Certificate:
        """The bound Σ⟨p_i, μ_i⟩ + MIN(p), less what rounding may have added to it."""
        layout, axes = self.layout, self.bound_axes
        if not np.isfinite(pricing.bound):
            return Certificate(pricing.bound, potentials, multipliers)
        gains, floors = np.zeros(layout.total), pricing.floors
        if len(axes) and floors is not None and np.isfinite(floors).all():
            # Each atom of one variable can rise by its own floor, not just by the least.
            block = layout.block(axes[layout.sums(self.masses * floors)[axes].argmax()])
            gains[block] = floors[block]
        elif len(axes):
            gains[layout.block(axes[0])] = pricing.bound
        rest = self.side.dual_value(multipliers) + (0.0 if len(axes) else pricing.bound)
        if not np.isfinite(rest):
            return Certificate(-np.inf, potentials, multipliers)
        size = float((np.abs(potentials) + np.abs(gains)) @ self.masses) + abs(rest)
        size += self.side.dual_size(multipliers)
        allowance = sum_error(layout.k + len(self.side.terms)) * size
        raised = potentials + gains - sum_error(layout.k) * np.abs(gains)
        bound = float(np.sum(raised * self.masses)) + rest
        allowance += self.oracle.rounding(potentials)
        return Certificate(bound - allowance, raised, multipliers, 2 * allowance)

    def marginal_error(self, loads: Array) -> float:
        return _marginal_error(self.layout, self.masses, loads)

    def feasible(self, plan: SparsePlan, loads: Array) -> bool:
        return is_feasible(plan, loads, self.masses, self.side)

    def value(self, plan: SparsePlan) -> float:
        """The objective of a sparse plan, or inf if it is not feasible."""
        return self.mean_cost(plan) if self.feasible(plan, plan.loads()) else np.inf

    def mean_cost(self, plan: SparsePlan) -> float:
        """The expected cost of a sparse plan, with its penalties."""
        costs = self.oracle.cost(plan.tuples)
        if not np.isfinite(costs).all():
            return np.inf
        return float(np.sum(plan.weights * costs)) + self.penalty(plan)

    def penalty(self, plan: Plan) -> float:
        """What the penalties add to the expected cost of any plan that meets the rows."""
        side, laws = self.side, cache(plan.law)
        return side.penalty(side.levels(laws), side.sizes(laws)) if side.penalties else 0.0

    def levels_and_penalty(self, plan: Plan) -> tuple[Array, float]:
        """The side rows' levels under any plan, and its penalty; inf if it breaks a row."""
        side, laws = self.side, cache(plan.law)
        levels, sizes = side.levels(laws), side.sizes(laws)
        return levels, side.penalty(levels, sizes) if side.allows(levels, sizes) else np.inf
