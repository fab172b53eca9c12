"""HiGHS misses a penalty's small levels by its tolerance, and a large weight makes that matter."""

from __future__ import annotations

import numpy as np

from motlang_backends.core.plans import SparsePlan
from motlang_backends.layout import Array
from motlang_backends.methods.colgen.master import Master
from motlang_backends.numerics.tolerances import FEASIBILITY

# A level below the first is mended if it is off by less than the second, which breaks no marginal.
_LIGHT, _MOVED = 1e-6, FEASIBILITY / 10
# Candidates hold at most this many indices.
_MOST_INDICES = 2_000_000


def offer_light_levels(master: Master, tuples: Array, weights: Array) -> None:
    """Offer a solution of the master with its light levels at just what the best duals ask for.

    What is missing goes on the heaviest tuple with one atom changed, whose rows hardly feel it.
    """
    monitor, side, layout = master.monitor, master.instance.side, master.layout
    wanted = side.targets(monitor.certificate.multipliers)
    light = np.where(master.curved, side.lower == 0, side.penalised & (wanted > 0))
    light &= wanted < _LIGHT
    if not (light.any() and weights.any()) or layout.total * layout.k > _MOST_INDICES:
        return
    tuples, weights = tuples[weights > 0], weights[weights > 0]
    rows, entries = side.entries(tuples)

    def levels(weights: Array) -> Array:
        return np.bincount(rows.ravel(), (entries * weights[:, None]).ravel(), len(side))

    level = levels(weights)
    over = light & (wanted < level) & (level < wanted + _MOVED)
    shares = np.divide(wanted, level, out=np.ones(len(side)), where=over)
    weights = weights * np.where(entries > 0, shares[rows], 1.0).min(axis=1)
    missing = wanted - levels(weights)
    hosts, served, sizes = _hosts(master, tuples[weights.argmax()], light)
    added = np.where((missing > 0) & (missing < _MOVED), missing, 0.0)[served] / sizes
    plan = SparsePlan(layout, np.vstack([tuples, hosts]), np.append(weights, added)).merged()
    monitor.offer(plan.tuples, plan.weights)


def _hosts(master: Master, heaviest: Array, light: Array) -> tuple[Array, Array, Array]:
    """Allowed tuples that each raise one `light` row alone, with those rows and their entries."""
    layout = master.layout
    places, axes = np.arange(layout.total), layout.per_atom(np.arange(layout.k))
    hosts = np.tile(heaviest, (layout.total, 1))
    hosts[places, axes] = places - layout.starts[axes]
    hosts = hosts[master.instance.oracle.cost(hosts) < np.inf]
    rows, entries = master.instance.side.entries(hosts)
    touched = light[rows] & (entries != 0)
    usable = touched & (entries > 0) & (touched.sum(axis=1, keepdims=True) == 1)
    served, first = np.unique(rows[usable], return_index=True)
    return hosts[np.nonzero(usable)[0][first]], served, entries[usable][first]
