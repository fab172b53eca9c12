"""The greatest expected longest path, as a flow of probability along the critical paths.

One unit flows from start to end. Each arc's flow is split among its variable's atoms, none of
which gives more than its mass, and the flow's total length is maximised.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from motlang.structures.longest_path.network import FIXED, Network
from motlang.structures.shared.timeline import Queue, hand_out
from motlang_backends.core.oracle import Request, Start
from motlang_backends.layout import Array
from motlang_backends.numerics.highs import solve_once
from motlang_backends.numerics.tolerances import DUST, ROUNDING

# HiGHS's tolerances are absolute, so masses and lengths are both scaled to about this.
_SCALE = 1e3


def critical_flow(network: Network, masses: Array, request: Request) -> Start | None:
    layout = network.layout
    free = layout.per_atom(layout.sums(masses) == 0)
    network, excess = _without_light_extremes(network, ~free & (masses < DUST))
    solved = _solve(network, np.where(free, np.inf, masses), request)
    if solved is None:
        return None
    flows, potentials = solved
    paths, weights = _paths(network, network.options.sums(flows))
    # A variable serves the paths through each of its arcs in turn, and then all the others.
    turns = np.full((len(paths), layout.k), len(network.arcs), np.int32)
    for turn, path in zip(turns, paths):
        arcs = path[network.axes[path] != FIXED]
        turn[network.axes[arcs]] = arcs
    queues = _queues(network, flows, masses)
    return Start(*hand_out(weights / weights.sum(), turns, queues, DUST), potentials - 2 * excess)


def _without_light_extremes(network: Network, light: Array) -> tuple[Network, Array]:
    """The `light` atoms' lengths within the others' range, and how much (total,) each gave up.

    A far one would take every digit of the slacks, and its potential can pay for it instead.
    """
    layout, arcs, excess = network.layout, list(network.arcs), np.zeros(len(light))
    for place in np.flatnonzero(np.isin(network.axes, np.flatnonzero(layout.sums(1.0 * light)))):
        lengths, block = arcs[place].lengths, layout.block(arcs[place].axis)
        heavy = lengths[~light[block]]
        arcs[place] = arcs[place]._replace(lengths=np.clip(lengths, heavy.min(), heavy.max()))
        excess[block] += np.maximum(lengths - heavy.max(), 0.0)
    return Network(layout, arcs) if light.any() else network, excess


def _solve(network: Network, limits: Array, request: Request) -> tuple[Array, Array] | None:
    """The flow on each option, and the potentials (total,) that prove it best."""
    balance, supply = network.unit_flow()
    uses = scipy.sparse.csc_array(
        (np.ones(len(network.random)), (network.places, network.random)),
        (len(limits), network.options.total),
    )
    ranges = network.options.maxima(network.lengths) + network.options.maxima(-network.lengths)
    unit = float(np.median(ranges[ranges > 0])) / _SCALE if ranges.any() else 1.0
    lower = _SCALE * np.append(supply, np.full(len(limits), -np.inf))
    upper, matrix = _SCALE * np.append(supply, limits), scipy.sparse.vstack([balance, uses], "csc")
    # Slacks rank the paths as lengths do, and have no large offsets.
    outcome = solve_once(network.slacks()[1] / unit, matrix, lower, upper, request.stop)
    if outcome.status != "optimal":
        return None
    flows = outcome.primal / _SCALE
    potentials = np.minimum(outcome.dual[network.size :], 0.0) * unit
    return np.where(flows > ROUNDING, flows, 0.0), potentials


def _paths(network: Network, flows: Array) -> tuple[list[Array], Array]:
    """Paths, as arrays of arcs, whose weights add up to the `flows` (arcs,)."""
    left = flows.copy()
    exits: list[list[int]] = [[] for _ in range(network.size)]
    for arc in np.flatnonzero(flows).tolist():
        exits[network.arcs[arc].tail].append(arc)
    paths, weights = [], []
    while exits[0]:
        path, node = [], 0
        while exits[node]:
            path.append(exits[node][-1])
            node = network.arcs[path[-1]].head
        spent = path[-1:]
        # A dead end holds only rounding, and is dropped.
        if node == network.size - 1:
            paths.append(np.array(path))
            weights.append(left[path].min())
            left[path] -= weights[-1]
            spent = [arc for arc in path if left[arc] <= ROUNDING]
        for arc in spent:
            exits[network.arcs[arc].tail].pop()
    return paths, np.array(weights)


def _queues(network: Network, flows: Array, masses: Array) -> list[Queue]:
    """Each variable's atoms as its arcs use them, followed by what is left of its law."""
    layout = network.layout
    used = flows[network.random]
    left = masses - np.bincount(network.places, used, layout.total)
    free = layout.starts[layout.sums(masses) == 0]
    left[free] = 1 + layout.sums(left)[layout.sums(masses) == 0]
    places = np.append(network.places, np.arange(layout.total))
    shares = np.append(used, np.where(left > ROUNDING, left, 0.0))
    places, shares = places[shares > 0], shares[shares > 0]
    axes = np.searchsorted(layout.offsets, places, "right") - 1
    order = np.argsort(axes, kind="stable")
    cuts = np.searchsorted(axes[order], np.arange(1, layout.k))
    atoms = (places - layout.starts[axes])[order]
    return list(map(Queue, np.split(atoms, cuts), np.split(shares[order], cuts)))
