"""The weights and costs of a transport problem: in one order by their labels, or with a border."""

from __future__ import annotations

from typing import Any

import numpy as np

from motlang.language import alignment, inputs, roles
from motlang.limits import ensure_room


def labelled_sides(a: Any, b: Any, cost: Any) -> tuple[Any, list[Any]]:
    """The cost in the order of the weights `a` and `b`, and each side's labels or None.

    A Series of costs by pair forbids the pairs that it does not list.
    """
    labels, axes = [alignment.labels_of(a), alignment.labels_of(b)], alignment.axes_of(cost)
    for side, name in ((a, "a"), (b, "b")):
        roles.doubt_margin(side, f"the weights {name}")
    by_pair = len(axes) == 1 and axes[0].nlevels == 2
    if by_pair:
        axes = [axes[0].unique(level) for level in (0, 1)]
    if len(axes) != 2:
        return cost, labels
    indices = [next(iter(alignment.axes_of(side)), None) for side in (a, b)]
    if by_pair:
        labels = indices = [axis if own is None else own for own, axis in zip(indices, axes)]
    ends = [alignment.Atoms(None, index, name) for index, name in zip(indices, "ab")]
    cost = alignment.aligned(cost, ends, "the cost", absent=np.inf)
    labels = [alignment.labels_of(cost, i) if own is None else own for i, own in enumerate(labels)]
    return inputs.numeric(cost, "the cost", infinite=True), labels


def bordered(cost: Any, scale: float, corner: float, edge: float = 0.0) -> Any:
    """scale · cost with one more row and column, which cost `edge` and meet at `corner`."""
    import scipy.sparse

    n, m = cost.shape
    if not scipy.sparse.issparse(cost):
        ensure_room((n + 1) * (m + 1), "the cost")
        whole = np.full((n + 1, m + 1), edge)
        np.multiply(cost, scale, out=whole[:n, :m])
        whole[n, m] = corner
        return whole
    stored = cost.tocoo()
    rows = np.concatenate([stored.row, np.arange(n + 1), np.full(m, n)])
    columns = np.concatenate([stored.col, np.full(n + 1, m), np.arange(m)])
    values = np.concatenate([scale * stored.data, np.full(n, edge), [corner], np.full(m, edge)])
    kept = values < np.inf
    return scipy.sparse.coo_array((values[kept], (rows[kept], columns[kept])), (n + 1, m + 1))
