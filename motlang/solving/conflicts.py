"""Why a model is infeasible: a small set of constraints in conflict."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from motlang.compiler.explanation import explain
from motlang.language.constraints import Constraint, PenaltyTerm
from motlang.language.errors import InfeasibleError, MotlangError
from motlang.language.expression import as_expression
from motlang.language.model import Model
from motlang.solving.assembly import Loners
from motlang.solving.infeasibility import verify
from motlang.solving.passes import PartSolve, Setting
from motlang.solving.tolerance import Tolerance
from motlang_backends.interrupts import Clock
from motlang_backends.methods.registry import candidates

# Shrinking the conflict is a courtesy: it gets this long, or a few times the solve's own time.
_SECONDS = 5.0
# Any feasible plan settles the question, so every gap is small enough.
_ANY_GAP = 1e300
_ADVICE = "\nIf the data are noisy, use a penalty instead: kl, tv or sum_squares."


def refute_by_marginals(model: Model) -> None:
    """Refuse a constraint that the marginals alone rule out."""
    for constraint in model.constraints:
        if proof := constraint.refutation():
            advice = _ADVICE * constraint.observes_laws
            raise _error(f"{constraint} cannot hold: {proof}{advice}", [constraint])


def name_conflict(model: Model, error: InfeasibleError, clock: Clock) -> InfeasibleError:
    """Drop constraints while the rest stay provably infeasible, and name those that are left."""
    budget = Clock(min(clock.remaining(), _SECONDS + 3 * clock.elapsed()))
    kept = list(model.clauses)
    size = len(kept)
    while size:
        for start in reversed(range(0, len(kept), size)):
            rest = kept[:start] + kept[start + size :]
            if _infeasible(_with_clauses(model, rest), budget):
                kept = rest
        size //= 2
    if not kept:
        forbids = "inf" if model.sign > 0 else "-inf"
        return _error(f"the model is infeasible: {error} (a cost of {forbids} forbids a tuple)", [])
    for piece in kept[0].pieces() if len(kept) == 1 else ():
        if _infeasible(Model(1, as_expression(0.0), (piece,), model.variables), budget):
            return _error(f"{kept[0]} cannot hold: {piece}", kept)
    listed = "".join(f"\n  {constraint}" for constraint in kept)
    if any(isinstance(each, PenaltyTerm) for each in kept):
        listed += (
            "\nA penalty must be finite: kl needs u ≥ 0, and u = 0 where its reference is zero."
        )
    if any(each.observes_laws for each in kept):
        listed += _ADVICE
    return _error(
        f"the model is infeasible: no coupling of these marginals satisfies{listed}", kept
    )


def _with_clauses(model: Model, clauses: Sequence[Constraint]) -> Model:
    constraints = tuple(each for each in clauses if not isinstance(each, PenaltyTerm))
    penalties = tuple(each for each in clauses if isinstance(each, PenaltyTerm))
    return Model(model.sign, model.cost, constraints, model.variables, penalties)


def _infeasible(model: Model, clock: Clock) -> bool:
    """Whether infeasibility is proven in the time allowed."""
    if clock.expired():
        return False
    setting = Setting(candidates("auto"), None, clock, 0, functools.partial(verify, model))
    try:
        explanation = explain(model, "auto", None, timed=True)
        Loners.of(explanation.normalised.loners, setting.verify)
        for step in explanation.steps:
            PartSolve(step, setting, Tolerance(0.0, _ANY_GAP, False, False)).advance()
    except MotlangError as error:
        return isinstance(error, InfeasibleError)
    return False


def _error(message: str, constraints: Sequence[Constraint]) -> InfeasibleError:
    error = InfeasibleError(message)
    error.constraints = tuple(constraints)
    return error
