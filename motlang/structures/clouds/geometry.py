"""Powers of distances, and clouds of points ordered so that neighbours lie together."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from motlang_backends.deadline import poll
from motlang_backends.layout import INDEX, Array

# A power of two, so that a box is a cell of the order; and long enough to vectorise.
_BOX_WIDTH = 64
# Coordinates compared between two looks at the clock, if no box is skipped.
_BATCH_WORK = 200_000_000


class Metric(NamedTuple):
    """The cost scale · ‖x − y‖^power in the ℓp norm of p = `norm`; `scale` has either sign."""

    scale: float
    norm: float
    power: float

    @property
    def exponent(self) -> float:
        """What turns Σ|x − y|^p, or max|x − y|, into the power of the norm."""
        return self.power if self.norm == np.inf else self.power / self.norm

    def of(self, offsets: Array) -> Array:
        """The costs of differences (..., d)."""
        sizes = np.abs(offsets)
        sums = sizes.max(axis=-1) if self.norm == np.inf else (sizes**self.norm).sum(axis=-1)
        return self.scale * sums**self.exponent

    def extreme(self, first: Array, second: Array) -> float:
        """A cost at least as far from 0 as any between two sets of points."""
        offsets = np.maximum(first.max(0) - second.min(0), second.max(0) - first.min(0))
        return float(self.of(offsets))


def spatial_order(points: Array) -> Array:
    """The order of a k-d tree in which each aligned run of 2^j points is a cell."""
    order = places = np.arange(len(points))
    width = 1 << (len(points) - 1).bit_length()
    while width > 2:
        poll()
        ordered, cells, starts = points[order], places // width, places[::width]
        extents = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
        order = order[np.lexsort((ordered[places, extents.argmax(axis=1)[cells]], cells))]
        width //= 2
    return order


class Cloud:
    """Points (n, d) in spatial order, cut into boxes."""

    def __init__(self, points: Array) -> None:
        self.points = np.ascontiguousarray(points)
        padded = np.pad(points, ((0, -len(points) % _BOX_WIDTH), (0, 0)), "edge")
        self._boxes = padded.reshape(-1, _BOX_WIDTH, points.shape[1]).transpose(0, 2, 1).copy()
        self._corners = self._boxes.min(axis=2).T.copy(), self._boxes.max(axis=2).T.copy()

    def __len__(self) -> int:
        return len(self.points)

    def between(self, other: Cloud, pairs: Array, metric: Metric) -> Array:
        """The costs (m,) of `pairs` (m, 2) of a point here and a point of `other`."""
        batches = np.array_split(pairs, 1 + len(pairs) * self.points.shape[1] // 1_000_000)
        return np.concatenate(
            [metric.of(self.points[batch[:, 0]] - other.points[batch[:, 1]]) for batch in batches]
        )

    def cheapest(
        self,
        other: Cloud,
        duals: Array,
        metric: Metric,
        count: int,
        stop: Callable[[], bool],
        ceilings: Array | float = np.inf,
    ) -> tuple[Array, Array]:
        """For each point here, the `count` least cost − dual over `other`, and who attains them.

        Both are (n, count). Where nothing is under the point's ceiling, the value is the ceiling
        and the partner is -1. A point that `stop` left no time for has a mere lower bound.
        """
        from motlang.structures.clouds.kernels import cheapest
        from motlang_backends.numerics.compiled import in_threads

        padded = np.pad(duals, (0, -len(duals) % _BOX_WIDTH), constant_values=-np.inf)
        padded = padded.reshape(-1, _BOX_WIDTH)
        fixed = (other._boxes, *other._corners, padded, padded.max(axis=1))
        norm = None if metric.norm == 2 else float(metric.norm)
        shape = norm, None if metric.exponent == 1 else float(metric.exponent), float(metric.scale)
        values = np.empty((len(self), count))
        values.T[:] = ceilings
        partners = np.full(values.shape, -1, INDEX)
        batch = 1 + _BATCH_WORK // other.points.size

        def scan(start: int, end: int) -> None:
            room = (*np.empty((2, len(padded))), *np.empty((2, _BOX_WIDTH)))
            for first in range(start, end, batch):
                rows = slice(first, min(first + batch, end))
                if first > start and stop():
                    least = min(0.0, metric.extreme(self.points, other.points))
                    values[first:end] = least - duals.max()
                    return
                cheapest(self.points[rows], *fixed, *shape, values[rows], partners[rows], room)

        in_threads(scan, len(self), len(self) * other.points.size)
        return values, partners
