"""Pairwise costs whose tables are all submodular, once each variable's atoms are put in order."""

from __future__ import annotations

import numpy as np

from motlang.compiler.lowering import unary_costs
from motlang.compiler.part import Part
from motlang.compiler.planning import SOLVES_FREE
from motlang.compiler.structure import Structure
from motlang.language.errors import ModelError
from motlang.structures.pairwise.model import PairCost
from motlang.structures.shared.pairs import (
    BYTES_PER_ENTRY,
    CUT_WORK,
    KERNEL_WORK,
    STEPS_PER_ARC,
    line_order,
    pair_terms,
)
from motlang.structures.submodular.oracle import SubmodularOracle, submodular_orders
from motlang_backends.numerics.tolerances import sum_error

NAME = "submodular"
# The tables must be read to be recognised, so they must be small.
_MOST_ENTRIES = 1e6
# Column generation on cuts needs many more calls than on a junction tree's messages.
_UNSETTLED = 30.0


def recognise(part: Part) -> Structure | None:
    found, layout = pair_terms(part), part.layout
    # A forest is the junction tree's business, and not worth reading the tables for.
    if found is None or found.entries > _MOST_ENTRIES or len(found.edges) < layout.k:
        return None
    try:
        cost = PairCost(layout, part.tables(found.terms))
    except ModelError:
        # The structure that is chosen instead reports the fault.
        return None
    orders = submodular_orders(cost.pairs, [line_order(part, each) for each in part.variables])
    if orders is None:
        return None
    opened = part.loss_in(found.terms)
    cut = CUT_WORK + STEPS_PER_ARC * found.entries
    return Structure(
        f"{len(found.edges):,} edges; minimum cut",
        SubmodularOracle.provides,
        KERNEL_WORK + _UNSETTLED * cut if part.blocks else cut,
        BYTES_PER_ENTRY * found.entries,
        lambda: SubmodularOracle(cost, orders, np.where(part.masses > 0, 0.0, unary_costs(part))),
        traits=frozenset({SOLVES_FREE}),
        direct="sorting" if part.is_plain else "sorting, and nested cuts for the free variables",
        verbatim=True,
        # The network holds differences of entries, so the greatest entry rounds every cut.
        loss=lambda tuples: sum_error(4) * _greatest(cost) + (opened(tuples) if opened else 0.0),
    )


def _greatest(cost: PairCost) -> float:
    """The sum of each table's greatest size, but for the corners that go on an arc whole."""
    large = [table for table in cost.pairs.values() if table.shape != (2, 2)]
    sizes = [float(np.abs(table).max(where=table < np.inf, initial=0.0)) for table in large]
    small = np.reshape([table for table in cost.pairs.values() if table.shape == (2, 2)], (-1, 4))
    # Those are the positive entries on the dearer diagonal.
    equal = np.array([True, False, False, True])
    dearer = equal == (small[:, equal].sum(axis=1) > small[:, ~equal].sum(axis=1))[:, None]
    subtracted = np.abs(np.where(dearer, np.minimum(small, 0.0), small))
    return sum(sizes) + float(subtracted.max(axis=1, where=subtracted < np.inf, initial=0.0).sum())
