"""One symmetric table on all pairs, as in the Coulomb cost. Only sorted tuples need a search."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from motlang.structures.pairwise import minorants
from motlang.structures.pairwise.model import PairCost
from motlang.structures.pairwise.oracle import PairwiseOracle
from motlang.structures.pairwise.proofs import Prover
from motlang.structures.shared.anytime import Proof
from motlang.structures.submodular.cuts import CutNetwork, submodular_cells
from motlang.structures.symmetric.direct import evenly_spaced, neighbour_minorant
from motlang_backends.core.oracle import Pricing, Request, Start
from motlang_backends.layout import INDEX, Array, Layout, Table
from motlang_backends.numerics.tolerances import ROUNDING, sum_error

# SciPy's flow cannot be interrupted, so it must be short.
_MOST_CUT_ARCS = 1e6


def excludes(table: Array) -> bool:
    """Whether no two variables may share an atom."""
    return bool((np.diag(table) == np.inf).all())


def is_convex_on_a_line(table: Array) -> bool:
    """Whether the table is finite and submodular on the pairs a ≤ b (a < b if it `excludes`).

    That holds for any convex function of the distance between sorted points on a line.
    """
    gap = int(excludes(table))
    upper = np.triu(np.ones(table.shape, bool), gap)
    cells = submodular_cells(table)[upper[1:, :-1]]
    return bool(np.isfinite(table[upper]).all() and cells.all())


def repels(table: Array) -> bool:
    """Whether no entry rises as two sorted atoms move apart."""
    near, far = np.triu_indices(len(table), 1)
    closer = np.minimum(table[near + 1, far], table[near, far - 1])
    return bool((table[near, far] <= closer).all())


def cut_fits(n: int, k: int) -> bool:
    return (n * k) ** 2 / 4 <= _MOST_CUT_ARCS


class SymmetricOracle(PairwiseOracle):
    """Σ_{i < l} table[j_i, j_l]. With unequal potentials it is a pairwise cost like any other."""

    symmetric = True

    def __init__(self, table: Array, k: int, order: Array) -> None:
        """`order` sorts the atoms along their line, if they lie on one."""
        edges = itertools.combinations(range(k), 2)
        super().__init__(PairCost(Layout([len(table)] * k), (Table(e, table) for e in edges)))
        self._order, self._table = order.astype(INDEX), table[np.ix_(order, order)]
        #: The least step between the ranks of a sorted tuple.
        self._gap = int(excludes(table))
        roomy = len(table) > self._gap * (k - 1)
        self._on_a_line = roomy and is_convex_on_a_line(self._table)

    def price(self, potentials: Array, request: Request) -> Pricing:
        bound, is_guess = self._minorant_bound(potentials)
        if is_guess:
            tuples, reduced = self._ranked(potentials, self._experience.tuples)
            if reduced.min(initial=np.inf) <= bound + request.error < np.inf:
                return self._answer(tuples, reduced, bound, request)
        shared, k = self._shared_costs(-potentials), self.layout.k
        if shared is None or not self._on_a_line or not cut_fits(len(self._table), k):
            return super().price(potentials, request)
        unary, offset = shared
        windows = np.concatenate([unary[window] for window in self._windows])
        error = request.error if request.error < np.inf else 0.0
        cut = self._network.minimise(windows, error, request.stop)
        tuples = self._order[cut.tuples + self._gap * np.arange(k)]
        bound = cut.bound + offset - self._cut_rounding
        return self._around(potentials, Proof(tuples, bound, True), request)

    def direct(self, masses: Array, request: Request) -> Start | None:
        found = self._seidl(masses) if self._on_a_line and repels(self._table) else None
        if found is None:
            return None
        spaced, chain = found
        self._experience.tuples = self._order[chain]
        self._minorant = self._for_all(neighbour_minorant(self._table, chain))
        return Start(spaced.tuples, spaced.weights, self._minorant)

    def start(self, masses: Array, request: Request) -> Start | None:
        start, found = super().start(masses, request), self._seidl(masses)
        if start is None or found is None:
            return start
        # Here Seidl's plan is only feasible, which is still more than a corner plan is.
        better = min(found[0], start, key=self._value)
        return Start(better.tuples, better.weights, start.potentials)

    def _seidl(self, masses: Array) -> tuple[Start, Array] | None:
        """Seidl's plan and its chain, if all variables have one law and the chain is allowed."""
        law, k = self._shared(masses), self.layout.k
        if law is None or not law.all():
            return None
        ranks, weights, chain = evenly_spaced(law, k)
        if not np.isfinite(self.cost(self._order[chain])).all():
            return None
        rotations = np.vstack([np.roll(self._order[ranks], turn, axis=1) for turn in range(k)])
        return Start(rotations, np.tile(weights / k, k)), chain

    def _value(self, start: Start) -> float:
        if start.tuples is None or start.weights is None:
            return np.inf
        return float(start.weights @ self.cost(start.tuples))

    def _shared(self, flat: Array) -> Array | None:
        """The vector (n,), in sorted order, that every variable has in `flat`; or None."""
        rows = flat.reshape(self.layout.k, -1)
        return rows[0, self._order] if (rows == rows[0]).all() else None

    def _shared_costs(self, unary: Array) -> tuple[Array, float] | None:
        """As `_shared`, up to rounding and a constant for each variable, whose sum comes second."""
        if (shared := self._shared(unary)) is not None:
            return shared, 0.0
        rows = unary.reshape(self.layout.k, -1)
        if not np.isfinite(rows).all():
            return None
        excess = rows - rows[-1]
        if np.ptp(excess, axis=1).max() > ROUNDING * np.abs(rows).max():
            return None
        return rows[-1, self._order], float(excess.min(axis=1).sum())

    def _for_all(self, shared: Array) -> Array:
        """The inverse of `_shared`."""
        return np.tile(shared[np.argsort(self._order)], self.layout.k)

    @cached_property
    def _windows(self) -> list[slice]:
        """The ranks that each entry of a sorted tuple can take."""
        k = self.layout.k
        width = len(self._table) - self._gap * (k - 1)
        return [slice(self._gap * axis, self._gap * axis + width) for axis in range(k)]

    @cached_property
    def _network(self) -> CutNetwork:
        windows = self._windows
        network = CutNetwork(Layout(window.stop - window.start for window in windows))
        for tail, head in itertools.combinations(range(self.layout.k), 2):
            network.add(tail, head, self._table[windows[tail], windows[head]], ordered=True)
        return network

    @cached_property
    def _cut_rounding(self) -> float:
        """A cut finds a pair's cost from those of wider pairs, which may be far greater."""
        apart = np.abs(self._table[np.triu_indices(len(self._table), 1)])
        greatest = 0.0 if repels(self._table) else float(apart.max(initial=0.0))
        return sum_error(4) * len(self._pair_cost.pairs) * greatest

    @cached_property
    def _sorted_prover(self) -> Prover:
        ascending = np.where(np.tri(len(self._table), k=-1, dtype=bool), np.inf, self._table)
        cost = PairCost(self.layout, (Table(edge, ascending) for edge in self._pair_cost.pairs))
        return Prover(cost, np.arange(self.layout.k))

    def _prove(self, unary: Array, incumbent: float, effort: float, request: Request) -> Proof:
        shared = self._shared_costs(unary)
        if shared is None or request.stop():
            return super()._prove(unary, incumbent, effort, request)
        every, offset = np.tile(shared[0], self.layout.k), shared[1]
        proof = self._sorted_prover.prove(every, incumbent - offset, effort, request)
        return Proof(self._order[proof.tuples], proof.bound + offset, proof.complete)

    def _find_minorant(self, masses: Array, request: Request) -> Array | None:
        law, k = self._shared(masses), self.layout.k
        if law is None:
            return super()._find_minorant(masses, request)
        potential = minorants.mean_field(self._table, law, k)
        if potential is None:
            pair = PairCost(Layout([len(law)] * 2), [Table((0, 1), self._table)])
            both = minorants.best(pair, np.tile(law, 2), request.stop, tangents=False)
            potential = both.reshape(2, -1).mean(axis=0) * (k - 1)
        return self._for_all(potential)
