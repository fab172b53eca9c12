"""A function of a sum under the entropic plan of an automaton, whose last state tells the sum."""

from __future__ import annotations

import numpy as np

from motlang.formulas.evaluate import evaluate
from motlang.formulas.reverse import Tape
from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variable
from motlang.results.coupling import Coupling
from motlang.results.gradients.lagrangian import Addend, Lagrangian, summands
from motlang.results.log_tables import measure_of
from motlang.structures.shared.layered.measure import AutomatonGibbs
from motlang_backends.core.plans import Plan
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import PROMISED


def by_last_state(
    addend: Addend, lagrangian: Lagrangian, coupling: Coupling, plan: Plan
) -> list[Addend] | None:
    """Addends on at most one variable, with the same slopes; None for any other function."""
    gibbs = measure_of(plan)
    if addend.given or not isinstance(gibbs, AutomatonGibbs):
        return None
    if (total := _only_sum(addend.expr, lagrangian)) is None:
        return None
    terms = [(each, lagrangian.scope(each)) for each in summands(1.0, total)]
    fixed = dict.fromkeys(lagrangian.stand_ins(addend.expr), np.zeros((), int))
    steps = np.zeros(plan.layout.total)
    for (weight, expr, _), scope in terms:
        axis = coupling.position(scope[0]) if scope else 0
        atoms = fixed | dict.fromkeys(scope, coupling.atoms[axis])
        steps[plan.layout.block(axis)] += weight * evaluate(expr, atoms)
    if (sums := _sums_at_ends(gibbs, steps)) is None:
        return None

    tape = Tape([addend.expr], lambda leaf: leaf is total or leaf in fixed, ends={total})
    known: dict[Expr, Array] = {v: np.broadcast_to(v.values, (len(sums), *v.shape)) for v in fixed}
    addends = []
    for leaf, slopes in tape.slopes({}, [np.full(len(sums), addend.weight)], known | {total: sums}):
        if not np.isfinite(slopes).all():
            return None
        columns = [_given_each_atom(gibbs, each) for each in slopes.reshape(len(sums), -1).T]
        first = plan.law((0,))
        means = np.array([first @ each[plan.layout.block(0)] for each in columns])
        if leaf is not total:
            addends.append(Addend(means.reshape(leaf.shape), leaf))
            continue
        for (weight, expr, _), scope in terms:
            if not scope:
                addends.append(Addend(weight * means[0], expr))
                continue
            axis, weights = coupling.position(scope[0]), np.zeros(scope[0].size)
            weights[coupling.atoms[axis]] = weight * columns[0][plan.layout.block(axis)]
            addends.append(Addend(weights, expr, (scope[0],)))
    return addends


def _only_sum(root: Expr, lagrangian: Lagrangian) -> Expr | None:
    """The sum of one-variable terms through which alone the formula depends on the tuple."""
    # A node has no variable, one, or several, of which two are kept.
    owners: dict[Expr, set[Variable]] = {}
    additive: set[Expr] = set()
    for node in postorder(root):
        own = {node} if isinstance(node, Variable) and node not in lagrangian.inputs else set()
        owners[node] = set([*own.union(*map(owners.__getitem__, node.args))][:2])
        parts = [] if node.shape else node.rules.linear(node)
        if len(owners[node]) < 2 or (parts and all(arg in additive for _, arg in parts)):
            additive.add(node)
    outer = postorder(root, descend=lambda node: node not in additive)
    found = [node for node in outer if node in additive and owners[node]]
    return found[0] if len(found) == 1 and not (found[0].shape or found[0].is_label) else None


def _sums_at_ends(gibbs: AutomatonGibbs, steps: Array) -> Array | None:
    """The sum of `steps` (total,) on the way to each last state; None if the ways disagree."""
    automaton, sums = gibbs.automaton, np.zeros(1)
    slack = PROMISED * gibbs.layout.maxima(np.abs(steps)).sum()
    for depth, (moves, step) in enumerate(zip(automaton.moves, automaton.steps(steps)), 1):
        arriving, sums = sums[:, None] + step, np.full(automaton.count(depth), np.nan)
        reached = ~np.isnan(arriving)
        sums[moves[reached]] = arriving[reached]
        if not (np.abs(sums[moves] - arriving)[reached] <= slack).all():
            return None
    return np.where(np.isnan(sums), np.nanmax(sums), sums)


def _given_each_atom(gibbs: AutomatonGibbs, values: Array) -> Array:
    """The mean (total,) of `values` at the last state, given each atom of each variable."""
    low, span = values.min(), np.ptp(values)
    # They are moved into [1, 2], so that they can be a factor of the measure.
    costs = gibbs.automaton.costs - np.log1p((values - low) / (span or 1.0)) / gibbs.eta
    tilted = AutomatonGibbs(gibbs.automaton._replace(costs=costs), gibbs.eta)
    tilted.set_all(gibbs.potentials)
    return low + span * np.nan_to_num(np.expm1(tilted.log_marginals() - gibbs.log_marginals()))
