"""A cost, a direction and constraints, checked and put together."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from motlang.language.constraints.base import Constraint, added_constraints, require_known
from motlang.language.constraints.maps import LinearMap
from motlang.language.constraints.penalties import Objective, PenaltyTerm, added_penalties, cost_of
from motlang.language.errors import ModelError
from motlang.language.expression import Expr, leaves_of
from motlang.language.parameters import Binding, Parameter, Values, parameters_in
from motlang.language.printing import brief
from motlang.language.registry import load_records
from motlang.language.variables import Variables, variables_in


@dataclass(frozen=True, eq=False)
class Model:
    """`sign` is 1 to minimise and −1 to maximise: backends always minimise sign · cost.

    The `penalties` add to sign · cost, so their weights are positive. A model holds only numbers:
    if it was written with parameters, it is its `template` at these `values`.
    """

    sign: int
    cost: Expr
    constraints: tuple[Constraint, ...]
    variables: Variables
    penalties: tuple[PenaltyTerm, ...] = ()
    template: Template | None = None
    values: Values = field(default_factory=dict)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.template.parameters if self.template else ()

    @property
    def written(self) -> Model | Template:
        """Its cost and constraints as the user wrote them."""
        return self.template or self

    @property
    def clauses(self) -> tuple[Constraint, ...]:
        """All that has rows and duals: the constraints, and then the penalties."""
        return (*self.constraints, *self.penalties)

    def objective_text(self, width: int = 160) -> str:
        penalties = "".join(f" {'+' if self.sign > 0 else '-'} {term}" for term in self.penalties)
        return f"{self.sense} E[{brief(self.cost, width)}]{brief(penalties, width)}"

    @property
    def sense(self) -> str:
        return "minimize" if self.sign > 0 else "maximize"


@dataclass(frozen=True, eq=False)
class Template:
    """A model as it was written, with its parameters. The `penalties` add to the cost."""

    sign: int
    cost: Expr
    constraints: tuple[Constraint, ...]
    variables: Variables
    penalties: tuple[PenaltyTerm, ...]
    parameters: tuple[Parameter, ...]

    def at(self, values: Values) -> Model:
        binding = Binding(values)
        constraints = tuple(each.fixed(binding) for each in self.constraints)
        penalties = _convex((term.fixed(binding) for term in self.penalties), self.sign)
        cost = binding.formula(self.cost)
        return Model(self.sign, cost, constraints, self.variables, penalties, self, values)


def make_model(sign: int, cost: Any, subject_to: Any) -> Model:
    # A broken plug-in is reported with the first model, whether or not that uses it.
    load_records()
    added_constraints()
    added_penalties()
    penalties: tuple[PenaltyTerm, ...] = ()
    if isinstance(cost, Objective):
        cost, penalties = 0.0 if cost.cost is None else cost.cost, cost.terms
    cost = cost_of(cost)
    if isinstance(subject_to, (Expr, LinearMap)) or not isinstance(subject_to, Iterable):
        subject_to = [subject_to]
    constraints = list(subject_to)
    for item in constraints:
        if not isinstance(item, Constraint):
            raise ModelError(
                f"{brief(item)} is not a constraint. Write always(condition) for a condition on "
                "every tuple, or E(expression) <= bound for one on average"
            )
        require_known(item)
    formulas = [formula for term in penalties for formula in term.formulas]
    merged = penalties if formulas else _convex(penalties, sign)
    # A penalty's conditions depend on the values of its parameters, but its variables do not.
    scopes = (scope for term in merged for scope in term.map.matrices)
    stated = (expr for each in (*(c.expressions for c in constraints), *scopes) for expr in each)
    leaves = leaves_of(cost, *stated, *formulas)
    variables = variables_in(*leaves)
    parameters = parameters_in(*(leaf for leaf in leaves if isinstance(leaf, Parameter)))
    if not variables:
        raise ModelError(f"the cost {brief(cost)} involves no variable")
    distinct = tuple(dict.fromkeys(constraints))
    if not parameters:
        return Model(sign, cost, distinct, variables, merged)
    penalties = tuple(term for term in penalties if term.uid in {each.uid for each in merged})
    return Template(sign, cost, distinct, variables, penalties, parameters).at({})


def _convex(terms: Iterable[PenaltyTerm], sign: int) -> tuple[PenaltyTerm, ...]:
    """Each penalty once, with its total weight in sign · objective."""
    merged: dict[str, PenaltyTerm] = {}
    for term in terms:
        earlier = merged[term.uid].weight if term.uid in merged else 0.0
        merged[term.uid] = term.times(earlier + sign * term.weight)
    for term in merged.values():
        if term.weight < 0:
            rule = "a minimisation must add" if sign > 0 else "a maximisation must subtract"
            raise ModelError(f"{term.text} has the wrong sign: it is convex, so {rule} it")
        if not math.isfinite(term.weight):
            raise ModelError(f"the weight of {term.text} is too large for a float")
    return tuple(term for term in merged.values() if term.weight)
