"""Sums of terms on two variables each, on a graph of any treewidth."""

from __future__ import annotations

import math

from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.structures.pairwise.model import PairCost
from motlang.structures.pairwise.oracle import PairwiseOracle
from motlang.structures.shared.pairs import BYTES_PER_ENTRY, HARDNESS, pair_terms, search_work
from motlang_backends.core.oracle import Oracle

NAME = "pairwise"
# The base-2 logarithm of the tuples that branch and bound may prove; a MIP, on a sparse graph.
_PROVABLE_BITS, _PROVABLE_SPARSE_BITS = 45, 128
# A mean degree and a number of atoms up to which that MIP has few enough columns.
_SPARSE_DEGREE, _SPARSE_ATOMS = 3.5, 250


def recognise(part: Part) -> Structure | None:
    found, layout = pair_terms(part), part.layout
    if found is None:
        return None

    def build() -> Oracle:
        return PairwiseOracle(PairCost(layout, part.tables(found.terms)))

    bits, edges = sum(map(math.log2, layout.sizes)), len(found.edges)
    sparse = 2 * edges <= _SPARSE_DEGREE * layout.k and layout.total <= _SPARSE_ATOMS
    provable = bits <= (_PROVABLE_SPARSE_BITS if sparse else _PROVABLE_BITS)
    work = search_work(bits, layout.total) + 100 * found.entries
    # On a nearly complete graph a junction tree lists every tuple, which a search need not do.
    competes = layout.k > 3 and 3 * edges > layout.k * (layout.k - 1) and bits <= _PROVABLE_BITS
    return Structure(
        f"{edges:,} edges, NP-hard in general; local search, then branch and bound",
        PairwiseOracle.provides,
        min(work, 1e11) if provable else work,
        BYTES_PER_ENTRY * found.entries,
        build,
        last_resort=not competes,
        needs_time_limit=not provable,
        takes_tilts=all(len(scope) <= 2 for scope, _ in part.linked_scopes),
        verbatim=True,
        loss=part.loss_in(found.terms),
        hardness=HARDNESS,
    )
