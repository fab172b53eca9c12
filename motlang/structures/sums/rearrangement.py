"""The rearrangement algorithm of Puccetti and Rüschendorf, as a source of plans."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from motlang.structures.sums.laws import Law
from motlang_backends.core.plans import SparsePlan
from motlang_backends.core.rounding import align
from motlang_backends.layout import INDEX, Array, Layout

# Sweeps end when they stop gaining; this only guards against a slow creep.
_MOST_SWEEPS = 60
# A sweep that lowers the variance of the sums by less than this share ends the descent.
_PROGRESS = 1e-4
# Entries that all the block moves may touch, and their greatest number.
_BLOCK_ENTRIES, _MOST_BLOCKS = 2e7, 2_000
# Masses this near to whole multiples of a cell differ from them by rounding.
_WHOLE = 1e-12


def rearrange(
    ascending: Array,
    rng: np.random.Generator,
    enough: Callable[[Array], bool] = lambda sums: False,
) -> Array:
    """Permutations (k, N) of the sorted rows of `ascending` that make the column sums even.

    Each row in turn is ordered against the sum of the others. Random blocks of rows follow,
    which escape most of the points where that stops. `enough` sees the sums, and may end it.
    """
    k, size = ascending.shape
    ranks = np.array([rng.permutation(size) for _ in range(k)])
    centres = ascending.mean(axis=1, keepdims=True)
    scale = float(np.abs(ascending - centres).max()) or 1.0
    ascending = (ascending - centres) / scale
    values = np.take_along_axis(ascending, ranks, axis=1)
    variance, descending = np.inf, np.arange(size)[::-1]
    for _ in range(_MOST_SWEEPS):
        sums = values.sum(axis=0)
        if sums.var() >= variance * (1 - _PROGRESS) or enough(sums * scale + centres.sum()):
            break
        variance = sums.var()
        for row in range(k):
            sums -= values[row]
            ranks[row, np.argsort(sums)] = descending
            values[row] = ascending[row, ranks[row]]
            sums += values[row]
    sums = values.sum(axis=0)
    for move in range(int(min(_BLOCK_ENTRIES / values.size, _MOST_BLOCKS, 2.0 ** min(k + 2, 20)))):
        if move % 32 == 0 and enough(sums * scale + centres.sum()):
            break
        block = np.flatnonzero(rng.random(k) < rng.random())
        inside = values[block].sum(axis=0)
        outside = sums - inside
        moved = np.empty(size, np.intp)
        moved[np.argsort(outside)] = np.argsort(-inside)
        values[block], ranks[block] = values[block][:, moved], ranks[block][:, moved]
        sums = outside + inside[moved]
    return ranks


def common_denominator(laws: Sequence[Law], most: int) -> int | None:
    """The least N ≤ `most` for which every mass is a multiple of 1/N."""
    masses = np.unique(np.concatenate([law.masses for law in laws]))
    if masses[0] * most < 1 - _WHOLE:
        return None
    for share in range(1, int(masses[0] * most + 1e-6) + 1):
        size = round(share / masses[0])
        if np.abs(masses * size - np.rint(masses * size)).max() <= _WHOLE * size / len(masses):
            return size
    return None


def plan_of_cells(
    layout: Layout, laws: Sequence[Law], ranks: Array, shares: Array | None = None
) -> SparsePlan:
    """Each law is cut into cells, which the columns take in the order of its row of `ranks` (k, m).

    The columns have the masses `shares` (m,), or equal ones. Within each, the laws are comonotone.
    """
    atoms, masses = [], []
    shares = np.ones(ranks.shape[1]) if shares is None else shares
    for law, row in zip(laws, ranks):
        columns = np.argsort(row, kind="stable")
        (positions, cells), pieces = align([law.masses, shares[columns]])
        order = np.argsort(columns[cells], kind="stable")
        atoms.append(law.atoms[positions[order]])
        masses.append(pieces[order])
    items, weights = align(masses)
    tuples = np.column_stack([each[item] for each, item in zip(atoms, items)]).astype(INDEX)
    return SparsePlan(layout, tuples, weights).merged()


def mixing_plan(
    layout: Layout,
    laws: Sequence[Law],
    size: int,
    rng: np.random.Generator,
    enough: Callable[[Array], bool] = lambda sums: False,
) -> SparsePlan:
    """A plan with exact marginals whose sum varies little, from `size` cells of equal mass."""
    means = np.array([law.average(np.arange(size) / size, 1 / size) for law in laws])
    ranks = rearrange(means, rng, enough)
    whole = common_denominator(laws, size)
    if whole is None or size % whole:
        return plan_of_cells(layout, laws, ranks)
    columns = [law.atoms[law.rank((row + 0.5) / size)] for law, row in zip(laws, ranks)]
    tuples = np.column_stack(columns).astype(INDEX)
    return SparsePlan(layout, tuples, np.full(size, 1 / size)).merged()
