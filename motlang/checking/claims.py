"""Each claim that a solution makes, put to the formula as it was written."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from motlang.checking.constraints import allowance
from motlang.checking.full_program import solve_in_full
from motlang.checking.least import least_reduced_cost
from motlang.checking.maps import penalty_mean
from motlang.checking.reduced import Lagrangian, rows_with_duals
from motlang.checking.report import Finding, Report
from motlang.checking.sizes import ordinary_term
from motlang.formulas.evaluate import Atoms, evaluate
from motlang.formulas.linear import Term, linear_form, total
from motlang.formulas.precision import Mean, excused_gap, least_value, mean_of, running_error
from motlang.language.constraints import Constraint
from motlang.language.errors import IntractableError
from motlang.language.model import Model
from motlang.language.variables import Variable
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import PROMISED, gap_at_zero

# The full LP is only as accurate as HiGHS.
_LP_TOLERANCE = 1e-7
# Draws that stand for an implicit coupling. By Hoeffding's inequality, their mean cost misses by
# this share of the cost's range once in 1e12 times.
_DRAWS, _SAMPLING_ERROR = 256, 0.24
# The solver sizes rounding on its own spelling of the terms, and part by part.
_LEEWAY = 2.0
# It also draws its own sample of their sizes.
_SAMPLED_LEEWAY = 100.0
_STATUSES = ("optimal", "within_tolerance", "time_limit", "interrupted", "stalled")
Outcome = tuple[bool | None, str]


class Claim(NamedTuple):
    """`allowed_gap` is the tolerance of the solve, if that is known."""

    lower: float
    value: float
    upper: float
    status: str
    allowed_gap: float | None
    potentials: Sequence[Array]
    duals: Sequence[Any]


def check(model: Model | None, coupling: Any, claim: Claim) -> Report:
    ordered = claim.lower <= claim.value <= claim.upper
    findings = [Finding("bounds", ordered, "lower ≤ value ≤ upper")]
    if coupling is None:
        findings.append(Finding("coupling", False, "no feasible coupling was found"))
    else:
        findings.append(_marginals(coupling))
    if model is None:
        findings.append(_found("status", partial(_status, claim, lambda: claim.allowed_gap)))
        findings.append(Finding("value, dual bound", None, "a saved solution holds no formula"))
        return Report(tuple(findings))
    inquiry = _Inquiry(model, coupling, claim)
    findings.append(_found("status", partial(_status, claim, lambda: inquiry.rounding)))
    if coupling is not None:
        findings.append(_found("value", inquiry.value))
        findings += [_found(str(c), partial(inquiry.constraint, c)) for c in model.clauses]
    findings += [_found("dual bound", inquiry.dual_bound), _found("full LP", inquiry.full_lp)]
    return Report(tuple(findings))


def _found(name: str, attempt: Callable[[], Outcome]) -> Finding:
    try:
        passed, detail = attempt()
    except IntractableError as error:
        return Finding(name, None, str(error))
    return Finding(name, None if passed is None else bool(passed), detail)


def _marginals(coupling: Any) -> Finding:
    worst = 0.0
    for axis, variable in enumerate(coupling.variables):
        if coupling.is_sparse:
            law = np.bincount(coupling.indices[:, axis], coupling.weights, variable.size)
        else:
            law = coupling.marginal(variable)
        error = law.sum() - 1 if variable.weights is None else law - variable.weights
        negative = (coupling.weights if coupling.is_sparse and not axis else law).min() < 0
        worst = float(np.maximum(worst, np.inf if negative else np.abs(error).sum()))
    return Finding("marginals", worst <= PROMISED, f"worst ℓ1 error {worst:.1e}")


def _status(claim: Claim, rounding: Callable[[], float | None]) -> Outcome:
    gap = claim.upper - claim.lower
    detail = f"{claim.status} with a gap of {gap:.2g}"
    if claim.status not in _STATUSES[:2]:
        return claim.status in _STATUSES, detail
    if not math.isfinite(gap) or gap <= PROMISED * abs(claim.value):
        return math.isfinite(gap), detail
    allowed = rounding() if claim.status == "optimal" else claim.allowed_gap
    if allowed is None:
        return None, f"{detail}; its tolerance was not saved"
    return gap <= PROMISED * abs(claim.value) + allowed, detail


class _Inquiry:
    """The findings that need the formula. Each allows for rounding in the terms that carry mass."""

    def __init__(self, model: Model, coupling: Any, claim: Claim) -> None:
        self._model, self._coupling, self._claim = model, coupling, claim
        self._form = linear_form(model.cost, model.sign)
        potentials = {v: model.sign * p for v, p in zip(model.variables, claim.potentials)}
        duals = [
            (rows, model.sign * dual)
            for pair in zip(model.clauses, claim.duals)
            for rows, dual in rows_with_duals(*pair)
        ]
        self._lagrangian = Lagrangian(model, potentials, duals)
        self._lower, self._upper = sorted((model.sign * claim.lower, model.sign * claim.upper))

    @cached_property
    def _tuples(self) -> tuple[Array, Array]:
        """The coupling's tuples and their weights, or draws that stand for them."""
        if self._coupling.is_sparse:
            return self._coupling.indices, self._coupling.weights
        return self._coupling.sample(_DRAWS), np.full(_DRAWS, 1 / _DRAWS)

    def _support(self, variables: Sequence[Variable]) -> tuple[Atoms, Array]:
        tuples, weights = self._tuples
        return {v: tuples[:, self._coupling.position(v)] for v in variables}, weights

    @cached_property
    def _penalties(self) -> Mean:
        if not self._model.penalties:
            return Mean([], 0.0)
        rest = mean_of(self._linked, self._support).value
        step = partial(ordinary_term, self._linked, self._lagrangian.atoms)
        return penalty_mean(self._model.penalties, self._coupling.marginal, rest, step)

    @cached_property
    def _linked(self) -> list[Term]:
        """The terms whose mean depends on the coupling."""
        terms = self._form.terms
        return [t for t in terms if len(t.variables) > 1 or t.variables[0].weights is None]

    @cached_property
    def rounding(self) -> float:
        if self._coupling is None:
            return 0.0
        model, terms, atoms = self._model, self._form.terms, self._lagrangian.atoms
        count = len(model.variables) + len(terms)
        mean, error = mean_of(terms, self._support), running_error(terms, self._support)
        value = mean_of(self._linked, self._support).value + self._penalties.value

        def depth() -> float:
            return value - least_value(self._linked, atoms)

        def step() -> float:
            return min(_SAMPLED_LEEWAY * ordinary_term(self._linked, atoms), depth())

        def reach() -> float:
            laws = zip(self._claim.potentials, (variable.weights for variable in model.variables))
            size = sum(float(np.abs(p) @ law) for p, law in laws if law is not None)
            return min(size + abs(self._lower), depth())

        size = mean.size + abs(self._form.constant) + self._penalties.size
        excused = excused_gap(value, size, error, count, reach)
        if any(constraint.markov_rows() for constraint in model.clauses):
            excused = max(excused, gap_at_zero(value, size, step))
        return _LEEWAY * excused if math.isfinite(excused) else 0.0

    def value(self) -> Outcome:
        model, claimed, form = self._model, self._claim.value, self._form
        if self._coupling.is_sparse:
            mean = mean_of(form.terms, self._support)
            value = model.sign * total([form.constant, *mean.pieces, *self._penalties.pieces])
        else:
            try:
                # A fresh node keeps the coupling from answering with the value under test.
                value = self._coupling.expect(model.cost + 0) + model.sign * self._penalties.value
            except IntractableError:
                return self._sampled_value()
        # A value that is not the bound on its side is known only that closely.
        doubt = self._upper - model.sign * claimed
        miss = abs(value - claimed) - (doubt if doubt < math.inf else 0.0)
        close = miss <= PROMISED * abs(claimed) or miss <= self._allowance(claimed)
        return close and math.isfinite(value), f"the formula gives {value:.12g}"

    def _allowance(self, claimed: float) -> float:
        """An implicit coupling's masses are known to nine digits, and its costs may cancel."""
        size = 0.0 if self._coupling.is_sparse else mean_of(self._form.terms, self._support).size
        return PROMISED * (abs(claimed) + size) + self.rounding

    def _sampled_value(self) -> Outcome:
        model = self._model
        claimed = self._claim.value - model.sign * self._penalties.value
        costs = np.broadcast_to(evaluate(model.cost, self._support(model.variables)[0]), _DRAWS)
        terms, atoms = self._form.terms, self._lagrangian.atoms
        negated = [term._replace(coefficient=-term.coefficient) for term in terms]
        error = _SAMPLING_ERROR * -(least_value(terms, atoms) + least_value(negated, atoms))
        detail = f"{_DRAWS} draws give {costs.mean():.6g}; the exact mean needs too large a table"
        return False if abs(costs.mean() - claimed) > error + self.rounding else None, detail

    def constraint(self, constraint: Constraint) -> Outcome:
        violation, unexamined = constraint.residual(self._coupling)
        atoms, detail = self._lagrangian.atoms, f"worst violation {violation:.1e}"
        allowed = (allowance(rows, self._support, atoms) for rows in constraint.markov_rows())
        if violation != 0 and not any(violation <= each for each in allowed):
            return False, detail
        return (None, f"{detail}, but {unexamined}") if unexamined else (True, detail)

    def dual_bound(self) -> Outcome:
        lagrangian, sign = self._lagrangian, self._model.sign
        least = least_reduced_cost(lagrangian, None if self._coupling is None else self._tuples[0])
        proven = lagrangian.mean + least.value
        miss = self._lower - proven - PROMISED * abs(self._lower)
        if not (self._lower == -math.inf or miss <= 0 or miss <= self.rounding):
            at = (
                "" if least.witness is None else f", because of atoms {least.witness.tolist()[:20]}"
            )
            return False, f"the duals prove no more than {sign * proven:.12g}{at}"
        if least.exhaustive:
            return True, f"the duals prove {sign * proven:.12g} {least.how}"
        return None, f"too many tuples to prove it; nothing refutes it {least.how}"

    def full_lp(self) -> Outcome:
        value, size = solve_in_full(self._model)
        slack, detail = (
            _LP_TOLERANCE * size + self.rounding,
            f"cvxpy gives {self._model.sign * value:.12g}",
        )
        if value > self._upper + slack:
            return None, f"{detail}, which is not its optimum"
        return value >= self._lower - slack, detail
