"""Squared distances and products under an entropic plan, which need no joint law.

Their slope in one variable is linear in the other, so that may be replaced by its conditional mean.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from motlang.formulas.evaluate import tabulate
from motlang.language.atoms import sqdist
from motlang.language.expression import Expr, as_expression
from motlang.language.variables import Variable
from motlang.ops.arithmetic import MULTIPLY
from motlang.ops.points import DOT
from motlang.ops.record import power_of
from motlang.results.coupling import Coupling
from motlang.results.gradients.lagrangian import Addend, Lagrangian, summands
from motlang.results.log_tables import measure_of
from motlang.structures.graphical.measure import GraphicalGibbs
from motlang_backends.core.gibbs import log_sum_exp
from motlang_backends.core.plans import MixturePlan, Plan, ProductPlan, RankOnePlan
from motlang_backends.layout import Array
from motlang_backends.methods.transport.matrix import MatrixGibbs

# Each coordinate takes a pass over the whole model, so a small table is quicker on a long one.
_ENTRIES_PER_PASS = 20_000


def separated(
    addend: Addend, lagrangian: Lagrangian, coupling: Coupling, plan: Plan
) -> list[Addend] | None:
    """Addends on one variable each, with the same mean and slopes; None if it is not bilinear."""
    scale, node = lagrangian.factored(addend.expr)
    scope = lagrangian.scope(addend)
    if addend.given or len(scope) != 2 or (found := _sides(node, scope, lagrangian)) is None:
        return None
    sides, is_distance = found
    axes = list(map(coupling.position, scope))
    kept = [coupling.atoms[axis] for axis in axes]
    width = max(math.prod(side.shape) for side in sides)
    if math.prod(map(len, kept)) < _ENTRIES_PER_PASS * width * (plan.layout.k - 1):
        return None
    values = [_values(*each, lagrangian) for each in zip(sides, scope, kept)]
    if not all(np.isfinite(each).all() for each in values):
        return None
    values = [np.broadcast_to(each, (len(each), width)) for each in values]
    laws = [plan.law((axis,)) for axis in axes]
    # About a mean, little cancels.
    origin = laws[0] @ values[0] if is_distance else 0.0
    values = [each - origin for each in values]
    addends, means = [], []
    for own, other in ((0, 1), (1, 0)):
        if (totals := _totals(plan, axes[own], axes[other], values[other])) is None:
            return None
        means.append(totals / np.where(laws[own] > 0, laws[own], 1.0)[:, None])
        table = np.zeros((scope[own].size, width))
        table[kept[own]] = means[-1] + origin
        partner = Expr("table", [scope[own]], table, (width,))
        addends.append(sqdist(sides[own], partner) if is_distance else (sides[own] * partner).sum())
    # What the two addends lack of the mean, which is the slope in a factor.
    rest = -float(laws[0] @ (values[0] * means[0]).sum(axis=1))
    if is_distance:
        rest = -2 * rest - sum(law @ (mean**2).sum(axis=1) for law, mean in zip(laws, means))
    return [Addend(addend.weight, scale * each) for each in (*addends, as_expression(rest))]


def _sides(
    node: Expr, scope: tuple[Variable, ...], lagrangian: Lagrangian
) -> tuple[list[Expr], bool] | None:
    """A formula of each variable, and whether the node is their squared distance or product."""

    def owner(expr: Expr) -> int | None:
        own = lagrangian.scope(Addend(1.0, expr))
        return None if own[1:] else int(any(each is scope[1] for each in own))

    if node.rules in (DOT, MULTIPLY) and len(node.args) == 2:
        owners = list(map(owner, node.args))
        return (list(node.args[:: 1 - 2 * owners[0]]), False) if set(owners) == {0, 1} else None  # type: ignore[operator]
    norm, (exponent, difference) = node.rules.norm(node), power_of(node)
    if norm is not None and norm[1:] == (2, 2) and len(norm.coordinates) == 1:
        difference = norm.coordinates[0]
    elif exponent != 2:
        return None
    sides = [as_expression(0.0)] * 2
    for weight, each, _ in summands(1.0, difference):
        if (place := owner(each)) is None:
            return None
        sides[place] = sides[place] + (-weight if place else weight) * each
    return sides, True


def _values(side: Expr, variable: Variable, kept: Array, lagrangian: Lagrangian) -> Array:
    fixed = lagrangian.stand_ins(side)
    atoms = [kept, *(np.zeros(1, int) for _ in fixed)]
    return tabulate(side, [variable, *fixed], atoms).reshape(len(kept), -1)


def _totals(plan: Plan, axis: int, other: int, values: Array) -> Array | None:
    """The joint law of two positions times `values` (m, d) on the other; None if that is slow."""
    if isinstance(plan, MixturePlan):
        parts = [_totals(each, axis, other, values) for each in plan.plans]
        found = [share * each for share, each in zip(plan.shares, parts) if each is not None]
        return np.sum(found, axis=0) if len(found) == len(parts) else None
    if isinstance(plan, ProductPlan):
        for part, group in zip(plan.plans, plan.groups):
            if axis in group and other in group:
                return _totals(part, group.index(axis), group.index(other), values)
    if isinstance(plan, (RankOnePlan, ProductPlan)):
        return np.outer(plan.law((axis,)), plan.law((other,)) @ values)
    if plan.is_sparse:
        (tuples, weights), size = plan.support((axis, other)), plan.layout.sizes[axis]
        columns = (weights * column[tuples[:, 1]] for column in values.T)
        return np.stack([np.bincount(tuples[:, 0], each, size) for each in columns], axis=1)
    if not isinstance(gibbs := measure_of(plan), (MatrixGibbs, GraphicalGibbs)):
        return None

    def log_masses(factors: Array | float) -> Array:
        tilted, potentials = copy.copy(gibbs), gibbs.potentials.copy()
        potentials[gibbs.layout.block(other)] += np.log(factors) / gibbs.eta
        tilted.potentials = potentials
        tilted.set_all(potentials)
        return tilted.log_marginal(axis)

    # A column is moved into [1, 2], so that it can be a factor of the measure.
    plain, low, span = log_masses(1.0), values.min(axis=0), np.ptp(values, axis=0)
    units = 1 + (values - low) / np.where(span > 0, span, 1.0)
    ratios = np.stack([np.expm1(log_masses(column) - plain) for column in units.T], axis=1)
    return np.exp(plain - log_sum_exp(plain))[:, None] * (low + span * np.nan_to_num(ratios))
