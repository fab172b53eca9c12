"""Constraints as blocks of linear rows: first their scopes, and later their numbers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from motlang.formulas.evaluate import fault_at, tabulate
from motlang.formulas.linear import linear_form
from motlang.formulas.martingales import drift
from motlang.formulas.polynomial import expanded
from motlang.language.constraints import Constraint, LawBound, Martingale, Moment
from motlang.language.errors import ModelError
from motlang.language.variables import Variable, variables_in
from motlang_backends.layout import Array

Atoms = Mapping[Variable, Array]


class Numbers(NamedTuple):
    """A block's rows. Each of the user's rows is `scale` times ours, plus `offset`.

    `terms` holds a pair of arrays (row, value) on each of the block's scopes.
    """

    terms: list[tuple[Array, Array]]
    bound: Array
    scale: float = 1.0
    offset: float = 0.0


class RowBlock(ABC):
    """`count` rows of one sense. Each scope lists its variables in order of creation."""

    constraint: Constraint
    sense: str
    count: int
    scopes: Sequence[Sequence[Variable]]

    @abstractmethod
    def numbers(self) -> Numbers: ...

    @abstractmethod
    def shaped(self, duals: Array) -> Any:
        """The rows' duals (count,) as the user sees them."""


class MomentRow(RowBlock):
    count = 1

    def __init__(self, constraint: Moment, atoms: Atoms) -> None:
        self.constraint, self.sense, self._atoms = constraint, constraint.sense, atoms
        form = linear_form(constraint.expr)
        if not math.isfinite(form.constant):
            raise ModelError(f"{constraint} takes the expectation of {form.constant}")
        self._constant, self._bound = form.constant, constraint.bound
        self._terms = [part for term in form.terms for part in expanded(term, atoms.__getitem__)]
        self.scopes = [term.variables for term in self._terms]

    def numbers(self) -> Numbers:
        tables, offset = [], self._constant
        for coefficient, expr, variables, _ in self._terms:
            kept = [self._atoms[variable] for variable in variables]
            values = tabulate(expr, variables, kept)
            if not np.isfinite(values).all():
                place = tuple(np.argwhere(~np.isfinite(values))[0])
                at = {variable: each[j] for variable, each, j in zip(variables, kept, place)}
                fault = "NaN" if np.isnan(values[place]) else "infinite"
                raise fault_at(expr, at, fault, f"{self.constraint} needs finite values")
            middle = float(np.median(values))
            tables.append(coefficient * (values - middle))
            offset += coefficient * middle
        # The floor keeps rounding in the offset from passing for a violation.
        scale = max(sum(float(np.abs(table).max()) for table in tables), 1e-3 * abs(offset)) or 1.0
        terms = [(np.zeros(table.shape, np.int32), table / scale) for table in tables]
        # The row lies in [−1, 1], so a bound beyond ±2 says no more than ±2.
        bound = np.clip([(self._bound - offset) / scale], -2.0, 2.0)
        return Numbers(terms, bound, scale, offset)

    def shaped(self, duals: Array) -> float:
        return float(duals[0])


class LawRows(RowBlock):
    """One row for each tuple of the group, zero-mass atoms included."""

    def __init__(self, constraint: LawBound, atoms: Atoms) -> None:
        self.constraint, self.sense, self._atoms = constraint, constraint.sense, atoms
        self._law = constraint
        self.count = constraint.bound.size
        self.scopes = [variables_in(*constraint.variables)]

    def numbers(self) -> Numbers:
        rows = _flat_index(self.scopes[0], self._law.variables, self._atoms)
        return Numbers([(rows, np.ones(rows.shape))], self._law.bound.ravel())

    def shaped(self, duals: Array) -> Array:
        return duals.reshape(self._law.bound.shape)


class MartingaleRows(RowBlock):
    """E[(next − current) · 1{past}] = 0 for each coordinate and each tuple of the `past`."""

    sense = "=="

    def __init__(self, constraint: Martingale, step: int, whole_past: bool, atoms: Atoms) -> None:
        self.constraint, self._atoms = constraint, atoms
        self._past = constraint.variables[0 if whole_past else step : step + 1]
        self._current, self._next = constraint.variables[step : step + 2]
        self._shape = (*(variable.size for variable in self._past), *self._next.shape)
        self._dimension = math.prod(self._next.shape)
        self.count = math.prod(self._shape)
        self.scopes = [variables_in(*self._past, self._next)] * self._dimension

    def numbers(self) -> Numbers:
        scope = self.scopes[0]
        increment = self._next - self._current - drift(self._current, self._next)
        values = tabulate(increment, scope, [self._atoms[variable] for variable in scope])
        values = values if self._next.shape else values[..., None]
        scale = float(np.abs(values).max()) or 1.0
        rows = _flat_index(scope, self._past, self._atoms) * self._dimension
        terms = [(rows + c, values[..., c] / scale) for c in range(self._dimension)]
        return Numbers(terms, np.zeros(self.count), scale)

    def shaped(self, duals: Array) -> Array:
        return duals.reshape(self._shape)


def _flat_index(scope: Sequence[Variable], group: Sequence[Variable], atoms: Atoms) -> Array:
    """On the grid of `scope`, the row-major position of each entry among the tuples of `group`."""
    grid = dict(zip(scope, np.ix_(*(atoms[variable] for variable in scope))))
    flat = np.zeros([len(atoms[variable]) for variable in scope], np.int32)
    for variable in group:
        flat = flat * variable.size + grid[variable].astype(np.int32)
    return flat
