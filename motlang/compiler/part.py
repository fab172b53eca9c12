"""One independent component of a model, as recognisers see it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from motlang.compiler.rows import RowBlock
from motlang.formulas.batches import batches
from motlang.formulas.evaluate import evaluate_at, fault_at, tabulate
from motlang.formulas.linear import Term
from motlang.formulas.polynomial import expanded
from motlang.formulas.precision import running_error
from motlang.language.constraints import Constraint
from motlang.language.errors import ModelError
from motlang.language.expression import Expr
from motlang.language.states import State
from motlang.language.variables import Variable, Variables
from motlang.ops.tensors import TABLE
from motlang_backends.deadline import poll
from motlang_backends.layout import Array, Layout, Table
from motlang_backends.numerics.tolerances import sum_error

# Fewer terms than this are not worth sorting into batches.
_MANY_TERMS = 16
# A model may have very many small parts, of few different sizes.
_small_layout = functools.lru_cache(Layout)


@dataclass(eq=False)
class Part:
    """Variables that the cost or the constraints link, with the atoms that are kept.

    The part minimises Σ terms + Σ unary. A recogniser derives an oracle for Σ `terms`, each of
    which has two or more variables. Oracles index variable i by position in `atoms[variable]`,
    which leaves out the atoms of zero mass.
    """

    variables: Variables
    atoms: Mapping[Variable, Array]
    sign: int
    terms: list[Term] = field(default_factory=list)
    unary: list[Term] = field(default_factory=list)
    blocks: list[RowBlock] = field(default_factory=list)
    #: Whether polynomials must stay as written, since multiplying them out lost too many digits.
    verbatim: bool = False
    #: If it has `states`: groups of variables, parents first, across which a plan must be Markov.
    bags: Sequence[Sequence[Variable]] = ()

    def as_written(self) -> Part:
        return replace(self, blocks=[block.verbatim() for block in self.blocks], verbatim=True)

    def expanded(self, term: Term) -> list[Term]:
        """Terms on fewer variables with the same sum; `[term]` if there are none."""
        return [term] if self.verbatim else expanded(term, self.atoms.__getitem__)

    def loss_in(self, terms: Sequence[Term]) -> Callable[[Array], Array | float] | None:
        """A bound at tuples on what is lost by adding up `terms` in place of the part's own."""
        if len(terms) == len(self.terms):
            return None
        share = sum_error(len(terms))
        return lambda tuples: share * sum(np.abs(self.cost(tuples, [term])) for term in terms)

    @cached_property
    def positions(self) -> dict[Variable, int]:
        return {variable: position for position, variable in enumerate(self.variables)}

    @cached_property
    def layout(self) -> Layout:
        sizes = tuple([len(self.atoms[variable]) for variable in self.variables])
        return _small_layout(sizes) if len(sizes) < _MANY_TERMS else Layout(sizes)

    @cached_property
    def masses(self) -> Array:
        """The flat masses (total,), which are zero on free variables."""
        return np.concatenate(
            [
                np.zeros(len(self.atoms[v])) if v.weights is None else v.weights[self.atoms[v]]
                for v in self.variables
            ]
        )

    @cached_property
    def linked_scopes(self) -> list[tuple[tuple[int, ...], Constraint]]:
        """The scopes of the constraints' terms on several variables, which tilt the cost."""
        return [
            (self.scope(variables), block.constraint)
            for block in self.blocks
            for variables in block.scopes
            if len(variables) > 1
        ]

    @cached_property
    def states(self) -> list[State]:
        """The variables that the compiler has added."""
        return [variable for variable in self.variables if isinstance(variable, State)]

    @cached_property
    def is_plain(self) -> bool:
        """Whether every marginal is given, and there are no side rows."""
        return not self.blocks and all(variable.weights is not None for variable in self.variables)

    def scope(self, variables: Iterable[Variable]) -> tuple[int, ...]:
        return tuple(map(self.positions.__getitem__, variables))

    def values(self, variable: Variable) -> Array:
        """The values of the kept atoms."""
        return variable.values[self.atoms[variable]]

    def tabulate(self, expr: Expr, variables: Sequence[Variable]) -> Array:
        """`expr` on the kept atoms, with one axis for each variable; it may hold NaN."""
        return tabulate(expr, variables, [self.atoms[variable] for variable in variables])

    def table(self, term: Term) -> Table:
        """The term's table, with its coefficient; ModelError if an entry is NaN or -inf."""
        poll()
        expr, sizes = term.expr, tuple(len(self.atoms[variable]) for variable in term.variables)
        in_order = expr.rules is TABLE and all(a is b for a, b in zip(expr.args, term.variables))
        as_given = in_order and expr.data.shape == sizes
        values = expr.data if as_given else self.tabulate(expr, term.variables)
        if term.coefficient != 1:
            with np.errstate(all="ignore"):
                values = values * term.coefficient
        if not values.min() > -np.inf:
            place = np.unravel_index(np.argmin(values), values.shape)
            raise self.fault(term, dict(zip(term.variables, map(int, place))), float(values[place]))
        return Table(self.scope(term.variables), values)

    def tables(self, terms: Sequence[Term]) -> list[Table]:
        """`table` of each term, which is many times faster for many small ones."""
        found: dict[int, Table] = {}
        values = functools.cache(self.values)
        for places, stack in batches(terms, values) if len(terms) >= _MANY_TERMS else ():
            # A batch with a fault is left to `table`, which names it.
            for place, table in zip(places, stack) if stack.min() > -np.inf else ():
                found[place] = Table(self.scope(terms[place].variables), table)
        return [found.get(place) or self.table(term) for place, term in enumerate(terms)]

    def rounding(self, tuples: Array) -> float:
        """The mean error, over `tuples` (m, k), that rounding inside the terms may cause."""
        atoms = {v: self.atoms[v][column] for v, column in zip(self.variables, tuples.T)}
        weights = np.full(len(tuples), 1 / len(tuples))
        return running_error(self.terms, lambda _: (atoms, weights))

    def cost(self, tuples: Array, terms: Sequence[Term] | None = None) -> Array:
        """Σ terms (m,) at `tuples` (m, k), by the formula itself, checked as `table` is."""
        total, tuples = np.zeros(len(tuples)), np.asfortranarray(tuples)
        for term in self.terms if terms is None else terms:
            poll()
            local = tuples[:, list(self.scope(term.variables))]
            indices = [self.atoms[v][column] for v, column in zip(term.variables, local.T)]
            with np.errstate(all="ignore"):
                values = term.coefficient * evaluate_at(
                    term.expr, term.variables, np.array(indices).T
                )
            if not values.min(initial=0.0) > -np.inf:
                row = np.argmin(values)
                raise self.fault(term, dict(zip(term.variables, local[row])), float(values[row]))
            total += values
        return total

    def fault(self, term: Term, local: Mapping[Variable, int], value: float) -> ModelError:
        """The error for a term that is NaN or -inf at the kept atoms `local`."""
        atoms = {variable: int(self.atoms[variable][j]) for variable, j in local.items()}
        expr = (
            term.expr if term.coefficient == self.sign else self.sign * term.coefficient * term.expr
        )
        if np.isnan(value):
            return fault_at(expr, atoms, "NaN", "guard it with mot.where")
        wrong, right = ("-inf", "inf") if self.sign > 0 else ("inf", "-inf")
        direction = "minimisation" if self.sign > 0 else "maximisation"
        return fault_at(expr, atoms, wrong, f"in a {direction}, a forbidden tuple costs {right}")
