"""The cheapest partners of each point, by a scan that skips whole boxes of points."""

from __future__ import annotations

import numpy as np

from motlang_backends.layout import Array
from motlang_backends.numerics.compiled import kernel


@kernel
def _accumulate(sums: Array, offsets: Array, norm: float | None) -> None:
    if norm is None:
        for j in range(len(sums)):
            sums[j] += offsets[j] * offsets[j]
    elif norm == 1:
        for j in range(len(sums)):
            sums[j] += abs(offsets[j])
    elif norm == np.inf:
        for j in range(len(sums)):
            sums[j] = max(sums[j], abs(offsets[j]))
    else:
        for j in range(len(sums)):
            sums[j] += abs(offsets[j]) ** norm


@kernel
def _finish(sums: Array, exponent: float | None, scale: float, duals: Array) -> None:
    if exponent is None:
        pass
    elif exponent == 0.5:
        for j in range(len(sums)):
            sums[j] = np.sqrt(sums[j])
    else:
        for j in range(len(sums)):
            sums[j] = sums[j] ** exponent
    for j in range(len(sums)):
        sums[j] = scale * sums[j] - duals[j]


@kernel
def cheapest(
    points: Array,
    boxes: Array,
    lows: Array,
    highs: Array,
    duals: Array,
    tops: Array,
    norm: float | None,
    exponent: float | None,
    scale: float,
    values: Array,
    partners: Array,
    room: tuple[Array, Array, Array, Array],
) -> None:
    """Lower `values` (n, count), kept sorted, to each point's least cost − dual, with `partners`.

    `points` is (n, d) and `boxes` (b, d, width), with `duals` (b, width). Each box has corners
    `lows` and `highs` (d, b), and its greatest dual in `tops` (b,). `room` has two arrays (b,)
    and two (width,). A `norm` of 2 and an `exponent` of 1 come as None, and then compile sooner.
    """
    box_count, dimension, width = boxes.shape
    bounds, box_offsets, reduced, offsets = room
    last, first_box = values.shape[1] - 1, 0
    for i in range(len(points)):
        for box in range(box_count):
            bounds[box] = 0.0
        for axis in range(dimension):
            x = points[i, axis]
            for box in range(box_count):
                under, over = lows[axis, box] - x, x - highs[axis, box]
                box_offsets[box] = max(max(under, over), 0.0) if scale > 0 else min(under, over)
            _accumulate(bounds, box_offsets, norm)
        _finish(bounds, exponent, scale, tops)
        # Neighbours have much the same partners, so the last point's best box comes first.
        for turn in range(box_count):
            box = first_box + turn - (box_count if first_box + turn >= box_count else 0)
            if not bounds[box] < values[i, last]:
                continue
            for j in range(width):
                reduced[j] = 0.0
            for axis in range(dimension):
                x = points[i, axis]
                for j in range(width):
                    offsets[j] = boxes[box, axis, j] - x
                _accumulate(reduced, offsets, norm)
            _finish(reduced, exponent, scale, duals[box])
            worst, better = values[i, last], 0
            for j in range(width):
                better += reduced[j] < worst
            for j in range(width if better else 0):
                place = last
                if reduced[j] < values[i, place]:
                    while place > 0 and reduced[j] < values[i, place - 1]:
                        values[i, place] = values[i, place - 1]
                        partners[i, place] = partners[i, place - 1]
                        place -= 1
                    values[i, place], partners[i, place] = reduced[j], box * width + j
        if partners[i, 0] >= 0:
            first_box = partners[i, 0] // width
