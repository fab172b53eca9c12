"""The independent check: it evaluates the formula as written, and calls an oracle only by name."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from motlang.formulas.evaluate import evaluate_at
from motlang.formulas.martingales import drift
from motlang.language.constraints import Always, Constraint, LawBound, Martingale, Moment
from motlang.language.errors import InfeasibleError, IntractableError
from motlang.language.model import Model
from motlang.results import direct_rows
from motlang.results.coupling import Coupling
from motlang_backends.full_lp import Rows, indicator, solve_lp
from motlang_backends.layout import Array, Layout

# The promise on marginals; values and bounds get the same, relative to the size of their terms.
_TOLERANCE = 1e-9
# The full LP is only as accurate as HiGHS.
_LP_TOLERANCE = 1e-7
_ENUMERATED_ENTRIES = 10_000_000
_FULL_LP_TUPLES = 50_000


class Claim(NamedTuple):
    value: float
    lower: float
    upper: float
    potentials: Sequence[Array]
    duals: Sequence[Any]


class Finding(NamedTuple):
    """`passed` is None for what could not be checked."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True, repr=False)
class Report:
    """What was checked, and what could not be."""

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether no check failed."""
        return all(finding.passed is not False for finding in self.findings)

    @property
    def unchecked(self) -> tuple[str, ...]:
        return tuple(finding.name for finding in self.findings if finding.passed is None)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        marks = {True: "ok", False: "FAILED", None: "not checked"}
        return "\n".join(
            f"{marks[passed]:<12}{name}: {text}" for name, passed, text in self.findings
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


Reprice = Callable[[Sequence[Array], Sequence[Any]], float]


def check(
    model: Model | None, coupling: Coupling | None, claim: Claim, reprice: Reprice | None
) -> Report:
    ordered = claim.lower <= claim.value <= claim.upper
    findings = [Finding("bounds", ordered, "lower ≤ value ≤ upper")]
    if coupling is None:
        findings.append(Finding("coupling", False, "no feasible coupling was found"))
    else:
        findings.append(_marginals(coupling))
    if model is None:
        findings.append(Finding("value, dual bound", None, "a saved solution holds no formula"))
        return Report(tuple(findings))
    if coupling is not None:
        findings.append(_guarded("value", lambda: _value(model, coupling, claim)))
        for each in model.constraints:
            findings.append(_guarded(str(each), lambda c=each: _constraint(c, model, coupling)))
    findings += _optimality(model, claim, reprice)
    return Report(tuple(findings))


def _guarded(name: str, attempt: Callable[..., tuple[bool | None, str]]) -> Finding:
    try:
        passed, detail = attempt()
    except IntractableError as error:
        return Finding(name, None, str(error))
    return Finding(name, None if passed is None else bool(passed), detail)


def _marginals(coupling: Coupling) -> Finding:
    worst = 0.0
    for axis, variable in enumerate(coupling.variables):
        if coupling.is_sparse:
            law = np.bincount(coupling.indices[:, axis], coupling.weights, variable.size)
        else:
            law = coupling.marginal(variable)
        error = law.sum() - 1 if variable.weights is None else law - variable.weights
        worst = float(np.maximum(worst, np.abs(error).sum()))
    positive = not coupling.is_sparse or bool(coupling.weights.min() >= 0)
    return Finding("marginals", positive and worst <= _TOLERANCE, f"worst ℓ1 error {worst:.1e}")


def _value(model: Model, coupling: Coupling, claim: Claim) -> tuple[bool, str]:
    if coupling.is_sparse:
        costs = evaluate_at(model.cost, model.variables, coupling.indices)
        value, size = float(coupling.weights @ costs), float(coupling.weights @ np.abs(costs))
    else:
        # A fresh node keeps the coupling from answering with the value that is under test.
        value = coupling.expect(model.cost + 0)
        size = abs(value) + min(claim.upper - claim.lower, 1e300)
    allowance = _TOLERANCE * size + 1e-12 * _magnitude(model, claim)
    return abs(value - claim.value) <= allowance, f"the formula gives {value:.12g}"


def _constraint(
    constraint: Constraint, model: Model, coupling: Coupling
) -> tuple[bool | None, str]:
    if isinstance(constraint, Always):
        mass = coupling.expect(constraint.condition == 0)
        return mass == 0, f"mass {mass:.1e} breaks it"
    if coupling.is_sparse:
        worst = 0.0
        for rows in direct_rows.rows_of(constraint, model.variables, coupling.indices):
            level = rows.matrix @ coupling.weights
            worst = max(worst, np.max(rows.lower - level), np.max(level - rows.upper))
        return worst <= 10 * _TOLERANCE, f"worst violation {worst:.1e}"
    if isinstance(constraint, Moment):
        size = math.sqrt(coupling.expect(constraint.expr**2)) or 1.0
        excess = np.array((coupling.expect(constraint.expr) - constraint.bound) / size)
        return _within(excess, constraint.sense)
    if isinstance(constraint, LawBound):
        return _within(
            coupling.marginal(*constraint.variables) - constraint.bound, constraint.sense
        )
    assert isinstance(constraint, Martingale)
    for current, following in zip(constraint.variables, constraint.variables[1:]):
        law, target = (
            coupling.marginal(current, following),
            current.values + drift(current, following),
        )
        excess = law @ following.values - (law.sum(axis=1) * target.T).T
        passed, detail = _within(excess / (np.ptp(following.values) or 1.0), "==")
        if not passed:
            return False, detail
    return None, "it holds one step at a time; the whole past is too large to list"


def _within(excess: Array, sense: str) -> tuple[bool, str]:
    worst = max(
        0.0 if sense == ">=" else excess.max(), 0.0 if sense == "<=" else -excess.min(), 0.0
    )
    return worst <= 10 * _TOLERANCE, f"worst violation {worst:.1e}"


def _magnitude(model: Model, claim: Claim) -> float:
    """The size of the terms that cancel in the dual bound."""
    laws = (variable.weights for variable in model.variables)
    return sum(float(np.abs(p) @ w) for p, w in zip(claim.potentials, laws) if w is not None)


def _optimality(model: Model, claim: Claim, reprice: Reprice | None) -> Iterator[Finding]:
    atoms = [
        np.arange(v.size) if v.weights is None else v.weights.nonzero()[0] for v in model.variables
    ]
    layout, sign = Layout(map(len, atoms)), model.sign
    tuples = costs = None
    if layout.count * layout.k <= _ENUMERATED_ENTRIES:
        tuples = np.stack([a[column] for a, column in zip(atoms, layout.all_tuples().T)], axis=1)
        tuples = tuples[direct_rows.allowed(model, tuples)]
        costs = sign * evaluate_at(model.cost, model.variables, tuples)
        tuples, costs = tuples[costs != np.inf], costs[costs != np.inf]

    def dual_bound() -> tuple[bool | None, str]:
        if tuples is not None and costs is not None:
            reduced = costs - sign * sum(p[c] for p, c in zip(claim.potentials, tuples.T))
            for constraint, dual in zip(model.constraints, claim.duals):
                reduced -= sign * direct_rows.weighted_excess(
                    constraint, dual, model.variables, tuples
                )
            return _dual_bound(model, claim, float(reduced.min()), f"on all {len(costs):,} tuples")
        if reprice is None:
            return None, "there are too many tuples to list"
        least = reprice(claim.potentials, claim.duals)
        return _dual_bound(model, claim, least, "by a fresh oracle, which is not independent")

    yield _guarded("dual bound", dual_bound)
    if tuples is None or costs is None or len(costs) > _FULL_LP_TUPLES:
        yield Finding("full LP", None, f"it has more than {_FULL_LP_TUPLES:,} unknowns")
    else:
        yield _guarded("full LP", lambda: _full_lp(model, claim, tuples, costs))


def _dual_bound(model: Model, claim: Claim, least: float, how: str) -> tuple[bool, str]:
    sign = model.sign
    laws = (variable.weights for variable in model.variables)
    proven = least + sign * sum(
        float(p @ w) for p, w in zip(claim.potentials, laws) if w is not None
    )
    claimed = claim.lower if sign > 0 else -claim.upper
    signed = all(
        np.all(sign * np.asarray(dual) * {"<=": -1, ">=": 1, "==": 0}[constraint.sense] >= 0)
        for constraint, dual in zip(model.constraints, claim.duals)
        if isinstance(constraint, (Moment, LawBound))
    )
    allowance = _TOLERANCE * (abs(proven) + _magnitude(model, claim) + abs(least))
    return signed and claimed <= proven + allowance, f"the duals prove {sign * proven:.12g} {how}"


def _full_lp(model: Model, claim: Claim, tuples: Array, costs: Array) -> tuple[bool, str]:
    groups = [Rows(indicator(np.zeros(len(costs), int), 1), np.ones(1), np.ones(1))]
    for variable, column in zip(model.variables, tuples.T):
        if variable.weights is not None:
            groups.append(
                Rows(indicator(column, variable.size), variable.weights, variable.weights)
            )
    for constraint in model.constraints:
        groups += direct_rows.rows_of(constraint, model.variables, tuples)
    try:
        optimum = solve_lp(costs, groups)
    except InfeasibleError:
        return False, "cvxpy finds it infeasible"
    assert optimum is not None
    value = model.sign * float(costs @ optimum.weights)
    size = float(np.abs(costs) @ optimum.weights) + 1e-3 * _magnitude(model, claim)
    allowance = _LP_TOLERANCE * size + 1e-12 * float(np.median(np.abs(costs)))
    return claim.lower - allowance <= value <= claim.upper + allowance, f"cvxpy gives {value:.12g}"
