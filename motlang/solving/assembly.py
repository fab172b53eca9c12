"""The way back: from the parts' plans and duals to the user's signs, units, atoms and names."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from motlang.compiler.explanation import Explanation
from motlang.compiler.lowering import absorbable, unary_costs
from motlang.compiler.normalise import Normalised
from motlang.compiler.part import Part
from motlang.formulas.precision import Mean
from motlang.language.constraints import Constraint
from motlang.language.states import DualsByState, State
from motlang.language.variables import Variable
from motlang.results.coupling import Coupling
from motlang.results.solution import Duals, Progress, Solution
from motlang.solving.audit import Proof, constant_mean
from motlang.solving.derived import Completion
from motlang.solving.infeasibility import Refuted
from motlang.solving.passes import PartSolve
from motlang_backends.core.gluing import Block, GluedPlan, HiddenPlan, MarkovPlan
from motlang_backends.core.plans import Plan, ProductPlan, RankOnePlan
from motlang_backends.errors import Refutation
from motlang_backends.layout import INDEX, Array, Layout

# A Markov coupling with no more entries than this is listed as a sparse one.
_LISTED_MARKOV_ENTRIES = 1e6


class Verdict(NamedTuple):
    """The bounds and the value of sign · cost, the status, and the gap that was allowed."""

    lower: float
    value: float
    upper: float
    status: str
    allowed: float


class Loners(NamedTuple):
    """Variables that nothing links: their terms are their potentials, and a constant."""

    part: Part
    potentials: list[Array]
    mean: Mean

    @staticmethod
    def of(part: Part, verify: Callable[[Refuted], float]) -> Loners:
        if not part.variables:
            return Loners(part, [], Mean([], 0.0))
        try:
            unary = absorbable(part, unary_costs(part))
        except Refutation as claim:
            verify(Refuted(part, claim))
            raise
        return Loners(part, part.layout.split(unary), constant_mean(part))


def assemble(
    explanation: Explanation,
    loners: Loners,
    runs: Sequence[PartSolve],
    verdict: Verdict,
    history: tuple[Progress, ...],
) -> Solution:
    normalised = explanation.normalised
    model, sign = normalised.model, normalised.model.sign
    lower, value, upper = (sign * end + 0.0 for end in verdict[:3][::sign])
    joined, coupling = _joined_plan(explanation, runs), None
    if joined is not None:
        atoms = [loners.part.atoms[variable] for variable in model.variables]
        mean_cost = value - sign * sum(run.found.penalty for run in runs)
        coupling = Coupling(model.variables, atoms, joined, (model.written.cost, mean_cost))
        coupling.parameter_values = {p.uid: p.data for p in model.parameters} | dict(model.values)
    methods = (name for run in runs for name in (run.choice.backend.name, *run.helpers))
    proofs = [run.proof for run in runs]
    return Solution(
        value=value,
        lower=lower,
        upper=upper,
        status=verdict.status,
        method="+".join(dict.fromkeys(methods)) or explanation.method,
        sense=model.sense,
        variables=model.variables,
        history=history,
        regularized_value=_regularized_value(explanation, loners, runs),
        _coupling=coupling,
        _potentials=_potentials(normalised, loners, runs, proofs),
        _duals=_duals(normalised, runs, proofs),
        _constraints=model.clauses,
        _model=model,
        _allowed_gap=verdict.allowed,
        _completion=Completion(model),
        _regularized=_regularized_duals(explanation, loners, runs),
        _parameters=model.parameters,
        _values=model.values,
    )


def _joined_plan(explanation: Explanation, runs: Sequence[PartSolve]) -> Plan | None:
    normalised = explanation.normalised
    variables, loners = normalised.model.variables, normalised.loners
    plans = [run.found.plan for run in runs if run.found.plan is not None]
    if len(plans) < len(runs):
        return None
    states = [state for run in runs for state in run.part.states]
    position = {variable: index for index, variable in enumerate([*variables, *states])}
    sizes = [len(loners.atoms[variable]) for variable in variables]
    layout = Layout([*sizes, *(state.size for state in states)])
    groups = [tuple(position[v] for v in run.part.variables) for run in runs]
    alone = tuple(position[variable] for variable in loners.variables)
    regularized = getattr(explanation.requested, "reg", None) is not None
    if regularized and normalised.markov:
        # An entropic plan is Markov already; the sparse one that stands in for it may not be.
        plans = [
            _markov(plan, run.part.positions, normalised.markov) if plan.is_sparse else plan
            for plan, run in zip(plans, runs)
        ]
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
    if (regularized or not normalised.markov) and not states:
        return joined
    markov = _markov(joined, position, _groups(normalised, runs))
    plan = HiddenPlan(Layout(sizes), markov) if states else markov
    return plan.listed(_LISTED_MARKOV_ENTRIES) or plan


def _markov(
    plan: Plan, position: Mapping[Variable, int], groups: Iterable[Sequence[Variable]]
) -> MarkovPlan:
    """The Markov plan that has a sparse one's law on its own variables in each group."""
    whole = Block(tuple(range(plan.layout.k)), plan.sparse().tuples, plan.sparse().weights)
    scopes = ([position[v] for v in group if v in position] for group in groups)
    return MarkovPlan(plan.layout, [whole.onto(scope) for scope in scopes if scope])


def _groups(normalised: Normalised, runs: Sequence[PartSolve]) -> list[Sequence[Variable]]:
    """The groups to be Markov across. A part with states has one for each of its bags."""
    lifted = [run.part for run in runs if run.part.states]
    taken = {variable for part in lifted for variable in part.variables}
    groups: list[Sequence[Variable]] = [*normalised.markov] or [
        *(run.part.variables for run in runs),
        *([variable] for variable in normalised.loners.variables),
    ]
    groups = [group for group in groups if taken.isdisjoint(group)]
    for part in lifted:
        groups += part.bags
    return groups


def _blocks(plan: Plan, group: tuple[int, ...]) -> list[Block]:
    if isinstance(plan, GluedPlan):
        return [b._replace(scope=tuple(group[axis] for axis in b.scope)) for b in plan.blocks]
    return [Block(group, plan.sparse().tuples, plan.sparse().weights)]


def _potentials(
    normalised: Normalised, loners: Loners, runs: Sequence[PartSolve], proofs: Sequence[Proof]
) -> list[Array]:
    model = normalised.model
    kept = dict(zip(loners.part.variables, loners.potentials))
    # A part with no given marginal has no potential to carry its bound, so another does.
    carried = normalised.constant
    for run, proof in zip(runs, proofs):
        part = run.part
        kept |= zip(part.variables, part.layout.split(proof.potentials))
        if not part.masses.any() and not part.blocks and math.isfinite(proof.lower):
            carried += proof.lower
    potentials = []
    for variable in model.variables:
        potential = np.zeros(variable.size)
        if variable.weights is not None:
            potential[loners.part.atoms[variable]] = model.sign * (kept[variable] + carried)
            carried = 0.0
        potentials.append(potential)
    return potentials


def _duals(normalised: Normalised, runs: Sequence[PartSolve], proofs: Sequence[Proof]) -> list[Any]:
    found: dict[str, list[tuple[Any, Array]]] = {}
    for run, proof in zip(runs, proofs):
        for block, duals in zip(run.part.blocks, proof.duals):
            signed = normalised.model.sign * duals + 0.0
            found.setdefault(block.constraint.uid, []).append((block.rows, signed))
    return [_dual(each, found.get(each.uid, [])) for each in normalised.model.clauses]


def _dual(constraint: Constraint, pairs: list[tuple[Any, Array]]) -> Any:
    if constraint.dates and pairs and isinstance(pairs[0][0].given[0], State):
        return DualsByState(pairs)
    return constraint.dual([duals for _, duals in pairs])


def _regularized_duals(
    explanation: Explanation, loners: Loners, runs: Sequence[PartSolve]
) -> Duals | None:
    reg, normalised = getattr(explanation.requested, "reg", None), explanation.normalised
    proofs = [run.regularized_proof for run in runs if run.regularized_proof is not None]
    if reg is None or len(proofs) < len(runs):
        return None
    if loners.part.variables:
        logs = loners.part.layout.split(reg * np.log(loners.part.masses))
        loners = loners._replace(potentials=[p + each for p, each in zip(loners.potentials, logs)])
    return Duals(_potentials(normalised, loners, runs, proofs), _duals(normalised, runs, proofs))


def _regularized_value(
    explanation: Explanation, loners: Loners, runs: Sequence[PartSolve]
) -> float | None:
    """The parts' entropic objectives, plus reg · Σ P log P of the loners."""
    reg = getattr(explanation.requested, "reg", None)
    total = explanation.normalised.constant + loners.mean.value
    if reg is None:
        return None
    for run in runs:
        if run.regularized_value is None:
            return None
        total += run.constant.value + run.regularized_value
    if loners.part.variables:
        total += reg * float(np.sum(loners.part.masses * np.log(loners.part.masses)))
    return explanation.normalised.model.sign * total
