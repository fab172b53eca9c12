"""Two ways to factorise the covariance of some rows plus a diagonal, each with its price.

Prices are in nanoseconds, by a count of operations.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from motlang_backends.layout import Array
from motlang_backends.methods.colgen.normal import PIVOT_FLOOR, factorise
from motlang_backends.methods.diagram.measure import Measure
from motlang_backends.methods.diagram.sizes import MOST_DENSE_ROWS

#: What it costs for each arc to learn the price of a sparse factor.
SPARSE_ESTIMATE = 300.0
# An arc in one column of the covariance; a flop of LAPACK's; an entry of its factor in a solve.
_ARC_COLUMN, _DENSE_FLOP, _DENSE_ENTRY, _CALL = 1.4, 0.03, 0.3, 4e5
# The same for SuperLU, and a column of its factor whatever its length.
_SPARSE_FLOP, _SPARSE_ENTRY, _SPARSE_COLUMN = 1.0, 2.0, 1_500.0
# A factor of this size takes a gigabyte. The fill-reducing order may save a factor of ten.
_MOST_SPARSE_ENTRIES = 1e8
# Arcs with less than this share of the usual diagonal change nothing but the factor's fill.
_FAINT = 1e-2


class Factor(NamedTuple):
    """`solve` takes a vector on the `rows`, and costs `price`."""

    rows: Array
    solve: Callable[[Array], Array]
    price: float


def dense_price(measure: Measure, rows: Array) -> float:
    if len(rows) > MOST_DENSE_ROWS:
        return np.inf
    covariance = _ARC_COLUMN * measure.covariance_work(rows) + 10 * len(rows) ** 2
    return _CALL + covariance + _DENSE_FLOP * len(rows) ** 3 / 3


def dense_factor(measure: Measure, diagonal: Array, rows: Array) -> Factor | None:
    rows = rows[np.argsort(measure.depths[rows], kind="stable")]
    solve = factorise(measure.covariance(rows), diagonal[rows]) if len(rows) else None
    return None if solve is None else Factor(rows, solve, _DENSE_ENTRY * len(rows) ** 2)


class SparseSystem:
    """With a potential for each state as further unknowns, the covariance is a sparse matrix.

    The variance of a sum along the arcs is the least mean square that potentials leave of its
    terms. This pays on long models, and on cold ones, whose arcs nearly form a tree.
    """

    def __init__(self, measure: Measure, diagonal: Array, rows: Array) -> None:
        self._rows = rows
        columns = measure.weighted_columns(rows, _FAINT * float(np.median(diagonal[rows])))
        matrix = (columns.T @ columns).tocsr()
        own = matrix.diagonal()
        whole = own * (1 + PIVOT_FLOOR) + (own == 0)
        whole[: len(rows)] = (1 + PIVOT_FLOOR) * measure.squares[rows] + diagonal[rows]
        self._scales = scipy.sparse.diags_array(whole**-0.5)
        matrix += scipy.sparse.diags_array(whole - own)
        self._matrix = (self._scales @ matrix @ self._scales).tocsr()
        widths = _envelope(self._matrix)
        #: The flops of a banded factor, which the fill-reducing order mostly beats by far.
        self.flops = float(widths @ widths) if widths.sum() < 10 * _MOST_SPARSE_ENTRIES else np.inf

    def price(self, saving: float) -> float:
        """If the order needs only the share `saving` of `flops`."""
        return _SPARSE_FLOP * saving * self.flops + _SPARSE_COLUMN * self._matrix.shape[0]

    def factor(self) -> tuple[Factor, float]:
        """The factor, and the share of `flops` that it took."""
        count, scales = len(self._rows), self._scales.diagonal()
        symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        factor = splu(self._matrix.T, "MMD_AT_PLUS_A", **symmetric)

        def solve(right: Array) -> Array:
            padded = np.append(right, np.zeros(len(scales) - count))
            return (scales * factor.solve(scales * padded))[:count]

        heights = np.diff(factor.L.indptr).astype(float)
        price = _SPARSE_ENTRY * factor.nnz + 30 * len(scales)
        return Factor(self._rows, solve, price), float(heights @ heights) / self.flops


def _envelope(matrix: scipy.sparse.csr_array) -> Array:
    """How far each row reaches from the diagonal in a banded order, with the full rows last."""
    counts = np.diff(matrix.indptr)
    plain = np.flatnonzero(counts <= 10 * np.sqrt(len(counts)))
    inner = matrix[plain][:, plain]
    places = np.argsort(reverse_cuthill_mckee(inner, symmetric_mode=True)) if len(plain) else plain
    firsts = np.minimum.reduceat(places[inner.indices], inner.indptr[:-1]) if len(plain) else plain
    full = len(counts) - len(plain)
    return np.append(places - firsts + 1.0 + full, np.arange(full) + 1.0)
