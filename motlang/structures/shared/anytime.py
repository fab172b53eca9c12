"""What the oracles of NP-hard costs share: candidates by local search, bounds by a finite proof."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from motlang.structures.shared.slices import Slices
from motlang_backends.core.oracle import Oracle, Pricing, Request, Start
from motlang_backends.core.plans import distinct_rows
from motlang_backends.layout import Array, Layout, Table
from motlang_backends.numerics.tolerances import ROUNDING

# Few enough to be cheap: tuples that seed the next search, and the rows of a first plan.
_REMEMBERED, _SLICES = 400, 256
# Column generation has a good plan for this many tuples as soon as rearranging would.
_QUICKLY_SOLVED = 1e9
# Past this many tuples, so many walks from random starts cost far less than a proof.
_DEAR_PROOF, _WIDE_SEARCH = 1e8, 3_000
# Each proof that runs out of effort leaves the next this share, so a hopeless solve soon stalls.
_DISCOURAGEMENT = 0.25
# The effort never falls to nothing, so a proof that has become easy is still found.
_LEAST_EFFORT = 1e-3
# Potentials come back from a backend rescaled and shifted, and still the same to this share.
_SAME = 100 * ROUNDING
# The share of searches that start afresh, and the most variables shaken, on average, in the others.
_FRESH, _SHAKEN = 0.2, 2.0


class Proof(NamedTuple):
    """Tuples (m, k) met on the way, a lower bound on MIN, and whether the search was completed."""

    tuples: Array
    bound: float
    complete: bool


@dataclass(eq=False)
class Experience:
    """What one call leaves for the next. An oracle shares it with its tilted copies."""

    tuples: Array
    effort: float = 1.0
    opening: bool = True


class AnytimeOracle(Oracle):
    """A subclass supplies the searches. Their `unary` is minus the potentials."""

    costly_proof = True

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._experience = Experience(layout.no_tuples())
        #: Potentials (total,) under which no reduced cost is negative, once some are known.
        self._minorant: Array | None = None

    @abstractmethod
    def _explore(self, unary: Array, seeds: Array, request: Request) -> Array:
        """Locally good tuples, found from `seeds` (m, k) and from random ones."""

    @abstractmethod
    def _prove(self, unary: Array, incumbent: float, effort: float, request: Request) -> Proof:
        """Bound MIN, given a tuple of value `incumbent`. `effort` is from 0 (a glance) to 1."""

    @abstractmethod
    def _rearrange(self, slices: Slices, request: Request) -> Array:
        """A deal of the slices whose rows cost little."""

    @abstractmethod
    def _find_minorant(self, masses: Array, request: Request) -> Array | None:
        """A sum of one-variable terms below the cost, with a large mean under `masses`."""

    def start(self, masses: Array, request: Request) -> Start | None:
        """A bound and a plan that a time limit cannot take away."""
        if not masses.all():
            return None
        self._minorant = self._find_minorant(masses, request)
        if self.layout.count <= _QUICKLY_SOLVED:
            return Start(potentials=self._minorant)
        slices = Slices(self.layout, masses, _SLICES)
        plan = slices.plan(self._rearrange(slices, request))
        self._experience.tuples = plan.tuples[:_REMEMBERED]
        return Start(plan.tuples, plan.weights, self._minorant)

    def price(self, potentials: Array, request: Request) -> Pricing:
        layout, experience, unary = self.layout, self._experience, -potentials
        if (layout.maxima(potentials) == -np.inf).any():
            return Pricing(layout.no_tuples(), np.inf)
        tuples = self._explore(unary, experience.tuples, request)
        tuples, reduced = self._ranked(potentials, np.vstack([experience.tuples[:1], tuples]))
        incumbent = float(reduced.min(initial=np.inf))
        bound, is_guess = self._minorant_bound(potentials)
        opening, experience.opening = experience.opening, False
        if not (np.isfinite(request.error) and incumbent <= bound + request.error):
            # A long proof at the opening guess would leave no time to look for a plan.
            glance = request.error == np.inf or (is_guess and opening)
            if not glance and request.threshold < np.inf and layout.count > _DEAR_PROOF:
                # The caller is after new columns, and a wider search may spare the proof.
                wide = replace(request, count=_WIDE_SEARCH)
                fresh = self._explore(unary, layout.no_tuples(), wide)
                tuples, reduced = self._ranked(potentials, np.vstack([tuples, fresh]))
                incumbent = float(reduced.min(initial=np.inf))
                glance = incumbent < request.threshold - 4 * request.error
            proof = self._prove(unary, incumbent, 0.0 if glance else experience.effort, request)
            if not glance and not request.stop():
                reduced_effort = max(experience.effort * _DISCOURAGEMENT, _LEAST_EFFORT)
                experience.effort = 1.0 if proof.complete else reduced_effort
            bound = max(bound, proof.bound)
            if len(proof.tuples):
                near = self._explore(unary, proof.tuples, request)
                tuples, reduced = self._ranked(potentials, np.vstack([proof.tuples, near, tuples]))
        return self._answer(tuples, reduced, bound, request)

    def _around(self, potentials: Array, proof: Proof, request: Request) -> Pricing:
        """The answer of a subclass that has solved MIN outright, with more tuples if wanted."""
        tuples = proof.tuples
        if request.count > 1 and len(tuples):
            seeds = np.vstack([tuples, self._experience.tuples])
            tuples = np.vstack([tuples, self._explore(-potentials, seeds, request)])
        return self._answer(*self._ranked(potentials, tuples), proof.bound, request)

    def _answer(self, tuples: Array, reduced: Array, bound: float, request: Request) -> Pricing:
        self._experience.tuples = tuples[:_REMEMBERED]
        useful = max(1, min(request.count, np.count_nonzero(reduced <= request.threshold)))
        return Pricing(tuples[:useful], min(bound, float(reduced.min(initial=np.inf))))

    def _ranked(self, potentials: Array, tuples: Array) -> tuple[Array, Array]:
        """The distinct allowed tuples and their reduced costs, the best first."""
        tuples = tuples[distinct_rows(tuples)[0]]
        reduced = self.reduced_cost(potentials, tuples)
        order = np.argsort(reduced, kind="stable")[: np.count_nonzero(reduced < np.inf)]
        return tuples[order], reduced[order]

    def _minorant_bound(self, potentials: Array) -> tuple[float, bool]:
        """The bound that the minorant gives, and whether `potentials` are just the minorant."""
        if self._minorant is None:
            return -np.inf, False
        excess = self._minorant - potentials
        least = -self.layout.maxima(-excess)
        spread = float((self.layout.maxima(excess) - least).max())
        return float(least.sum()), spread <= _SAME * float(np.abs(self._minorant).max())

    def _inherit(self, parent: AnytimeOracle, tilts: Sequence[Table]) -> None:
        """Take over what `parent` has learnt, whose cost lacks only the `tilts`."""
        self._experience = parent._experience
        if parent._minorant is not None:
            least = sum(float(table.values.min()) for table in tilts)
            self._minorant = parent._minorant + least / self.layout.k


def starting_points(
    layout: Layout, unary: Array, seeds: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Tuples (count, k) to search from, and the variable (count,) to hold at first in each.

    Most are `seeds`, a little shaken. The held atoms run through all that are allowed.
    """
    starts = layout.random_tuples(count, rng)
    if len(seeds):
        inherited = rng.random(starts.shape) > _SHAKEN * rng.random((count, 1)) / layout.k
        inherited &= rng.random((count, 1)) > _FRESH
        starts = np.where(inherited, seeds[rng.integers(len(seeds), size=count)], starts)
    places = np.resize(rng.permutation(np.flatnonzero(unary < np.inf)), count)
    held = np.searchsorted(layout.offsets, places, "right") - 1
    starts[np.arange(count), held] = places - layout.offsets[held]
    return starts, held
