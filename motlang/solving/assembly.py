"""The way back: from the parts' plans and duals to the user's signs, units, atoms and names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from motlang.compiler.explanation import Explanation
from motlang.compiler.lowering import Lowered, absorbable, unary_costs
from motlang.compiler.normalise import Normalised
from motlang.compiler.part import Part
from motlang.language.constraints import Martingale
from motlang.results.coupling import Coupling
from motlang.results.solution import Progress, Solution
from motlang.solving.derived import ModelProver
from motlang.solving.options import Tolerance
from motlang_backends.backend import Backend
from motlang_backends.gluing import Block, GluedPlan, MarkovPlan
from motlang_backends.layout import INDEX, Array, Layout
from motlang_backends.monitor import Monitor
from motlang_backends.plans import Plan, ProductPlan, RankOnePlan

# A Markov coupling with no more entries than this is listed as a sparse one.
_LISTED_MARKOV_ENTRIES = 1e6


@dataclass(eq=False)
class Run:
    lowered: Lowered
    backend: Backend
    tolerance: Tolerance
    monitor: Monitor
    timed_out: bool = False


class Loners(NamedTuple):
    """Variables that nothing links: their terms are their potentials, and a constant."""

    part: Part
    potentials: list[Array]
    value: float

    @staticmethod
    def of(part: Part) -> Loners:
        if not part.variables:
            return Loners(part, [], 0.0)
        unary = absorbable(part, unary_costs(part))
        return Loners(part, part.layout.split(unary), float(np.sum(unary * part.masses)))


def totals(constant: float, runs: Sequence[Run]) -> tuple[float, float]:
    """The proven bound and the value of sign · cost."""
    lower = math.fsum([constant, *(run.lowered.outward(run.monitor.lower) for run in runs)])
    upper = math.fsum([constant, *(run.lowered.outward(run.monitor.upper) for run in runs)])
    # A plan that is feasible only to rounding may undercut the bound by as much.
    return min(lower, upper), upper


def assemble(
    plan: Explanation,
    loners: Loners,
    runs: Sequence[Run],
    status: str,
    history: tuple[Progress, ...],
) -> Solution:
    normalised = plan.normalised
    model, sign = normalised.model, normalised.model.sign
    bound, value = (sign * end + 0.0 for end in totals(normalised.constant + loners.value, runs))
    joined, coupling = _joined_plan(plan, runs), None
    if joined is not None:
        atoms = [loners.part.atoms[variable] for variable in model.variables]
        coupling = Coupling(model.variables, atoms, joined, (model.cost, value))
    return Solution(
        value=value,
        lower=min(bound, value),
        upper=max(bound, value),
        status=status,
        method=plan.method,
        sense=model.sense,
        variables=model.variables,
        history=history,
        regularized_value=_regularized_value(plan, loners, runs),
        _coupling=coupling,
        _potentials=_potentials(normalised, loners, runs),
        _duals=_duals(normalised, runs),
        _constraints=model.constraints,
        _model=model,
        _prover=ModelProver(model),
    )


def _joined_plan(explanation: Explanation, runs: Sequence[Run]) -> Plan | None:
    normalised = explanation.normalised
    variables, loners = normalised.model.variables, normalised.loners
    plans = [run.monitor.plan for run in runs if run.monitor.plan is not None]
    if len(plans) < len(runs):
        return None
    position = {variable: index for index, variable in enumerate(variables)}
    layout = Layout(len(loners.atoms[variable]) for variable in variables)
    groups = [tuple(position[v] for v in run.lowered.part.variables) for run in runs]
    alone = tuple(position[variable] for variable in loners.variables)
    regularized = getattr(explanation.requested, "reg", None) is not None
    if len(plans) == 1 and not alone:
        joined = plans[0]
    elif regularized or not all(plan.is_sparse for plan in plans):
        rest = [RankOnePlan(loners.layout, loners.masses)] if alone else []
        joined = ProductPlan(layout, [*plans, *rest], [*groups, alone][: len(plans) + len(rest)])
    else:
        blocks = [block for pair in zip(plans, groups) for block in _blocks(*pair)]
        for axis, law in zip(alone, loners.layout.split(loners.masses) if alone else []):
            blocks.append(Block((axis,), np.arange(len(law), dtype=INDEX)[:, None], law))
        joined = GluedPlan(layout, blocks)
    if not normalised.markov:
        return joined
    whole = Block(tuple(range(layout.k)), joined.sparse().tuples, joined.sparse().weights)
    markov = MarkovPlan(layout, [whole.onto([position[v] for v in g]) for g in normalised.markov])
    return markov.listed(_LISTED_MARKOV_ENTRIES) or markov


def _blocks(plan: Plan, group: tuple[int, ...]) -> list[Block]:
    if isinstance(plan, GluedPlan):
        return [b._replace(scope=tuple(group[axis] for axis in b.scope)) for b in plan.blocks]
    return [Block(group, plan.sparse().tuples, plan.sparse().weights)]


def _potentials(normalised: Normalised, loners: Loners, runs: Sequence[Run]) -> list[Array]:
    model = normalised.model
    kept = dict(zip(loners.part.variables, loners.potentials))
    # A part with no given marginal has no potential to carry its bound, so another does.
    carried = normalised.constant
    for run in runs:
        part, certificate = run.lowered.part, run.monitor.certificate
        kept |= zip(part.variables, part.layout.split(run.lowered.potentials(certificate)))
        if not part.masses.any() and not part.blocks and math.isfinite(certificate.bound):
            carried += run.lowered.outward(certificate.bound)
    potentials = []
    for variable in model.variables:
        potential = np.zeros(variable.size)
        if variable.weights is not None:
            potential[loners.part.atoms[variable]] = model.sign * (kept[variable] + carried)
            carried = 0.0
        potentials.append(potential)
    return potentials


def _duals(normalised: Normalised, runs: Sequence[Run]) -> list[Any]:
    found: dict[str, list[Any]] = {}
    for run in runs:
        for block, duals in run.lowered.duals(run.monitor.certificate):
            shaped = block.shaped(normalised.model.sign * duals + 0.0)
            found.setdefault(block.constraint.uid, []).append(shaped)
    return [
        found.get(each.uid, []) if isinstance(each, Martingale) else found.get(each.uid, [None])[0]
        for each in normalised.model.constraints
    ]


def _regularized_value(plan: Explanation, loners: Loners, runs: Sequence[Run]) -> float | None:
    """The parts' entropic objectives, plus reg · Σ P log P of the loners."""
    reg, total = getattr(plan.requested, "reg", None), plan.normalised.constant + loners.value
    if reg is None:
        return None
    for run in runs:
        if run.monitor.regularized_value is None:
            return None
        total += run.lowered.outward(run.monitor.regularized_value)
    if loners.part.variables:
        total += reg * float(np.sum(loners.part.masses * np.log(loners.part.masses)))
    return plan.normalised.model.sign * total
