"""Weighted point clouds, and the geometry that their oracles share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from motlang.structures.shared.pacing import slices
from motlang_backends.layout import Array, Layout
from motlang_backends.numerics.tolerances import EPSILON, ordinary_size

# Coordinates gathered at once, which bounds the memory of a call.
_BATCH_ENTRIES = 1_000_000
# Rough prices, for pacing: of a general power, and of a tuple's best y in passes over its points.
_POWER_STEPS, _MEAN_PASSES, _NEWTON_PASSES = 30, 10, 100
# Points this close to a subspace, for their width, lie in it: the cost moves only by rounding.
_FLAT_SQUARED, _FLAT = 1e-8, 1e-13


@dataclass(frozen=True, eq=False)
class Clouds:
    """The cost min_y Σ_i weights_i · ‖x_i − y‖^p, where x_i is a row of `points` (total, d)."""

    layout: Layout
    points: Array
    weights: Array
    p: float

    @cached_property
    def atom_weights(self) -> Array:
        """The weight (total,) of each atom's cloud."""
        return self.layout.per_atom(self.weights)

    def solve(self, tuples: Array) -> tuple[Array, Array]:
        """The best y (m, d) and the cost (m,) of `tuples` (m, k)."""
        centres, costs = np.empty((len(tuples), self.points.shape[1])), np.empty(len(tuples))
        batch = max(1, _BATCH_ENTRIES // (self.layout.k * self.points.shape[1]))
        for start in range(0, len(tuples), batch):
            rows = slice(start, start + batch)
            members = self.points.take(tuples[rows] + self.layout.starts, axis=0)
            centres[rows], costs[rows] = self._solve(members)
        return centres, costs

    def blur(self, tuples: Array) -> Array:
        """How far (m,) one rounding of each coordinate can move the costs of `tuples`."""
        centres, moved = self.solve(tuples)[0], np.zeros(len(tuples))
        for weight, atoms in zip(self.weights, (tuples + self.layout.starts).T):
            points = self.points[atoms]
            slopes = np.abs(points - centres)
            if self.p != 2:
                slopes = np.linalg.norm(slopes, axis=1, keepdims=True) ** (self.p - 1)
            moved += weight * (np.abs(points) * slopes).sum(axis=1)
        return EPSILON * self.p / 2 * moved

    @property
    def power(self) -> float | None:
        """p as kernels take it. For squares it is None, so that nothing else is compiled."""
        return None if self.p == 2 else float(self.p)

    @property
    def distance_steps(self) -> int:
        """About how many steps one powered distance takes."""
        return self.points.shape[1] + (0 if self.p in (1, 2) else _POWER_STEPS)

    def solve_until(self, tuples: Array, stop: Callable[[], bool]) -> tuple[Array, Array]:
        """As `solve`, but raises OutOfTimeError on `stop`."""
        steps = (
            self.layout.k * self.distance_steps * (_MEAN_PASSES if self.p == 2 else _NEWTON_PASSES)
        )
        centres, costs = zip(
            *(self.solve(tuples[rows]) for rows in slices(len(tuples), steps, stop))
        )
        return np.vstack(centres), np.concatenate(costs)

    def _solve(self, members: Array) -> tuple[Array, Array]:
        origin = members[:, np.argmax(self.weights)].copy()
        members -= origin[:, None]
        if self.p == 2:
            mean = (self.weights / self.weights.sum()) @ members
            members -= mean[:, None]
            return origin + mean, np.einsum("mkd,mkd->mk", members, members) @ self.weights
        from motlang.structures.barycentric.weber import solve_tuples

        if members.shape[2] <= members.shape[1]:
            centres, costs = solve_tuples(members, self.weights, self.p)
            return origin + centres, costs
        basis, spanned = np.linalg.qr(members.mT)
        centres, costs = solve_tuples(np.ascontiguousarray(spanned.mT), self.weights, self.p)
        return origin + np.einsum("mdk,mk->md", basis, centres), costs

    def flattened(self, most: int) -> Clouds | None:
        """The clouds in coordinates of their affine span; None if that needs more than `most`.

        A projection shortens distances, so a bound on the result is a bound on these clouds.
        """
        # Neither the origin nor any other point's tolerance may come from one far point.
        rest = self.points - self.points[np.abs(self.points).max(axis=1).argmin()]
        lengths = np.einsum("nd,nd->n", rest, rest)
        width = np.maximum(lengths, ordinary_size(np.sqrt(lengths)) ** 2)
        negligible = width * (_FLAT_SQUARED if self.p == 2 else _FLAT) ** 2
        basis: list[Array] = []
        while (lengths > negligible).any():
            if len(basis) == most:
                return None
            farthest = np.where(lengths > negligible, lengths, 0.0).argmax()
            basis.append(rest[farthest] / np.sqrt(lengths[farthest]))
            rest -= np.outer(rest @ basis[-1], basis[-1])
            lengths = np.einsum("nd,nd->n", rest, rest)
        if len(basis) == self.points.shape[1]:
            return self
        axes = np.linalg.qr(np.array(basis).T)[0] if basis else np.zeros((rest.shape[1], 1))
        return Clouds(self.layout, self.points @ axes, self.weights, self.p)


def powered_distances(first: Array, second: Array, p: float) -> Array:
    """‖a − b‖^p (m, n) by one matrix product, rounded so that it is never too large."""
    shrink = 1 - 4 * (first.shape[1] + 2) * EPSILON
    squares = first @ (-2 * second.T)
    squares += shrink * np.einsum("md,md->m", first, first)[:, None]
    squares += shrink * np.einsum("nd,nd->n", second, second)
    np.maximum(squares, 0.0, out=squares)
    return squares if p == 2 else squares ** (p / 2)
