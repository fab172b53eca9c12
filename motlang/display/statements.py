"""Objectives and constraints, typeset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from motlang.display.maps import penalty, written
from motlang.display.markup import counted, ends, faint
from motlang.display.typesetting import (
    PRODUCT,
    Math,
    Typesetter,
    constant,
    expectation,
    formula,
    joined,
    symbol,
    verbatim,
)
from motlang.language.constraints.conditional import ConditionalExpectation, ConditionalMoment
from motlang.language.constraints.laws import LawBound
from motlang.language.constraints.maps import AdjustableBound, LinearMap, MapBound
from motlang.language.constraints.martingales import Martingale
from motlang.language.constraints.moments import Expectation, Moment
from motlang.language.constraints.penalties import Objective, PenaltyTerm
from motlang.language.constraints.support import Always
from motlang.language.expression import Expr
from motlang.language.model import Model
from motlang.language.parameters import Entries, Parameter
from motlang_backends.layout import Array

# Enough to show how a long list of constraints starts and ends.
_MOST_CLAUSES = 6


def statement(item: Any) -> Math:
    """A formula, a constraint or an objective. One of an unknown class shows its text."""
    call = Typesetter().call
    match item:
        case Parameter():
            return assignment(item, item.data)
        case Expr():
            return formula(item)
        case Moment():
            return joined(expectation(item.expr), item.sense, Typesetter().set(item.bound))
        case Expectation():
            mean = expectation(item.expr)
            shifted = isinstance(item.offset, Expr) or item.offset
            return joined(mean, "+", Typesetter().set(item.offset)) if shifted else mean
        case ConditionalMoment():
            return joined(expectation(item.expr, item.given), item.sense, formula(item.bound))
        case ConditionalExpectation():
            return expectation(item.expr, item.given)
        case Always():
            return Math((*formula(item.condition).words, *verbatim(" always").words))
        case Martingale():
            return call("martingale", *item.variables)
        case LinearMap():
            return written(item.phrase)
        case MapBound():
            return written(item.written)
        case AdjustableBound():
            return joined(written(item.left.phrase), item.sense, _bound(item.right))
        case LawBound():
            return joined(call("law", *item.variables), item.sense, constant(item.bound))
        case Objective():
            return _objective(item.cost, item.terms)
    return verbatim(item)


def model_rows(model: Model) -> list[tuple[str, str]]:
    """The objective and the constraints as they were written, and the parameters' values."""
    written = model.written
    # A model's penalties add to sign · cost, and a template's to the cost.
    objective = _objective(written.cost, written.penalties, 1 if model.template else model.sign)
    hidden = faint(f"⋮ {counted(len(written.constraints), 'constraint')} in all")
    clauses = ends(written.constraints, _MOST_CLAUSES, lambda each: statement(each).html(), hidden)
    rows = [(model.sense, objective.html()), *zip(["subject to", *" " * len(clauses)], clauses)]

    def value(each: Parameter) -> str:
        return assignment(each, model.values.get(each.uid, each.data)).html()

    values = ",&ensp;".join(ends(model.parameters, _MOST_CLAUSES, value, "…"))
    return rows + [("where", values)] * bool(values)


def assignment(parameter: Parameter, value: Array) -> Math:
    return joined(symbol(parameter.name), "==", constant(value))


def _bound(right: Any) -> Math:
    if isinstance(right, LinearMap):
        return written(right.phrase)
    return Typesetter().set(right.formula if isinstance(right, Entries) else right)


def _objective(cost: Any, penalties: Sequence[PenaltyTerm], sign: int = 1) -> Math:
    def summand(term: PenaltyTerm) -> tuple[str, Math]:
        weight, text = term.weight, penalty(term)
        if isinstance(weight, Expr):
            return "+", joined(Typesetter().set(weight, PRODUCT), "*", text)
        weighted = text if abs(weight) == 1 else joined(constant(abs(weight)), "*", text)
        return "-" if sign * weight < 0 else "+", weighted

    summands = ends(penalties, _MOST_CLAUSES - 1, summand, ("+", verbatim("⋯")))
    if cost is not None:
        total = expectation(cost) if isinstance(cost, Expr) else constant(cost)
    else:
        total = summands.pop(0)[1] if summands[0][0] == "+" else Math(())
    for operator, shown in summands:
        total = joined(total, operator, shown)
    return total
