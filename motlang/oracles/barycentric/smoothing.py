"""A start for column generation: an entropic barycenter whose support moves as it cools.

Each stage fits potentials on a fixed support, and then replaces the support by the best points of
tuples drawn from the fitted plan, and of tuples that pricing finds too cheap.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from motlang.oracles.barycentric.alternation import alternate, pooled
from motlang.oracles.barycentric.clouds import Clouds
from motlang.oracles.barycentric.covering import covering
from motlang.oracles.barycentric.projections import (
    TRUST,
    Links,
    draw,
    envelope,
    near_entries,
    project,
)
from motlang_backends.layout import Array
from motlang_backends.oracle import Pricing, Request, Start
from motlang_backends.plans import SparsePlan
from motlang_backends.rounding import round_sparse

# With fewer atoms column generation needs no help.
_FEWEST_ATOMS = 50
_COOLING, _MOST_STAGES, _MOST_SWEEPS = 0.5, 30, 50
# Cooling ends when two draws from one support point to one cloud agree this often.
_AGREEMENT = 0.75
# Entries of the kernel more than this many temperatures below their row's largest are dropped.
_CUTOFF = 9.0
# The support's least size, its greatest per atom, and the most entries of its kernel.
_FEWEST_POINTS, _POINTS_PER_ATOM, _MOST_ENTRIES = 200, 1.5, 3e7
_PRICED_SHARE = 0.3
_COLUMNS_PER_ATOM = 6
# Local search can close a gap of this share of the value, and is not worth its time on few atoms.
_LOOSE, _SEARCHED_ATOMS = 1e-4, 300
_ATOMS_PER_SEARCH_POINT, _SEARCH_ROUNDS = 4, 2

Price = Callable[[Array, Request], Pricing]


def smoothed_start(clouds: Clouds, masses: Array, request: Request, price: Price) -> Start | None:
    layout = clouds.layout
    if layout.total < _FEWEST_ATOMS:
        return None
    draws = [request.rng.choice(len(law), _FEWEST_POINTS, p=law) for law in layout.split(masses)]
    support, costs = clouds.solve(np.stack(draws, axis=1))
    if not costs.any():
        return None
    fit = _Fit(clouds, masses, request, price)
    fit.cool(support, costs.mean() / clouds.weights.sum() / 2)
    tuples = fit.sample(_COLUMNS_PER_ATOM * layout.total)
    even = np.full(len(tuples), 1 / len(tuples))
    support, costs = clouds.solve(tuples)
    fit.tighten(support)
    plan = None
    if request.error > _LOOSE * costs.mean() and layout.total >= _SEARCHED_ATOMS:
        count = min(layout.total / _ATOMS_PER_SEARCH_POINT, _MOST_ENTRIES / max(layout.sizes))
        rough = _quantised(support, even, int(count))
        plan = alternate(clouds, masses, *rough, _SEARCH_ROUNDS, request.stop)
    if plan is None and request.stop():
        plan = round_sparse(SparsePlan(layout, tuples, even), masses)
    tuples = np.vstack([tuples, covering(clouds, fit.potentials, tuples)])
    if plan is None:
        return Start(tuples, potentials=fit.potentials)
    weights = np.concatenate([plan.weights, np.zeros(len(tuples))])
    return Start(np.vstack([plan.tuples, tuples]), weights, fit.potentials)


class _Fit:
    """The potentials `_f` (total,) are in units of distance^p, without the clouds' weights."""

    def __init__(self, clouds: Clouds, masses: Array, request: Request, price: Price) -> None:
        self._clouds, self._layout, self._masses = clouds, clouds.layout, masses
        self._request, self._price = request, price
        self._shares = clouds.weights / clouds.weights.sum()
        self._f = np.zeros(self._layout.total)
        self._blocks = list(zip(self._layout.split(clouds.points), self._layout.split(self._f)))

    @property
    def potentials(self) -> Array:
        return self._f * self._clouds.atom_weights

    def cool(self, support: Array, temperature: float) -> None:
        total = self._layout.total
        most = min(_POINTS_PER_ATOM * total, _MOST_ENTRIES / total)
        for stage in range(_MOST_STAGES):
            self._links = self._link(support, temperature)
            sweeps = min(_MOST_SWEEPS, 10 + 5 * stage)
            logs, self._law, agreement = project(self._links, self._masses, self._shares, sweeps)
            self._scalings = np.exp(logs)
            self._f += temperature * logs
            if agreement > _AGREEMENT or self._request.stop():
                return
            count = int(max(_FEWEST_POINTS, most * min(2 * agreement, 1)))
            tuples = np.vstack([self.sample(count), self._cheap(int(_PRICED_SHARE * count))])
            support = self._clouds.solve(tuples)[0]
            temperature *= _COOLING

    def sample(self, count: int) -> Array:
        """Tuples (count, k) of the last stage's plan, at evenly spaced quantiles of its law."""
        rng = self._request.rng
        quantiles = (np.arange(count) + rng.random()) / count
        sources = np.minimum(np.searchsorted(np.cumsum(self._law), quantiles), len(self._law) - 1)
        uniforms = rng.random((count, self._layout.k))
        return draw(self._links, self._scalings, sources, uniforms) - self._layout.starts

    def tighten(self, support: Array) -> None:
        """Make each cloud's potential in turn the greatest that is feasible at many points y.

        The bound then suffers the mean of the dips in reduced cost, instead of the deepest.
        """
        cheap = self._cheap(_COLUMNS_PER_ATOM * self._layout.total)
        support = np.unique(np.vstack([support, self._clouds.solve(cheap)[0]]), axis=0)
        lows = self._lows(support)
        for i in np.flatnonzero(self._shares):
            if self._request.stop():
                return
            points, f = self._blocks[i]
            others = lows @ self._shares / self._shares[i] - lows[:, i]
            f[:] = self._envelope(support, -others, points)
            lows[:, i] = self._envelope(points, f, support)

    def _cheap(self, count: int) -> Array:
        wish = Request(count, error=np.inf, stop=self._request.stop)
        return self._price(self.potentials, wish).tuples

    def _envelope(self, points: Array, f: Array, at: Array) -> Array:
        return envelope(points, f, np.ascontiguousarray(at.T), self._clouds.p)

    def _lows(self, support: Array) -> Array:
        """The least term (m, k) of each cloud at each point."""
        return np.stack([self._envelope(*block, support) for block in self._blocks], axis=1)

    def _link(self, support: Array, temperature: float) -> Links:
        """The kernel, after raising the atoms that would otherwise be left out of it."""
        clouds, lows = self._clouds, self._lows(support)
        for (points, f), low in zip(self._blocks, lows.T):
            np.maximum(f, self._envelope(support, low.copy(), points) - TRUST * temperature, out=f)
        columns, offsets = np.ascontiguousarray(clouds.points.T), self._layout.offsets
        starts, atoms, excess = near_entries(
            support, columns, self._f, lows, offsets, clouds.p, _CUTOFF * temperature
        )
        heights = lows @ self._shares / -temperature
        return Links(starts, atoms, np.exp(excess / -temperature), heights)


def _quantised(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """At most `count` weighted points that stand for runs of neighbours in a k-d tree."""
    from scipy.spatial import KDTree

    order = KDTree(points, leafsize=4).indices
    return pooled(points[order], weights[order], np.arange(len(points)) * count // len(points))
