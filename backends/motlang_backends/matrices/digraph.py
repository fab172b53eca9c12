"""A weighted digraph, listed both by tail and by head."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from motlang_backends.layout import INDEX, Array


class Lists(NamedTuple):
    """The edges at node i are `starts[i]:starts[i + 1]`; `ends` holds their other nodes."""

    starts: Array
    ends: Array
    values: Array

    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=INDEX), np.diff(self.starts))

    def pattern(self) -> Any:
        """A SciPy matrix with a 1 for each edge, since csgraph may take a 0 for no edge."""
        size = len(self.starts) - 1
        ones = np.ones(len(self.ends), np.int8)
        return scipy.sparse.csr_array((ones, self.ends, self.starts), (size, size))


class Digraph(NamedTuple):
    outgoing: Lists
    incoming: Lists

    @staticmethod
    def of(size: int, tails: Array, heads: Array, values: Array) -> Digraph:
        """From distinct edges."""
        rows = scipy.sparse.csr_array((values, (tails, heads)), (size, size))
        return Digraph(
            *(
                Lists(each.indptr.astype(INDEX), each.indices.astype(INDEX), each.data)
                for each in (rows, rows.tocsc())
            )
        )

    @property
    def size(self) -> int:
        return len(self.outgoing.starts) - 1


def strong_components(size: int, tails: Array, heads: Array) -> Array:
    """The label (size,) of each node's strongly connected component."""
    pattern = scipy.sparse.csr_array((np.ones(len(tails), bool), (tails, heads)), (size, size))
    return connected_components(pattern, connection="strong")[1]
