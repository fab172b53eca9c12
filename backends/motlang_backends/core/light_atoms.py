"""A plan may miss a very light atom and still match the marginals, yet that atom may cost a lot.

Such a plan's value is no upper bound until the missing mass is placed, or shown not to matter.
"""

from __future__ import annotations

import numpy as np

from motlang_backends.core.instance import Instance
from motlang_backends.core.oracle import Request
from motlang_backends.core.plans import SparsePlan
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import PROMISED

# A change in value of this share is far below any gap that a solve reports as closed.
_NEGLIGIBLE = PROMISED / 1e3
# Each atom is tried in at most this many of the plan's tuples, and all in this many indices.
_MOST_HOSTS, _TRIED_INDICES = 32, 2_000_000


def misplaced(masses: Array, loads: Array) -> Array:
    """Which atoms' loads are off by more than rounding, for their own mass."""
    return (masses > 0) & (np.abs(loads - masses) > PROMISED * masses)


def with_light_atoms(
    instance: Instance, plan: SparsePlan, loads: Array, value: float
) -> tuple[SparsePlan, float]:
    """A plan whose value bounds the optimum, and that value; inf if none is found."""
    masses, layout = instance.masses, instance.layout
    if not misplaced(masses, loads).any():
        return plan, value
    stakes = np.broadcast_to(instance.stakes, masses.shape)
    unpaid = (np.abs(loads - masses) * misplaced(masses, loads)) @ stakes
    trifle = _NEGLIGIBLE * (masses @ stakes)
    over = misplaced(masses, loads) & (loads > masses)
    shares = np.divide(masses, loads, out=np.ones(layout.total), where=over)
    weights = plan.weights * shares[plan.tuples + layout.starts].min(axis=1)
    loads = layout.loads(plan.tuples, weights)
    short = np.flatnonzero(misplaced(masses, loads) & (loads < masses))
    missing, costs = (masses - loads)[short], instance.oracle.cost(plan.tuples)
    tuples, patches = _cheapest_hosts(instance, plan, short)
    negligible = _NEGLIGIBLE * float(weights @ np.abs(costs))
    placed = patches < np.inf
    if not placed.all():
        least, left = _least_costs(instance, plan)[short[~placed]], missing[~placed]
        dear = left @ np.where(least < np.inf, np.abs(least), 0.0) > negligible
        if dear or left @ stakes[short[~placed]] > trifle:
            return plan, np.inf
    removed, added = plan.weights - weights, missing[placed]
    change = removed @ np.abs(costs) + added @ np.abs(patches[placed])
    whole = SparsePlan(layout, np.vstack([plan.tuples, tuples[placed]]), np.append(weights, added))
    # The mass is placed even if it seems not to matter: a rewritten cost may have lost its price.
    if (worth := instance.value(whole := whole.merged())) < np.inf:
        return whole, worth
    harmless = change <= negligible and unpaid <= trifle
    # A side row with a huge entry at a light atom may hold only because that atom's load is off.
    harmless = harmless and instance.side.holds(whole.tuples, whole.weights)
    return (plan, value) if harmless else (whole, worth)


def _cheapest_hosts(instance: Instance, plan: SparsePlan, places: Array) -> tuple[Array, Array]:
    """Each atom's cheapest tuple among heavy partners, which hardly feel it; and its cost."""
    layout = instance.layout
    count = int(np.clip(_TRIED_INDICES // (layout.k * len(places) + 1), 1, _MOST_HOSTS))
    order = np.argsort(-plan.weights)[:count]
    hosts = plan.tuples[order[plan.weights[order] >= plan.weights.max() / _MOST_HOSTS]]
    axes, rows = np.searchsorted(layout.offsets, places, "right") - 1, np.arange(len(places))
    tuples = np.tile(hosts, (len(places), 1, 1))
    tuples[rows, :, axes] = (places - layout.starts[axes])[:, None]
    costs = instance.oracle.cost(tuples.reshape(-1, layout.k)) if len(places) else np.zeros(0)
    costs = costs.reshape(len(places), len(hosts))
    best = costs.argmin(axis=1)
    return tuples[rows, best], costs[rows, best]


def _least_costs(instance: Instance, plan: SparsePlan) -> Array:
    """The least cost (total,) of the allowed tuples that are known to pass through each atom."""
    layout, oracle = instance.layout, instance.oracle
    cheap = oracle.price(np.zeros(layout.total), Request(layout.total, error=np.inf)).tuples
    tuples, least = np.vstack([plan.tuples, cheap]), np.full(layout.total, np.inf)
    np.minimum.at(least, tuples + layout.starts, oracle.cost(tuples)[:, None])
    return least
