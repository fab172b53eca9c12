"""What a method's answer is worth in the user's units, judged by the formula itself."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from motlang.checking.constraints import allowance, meets
from motlang.checking.maps import penalty_mean
from motlang.checking.sizes import ordinary_term
from motlang.compiler.lowering import Lowered
from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.formulas.evaluate import Atoms
from motlang.formulas.linear import Term, total
from motlang.formulas.precision import Mean, Support, mean_of, running_error
from motlang.language.constraints import PenaltyTerm, Rows
from motlang.language.variables import Variable
from motlang.results.coupling import Coupling
from motlang_backends.core.instance import Certificate
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.plans import Plan, SparsePlan
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import DUST, PROMISED, ROUNDING, ordinary_size, sum_error

# Draws that stand for an implicit plan, and random tuples that show a term's ordinary values.
_DRAWS, _SAMPLED_TUPLES, _SAMPLED_TERMS = 32, 256, 200
# An error that was seen on a plan's tuples may be this many times larger on others.
_UNSEEN = 4.0


class Found(NamedTuple):
    """A coupling, and its mean cost less the part's constant, which is true to within `doubt`."""

    plan: Plan | None = None
    mean: Mean = Mean([math.inf], 0.0)
    doubt: float = 0.0
    #: What the penalties add to the mean.
    penalty: float = 0.0
    #: The part of the mean's size that is not theirs.
    term_size: float = 0.0
    #: The `rounding_in` its terms, once that has been needed.
    error: float | None = None


class Proof(NamedTuple):
    """A bound on the same mean, with the part's potentials (total,) and each block's duals."""

    lower: float
    potentials: Array
    duals: list[Array]


def varying_terms(part: Part) -> list[Term]:
    """The terms whose mean depends on the coupling."""
    return part.terms + [term for term in part.unary if term.variables[0].weights is None]


def constant_mean(part: Part) -> Mean:
    """The mean of the other terms, which are each on one given marginal."""

    def marginal(variables: Sequence[Variable]) -> tuple[Atoms, Array]:
        atoms = part.atoms[variables[0]]
        return {variables[0]: atoms}, np.asarray(variables[0].weights)[atoms]

    return mean_of([t for t in part.unary if t.variables[0].weights is not None], marginal)


def support_of(part: Part, plan: Plan) -> Support:
    """The support of a sparse plan, or else of some draws from it."""
    plan = plan if plan.is_sparse else _drawn(plan)

    def own(variable: Variable, column: Array) -> Array:
        kept = part.atoms[variable]
        return column.astype(np.intp) if len(kept) == variable.size else kept[column]

    def support(variables: Sequence[Variable]) -> tuple[Atoms, Array]:
        scope = part.scope(variables)
        if isinstance(plan, SparsePlan):
            columns, weights = [plan.tuples[:, axis] for axis in scope], plan.weights
        else:
            tuples, weights = plan.support(scope)
            columns = list(tuples.T)
        return {v: own(v, column) for v, column in zip(variables, columns)}, weights

    return support


def rounding_in(part: Part, structure: Structure, plan: Plan) -> float:
    """The error in a sparse plan's terms. That in its atoms counts if the structure moves them."""
    if not plan.is_sparse:
        return 0.0
    exact = structure.exact_atoms or (structure.verbatim and not part.states)
    return running_error(varying_terms(part), support_of(part, plan), exact_atoms=exact)


def penalties_of(part: Part) -> list[PenaltyTerm]:
    return [each for block in part.blocks if isinstance(each := block.constraint, PenaltyTerm)]


def measured(part: Part, plan: Plan, claimed: float = math.inf) -> Found:
    """A sparse plan's value by the formula; an implicit one's is as `claimed`."""
    mean, extra = Mean([claimed], abs(claimed)), Mean([], 0.0)
    if plan.is_sparse:
        mean = mean_of(varying_terms(part), support_of(part, plan))
    if penalties := penalties_of(part):
        coupling = Coupling(part.variables, [part.atoms[v] for v in part.variables], plan)
        step = partial(ordinary_term, varying_terms(part), part.atoms)
        extra = penalty_mean(penalties, coupling.marginal, mean.value, step)
    pieces = mean.pieces + extra.pieces * plan.is_sparse
    return Found(plan, Mean(pieces, mean.size + extra.size), 0.0, extra.value, mean.size)


def audit(lowered: Lowered, structure: Structure, monitor: Monitor) -> tuple[Found, Proof]:
    """The plan's true value, and the bound widened by all that the oracle may have lost."""
    part, plan, certificate = lowered.part, monitor.plan, monitor.certificate
    claimed, duals = lowered.outward(monitor.upper), lowered.duals(certificate.multipliers)
    found = Found() if plan is None else measured(part, plan, claimed)
    shown = _witness(structure, monitor)
    rounding = sum_error(part.layout.k + len(varying_terms(part)))
    error = None if structure.verbatim else rounding_in(part, structure, shown)
    lost = _declared_loss(structure, shown) + (error or 0.0)
    if plan is not None and plan.is_sparse:
        found = found._replace(error=error)
        missed = abs(total([*found.mean.pieces, -claimed]))
        lost += _UNSEEN * max(missed - rounding * found.mean.size, 0.0)
    elif plan is not None:
        lost += 0.0 if structure.verbatim else _UNSEEN * _disagreement(lowered, shown.sparse())
        found = found._replace(doubt=lost + _doubt_in_claim(lowered, monitor, plan.blur))
    for block, dual in zip(part.blocks, duals):
        if block.multiplied_out and shown.is_sparse:
            support = support_of(part, shown)
            lost += (
                abs(float(dual)) * sum_error(len(block.terms)) * mean_of(block.terms, support).size
            )
            found = found if meets(block.rows, support, part.atoms) else Found()
    # The certificate has allowed for the penalties, by the size of their multipliers.
    lost += rounding * (found.term_size + abs(found.penalty))
    proof = _proof(lowered, certificate, duals, lost)
    return found if math.isfinite(found.mean.value) else Found(), proof


def overlooked_rows(lowered: Lowered, plan: Plan | None) -> dict[int, float]:
    """The blocks that a plan breaks by the check's rule, and the mean size of the entries it uses.

    Far atoms can set so large a scale that the method sees no violation.
    """
    part, side, overlooked = lowered.part, lowered.instance.side, dict[int, float]()
    conditional = [isinstance(block.rows, Rows) and block.rows.shape for block in part.blocks]
    if plan is None or not any(conditional):
        return overlooked
    law = cache(plan.law)
    misses, sizes = side.misses(side.levels(law)), side.sizes(law)
    for place, (block, numbers, span) in enumerate(lowered.rows):
        miss, used = misses[span].max(), sizes[span].sum()
        if not (conditional[place] and miss > PROMISED * used > 0):
            continue
        if numbers.scale * miss > allowance(block.rows, support_of(part, plan), part.atoms):
            overlooked[place] = float(numbers.scale * used)
    return overlooked


def regularized_proof(lowered: Lowered, monitor: Monitor) -> Proof | None:
    """The duals of the entropic objective, where the method has one."""
    if monitor.regularized_value is None or monitor.regularized_duals is None:
        return None
    potentials, multipliers = np.split(monitor.regularized_duals, [lowered.part.layout.total])
    own = lowered.potentials(Certificate(monitor.regularized_value, potentials, multipliers))
    return Proof(lowered.outward(monitor.regularized_value), own, lowered.duals(multipliers))


def light_atoms(part: Part) -> Array:
    """Which atoms (total,) are so light that an exact method overlooks them."""
    return (part.masses > 0) & (part.masses < 10 * DUST)


def ordinary_step(part: Part) -> float:
    """The size of the differences in cost that are no penalties, from a sample; inf if none."""
    rng, terms, levels = np.random.default_rng(0), varying_terms(part), [np.zeros(0)]
    tuples = part.layout.random_tuples(_SAMPLED_TUPLES, rng)
    light = light_atoms(part)[tuples + part.layout.starts]
    for axis in np.flatnonzero(light.any(axis=0)):
        tuples[light[:, axis], axis] = part.masses[part.layout.block(axis)].argmax()
    for index in rng.permutation(len(terms))[:_SAMPLED_TERMS]:
        values = part.cost(tuples, [terms[index]])
        values = values[values < np.inf]
        excess = values - values.min(initial=np.inf)
        # A near tie is rounding in the atoms, and no step.
        levels.append(excess[excess > PROMISED * np.abs(values)])
    return ordinary_size(np.concatenate(levels), 0.0) or math.inf


def _witness(structure: Structure, monitor: Monitor) -> Plan:
    """The tuples on which to measure what was lost: an implicit plan is drawn from, if need be."""
    if (plan := monitor.plan) is not None and plan.is_sparse:
        return plan
    rewritten = plan is not None and not structure.verbatim
    shown = plan or monitor.instance.corner
    return _drawn(shown) if rewritten or structure.loss is not None else shown


def _declared_loss(structure: Structure, shown: Plan) -> float:
    """The mean error on these tuples that the structure owns to."""
    if structure.loss is None:
        return 0.0
    listed = shown.sparse()
    losses = np.broadcast_to(structure.loss(listed.tuples), listed.weights.shape)
    return float(listed.weights @ np.where(losses < np.inf, losses, 0.0))


def _doubt_in_claim(lowered: Lowered, monitor: Monitor, blur: float) -> float:
    """The error in an implicit plan's value, which only the method can compute."""
    # A far atom can set a shift that the plan's own costs then cancel.
    cancelled = max(abs(lowered.shift) - 2 * abs(lowered.outward(monitor.upper)), 0.0)
    return ROUNDING * cancelled + lowered.unit * (
        ROUNDING * monitor.cancelled + blur * abs(monitor.upper)
    )


def _proof(lowered: Lowered, certificate: Certificate, duals: list[Array], lost: float) -> Proof:
    lower = lowered.outward(certificate.bound) - lost
    with np.errstate(invalid="ignore"):
        potentials = lowered.potentials(certificate)
    if lower < math.inf and np.isfinite(potentials).all():
        return Proof(lower, potentials, duals)
    # Duals that overflow in the user's units prove nothing there.
    return Proof(-math.inf, np.zeros_like(potentials), [np.zeros_like(dual) for dual in duals])


def _disagreement(lowered: Lowered, draws: SparsePlan) -> float:
    """How far the oracle's costs are from the formula's, which cannot value an implicit plan."""
    part, costs = lowered.part, lowered.instance.oracle.cost(draws.tuples)
    with np.errstate(invalid="ignore"):
        misses = lowered.shift + lowered.unit * costs - part.cost(draws.tuples, varying_terms(part))
    return float(draws.weights @ np.where(np.isfinite(misses), np.abs(misses), 0.0))


def _drawn(plan: Plan) -> SparsePlan:
    tuples = plan.sample(_DRAWS, np.random.default_rng(0))
    return SparsePlan(plan.layout, tuples, np.full(_DRAWS, 1 / _DRAWS))
