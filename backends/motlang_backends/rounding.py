"""Sparse plans with exact marginals: corner plans, and the repair of nearly feasible ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from motlang_backends.layout import INDEX, Array, Layout
from motlang_backends.plans import SparsePlan

# Cumulative masses this close are one breakpoint: the difference is rounding, not mass.
SAME_MASS = 2e-15


def align(weights: Sequence[Array]) -> tuple[list[Array], Array]:
    """Lay lists of weights with equal totals side by side, and cut at every boundary.

    Returns, for each list, the item under each piece, and the pieces' lengths.
    """
    ends = [np.cumsum(each, dtype=np.longdouble) for each in weights]
    total = ends[0][-1]
    ends = [(end * (total / end[-1])).astype(float) for end in ends]
    cuts = np.unique(np.concatenate([[0.0], *ends]))
    cuts = cuts[np.concatenate([[True], np.diff(cuts) > SAME_MASS * float(total)])]
    middles = (cuts[1:] + cuts[:-1]) / 2
    items = [np.minimum(np.searchsorted(end, middles), len(end) - 1) for end in ends]
    return items, np.diff(cuts)


def corner_plan(layout: Layout, masses: Array, orders: Sequence[Array] | None = None) -> SparsePlan:
    """The north-west corner plan, taking each variable's atoms in the given order.

    It is comonotone when the orders sort the values. A variable without mass stays at one atom.
    """
    laws = layout.split(masses)
    if orders is None:
        orders = [np.arange(size) for size in layout.sizes]
    bound = [axis for axis, law in enumerate(laws) if law.any()]
    items, weights = align([laws[axis][orders[axis]] for axis in bound] or [np.ones(1)])
    tuples = np.empty((len(weights), layout.k), INDEX, order="F")
    tuples[:] = [order[0] for order in orders]
    for axis, item in zip(bound, items):
        tuples[:, axis] = orders[axis][item]
    return SparsePlan(layout, tuples, weights)


def round_sparse(plan: SparsePlan, masses: Array) -> SparsePlan:
    """Scale down the atoms that carry too much, then place what is missing by a corner plan."""
    layout = plan.layout
    weights = np.maximum(plan.weights, 0.0)
    bound = layout.sums(masses) > 0
    if not bound.any():
        return SparsePlan(layout, plan.tuples, weights / weights.sum()).merged()
    for axis in np.flatnonzero(bound):
        atoms, law = plan.tuples[:, axis], masses[layout.block(axis)]
        load = np.bincount(atoms, weights, len(law))
        weights = weights * np.divide(law, load, out=np.ones(len(law)), where=load > law)[atoms]
    missing = np.maximum(masses - layout.loads(plan.tuples, weights), 0.0)
    if layout.sums(missing)[bound].min() <= SAME_MASS:
        return SparsePlan(layout, plan.tuples, weights).merged()
    rest = corner_plan(layout, missing)
    tuples = np.vstack([plan.tuples, rest.tuples])
    return SparsePlan(layout, tuples, np.concatenate([weights, rest.weights])).merged()
