"""Any function of up to three sums or products of one-variable terms, with proven bounds."""

from __future__ import annotations

import functools
import math

from motlang.compiler.part import Part
from motlang.compiler.structure import Declined, Structure
from motlang.language.printing import brief
from motlang.structures.shared.summands import pieces_of, split_sparse
from motlang.structures.sums.aggregates import decompose
from motlang.structures.sums.oracle import SumOracle, grid_sizes, offered
from motlang.structures.sums.outer_function import OuterFunction, unbounded_node
from motlang_backends.core.oracle import MIN, Oracle

NAME = "sum"
# What a call costs for each variable whatever its size, which leaves small costs to tables.
_STEPS_PER_LAYER = 1e5
# Closing the last digits by search takes about as long as a table with this many steps.
_SEARCH_STEPS = 2e7
# A cell's ends and bounds, and the temporaries of interval arithmetic on it.
_BYTES_PER_POINT = 400.0
_HARDNESS = "The exact minimum of a function of a sum is NP-hard, since it can ask for a partition."


def recognise(part: Part) -> Structure | Declined | None:
    split, pieces, layout = split_sparse(part), pieces_of(part), part.layout
    found = decompose(part)
    if found is None:
        return None
    if (opaque := unbounded_node(found)) is not None:
        return Declined(
            f"{brief(opaque, 60)} cannot be bounded between grid points. Write it with NumPy's "
            "common functions, or put the values on a lattice"
        )
    outer, sizes = OuterFunction(pieces, found), grid_sizes(layout, len(found.sums.terms))
    oracles = offered(layout, outer, bool(split.sparse))

    def build() -> Oracle:
        formula = functools.partial(part.cost, terms=split.rest)
        return SumOracle(layout, found.sums, outer, formula, split.listed(part))

    shape = "concave " if outer.concave else "convex " if outer.convex else ""
    easy = outer.concave and not split.sparse
    # Even the easy case sorts the atoms.
    work = _STEPS_PER_LAYER * layout.k + layout.total * math.log2(layout.total)
    if not easy:
        work += 10 * sizes[0] * layout.total + _SEARCH_STEPS
    return Structure(
        f"the least mean of a {shape}function of {found.description}{split.note}",
        oracles,
        work,
        sizes[-1] * (8.0 * layout.k + _BYTES_PER_POINT),
        build,
        exact=MIN in oracles,
        exact_atoms=found.exact_atoms,
        direct="sorting" if easy else None,
        hardness=None if MIN in oracles else _HARDNESS,
    )
