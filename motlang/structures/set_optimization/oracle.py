"""MIN and SMIN from those of a set (Altschuler and Boix-Adserà, Algorithms 6 and 7)."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod

import numpy as np

from motlang.structures.shared.regrets import Regrets
from motlang_backends.core.gibbs import Gibbs, SoftminGibbs
from motlang_backends.core.oracle import AMIN, MIN, SMIN, Oracle, Pricing, Request, Start
from motlang_backends.errors import Refutation
from motlang_backends.layout import Array, Layout

# A probability of leaving the set that is more than rounding.
_INFEASIBLE = 1e-11


class TupleSet(ABC):
    """A set of tuples. Regrets (total,) lie in [0, inf], and each variable has one of 0."""

    layout: Layout
    provides: frozenset[str] = frozenset({MIN, AMIN})
    costly_proof: bool = False

    @abstractmethod
    def contains(self, tuples: Array) -> Array:
        """Which (m,) of `tuples` (m, k) are members."""

    @abstractmethod
    def cheapest(self, regrets: Regrets, request: Request) -> Pricing:
        """Members of small total regret, best first, and a proven bound on the least."""

    def softmin(self, regrets: Regrets, eta: float) -> float:
        """The softmin of the members' total regrets, if `provides` has SMIN."""
        raise NotImplementedError

    def direct(self, masses: Array, request: Request) -> Start | None:
        """The solution for the cost that is 0 on the set and 1 off it, if there is a solver."""
        return None


class SetOracle(Oracle):
    """The cost `low` on a set and `high` off it, where low ≤ high ≤ inf."""

    def __init__(self, members: TupleSet, low: float, high: float) -> None:
        self.members, self.low, self.high = members, low, high
        self.layout = members.layout
        self.provides = members.provides
        self.costly_proof = members.costly_proof
        self._step = high - low if high < np.inf else 0.0

    def cost(self, tuples: Array) -> Array:
        return np.where(self.members.contains(tuples), self.low, self.high)

    def price(self, potentials: Array, request: Request) -> Pricing:
        """The best tuple is the best member, or else the best of all."""
        regrets = Regrets(self.layout, potentials)
        if regrets.base == np.inf:
            return Pricing(self.layout.no_tuples(), np.inf)
        found = self.members.cheapest(regrets, request)
        bound = regrets.base + min(self.low + found.bound, self.high)
        tuples = np.vstack([found.tuples[: request.count], regrets.best])
        if request.count > len(tuples):
            centres = [*found.tuples[:1], regrets.best]
            each = (request.count - len(tuples)) // len(centres)
            tuples = np.vstack([tuples, *(regrets.neighbours(centre, each) for centre in centres)])
        reduced = self.reduced_cost(potentials, tuples)
        ranked = np.argsort(reduced, kind="stable")[: request.count]
        useful = reduced[ranked] <= max(request.threshold, reduced.min())
        return Pricing(tuples[ranked[useful & (reduced[ranked] < np.inf)]], bound)

    def smin(self, potentials: Array, eta: float) -> float:
        """Every tuple weighs exp(−eta · high), and a member the difference on top."""
        if SMIN not in self.provides:
            return super().smin(potentials, eta)
        regrets = Regrets(self.layout, potentials)
        if regrets.base == np.inf:
            return np.inf
        inside, everywhere = self._log_masses(regrets, eta)
        damping = eta * (self.high - self.low)
        bonus = math.log(-math.expm1(-damping)) if damping else -np.inf
        log_mass = float(np.logaddexp(inside + bonus, everywhere - damping))
        return regrets.base + self.low - log_mass / eta

    def gibbs(self, eta: float) -> Gibbs:
        return _SetGibbs(self, eta)

    def product_cost(self, factors: Array) -> float | None:
        if SMIN not in self.provides or self.high == np.inf:
            return None
        with np.errstate(divide="ignore"):
            return self.mean_cost(np.log(factors), 1.0, 0.0)

    def mean_cost(self, potentials: Array, eta: float, damping: float) -> float:
        """Under the measure exp(eta · Σ p), with tuples off the set damped by exp(−damping)."""
        inside, everywhere = self._log_masses(Regrets(self.layout, potentials), eta)
        share = min(inside - everywhere, 0.0)
        if share == 0 or damping == np.inf:
            return self.low
        outside = math.log(-math.expm1(share)) - damping
        return self.low + self._step * math.exp(outside - np.logaddexp(share, outside))

    def direct(self, masses: Array, request: Request) -> Start | None:
        start = self.members.direct(masses, request)
        if start is None or start.potentials is None:
            return start
        if self.high == np.inf and start.potentials[masses > 0].any():
            self._refute(np.where(masses > 0, start.potentials, 0.0), masses, request)
        return dataclasses.replace(start, potentials=start.potentials * self._step)

    def typical_cost(self) -> tuple[float, float]:
        return self.low, self._step

    def spread(self, potentials: Array) -> float:
        values = Regrets(self.layout, potentials).values
        widest = float(self.layout.maxima(np.where(values < np.inf, values, 0.0)).sum())
        return max(self._step, widest - self._step)

    def _refute(self, potentials: Array, masses: Array, request: Request) -> None:
        """Raise if the potentials prove that every coupling leaves the set some of the time."""
        regrets = Regrets(self.layout, potentials)
        least = regrets.base + self.members.cheapest(regrets, Request(stop=request.stop)).bound
        if potentials @ masses + least > _INFEASIBLE:
            raise Refutation(
                "no coupling with these marginals avoids the forbidden tuples", potentials
            )

    def _log_masses(self, regrets: Regrets, eta: float) -> tuple[float, float]:
        """The log of Σ exp(−eta · total regret) over the members, and over all tuples."""
        everywhere = np.log(self.layout.sums(np.exp(-eta * regrets.values))).sum()
        return -eta * self.members.softmin(regrets, eta), float(everywhere)


class _SetGibbs(SoftminGibbs):
    def __init__(self, oracle: SetOracle, eta: float) -> None:
        super().__init__(oracle.layout, oracle.cost, oracle.smin, eta)
        self._oracle = oracle

    def expected_cost(self) -> float:
        oracle = self._oracle
        return oracle.mean_cost(self.potentials, self.eta, self.eta * (oracle.high - oracle.low))
