"""Curved penalties as the simplex method sees them: straight segments round the current duals."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from motlang_backends.layout import Array
from motlang_backends.methods.colgen.master import Master

# On each side of the centre: even segments within the span, then growing ones out to the box.
_EVEN, _GROWING = 6, 4
# The span may narrow this much in a round, which keeps the next optimum among the even segments.
_NARROWING = 6.0


class Segments:
    """A segment is a bounded column that moves one row's level, at the penalty's slope there."""

    def __init__(self, master: Master) -> None:
        self._master, self._rows = master, np.flatnonzero(master.curved)
        self.count = 2 * (_EVEN + _GROWING) * len(self._rows)
        self._spans = np.full(len(self._rows), np.inf)

    def matrix(self) -> Any:
        """The columns (height, count). The first half lower their levels, as the duals rise."""
        rows = np.resize(self._master.mass_rows + self._rows, self.count)
        entries, starts = np.repeat([1.0, -1.0], self.count // 2), np.arange(self.count + 1)
        return scipy.sparse.csc_array((entries, rows, starts), (self._master.height, self.count))

    def narrow(self, move: Array) -> None:
        """Fit the spans to the last `move` (height,) of the duals."""
        moved = np.abs(move[self._master.mass_rows + self._rows])
        self._spans = np.maximum(self._spans / _NARROWING, 1.5 * moved)

    def laid_out(self, centre: Array, radius: float) -> tuple[Array, Array]:
        """The costs, in radii, and the widths (count,) of the segments round `centre`."""
        master, places = self._master, self._master.mass_rows + self._rows
        self._spans = spans = np.clip(self._spans, 1e-12 * radius, radius / 2)
        even = np.arange(_EVEN + 1)[:, None] / _EVEN * spans
        growing = spans * (radius / spans) ** (np.arange(1, _GROWING + 1)[:, None] / _GROWING)
        steps, costs, widths = np.vstack([even, growing]), [], []
        for sign in (1.0, -1.0):
            duals = np.tile(centre, (len(steps), 1))
            duals[:, places] += sign * steps
            duals = np.array([master.admissible(each) for each in duals])
            levels = np.array([master.targets(each)[places] for each in duals])
            reached = np.abs(duals[:, places] - centre[places])
            costs.append((reached[1:] + reached[:-1]) / (2 * radius))
            widths.append(np.abs(np.diff(levels, axis=0)))
        return np.ravel(costs), np.ravel(widths)
