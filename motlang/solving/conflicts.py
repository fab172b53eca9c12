"""Why a model is infeasible: a small set of constraints in conflict."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from motlang.compiler.lowering import absorbable, lower, unary_costs
from motlang.compiler.normalise import normalise
from motlang.compiler.planning import plan_step
from motlang.formulas.martingales import order_violation
from motlang.language.constraints import Constraint, Martingale
from motlang.language.errors import InfeasibleError, IntractableError
from motlang.language.model import Model
from motlang_backends.interrupts import Clock
from motlang_backends.monitor import Monitor
from motlang_backends.registry import candidates
from motlang_backends.running import run

# Shrinking the conflict is a courtesy: it gets this long, or a few times the solve's own time.
_SECONDS = 5.0


def check_convex_order(model: Model) -> None:
    """Refuse a martingale whose marginals alone rule it out; the falling mean is the proof."""
    for constraint in model.constraints:
        if isinstance(constraint, Martingale):
            given = [v for v in constraint.variables if v.weights is not None]
            for earlier, later in itertools.pairwise(given):
                if proof := order_violation(earlier, later):
                    raise _error(
                        f"{constraint} cannot hold: {earlier} and {later} are out of convex "
                        f"order, since {proof}",
                        [constraint],
                    )


def name_conflict(model: Model, error: InfeasibleError, clock: Clock) -> InfeasibleError:
    """Drop constraints while the rest stay provably infeasible, and name those that are left."""
    budget = Clock(min(clock.remaining(), _SECONDS + 3 * clock.elapsed()))
    kept = list(model.constraints)
    size = len(kept)
    while size:
        for start in reversed(range(0, len(kept), size)):
            rest = kept[:start] + kept[start + size :]
            if _infeasible(model, rest, budget):
                kept = rest
        size //= 2
    if not kept:
        forbids = "inf" if model.sign > 0 else "-inf"
        return _error(f"the model is infeasible: {error} (a cost of {forbids} forbids a tuple)", [])
    if len(kept) == 1 and isinstance(kept[0], Martingale):
        for earlier, later in itertools.pairwise(kept[0].variables):
            pair = Martingale((earlier, later))
            if _infeasible(Model(1, 0 * earlier.sum(), (), model.variables), [pair], budget):
                message = f"{kept[0]} cannot hold: {earlier} and {later} are out of convex order"
                return _error(message, kept)
    listed = "".join(f"\n  {constraint}" for constraint in kept)
    return _error(
        f"the model is infeasible: no coupling of these marginals satisfies{listed}", kept
    )


def _infeasible(model: Model, constraints: Sequence[Constraint], clock: Clock) -> bool:
    """Whether infeasibility is proven in the time allowed."""
    if clock.expired():
        return False
    normalised = normalise(Model(model.sign, model.cost, tuple(constraints), model.variables))
    try:
        if normalised.loners.variables:
            absorbable(normalised.loners, unary_costs(normalised.loners))
        for part in normalised.parts:
            choice = plan_step(part, candidates("auto")).chosen()
            # Any feasible plan settles the question, so every gap is small enough.
            run(choice.backend, Monitor(lower(part, choice).instance, lambda _: 1e100, clock))
    except InfeasibleError:
        return True
    except IntractableError:
        return False
    return False


def _error(message: str, constraints: Sequence[Constraint]) -> InfeasibleError:
    error = InfeasibleError(message)
    error.constraints = tuple(constraints)
    return error
