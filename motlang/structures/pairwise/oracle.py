"""Any pairwise cost: local search finds tuples, and branch and bound proves a bound."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from motlang.structures.pairwise import minorants
from motlang.structures.pairwise.model import PairCost
from motlang.structures.pairwise.proofs import Prover
from motlang.structures.shared.anytime import AnytimeOracle, Proof, starting_points
from motlang.structures.shared.slices import Slices
from motlang_backends.core.oracle import Oracle, Request
from motlang_backends.layout import Array, Table

# One walk is often stuck, and a few cost little more than the call.
_FEWEST_WALKS = 16
# In arithmetic steps: the walks of one call, and those between two polls.
_WALK_STEPS, _POLLED_STEPS = 1e9, 2e7
# The noise of an annealed walk's sweeps, relative to its first, and the share of such walks.
_COOLING = np.array([1.0, 0.8, 0.6, 0.45, 0.3, 0.15])
_ANNEALED = 0.4
# A walk's first noise lies between these powers of ten of the usual pull on a variable.
_HEAT = (-1.5, 0.3)
# Rearranging: its steps, the range of its sweeps, and its first and last temperatures in pulls.
_REARRANGING_STEPS, _SWEEPS, _TEMPERATURES = 6e8, (10, 1_000), (0.2, 0.02)


class PairwiseOracle(AnytimeOracle):
    def __init__(self, pair_cost: PairCost) -> None:
        super().__init__(pair_cost.layout)
        self._pair_cost = pair_cost

    def cost(self, tuples: Array) -> Array:
        return self._pair_cost.at(tuples)

    def product_cost(self, factors: Array) -> float:
        return self._pair_cost.product_cost(factors)

    def tilted(self, tables: Sequence[Table]) -> Oracle:
        every = itertools.chain(self._pair_cost.tables(), tables)
        oracle = PairwiseOracle(PairCost(self.layout, every))
        oracle._inherit(self, tables)
        return oracle

    @cached_property
    def _prover(self) -> Prover:
        return Prover(self._pair_cost)

    def _prove(self, unary: Array, incumbent: float, effort: float, request: Request) -> Proof:
        if request.stop():
            return self._entrywise(unary)
        return self._prover.prove(unary, incumbent, effort, request)

    def _entrywise(self, unary: Array) -> Proof:
        """The sum of the tables' least entries, which needs no kernel to be compiled."""
        cost = self._pair_cost
        least = sum(float(values.min()) for values in cost.pairs.values())
        own = -float(self.layout.maxima(-unary - cost.unary).sum())
        return Proof(self.layout.no_tuples(), least + own, False)

    def _find_minorant(self, masses: Array, request: Request) -> Array | None:
        return minorants.best(self._pair_cost, masses, request.stop, tangents=True)

    @cached_property
    def _usual_pull(self) -> float:
        """How much a variable's neighbours ordinarily change its costs."""
        cost = self._pair_cost
        return float(np.median(cost.strengths) * np.sqrt(2 * len(cost.pairs) / self.layout.k))

    def _rearrange(self, slices: Slices, request: Request) -> Array:
        from motlang.structures.pairwise.kernels import rearrange

        cost, deal = self._pair_cost, slices.first_deal(self.cost, request.rng)
        tuples, steps = (
            slices.atoms(deal),
            slices.count * (8 * len(cost.pairs) + 30 * cost.layout.k),
        )
        sweeps = int(np.clip(_REARRANGING_STEPS / steps, *_SWEEPS))
        temperatures = np.append(self._usual_pull * np.geomspace(*_TEMPERATURES, sweeps), [0, 0])
        for batch in np.array_split(temperatures, 1 + int(sweeps * steps / _POLLED_STEPS)):
            if request.stop():
                break
            rearrange(cost.arcs, tuples, deal, batch, int(request.rng.integers(2**31)))
        return deal

    def _explore(self, unary: Array, seeds: Array, request: Request) -> Array:
        from motlang.structures.pairwise.kernels import walk

        cost, layout, rng = self._pair_cost, self.layout, request.rng
        steps = 100 * (len(cost.pairs) + layout.k) + 20 * len(cost.pairs) * max(layout.sizes)
        count = max(min(request.count, int(_WALK_STEPS / steps)), _FEWEST_WALKS)
        starts, held = starting_points(layout, unary, seeds, count, rng)
        heat = 10 ** rng.uniform(*_HEAT, count) * (rng.random(count) < _ANNEALED) * self._usual_pull
        noise, unary = np.outer(heat, _COOLING), unary + cost.unary
        ends, batch = [starts[:1]], max(1, int(_POLLED_STEPS / steps))
        for first in range(0, count, batch):
            span, seed = slice(first, first + batch), int(rng.integers(2**31))
            if request.stop():
                break
            ends.append(walk(cost.arcs, unary, starts[span], held[span], noise[span], seed))
        return np.vstack(ends)
