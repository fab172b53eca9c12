"""The joint law that a solve returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from motlang.extras import require
from motlang.formulas.evaluate import evaluate_at, tabulate
from motlang.formulas.linear import linear_form
from motlang.formulas.polynomial import expanded
from motlang.language import inputs
from motlang.language.errors import IntractableError, ModelError
from motlang.language.expression import Expr, operands
from motlang.language.parameters import Binding, Values
from motlang.language.printing import Displayed, brief
from motlang.language.variables import Variable, Variables, variables_in
from motlang.limits import MOST_AXES, ensure_room
from motlang.results.export import columns_of, labelled_law, write_csv
from motlang.results.lookup import Lookup
from motlang.results.workbook import write_workbook
from motlang_backends.core.plans import Plan
from motlang_backends.layout import Array

# A joint law of this many entries takes 2 GB.
_MARGINAL_ENTRIES = 2.5e8
# Evaluating a formula holds several tables at once, so an expectation gets fewer entries.
_EXPECTED_ENTRIES = 2e7
# A smaller table is summed as written, which loses no digits to multiplying out.
_EXPANDED_ENTRIES = 1e5
# From this many indices on, their memory matters more than NumPy's speed on its own index type.
_NARROW_INDICES = 1e7


class Coupling(Displayed):
    """A joint law of `variables`: sparse (a list of tuples) or implicit.

    `plan` indexes variable i by position in `atoms[i]`, the atoms of positive mass.
    """

    #: The values at which it was found, which `expect` puts in place of the parameters.
    parameter_values: Values = {}

    def __init__(
        self,
        variables: Variables,
        atoms: Sequence[Array],
        plan: Plan,
        known: tuple[Expr, float] | None = None,
    ) -> None:
        """`known` is the cost and its expectation, which an implicit plan may not tabulate."""
        self.variables, self.atoms, self.plan = variables, atoms, plan
        self._known = known
        self._lookup = Lookup(variables)

    @property
    def is_sparse(self) -> bool:
        """Whether `indices` and `weights` exist."""
        return self.plan.is_sparse

    @cached_property
    def indices(self) -> Array:
        """The atom indices (m, k) of a sparse coupling's tuples."""
        return inputs.frozen(self._widened(self._sparse_plan().tuples))

    @cached_property
    def weights(self) -> Array:
        """The masses (m,) of a sparse coupling's tuples."""
        return inputs.frozen(self._sparse_plan().weights.copy())

    def position(self, variable: Variable) -> int:
        """The variable's column in `indices` and `sample`."""
        return self._lookup.position(variable)

    def marginal(self, *variables: Variable) -> Array:
        """The joint law of the variables, with one axis for each."""
        if not variables:
            raise ModelError("marginal needs at least one variable")
        axes = [self.position(variable) for variable in variables]
        shape = [self.variables[axis].size for axis in axes]
        if math.prod(shape) > _MARGINAL_ENTRIES or len(shape) > MOST_AXES:
            raise IntractableError(
                f"an array of shape {tuple(shape)} is too large; ask for fewer variables, "
                "or use indices, expect or sample"
            )
        distinct = tuple(dict.fromkeys(axes))
        grid = dict(zip(distinct, np.ix_(*(self.atoms[axis] for axis in distinct))))
        law = np.zeros(shape)
        law[tuple(grid[axis] for axis in axes)] = self.plan.law(distinct)
        return law

    def to_pandas(self, *variables: Variable) -> Any:
        """`marginal` with the atoms' labels: a DataFrame for two variables, and else a Series.

        By default the variables are all of them.
        """
        members = [self.variables[self.position(each)] for each in variables or self.variables]
        return labelled_law(members, self.marginal(*members))

    def expect(self, expr: Any) -> Any:
        """The exact expectation of an expression: a float, or an array for a point.

        An implicit coupling raises IntractableError where that would take too large a table.
        """
        (expr,), _ = operands([expr], "expect")
        is_cost = self._known is not None and self._known[0] is expr
        expr = Binding(self.parameter_values).formula(expr) if self.parameter_values else expr
        variables = variables_in(expr)
        axes = [self.position(variable) for variable in variables]
        if self.is_sparse:
            mean = self.weights @ evaluate_at(expr, variables, self.indices[:, axes])
        else:
            try:
                mean = self._expect_by_terms(expr)
            except IntractableError:
                if self._known is None or not is_cost:
                    raise
                mean = np.asarray(self._known[1])
        return mean if expr.shape else float(mean)

    def totals(self, expr: Any, given: Sequence[Variable]) -> Array:
        """E[expr · 1{given = g}], with an axis for each given variable, and one more for a point.

        Divided by `marginal(*given)`, it is the conditional expectation.
        """
        (expr,), shape = operands([expr], "totals")
        expr = Binding(self.parameter_values).formula(expr) if self.parameter_values else expr
        variables, totals = variables_in(expr, *given), self.marginal(*given)
        if self.is_sparse:
            atoms, weights = self.indices[:, list(map(self.position, variables))], self.weights
        else:
            law = self.marginal(*variables)
            atoms, weights = np.argwhere(law), law[law != 0]
        values = np.broadcast_to(evaluate_at(expr, variables, atoms), (len(weights), *shape))
        columns, totals = dict(zip(variables, atoms.T)), np.zeros(totals.shape + shape)
        np.add.at(totals, tuple(columns[each] for each in given), (weights * values.T).T)
        return totals

    def sample(self, size: int, seed: Any = 0) -> Array:
        """Independent draws, as atom indices (size, k)."""
        size = inputs.count(size, "the size of a sample", 0)
        # The indices and their copy, and two numbers of working space for each draw.
        ensure_room(size * (len(self.variables) + 2), f"a sample of size {size:,}")
        return self._widened(self.plan.sample(size, np.random.default_rng(seed)))

    def to_sparse(self, first: Variable | None = None, second: Variable | None = None) -> Any:
        """The joint law of two variables, by default the only two, as a SciPy CSR array."""
        import scipy.sparse

        if first is None or second is None:
            if len(self.variables) != 2 or first is not second:
                raise ModelError("to_sparse needs two variables: to_sparse(x, y)")
            first, second = self.variables
        if not self.is_sparse:
            return scipy.sparse.csr_array(self.marginal(first, second))
        axes = [self.position(first), self.position(second)]
        shape = tuple(self.variables[axis].size for axis in axes)
        return scipy.sparse.csr_array((self.weights, tuple(self.indices[:, axes].T)), shape=shape)

    def to_frame(self) -> Any:
        """A sparse coupling as a pandas DataFrame: each tuple's values, and its weight."""
        columns = columns_of(self.variables, self.indices, self.weights)
        return require("pandas").DataFrame(columns)

    def to_csv(self, path: Any) -> None:
        """Write the table of `to_frame` as CSV, in which no label can run as a formula."""
        write_csv(columns_of(self.variables, self.indices, self.weights), path)

    def to_excel(self, path: Any) -> None:
        """Write the table of `to_frame` as an xlsx workbook, in which labels stay text."""
        write_workbook({"coupling": columns_of(self.variables, self.indices, self.weights)}, path)

    def to_pgmpy(self) -> Any:
        """The coupling as a pgmpy Markov network."""
        from motlang.results.networks import to_pgmpy

        return to_pgmpy(self.variables, self.atoms, self.plan)

    def __repr__(self) -> str:
        return f"<{'sparse' if self.is_sparse else 'implicit'} coupling of {brief(self.variables)}>"

    def _sparse_plan(self) -> Any:
        if not self.is_sparse:
            raise ImplicitCouplingError(
                "this coupling is implicit and lists no tuples; use marginal, expect or sample"
            )
        return self.plan.sparse()

    def _widened(self, tuples: Array) -> Array:
        widened = np.array(
            tuples, np.intp if tuples.size < _NARROW_INDICES else np.int32, order="F"
        )
        for axis, (variable, atoms) in enumerate(zip(self.variables, self.atoms)):
            if len(atoms) < variable.size:
                widened[:, axis] = atoms[tuples[:, axis]]
        return widened

    def _kept(self, variable: Variable) -> Array:
        return self.atoms[self.position(variable)]

    def _entries(self, variables: Sequence[Variable]) -> int:
        return math.prod(len(self._kept(variable)) for variable in variables)

    def _expect_by_terms(self, expr: Expr) -> Array:
        form = linear_form(expr)
        terms = []
        for term in form.terms:
            large = self._entries(term.variables) > _EXPANDED_ENTRIES
            terms += expanded(term, self._kept) if large else [term]
        mean = np.full(expr.shape, form.constant)
        for term in terms:
            if self._entries(term.variables) > _EXPECTED_ENTRIES or len(term.variables) > MOST_AXES:
                raise IntractableError(
                    f"the exact expectation of {brief(term.expr)} needs the joint law of "
                    f"{len(term.variables)} variables; estimate it from coupling.sample()"
                )
        for coefficient, part, variables, _ in terms:
            law = self.plan.law(tuple(map(self.position, variables))) if variables else np.ones(())
            values = tabulate(part, variables, list(map(self._kept, variables)))
            mean += coefficient * (law[law > 0] @ values[law > 0])
        return mean


class ImplicitCouplingError(IntractableError, AttributeError):
    """Also an AttributeError, so that `hasattr(coupling, "indices")` tells the two kinds apart."""
