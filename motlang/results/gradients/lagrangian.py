"""The part of the Lagrangian that moves with parameters and atoms, as terms to average."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from motlang.checking.reduced import rows_with_duals
from motlang.formulas.evaluate import Atoms
from motlang.formulas.linear import Term, weighted_leaves
from motlang.formulas.polynomial import expanded
from motlang.formulas.reverse import smooth_operands
from motlang.language.atoms import sqdist
from motlang.language.constraints import Rows
from motlang.language.expression import Expr
from motlang.language.model import Model
from motlang.language.parameters import Binding, Entries
from motlang.language.states import DualsByState, State, entries
from motlang.language.variables import Free, Variable, Variables, restore, variables_in
from motlang.ops.barycentric import BARYCENTER
from motlang.ops.record import CONSTANT
from motlang_backends.layout import Array


class Addend(NamedTuple):
    """`weight` · `expr`. The weight is a number, or has an axis for each variable of `given`."""

    weight: Any
    expr: Expr
    given: tuple[Variable, ...] = ()

    def seed(self, atoms: Atoms, masses: Array) -> Array:
        """The slope of its mean in the values of `expr` at tuples with these masses."""
        weight = entries(self.weight, self.given, atoms) if self.given else self.weight
        if self.expr.shape:
            return masses[..., None] * weight
        return masses if not self.given and weight == 1 else masses * weight


class Lagrangian(Binding):
    """E[cost] − Σ dual · rows, as `addends`.

    A formula of parameters is a variable of one atom there, which no rule takes for a constant.
    """

    def __init__(self, model: Model, duals: Sequence[Any]) -> None:
        super().__init__(model.values)
        #: What each such variable, and each table of parameters, stands for.
        self.inputs: dict[Expr, Entries] = {}
        self._fixed: set[Expr] = set()
        self.duals = {clause.uid: dual for clause, dual in zip(model.clauses, duals)}
        written = model.written
        self.addends = list(summands(1.0, self._traced(model, written.cost)))
        self.conditions = [
            self._traced(model, each) for c in written.constraints for each in c.conditions()
        ]
        for constraint in written.constraints:
            dual = self.duals[constraint.uid]
            pairs = rows_with_duals(constraint, dual)
            if isinstance(dual, DualsByState):
                steps = zip(pairs, constraint.markov_rows())
                pairs = [(rows._replace(value=own.value), each) for (rows, each), own in steps]
            for rows, each in pairs:
                if isinstance(rows, Rows) and each.any():
                    value = self._traced(model, rows.value)
                    whole = [Addend(-each, value, tuple(rows.given))]
                    self.addends += whole if rows.shape else summands(-float(each), value)

    def constant(self, formula: Expr) -> Expr:
        atom = np.array(self.value(formula), float)[None]
        stand_in = restore(
            Free, f"({formula})" if formula.args else str(formula), -1, "", atom, None
        )
        self.inputs[stand_in] = Entries(formula)
        self._fixed.add(stand_in)
        return stand_in

    def table(self, node: Expr) -> Expr:
        plain = super().table(node)
        self.inputs[plain] = node.data
        return plain

    def wanted(self, leaf: Expr) -> bool:
        return leaf in self.inputs or (isinstance(leaf, Variable) and not leaf.is_label)

    def scope(self, addend: Addend) -> Variables:
        """The model's variables on which an addend depends."""
        sources = [
            each
            for v in addend.given
            for each in ([move.chosen for move in v.moves] if isinstance(v, State) else [v])
        ]
        return Variables(v for v in variables_in(addend.expr, *sources) if v not in self.inputs)

    def stand_ins(self, expr: Expr) -> list[Variable]:
        return [variable for variable in variables_in(expr) if variable in self.inputs]

    def factored(self, node: Expr) -> tuple[Any, Expr]:
        """A factor made of parameters alone, or 1, and the rest of a product or a quotient."""
        scale: Any = 1.0
        while len(factors := node.rules.factors(node)) > 1:
            moving = [pair for pair in factors if not self._is_fixed(pair[1])]
            if len(moving) != 1 or moving[0][0] != 1:
                break
            node = moving[0][1]
            for power, each in (pair for pair in factors if pair is not moving[0]):
                factor = each if power == 1 else each**power
                scale = factor if isinstance(scale, float) else scale * factor
                self._fixed.add(scale)
        return scale, node

    def distributed(self, addend: Addend) -> list[Addend]:
        """A parameter times a sum, as a sum."""
        scale, node = self.factored(addend.expr)
        if addend.given or node is addend.expr or not node.rules.linear(node):
            return [addend]
        return [Addend(w, scale * each) for w, each, _ in summands(addend.weight, node)]

    def narrower(self, addend: Addend, kept: Callable[[Variable], Array]) -> list[Addend]:
        """Addends on fewer variables with the same sum; `[addend]` if there are none."""
        scale, node = self.factored(addend.expr)
        if addend.given or node.shape:
            return [addend]

        def atoms(variable: Variable) -> Array:
            return np.zeros(1, int) if variable in self.inputs else kept(variable)

        if node.rules is BARYCENTER and node.data.p == 2:
            pairs = itertools.combinations(zip(node.data.weights.tolist(), node.args), 2)
            terms = [(a * b, sqdist(x, y)) for (a, x), (b, y) in pairs]
        else:
            terms = [term[:2] for term in expanded(Term(1.0, node, variables_in(node)), atoms)]
        parts = [Addend(addend.weight * share, scale * each) for share, each in terms]
        width = len(self.scope(addend))
        return parts if all(len(self.scope(each)) < width for each in parts) else [addend]

    def _is_fixed(self, node: Expr) -> bool:
        """Whether it is plainly the same at every tuple."""
        return not node.shape and (node.rules is CONSTANT or node in self._fixed)

    def _traced(self, model: Model, expr: Expr) -> Expr:
        return self.formula(expr) if model.template else expr


def is_barrier(node: Expr) -> bool:
    """Whether it only forbids tuples, as where(condition, 0, inf) does."""
    branches = smooth_operands(node) if node.rules.steps else ()
    plain = all(each.rules is CONSTANT and not each.shape for each in branches)
    return plain and any(math.isinf(each.data) for each in branches)


def summands(weight: float, expr: Expr) -> Iterator[Addend]:
    for share, node in weighted_leaves(expr, lambda node: node.rules.linear(node), weight):
        yield Addend(share, node)
