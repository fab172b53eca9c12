"""A proven bound on the cost to go, and its hedge, both linear between the knots of a grid.

On a cell, a move's cost to go lies at most a `sag` below its chord, and the range of its slope
bounds that. Lowered by the sag, the chord is below it. A hedge that holds at two neighbouring
knots then holds between them too, if it is interpolated. So a smooth cost loses only the square
of a cell's width, where intervals alone would lose the width itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from motlang.ops.spans import Range, Span
from motlang.structures.merged_martingale.recursion import Step
from motlang_backends.deadline import poll
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import sum_error

# Entries of a temporary array that stay in cache.
_SLAB = 150_000
# What one step's arithmetic may lose, as a share of the numbers in it.
_LOST = sum_error(16)
# A state from which no martingale goes on costs this many times the range of the others.
_DEAD_END = 10.0


class Interpolant(NamedTuple):
    """A function of a key and a level, with its `values` (keys, knots) at the rising `knots`."""

    knots: Array
    values: Array

    def cells(self, levels: Array) -> Array:
        return np.searchsorted(self.knots[1:-1], levels, "right")

    def at(self, keys: Array, levels: Array) -> Array:
        cells, knots = self.cells(levels), self.knots
        share = np.clip((levels - knots[cells]) / (knots[cells + 1] - knots[cells]), 0.0, 1.0)
        places, flat = keys * np.int64(len(knots)) + cells, self.values.ravel()
        return flat[places] * (1 - share) + flat[places + 1] * share


class Outlook(NamedTuple):
    """The least cost to go from each first atom, and before each later step, with its hedges."""

    firsts: Array
    to_go: list[Interpolant]
    hedges: list[Interpolant]


def outlook(steps: Sequence[Step], grids: Sequence[Array], rebates: Sequence[Array]) -> Outlook:
    """Each step's level has a grid, and each of its atoms a rebate. `to_go[t]` follows step t."""
    from motlang.structures.merged_martingale.kernels import hedge_knots

    to_go, hedges = [Interpolant(np.array([0.0, 1.0]), np.zeros((1, 2)))], []
    for step, knots, rebate in zip(steps[:0:-1], grids[:0:-1], rebates[:0:-1]):
        (size, width), drifts = step.targets.shape, np.asarray(step.drifts)
        values, hedge = np.empty((2, size, len(knots)))
        count = size if step.is_keyless else max(_SLAB // (width * len(knots)), 1)
        for first in range(0, size, count):
            keys = np.arange(first, min(first + count, size))
            ahead = _ahead(step, keys, knots, to_go[-1]).transpose(0, 2, 1).copy()
            tolls = step.tolls[keys] - rebate
            dead_end = _DEAD_END * (np.ptp(ahead) + np.ptp(tolls[tolls < np.inf]))
            for place, key in enumerate(keys):
                poll()
                own = ahead[place % len(ahead)]
                hedge_knots(own, tolls[place], drifts[key], dead_end, values[key], hedge[key])
        to_go.append(Interpolant(knots, values))
        hedges.append(Interpolant(knots, hedge))
    firsts = _ahead(steps[0], np.zeros(1, int), grids[0], to_go[-1])[0, :, 0]
    return Outlook(firsts + steps[0].tolls[0] - rebates[0], to_go[::-1], hedges[::-1])


@np.errstate(all="ignore")
def _ahead(step: Step, keys: Array, knots: Array, later: Interpolant) -> Array:
    """At each key, atom and knot: below a move's cost and all that follows, as is each chord."""
    targets, atoms = step.onward(keys)[..., None], np.arange(step.targets.shape[1])[:, None]
    costs, levels = step.moves(keys[:, None, None], atoms, knots)
    ahead = costs + later.at(targets, levels)
    lowered = ahead - _LOST * (np.abs(costs) + np.abs(ahead))
    if step.ends[0] == step.ends[1]:
        return lowered
    cost, level = step.enclosures(keys[:, None, None], atoms, Span(knots[:-1], knots[1:]))
    least, steepest = _enclosed(later, targets, level.span, ahead[..., 1:].shape)
    # The next level strays from its own chord, and rounding moves it too.
    stray = _sag(knots, levels, level.slope) + _LOST * np.maximum(-level.span.low, level.span.high)
    sag = _sag(knots, costs, cost.slope) + steepest * stray + _bent(later, targets, levels)
    # Across a jump or a steep rise, the least value on the cell says more.
    floor = cost.span.low + least
    floor -= _LOST * (np.abs(floor) + np.abs(least))
    sags = 2 * sag < ahead[..., :-1] + ahead[..., 1:] - 2 * floor
    starts, ends = (np.where(sags, e - sag, floor) for e in (lowered[..., :-1], lowered[..., 1:]))
    lowered[..., :-1] = np.minimum(lowered[..., :-1], starts)
    lowered[..., 1:] = np.minimum(lowered[..., 1:], ends)
    return lowered


def _sag(knots: Array, values: Array, slope: Range) -> Array:
    """How far from its chords a function can be, whose slope on each cell is in a range."""
    (low, high), widths = slope, np.diff(knots)
    rounding = _LOST * (np.abs(knots[1:]) + widths) * np.maximum(-low, high)
    if np.all(low == high):
        return rounding
    chord = np.clip(np.diff(values) / widths, low, high)
    return rounding + widths * (chord - low) * np.where(
        high > low, (high - chord) / (high - low), 0
    )


def _bent(table: Interpolant, keys: Array, levels: Array) -> Array:
    """How far below its chords the table can be, between neighbouring `levels`.

    Only its convex kinks take it there. They add up to a convex function, which two tangents bound.
    """
    knots, slopes = table.knots, np.diff(table.values) / np.diff(table.knots)
    tangents = np.cumsum(np.maximum(np.diff(slopes, prepend=slopes[:, :1]), 0.0), axis=1)
    heights = np.cumsum(np.pad(tangents * np.diff(knots), [(0, 0), (1, 0)]), axis=1)
    convex, own = Interpolant(knots, heights).at(keys, levels), tangents[keys, table.cells(levels)]
    widths, turns = np.abs(np.diff(levels)), np.abs(np.diff(own))
    bend = np.abs(np.diff(convex) - own[..., :-1] * np.diff(levels))
    sag = np.where(turns * widths > bend, bend * (1 - bend / (turns * widths)), 0.0)
    size = np.maximum(convex[..., 1:], convex[..., :-1]) + (turns + own[..., 1:]) * widths
    return sag + sum_error(len(knots)) * size


def _enclosed(
    table: Interpolant, keys: Array, span: Span, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The table's least value and its steepest slope, over spans of levels."""
    first, last = (keys * np.int64(len(table.knots)) + table.cells(end) for end in span.ends)
    cuts = np.stack([np.broadcast_to(end, shape) for end in (first, last + 1)], -1).ravel()
    values = table.values.ravel()
    lows = np.append(np.minimum(values[:-1], values[1:]), 0.0)
    slopes = np.abs(np.diff(table.values, append=0.0) / np.diff(table.knots, append=np.inf)).ravel()
    least, steepest = np.minimum.reduceat(lows, cuts), np.maximum.reduceat(slopes, cuts)
    return least[::2].reshape(shape), steepest[::2].reshape(shape)
