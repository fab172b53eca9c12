"""Any cost at all, by local search, with a proof from interval bounds on its formula."""

from __future__ import annotations

import math

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.formulas.intervals import Intervals, can_be_bounded
from motlang.formulas.tangents import Tangents
from motlang.language.expression import Expr, postorder
from motlang.structures.search.oracle import Formula, SearchOracle
from motlang.structures.shared.pairs import search_work
from motlang_backends.core.oracle import Oracle
from motlang_backends.layout import Array

NAME = "search"
# The base-2 logarithm of the tuples that a proof may cover: by listing them, and by pruning.
_LISTABLE_BITS, _PROVABLE_BITS = 20, 32
# A node of this search costs far more than one of a search that knows the structure.
_STEPS_PER_ATOM = 1_000
# Small terms become tables: all of them within this memory, and each quick to fill.
_TABLE_BYTES, _TERM_ENTRIES = 1e8, 10_000
_HARDNESS = (
    "transport is as hard as minimising the cost less one-variable terms, which is NP-hard for "
    "general formulas (Altschuler, Transport and Beyond, 2022, Theorem 5.3.2 and Proposition 5.7.1)"
)


def recognise(part: Part) -> Structure:
    layout = part.layout
    bits = sum(map(math.log2, layout.sizes))
    provable = bits <= _LISTABLE_BITS or (
        bits <= _PROVABLE_BITS and can_be_bounded([term.expr for term in part.terms], part.atoms)
    )
    tilts = sum(
        math.prod(layout.sizes[axis] + 1.0 for axis in scope) for scope, _ in part.linked_scopes
    )
    return Structure(
        "local search, with a proof by branch and bound on the formula's intervals",
        SearchOracle.provides,
        search_work(bits, _STEPS_PER_ATOM * layout.total),
        _TABLE_BYTES + 40 * tilts,
        lambda: _build(part),
        last_resort=True,
        needs_time_limit=not provable,
        takes_tilts=True,
        verbatim=True,
        hardness=_HARDNESS,
    )


def _build(part: Part) -> Oracle:
    total = Expr("add", [term.coefficient * term.expr for term in part.terms], np.add)
    total = total if len(total.args) > 1 else total.args[0]
    intervals = Intervals(total, part.variables, part.atoms)

    def minorant(masses: Array) -> Array | None:
        laws = dict(zip(part.variables, part.layout.split(masses)))
        below = Tangents(part.atoms, laws).below(total)
        if not math.isfinite(below.mean):
            return None
        terms = [below.terms.get(variable, np.zeros(len(law))) for variable, law in laws.items()]
        return np.concatenate(terms) + below.constant / part.layout.k

    # Looking a small term up is many times faster than walking its formula.
    most = min(_TERM_ENTRIES, _TABLE_BYTES / 16 / len(part.terms))
    tables, rest = [], []
    for term in part.terms:
        if math.prod(len(part.atoms[variable]) for variable in term.variables) <= most:
            tables.append(part.table(term))
        else:
            rest.append(term)

    def cost(tuples: Array) -> Array:
        columns = np.asfortranarray(tuples, np.intp)
        return part.cost(tuples, rest) + sum(table.at(columns) for table in tables)

    nodes = postorder(*(term.expr for term in rest))
    size = sum(1 + len(node.args) for node in nodes) + sum(1 + len(t.scope) for t in tables)
    formula = Formula(cost, lambda partial: intervals(partial).low, minorant, size)
    return SearchOracle(part.layout, formula)
