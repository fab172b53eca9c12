"""Newton's systems (covariance + diagonal) x = r, by conjugate gradients.

They are preconditioned by the diagonal, or by a factor of the rows that the diagonal does not
dominate. That is renewed whenever the iterations since the last one have cost as much.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from motlang_backends.layout import Array
from motlang_backends.methods.diagram import factors
from motlang_backends.methods.diagram.measure import Measure

# In nanoseconds: an iteration whatever its size, each row in it, and each arc.
_ITERATION, _ROW, _ARC = 4e4, 20.0, 5.0
# A new factor ends a slow solve far sooner; this only guards against rounding that stalls it.
_MOST_ITERATIONS = 1_000


class Systems:
    def __init__(self, stop: Callable[[], bool]) -> None:
        self._stop = stop
        self._factor: factors.Factor | None = None
        #: All the work so far in nanoseconds, and its part since the factor was made.
        self.work = self._spent = 0.0
        self._sparse_due, self._saving = 0.0, 0.4

    def solve(
        self, measure: Measure, diagonal: Array, right: Array, rtol: float, atol: float
    ) -> Array:
        """A solution whose residual is `rtol` of `right`, measured in the rows' own sizes.

        That says little of light rows, so each row's residual is also held to `atol` of its size,
        or to `rtol` of the worst at the start.
        """
        scales, hard = measure.squares + diagonal, np.flatnonzero(measure.squares > diagonal)
        dense = factors.dense_price(measure, hard)
        solution, residual, direction, product = 0 * right, right.copy(), 0 * right, np.inf
        goal, fresh = rtol**2 * (right @ (right / scales)), not len(hard)
        worst = max(atol, rtol * np.abs(right / scales).max(initial=0.0))
        for _ in range(_MOST_ITERATIONS):
            scaled = residual / scales
            if (residual @ scaled <= goal and (np.abs(scaled) <= worst).all()) or self._stop():
                break
            if not fresh and self._renew(measure, diagonal, hard, dense):
                self._scales, self._spent, fresh, product = scales, 0.0, True, np.inf
            price = _ITERATION + _ROW * len(right) + _ARC * measure.size
            if self._factor is not None:
                rows, solve, solve_price = self._factor
                ratios = np.sqrt(np.minimum(self._scales[rows] / scales[rows], 1.0))
                scaled[rows], price = ratios * solve(ratios * residual[rows]), price + solve_price
            previous, product = product, residual @ scaled
            direction = scaled + (product / previous) * direction
            image = measure.covariance_times(direction) + diagonal * direction
            if not (curvature := direction @ image) > 0:
                break
            solution += (product / curvature) * direction
            residual -= (product / curvature) * image
            self._spent, self.work = self._spent + price, self.work + price
        return solution

    def _renew(self, measure: Measure, diagonal: Array, rows: Array, dense: float) -> bool:
        """Make the cheaper factor, if the iterations have paid for it."""
        estimate = factors.SPARSE_ESTIMATE * measure.size + 50 * _ITERATION
        if 3 * estimate < dense and self._spent > max(3 * estimate, min(self._sparse_due, dense)):
            system = factors.SparseSystem(measure, diagonal, rows)
            price = system.price(self._saving)
            self.work, self._sparse_due = self.work + estimate, 3 * self._spent
            if price < min(dense / 2, 2 * self._spent):
                self._factor, self._saving = system.factor()
                self._sparse_due = system.price(self._saving)
                self.work += self._sparse_due
                return True
        if self._spent <= dense:
            return False
        # The old factor goes first, since two may not fit.
        self._factor = None
        self._factor, self.work = factors.dense_factor(measure, diagonal, rows), self.work + dense
        return True
