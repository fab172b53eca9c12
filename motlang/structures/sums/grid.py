"""Dynamic programming over partial sums rounded to a grid, with the rounding carried outward."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from motlang.structures.shared.layered.search import Guide
from motlang.structures.sums.outer import Cells, Outer, Sums
from motlang_backends.layout import Array, Layout
from motlang_backends.numerics.tolerances import ROUNDING, sum_error


class Grid:
    """Each atom moves a flat grid index by `jumps`; `cells` holds every sum that ends there."""

    def __init__(self, layout: Layout, sums: Sums, outer: Outer, size: float) -> None:
        """`size` is about the number of grid points."""
        self.layout = layout
        least = np.array([-layout.maxima(-terms) for terms in sums.terms])
        most = np.array([layout.maxima(terms) for terms in sums.terms])
        excess = sums.terms - np.repeat(least, layout.sizes, axis=1)
        spacings = _spacings((most - least).sum(axis=1), sums.units, size)[:, None]
        indices = np.rint(excess / spacings).astype(np.int64)
        errors = excess - indices * spacings
        extents = [int(layout.maxima(each).sum()) + 1 for each in indices]
        self.jumps = np.ravel_multi_index(tuple(indices), extents)
        #: Wide variables come first, so that the search settles them early.
        self.order = np.argsort(-layout.maxima(self.jumps), kind="stable").tolist()
        bottom, top = least.sum(axis=1)[:, None], most.sum(axis=1)[:, None]
        points = np.indices(extents).reshape(len(extents), -1) * spacings + bottom
        below = np.array([[layout.maxima(-each).sum()] for each in errors])
        above = np.array([[layout.maxima(each).sum()] for each in errors])
        # Where the grid is not the terms' own, computing a cell's ends rounds too.
        sizes = np.abs(least).sum(axis=1) + np.abs(most).sum(axis=1)
        blur = (ROUNDING * sizes * (spacings[:, 0] != sums.units))[:, None]
        below, above = below + blur, above + blur
        low, high = np.clip(points - below, bottom, top), np.clip(points + above, bottom, top)
        self.cells = Cells(outer, low, high, sums.slack)
        #: The first sum above its least: each atom's share, and each cell's ends.
        self.excess = excess[0]
        self.low_excess, self.high_excess = low[0] - bottom[0], high[0] - bottom[0]

    def guide(self, potentials: Array, slope: float) -> Guide:
        """f(S) = slope · S + the rest. The steps pay the first part, which rounding cannot blur."""
        blocks = [self.layout.block(axis) for axis in self.order]
        steps = [slope * self.excess[block] - potentials[block] for block in blocks]
        # The two parts cancel, and behind a far atom each is huge.
        lost = sum_error(self.layout.k) * abs(slope) * self.high_excess
        last = self.cells.floor(-slope) - slope * self.low_excess - lost
        return LatticeGuide(self.order, [self.jumps[block] for block in blocks], steps, last)


def _spacings(ranges: Array, units: Array, size: float) -> Array:
    """A lattice's own spacing where it is coarse enough, and even shares of the rest."""
    spacings = np.ones(len(ranges))
    counts = np.divide(ranges, units, out=np.full(len(ranges), np.inf), where=units > 0)
    for done, axis in enumerate(np.argsort(counts)):
        share = max(size ** (1 / (len(ranges) - done)), 2.0)
        if ranges[axis] > 0:
            spacings[axis] = units[axis] if counts[axis] <= share else ranges[axis] / share
        size /= ranges[axis] / spacings[axis] + 1
    return spacings


class LatticeGuide(Guide):
    """The atoms of each depth move a whole number by `jumps`, and it pays `last` where it ends."""

    def __init__(
        self, order: Sequence[int], jumps: Sequence[Array], steps: Sequence[Array], last: Array
    ) -> None:
        self.order, self.steps, self._jumps = order, steps, jumps
        self.root = np.zeros(1, np.int64)
        self._values = [last]
        for own_jumps, own_steps in zip(jumps[:0:-1], steps[:0:-1]):
            self._values.append(_step_back(self._values[-1], own_jumps, own_steps))
        self._values.reverse()

    def to_go(self, depth: int, states: Array) -> Array:
        return self._values[depth][states[:, None] + self._jumps[depth]]

    def advance(self, depth: int, states: Array, atoms: Array) -> Array:
        return states + self._jumps[depth][atoms]


def _step_back(later: Array, jumps: Array, steps: Array) -> Array:
    """min over atoms j of later[s + jumps[j]] + steps[j], for every state s."""
    count = len(later) - int(jumps.max())
    values, shifted = np.full(count, np.inf), np.empty(count)
    allowed = steps < np.inf
    for jump, step in zip(jumps[allowed].tolist(), steps[allowed].tolist()):
        np.add(later[jump : jump + count], step, out=shifted)
        np.minimum(values, shifted, out=values)
    return values
