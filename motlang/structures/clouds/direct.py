"""Exact transport between clouds: solve a coarser problem, refine it, and price until done."""

from __future__ import annotations

import numpy as np

from motlang.structures.clouds.geometry import Cloud, Metric
from motlang_backends.core.oracle import Request
from motlang_backends.layout import INDEX, Array
from motlang_backends.numerics.basis import Basis
from motlang_backends.numerics.flows import Flow, distinct_pairs

# Each coarser level merges runs of this many neighbours, until a cloud is this small.
_MERGED, _COARSEST = 4, 64
# Partners that each point brings at first, and at each round of pricing.
_SEEDED, _PRICED = 4, 4
# The pairs kept between rounds, for each point.
_KEPT = 8
# Duals, and their rounding errors, grow to the price of leaving mass unplaced. So that price starts
# at this many typical costs, not at the distance of an outlier, and rises only if it must.
_DETOUR = 1e3
# The pairs are few and all nearly tight, so a long search for the best of them does not pay.
_SCAN = 0.15


def transport(
    sources: Cloud, sinks: Cloud, supply: Array, demand: Array, metric: Metric, request: Request
) -> Flow:
    """An optimal flow. If it is stopped, some mass may be left unplaced.

    `request.error` is no guide: it is a share of a first plan's cost, far above the optimum.
    """
    pairs, guess = _promising(sources, sinks, supply, demand, metric, request)
    if request.stop():
        return Flow(np.empty((0, 2), INDEX), np.empty(0), *np.split(guess, [len(sources)]))
    costs = sources.between(sinks, pairs, metric)
    ample = 2 * abs(metric.extreme(sources.points, sinks.points)) or 1.0
    detour = min(ample, _DETOUR * float(np.median(np.abs(costs)))) or ample
    basis = Basis(supply, demand, detour, _SCAN)
    basis.add(pairs, costs, request.rng)
    basis.warm_up(guess, request.stop)
    while True:
        basis.optimise(request.stop)
        flow = basis.flow()
        if request.stop():
            return flow
        # Twice the basis's tolerance, so that every pair found here does enter.
        rows, columns = flow.row_duals - 2 * basis.tolerance, flow.column_duals
        least, forward = sources.cheapest(sinks, columns, metric, _PRICED, request.stop, rows)
        if (least[:, 0] == rows).all():
            if basis.is_complete or detour >= ample:
                return flow
            detour = min(ample, _DETOUR * detour)
            basis.raise_detour(detour)
            continue
        _, backward = sinks.cheapest(sources, rows, metric, _PRICED, request.stop, columns)
        pairs = _distinct(forward, backward)
        basis.prune(_KEPT * (len(sources) + len(sinks)))
        basis.add(pairs, sources.between(sinks, pairs, metric), request.rng)


def _promising(
    sources: Cloud, sinks: Cloud, supply: Array, demand: Array, metric: Metric, request: Request
) -> tuple[Array, Array]:
    """The pairs under a coarse plan, which can carry all the mass, and those its duals favour.

    With them comes a guess at the duals, those of the sources first.
    """
    no_guess = np.zeros(len(sources) + len(sinks))
    if max(len(sources), len(sinks)) <= _COARSEST:
        return np.argwhere(np.ones((len(sources), len(sinks)), bool)), no_guess
    few_sources, few_supply, source_run = _merged(sources, supply)
    few_sinks, few_demand, sink_run = _merged(sinks, demand)
    coarse = transport(few_sources, few_sinks, few_supply, few_demand, metric, request)
    if request.stop():
        return np.empty((0, 2), INDEX), no_guess
    within = np.argwhere(np.ones((source_run, sink_run), bool))
    under = (coarse.pairs[:, None] * [source_run, sink_run] + within).reshape(-1, 2)
    under = under[(under < [len(sources), len(sinks)]).all(axis=1)]
    rows = sources.cheapest(few_sinks, coarse.column_duals, metric, 1, request.stop)[0][:, 0]
    columns, backward = sinks.cheapest(sources, rows, metric, _SEEDED, request.stop)
    rows, forward = sources.cheapest(sinks, columns[:, 0], metric, _SEEDED, request.stop)
    pairs = _distinct(forward, backward, under)
    return pairs, np.append(rows[:, 0], columns[:, 0])


def _merged(cloud: Cloud, masses: Array) -> tuple[Cloud, Array, int]:
    """The centres and masses of runs of neighbours, and the length of a run."""
    if len(cloud) <= _COARSEST:
        return cloud, masses, 1
    starts = np.arange(0, len(cloud), _MERGED)
    totals = np.add.reduceat(masses, starts)
    shares = masses / np.repeat(totals, _MERGED)[: len(cloud)]
    return Cloud(np.add.reduceat(cloud.points * shares[:, None], starts)), totals, _MERGED


def _distinct(forward: Array, backward: Array, *more: Array) -> Array:
    """The pairs (m, 2) of each source and its partners, those of each sink, and any `more`."""
    width = len(backward)
    keys = (
        (np.arange(len(forward))[:, None] * width + forward)[forward >= 0],
        (backward.astype(np.int64) * width + np.arange(width)[:, None])[backward >= 0],
        *(pairs @ np.array([width, 1]) for pairs in more),
    )
    return distinct_pairs(keys, width)
