"""Families of patterns, and the packing program that gives the likeliest coupling for one.

An event that holds once all the items of some pattern are present is likeliest when patterns are
packed into the items' probabilities: max Σ w subject to Σ_{patterns with e} w ≤ capacity_e and
Σ w ≤ 1. The dual puts prices on the items under which every pattern costs at least 1.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from motlang_backends.core.oracle import Request
from motlang_backends.layout import Array
from motlang_backends.numerics.highs import PRIMAL_SIMPLEX, PolledProgram
from motlang_backends.numerics.tolerances import ROUNDING

#: Totals this close, relatively, are equal: a hundredth of the default gap.
CLOSE = 1e-11
# HiGHS's tolerances are absolute, so the total is scaled to at least this.
_SCALED_TOTAL = 1e3
# Prices are drawn towards the best so far by these shares, which damps their swings.
_SMOOTHING = (0.9, 0.5, 0.1)
# Patterns asked for at once, since a call costs about the same for one as for many.
_WIDE = 200


class Patterns(NamedTuple):
    """Light patterns, best first, as rows of `chosen` (c, items); none is lighter than `bound`."""

    chosen: Array
    bound: float


class Packing(NamedTuple):
    """Patterns (s, items) with `weights` (s,), and the dual's `prices` (items,)."""

    chosen: Array
    weights: Array
    prices: Array


class Family(ABC):
    """A family of sets of items that has every superset of its patterns."""

    costly_proof: bool = False

    @abstractmethod
    def holds(self, chosen: Array) -> Array:
        """Which (m,) rows of `chosen` (m, items) include a pattern."""

    @abstractmethod
    def lightest(self, weights: Array, request: Request) -> Patterns:
        """Patterns of small, finite total weight, for `weights` (items,) in [0, inf]."""

    def pack(self, capacities: Array, request: Request) -> Packing:
        """An optimal packing at a vertex, or the best found before `request.stop`."""
        return generate_patterns(self, capacities, request)


class Proofs:
    """Bounds that took a MIP. Weights that are at least t times as great have t times the bound.

    This spares the backend's own check a second MIP, for which there may be no time left.
    """

    def __init__(self) -> None:
        self._kept: list[tuple[Array, float]] = []

    def settled(
        self,
        guesses: Patterns,
        weights: Array,
        exact: Callable[[float], Patterns],
        request: Request,
    ) -> Patterns:
        """The lightest `guesses`. If their bound is loose, `exact` is given the least weight."""
        (chosen, known), bound = ranked(guesses.chosen, weights, request.count), guesses.bound
        if request.error < np.inf:
            bound = max(bound, self._bound(weights))
        if known < np.inf and known - bound > max(request.error, ROUNDING * known):
            found = exact(known)
            if 0 < found.bound < np.inf:
                self._kept.append((weights, found.bound))
            chosen, known = ranked(np.vstack([found.chosen, chosen]), weights, request.count)
            bound = max(bound, found.bound)
        return Patterns(chosen, min(bound, known))

    def _bound(self, weights: Array) -> float:
        best = 0.0
        for old, bound in self._kept:
            compared = (old > 0) & (weights < np.inf)
            with np.errstate(over="ignore"):
                ratios = weights[compared] / old[compared]
            best = max(best, bound * float(ratios.min()) if len(ratios) else 0.0)
        return best


def ranked(chosen: Array, weights: Array, count: int) -> tuple[Array, float]:
    """The `count` lightest rows of finite weight, and the weight of the first."""
    blocked = np.isinf(weights)
    chosen = chosen[~chosen[:, blocked].any(axis=1)] if blocked.any() else chosen
    # Unlike a matrix product, this makes no copy of the patterns in floats.
    totals = np.einsum("ce,e->c", chosen, np.where(blocked, 0.0, weights))
    return chosen[np.argsort(totals, kind="stable")[:count]], float(totals.min(initial=np.inf))


def generate_patterns(
    family: Family,
    capacities: Array,
    request: Request,
    seeds: Array | None = None,
    proof: Array | None = None,
) -> Packing:
    """Column generation from the patterns `seeds`. `proof` holds prices known to be feasible."""
    absent = np.where(capacities > 0, 0.0, np.inf)
    rough = dataclasses.replace(request, count=_WIDE, error=np.inf if family.costly_proof else 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        scarcity = 1 / capacities
    first, lightest = ranked(family.lightest(scarcity, rough).chosen, scarcity, _WIDE)
    if lightest in (0, np.inf):
        return Packing(first[:1], np.ones(len(first[:1])), np.zeros(len(capacities)))
    # The first pattern alone carries 1 / lightest, and no packing has `items` times as much.
    master = _Master(capacities, _SCALED_TOTAL * max(lightest, 1.0), request)
    master.add(first if seeds is None else np.vstack([first, seeds]))
    centre = np.where(capacities > 0, scarcity, 0.0) / lightest
    if proof is None or (not family.costly_proof and centre @ capacities < proof @ capacities):
        proof = centre if not family.costly_proof else np.ones(len(capacities))
    while master.solve() and master.total < min(1.0, proof @ capacities) * (1 - CLOSE):
        added = 0
        trials = [(share, rough) for share in (*_SMOOTHING, 0.0)]
        for share, wishes in [*trials, (0.0, dataclasses.replace(rough, error=0.0))]:
            if added and not share:
                break
            point = share * centre + (1 - share) * master.prices
            found = family.lightest(point + absent, wishes)
            added += master.add(found.chosen[found.chosen @ master.prices < 1 - CLOSE])
            lightest = (found.chosen @ point).min(initial=np.inf)
            if point @ capacities < lightest * (centre @ capacities):
                centre = point / lightest
            if point @ capacities < found.bound * (proof @ capacities):
                proof = point / found.bound
        if not added or request.stop():
            break
    prices = proof if proof @ capacities < 1 else np.zeros(len(capacities))
    return Packing(*master.packed(), prices)


class _Master:
    """The packing program on the patterns found so far."""

    def __init__(self, capacities: Array, scale: float, request: Request) -> None:
        upper = np.append(capacities, 1.0) * scale
        self._program = PolledProgram(
            np.full(len(upper), -np.inf), upper, request.stop, simplex_strategy=PRIMAL_SIMPLEX
        )
        self._scale = scale
        self._known: dict[bytes, Array] = {}
        self._weights = np.zeros(0)
        self.prices = np.zeros(len(capacities))

    @property
    def total(self) -> float:
        return float(self._weights.sum())

    def add(self, chosen: Array) -> int:
        """Add the patterns that are new, and count them."""
        fresh = {key: row for row in chosen if (key := row.tobytes()) not in self._known}
        if fresh:
            self._known |= fresh
            rows = np.column_stack([list(fresh.values()), np.ones(len(fresh), bool)])
            matrix = scipy.sparse.csr_array(rows, dtype=float).T
            self._program.add_columns(-np.ones(len(fresh)), matrix)
        return len(fresh)

    def solve(self) -> bool:
        outcome = self._program.solve()
        if outcome.status == "optimal":
            self._weights = np.maximum(outcome.primal, 0.0) / self._scale
            self.prices = np.maximum(-outcome.dual[:-1], 0.0)
        return outcome.status == "optimal"

    def packed(self) -> tuple[Array, Array]:
        used = np.flatnonzero(self._weights > 1e-15 * self.total)
        patterns = list(self._known.values())
        chosen = np.array([patterns[index] for index in used], bool)
        return chosen.reshape(len(used), len(self.prices)), self._weights[used]
