"""Linear rows on the plan beyond its marginals, each bounded or penalised."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from motlang_backends.core.penalties import Penalty
from motlang_backends.layout import Array, Scope, Table
from motlang_backends.numerics.tolerances import FEASIBILITY

#: A row whose entries the plan hardly uses is held as tightly as one of this size.
LEAST_ROW_SIZE = 1e-2


class RowTerm(NamedTuple):
    """Tuple j adds `values[j_scope]` to row `rows[j_scope]`. Both have one axis per position."""

    scope: tuple[int, ...]
    rows: Array
    values: Array


class Penalised(NamedTuple):
    """The objective gains `penalty` of the levels of `rows`."""

    rows: slice
    penalty: Penalty


class RowMap(NamedTuple):
    """The joint law of `scope`, flattened, adds `matrix` (rows, entries) @ law to the levels."""

    scope: Scope
    shape: tuple[int, ...]
    matrix: Any


@dataclass(frozen=True, eq=False)
class SideRows:
    """lower ≤ level ≤ upper, where a level is the mean of a sum of terms, scaled to about 1.

    A penalised row's bounds are its penalty's domain. Any other is an equation, or has one
    infinite bound. Either way a row's multiplier y lies in a `box`, in which it adds a smooth
    concave function to the dual: y · bound, or −f*(−y).
    """

    terms: Sequence[RowTerm] = ()
    lower: Array = field(default_factory=lambda: np.zeros(0))
    upper: Array = field(default_factory=lambda: np.zeros(0))
    penalties: Sequence[Penalised] = ()

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def penalised(self) -> Array:
        """Which rows (rows,) have a penalty."""
        penalised = np.zeros(len(self), bool)
        for rows, _ in self.penalties:
            penalised[rows] = True
        return penalised

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and greatest admissible multipliers (rows,)."""
        least = np.where(np.isinf(self.upper), 0.0, -np.inf)
        greatest = np.where(np.isinf(self.lower), 0.0, np.inf)
        for rows, penalty in self.penalties:
            greatest[rows], least[rows] = (-end for end in penalty.slopes)
        return least, greatest

    @cached_property
    def maps(self) -> list[RowMap]:
        """The terms as one sparse matrix for each distinct scope."""
        import scipy.sparse

        groups: dict[Scope, list[RowTerm]] = {}
        for term in self.terms:
            groups.setdefault(term.scope, []).append(term)
        maps = []
        for scope, terms in groups.items():
            rows = np.concatenate([term.rows.ravel() for term in terms])
            values = np.concatenate([term.values.ravel() for term in terms])
            size = terms[0].rows.size
            places = (rows, np.tile(np.arange(size), len(terms)))
            matrix = scipy.sparse.csr_array((values, places), shape=(len(self), size))
            matrix.eliminate_zeros()
            maps.append(RowMap(scope, terms[0].rows.shape, matrix))
        return maps

    @cached_property
    def reach(self) -> float:
        """A bound on the size of what one tuple adds to all the rows."""
        return sum(float(np.abs(term.values).max()) for term in self.terms)

    def as_bounds(self) -> tuple[SideRows, Array]:
        """Rows that allow the same plans and have no penalties, and each one's row here.

        A row with two finite ends becomes two, and one with none gets a bound out of reach.
        """
        ranged = np.isfinite(self.upper - self.lower) & (self.lower < self.upper)
        lower = np.where(np.isinf(self.lower) & np.isinf(self.upper), -self.reach - 1, self.lower)
        second, terms = len(self) + np.cumsum(ranged) - 1, list(self.terms)
        for scope, rows, values in self.terms if ranged.any() else ():
            terms.append(
                RowTerm(scope, np.where(ranged[rows], second[rows], 0), values * ranged[rows])
            )
        lower = np.concatenate([lower, np.full(ranged.sum(), -np.inf)])
        upper = np.concatenate([np.where(ranged, np.inf, self.upper), self.upper[ranged]])
        return SideRows(terms, lower, upper), np.append(
            np.arange(len(self)), np.flatnonzero(ranged)
        )

    def entries(self, tuples: Array) -> tuple[Array, Array]:
        """The rows and coefficients, both (m, terms), of each tuple's column."""
        rows = np.empty((len(tuples), len(self.terms)), np.int32)
        values = np.empty(rows.shape)
        for place, term in enumerate(self.terms):
            rows[:, place] = Table(term.scope, term.rows).at(tuples)
            values[:, place] = Table(term.scope, term.values).at(tuples)
        return rows, values

    def levels(self, law: Callable[[Scope], Array]) -> Array:
        """The levels (rows,) under a plan, given its `law` on any scope."""
        shares = (matrix @ law(scope).ravel() for scope, _, matrix in self.maps)
        return sum(shares, np.zeros(len(self)))

    def sizes(self, law: Callable[[Scope], Array]) -> Array:
        """The total size (rows,) of what adds up to the `levels`."""
        shares = (abs(matrix) @ law(scope).ravel() for scope, _, matrix in self.maps)
        return sum(shares, np.zeros(len(self)))

    def holds(self, tuples: Array, weights: Array) -> bool:
        """Whether a sparse plan meets every row, to a share of the entries that it uses."""
        if not len(self):
            return True
        rows, values = self.entries(tuples)
        used = (values * weights[:, None]).ravel()
        level, size = (np.bincount(rows.ravel(), each, len(self)) for each in (used, np.abs(used)))
        return self.allows(level, size)

    def allows(self, levels: Array, sizes: Array) -> bool:
        """Whether levels that add up entries of these `sizes` are within their bounds."""
        return bool((self.misses(levels) <= FEASIBILITY * np.maximum(sizes, LEAST_ROW_SIZE)).all())

    def misses(self, levels: Array) -> Array:
        """How far (rows,) the levels lie outside their bounds; negative inside."""
        return np.maximum(self.lower - levels, levels - self.upper)

    def penalty(self, levels: Array, sizes: Array | None = None) -> float:
        """What levels that the bounds allow add to the objective; a plan's come with `sizes`."""
        levels, total = np.clip(levels, self.lower, self.upper), 0.0
        for rows, penalty in self.penalties:
            u = levels[rows]
            resting = np.zeros(1, bool) if sizes is None else penalty.at_rest(u, sizes[rows])
            total += float(penalty.charged(u, resting).sum())
        return total

    def admissible(self, multipliers: Array) -> Array:
        """The nearest multipliers in the box."""
        return np.clip(multipliers, *self.box)

    def dual_value(self, multipliers: Array) -> float:
        """What admissible multipliers add to the dual objective."""
        return float(self.dual_terms(multipliers).sum())

    @np.errstate(over="ignore", invalid="ignore")
    def dual_terms(self, multipliers: Array) -> Array:
        """`dual_value`, row by row."""
        bounds = np.where(multipliers > 0, self.lower, self.upper)
        terms = np.where(multipliers != 0, multipliers * bounds, 0.0)
        for rows, penalty in self.penalties:
            terms[rows] = -penalty.conjugate(-multipliers[rows])
        return terms

    def targets(self, multipliers: Array) -> Array:
        """The gradient (rows,) of `dual_value`: the levels that these multipliers ask for."""
        targets = np.where(np.isinf(self.lower), self.upper, self.lower)
        for rows, penalty in self.penalties:
            targets[rows] = penalty.conjugate_slope(-multipliers[rows])
        return targets

    def compliance(self, multipliers: Array) -> Array:
        """How fast (rows,) the targets fall as their multipliers rise; never negative."""
        compliance = np.zeros(len(self))
        for rows, penalty in self.penalties:
            compliance[rows] = penalty.conjugate_curvature(-multipliers[rows])
        return compliance

    def prices(self, levels: Array) -> Array:
        """The multipliers (rows,) whose targets are `levels`, on penalised rows; maybe infinite."""
        prices, levels = np.zeros(len(self)), np.clip(levels, self.lower, self.upper)
        for rows, penalty in self.penalties:
            prices[rows] = -penalty.slope(levels[rows])
        return prices

    @np.errstate(over="ignore", invalid="ignore")
    def dual_size(self, multipliers: Array) -> float:
        """The size of the weighted rows, in which ordinary entries are about 1."""
        terms, soft = self.dual_terms(multipliers), self.penalised
        size = float(np.abs(multipliers).max(initial=0.0)) + abs(float(terms[~soft].sum()))
        if self.penalties:
            moved = multipliers * self.targets(multipliers)
            size += float((np.abs(terms) + np.abs(moved))[soft].sum())
        return size

    def tilts(self, multipliers: Array) -> list[Table]:
        """Minus the rows weighted by their multipliers, as tables to add to the cost."""
        return [Table(term.scope, -multipliers[term.rows] * term.values) for term in self.terms]
