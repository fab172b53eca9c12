"""A constraint's rows as a block for the backends: first their scopes, and later their numbers."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from motlang.formulas.evaluate import fault_at, tabulate
from motlang.formulas.linear import Term, linear_form
from motlang.formulas.polynomial import expanded
from motlang.language.constraints import Constraint, Rows
from motlang.language.errors import ModelError
from motlang.language.variables import Variable, variables_in
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import ordinary_size, row_ceiling

Atoms = Mapping[Variable, Array]
# A row's scale is at least this share of its offset, so that rounding there is no violation.
_OFFSET_SHARE = 1e-3
# The share of a usual step within which a martingale's two dates may have the same atom.
_STAYING = 1e-4
# Entries up to this many times a plan's mean one are ordinary.
_ABOVE_USED = 100.0


class Numbers(NamedTuple):
    """A block's rows. Each of the user's rows is `scale` times ours, plus `offset`.

    `terms` holds a pair of arrays (row, value) on each of the block's scopes. `scale` is one
    number, or one for each row.
    """

    terms: list[tuple[Array, Array]]
    bound: Array
    scale: Any
    offset: float


class RowBlock:
    """`count` rows of one sense. Each scope lists its variables in order of creation."""

    #: Whether the rows have a penalty in place of a bound.
    penalised = False
    rows: Any

    def __init__(
        self, constraint: Constraint, rows: Rows, atoms: Atoms, *, verbatim: bool = False
    ) -> None:
        """Unless `verbatim`, polynomials are multiplied out into terms on fewer variables."""
        self.constraint, self.rows, self._atoms = constraint, rows, atoms
        self.sense, self.count = rows.sense, math.prod(rows.shape)
        self._constant, self.multiplied_out = 0.0, False
        if rows.shape:
            scope = variables_in(rows.value, *rows.given)
            values = list(rows.value) if rows.value.shape else [rows.value]
            self.terms = [Term(1.0, value, scope) for value in values]
        else:
            self._constant, self.terms = linear_form(rows.value)
            if not math.isfinite(self._constant):
                raise ModelError(f"{constraint} takes the expectation of {self._constant}")
            if not verbatim:
                opened = [each for term in self.terms for each in expanded(term, atoms.__getitem__)]
                self.multiplied_out, self.terms = len(opened) > len(self.terms), opened
        self.scopes: Sequence[Sequence[Variable]] = [term.variables for term in self.terms]

    def verbatim(self) -> RowBlock:
        return RowBlock(self.constraint, self.rows, self._atoms, verbatim=True)

    def with_terms(self, terms: list[Term], atoms: Atoms | None = None) -> RowBlock:
        """The same row, added up from other terms, which may be on further variables' `atoms`."""
        other = copy.copy(self)
        other.terms, other.scopes = terms, [term.variables for term in terms]
        other._atoms = atoms or self._atoms
        return other

    def numbers(self, used: float = math.inf) -> Numbers:
        """`used` is the mean size of the entries under a plan that a larger scale let through."""
        tables = [term.coefficient * self._table(term) for term in self.terms]
        offset, ceiling = 0.0, _ABOVE_USED * used
        if not self.rows.shape:
            ceiling = row_ceiling(tables, float(self.rows.bound) - self._constant)
            middles = [_middle(table, ceiling) for table in tables]
            tables = [table - middle for table, middle in zip(tables, middles)]
            offset = math.fsum([self._constant, *middles])
        sizes = [np.abs(table) for table in tables]
        if self.constraint.dates:
            # A price that stays put moves by rounding, which is no ordinary size.
            sizes = [size * (size > _STAYING * min(np.quantile(size, 0.6), used)) for size in sizes]
        bound = np.broadcast_to(self.rows.bound, self.rows.shape).ravel() - offset
        reach = sum(float(size.max()) for size in sizes)
        # A far atom must not set the scale, unless the bound is as far.
        ordinary = min(ordinary_size(np.concatenate([[], *map(np.ravel, sizes)])), ceiling)
        scale = sum(float(size.max(where=size <= ordinary, initial=0.0)) for size in sizes)
        scale = max(scale, min(float(np.abs(bound).max()), reach), _OFFSET_SHARE * abs(offset))
        scale = scale or min(used, 1.0)
        terms = [(self._row_numbers(c), table / scale) for c, table in enumerate(tables)]
        # No row leaves ±reach, so a bound beyond that says no more than one just beyond.
        return Numbers(terms, np.clip(bound, -reach - scale, reach + scale) / scale, scale, offset)

    def _table(self, term: Term) -> Array:
        kept = [self._atoms[variable] for variable in term.variables]
        values = tabulate(term.expr, term.variables, kept)
        if not np.isfinite(values).all():
            place = tuple(np.argwhere(~np.isfinite(values))[0])
            at = {variable: each[j] for variable, each, j in zip(term.variables, kept, place)}
            fault = "NaN" if np.isnan(values[place]) else "infinite"
            raise fault_at(term.expr, at, fault, f"{self.constraint} needs finite values")
        return values

    def _row_numbers(self, index: int) -> Array:
        """On the grid of one term, the row to which each entry adds."""
        scope = self.scopes[index]
        grid = dict(zip(scope, np.ix_(*(self._atoms[variable] for variable in scope))))
        flat = np.zeros([len(self._atoms[variable]) for variable in scope], np.int32)
        for variable in self.rows.given:
            flat = flat * variable.size + grid[variable].astype(np.int32)
        return flat * len(self.terms) + index if self.rows.shape else flat


def _middle(values: Array, ceiling: float) -> float:
    """The median, leaving out values that are far larger than ordinary."""
    sizes = np.abs(values)
    ordinary = values[sizes <= min(ordinary_size(sizes), ceiling)]
    return float(np.median(ordinary)) if len(ordinary) else 0.0
