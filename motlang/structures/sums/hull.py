"""The Lagrangian bound on MIN for a function of one sum.

Let φ be the lower convex envelope of the points (S_j, −Σp) over all tuples j. Then
MIN ≥ min over S of f(S) + φ(S). The vertices of φ are tuples, so the bound is exact when f is
concave. When f is convex and p is linear in the terms, it is Jensen's inequality.
"""

from __future__ import annotations

import math

import numpy as np

from motlang.language.call_curves import lower_envelope
from motlang.structures.sums.outer import Cells, Outer, Sums
from motlang_backends.core.staircase import running
from motlang_backends.layout import INDEX, Array, Layout
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# Cutting in 8 so many times spans a float's 53 bits. Past so many cells, a grid does better.
_ROUNDS, _PIECES, _MOST_CELLS = 18, 8, 4_000


class Hull:
    """The envelope φ: the edges of every variable's own envelope, in order of slope."""

    def __init__(self, layout: Layout, sums: Sums, outer: Outer, potentials: Array) -> None:
        self._outer, self._slack = outer, sums.slack
        terms = sums.terms[0]
        self._chains = [
            lower_envelope(x, -p) for x, p in zip(layout.split(terms), layout.split(potentials))
        ]
        places = [chain + start for chain, start in zip(self._chains, layout.starts)]
        left = np.concatenate([each[:-1] for each in places])
        entered = np.concatenate([each[1:] for each in places])
        runs, rises = terms[entered] - terms[left], potentials[left] - potentials[entered]
        owners = np.repeat(np.arange(layout.k), [len(each) - 1 for each in places])
        with np.errstate(over="ignore"):
            slopes = rises / runs
        order = np.argsort(slopes, kind="stable")
        self._owners, self._slopes = owners[order], np.append(slopes[order], 0.0)
        # Each running total starts where its terms are smallest, so that no far one takes digits.
        growth = (np.abs(terms[entered]) - np.abs(terms[left]))[order]
        shrinking = np.append(np.cumsum(np.maximum(-growth, 0.0)[::-1])[::-1], 0.0)
        central = int((shrinking + np.append(0.0, np.cumsum(np.maximum(growth, 0.0)))).argmin())
        lowest = int(np.count_nonzero(rises < 0))
        total = math.fsum(terms[self._vertex(central) + layout.starts])
        height = -math.fsum(potentials[self._vertex(lowest) + layout.starts])
        self._sums = running(runs[order], central, total)
        self._heights = running(rises[order], lowest, height)
        with np.errstate(invalid="ignore"):
            self._values = outer.values(self._sums[None]) + self._heights

    def best_tuples(self, count: int) -> Array:
        """The `count` best vertices, as tuples."""
        return np.array([self._vertex(each) for each in np.argsort(self._values)[:count]], INDEX)

    def _vertex(self, edges: int) -> Array:
        """The tuple (k,) at the end of so many edges."""
        taken = np.bincount(self._owners[:edges], minlength=len(self._chains))
        return np.array([chain[own] for chain, own in zip(self._chains, taken)])

    def bound(self, error: float) -> float:
        """A lower bound on f + φ, splitting the edges until it is within `error` of the least."""
        if self._outer.concave and np.isfinite(self._values).all():
            return float(self._values.min())
        edges = np.arange(len(self._sums))
        low, high = self._sums, np.append(self._sums[1:], self._sums[-1])
        best, settled = float(np.fmin.reduce(self._values, initial=np.inf)), np.inf
        for remaining in reversed(range(_ROUNDS)):
            slopes = self._slopes[edges]
            with np.errstate(invalid="ignore", over="ignore"):
                heights = self._heights[edges] + slopes * (low - self._sums[edges])
                floors = Cells(self._outer, low[None], high[None], self._slack).floor(slopes)
                # On an edge from a far atom, a small height is what is left of a huge one.
                floors -= SHORT_ROUNDING * np.abs(slopes) * (high - self._sums[edges])
                floors = np.nan_to_num(floors + heights, False, -np.inf, np.inf, -np.inf)
                best = float(np.fmin.reduce(self._outer.values(low[None]) + heights, initial=best))
            loose = floors < best - error
            if not remaining or not 0 < loose.sum() <= _MOST_CELLS:
                break
            settled = min(settled, float(floors[~loose].min(initial=np.inf)))
            cuts = np.linspace(low[loose], high[loose], _PIECES + 1)
            low, high, edges = cuts[:-1].ravel(), cuts[1:].ravel(), np.tile(edges[loose], _PIECES)
        return min(settled, float(floors.min()))
