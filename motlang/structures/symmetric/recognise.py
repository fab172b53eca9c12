"""The same symmetric term on every pair of variables, which all have the same marginal."""

from __future__ import annotations

import math

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.formulas.evaluate import tabulate
from motlang.formulas.linear import Term
from motlang.structures.pairwise.model import PairCost
from motlang.structures.pairwise.oracle import PairwiseOracle
from motlang.structures.shared.pairs import (
    BYTES_PER_ENTRY,
    CUT_WORK,
    HARDNESS,
    STEPS_PER_ARC,
    line_order,
    search_work,
)
from motlang.structures.symmetric.oracle import (
    SymmetricOracle,
    cut_fits,
    excludes,
    is_convex_on_a_line,
    repels,
)
from motlang_backends.core.oracle import Oracle
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import EPSILON

NAME = "symmetric"
# Recognition reads this many atoms. The oracle's builder then checks the whole tables.
_SAMPLED_ATOMS = 128
# The base-2 logarithm of the sorted tuples that branch and bound may prove.
_PROVABLE_BITS = 36
# One formula, written with its operands in either order, agrees to this share.
_SAME = 8 * EPSILON
_HARDNESS = f"{HARDNESS}; for the Coulomb cost this is conjectured (Conjecture 5.6.3)"


def recognise(part: Part) -> Structure | None:
    k, n = part.layout.k, part.layout.sizes[0]
    edges = k * (k - 1) // 2
    if k < 3 or len(part.terms) < edges or set(part.layout.sizes) != {n}:
        return None
    laws = part.masses.reshape(k, n)
    if (laws != laws[0]).any() or any(len(term.variables) != 2 for term in part.terms):
        return None
    order = line_order(part, part.variables[0])
    sample = _common_table(part, order[np.linspace(0, n - 1, min(n, _SAMPLED_ATOMS), dtype=int)])
    if sample is None:
        return None

    def build() -> Oracle:
        table = _common_table(part, np.arange(n))
        if table is None:
            return PairwiseOracle(PairCost(part.layout, part.tables(part.terms)))
        return SymmetricOracle(table, k, order)

    entries = edges * float(n) ** 2
    # Constraints and a free variable's own terms make the potentials differ.
    shared = not part.blocks and (laws.all() or not part.unary)
    convex = shared and is_convex_on_a_line(sample)
    spaced = convex and laws.all() and repels(sample)
    polynomial = spaced or (convex and cut_fits(n, k))
    sorted_tuples = math.comb(n if excludes(sample) else n + k - 1, k)
    bits = math.log2(max(sorted_tuples, 1)) if shared else k * math.log2(n)
    provable = polynomial or bits <= _PROVABLE_BITS
    work = STEPS_PER_ARC * entries + (CUT_WORK if polynomial else search_work(bits, k * n))
    proof = "minimum cut" if polynomial else "local search, then branch and bound"
    proof = "convex repulsion on a line" if spaced else proof
    return Structure(
        f"{k} exchangeable variables{', one potential' if shared else ''}; {proof}",
        SymmetricOracle.provides,
        min(work, 1e10) if provable else work,
        BYTES_PER_ENTRY * entries,
        build,
        last_resort=not provable,
        needs_time_limit=not provable,
        takes_tilts=all(len(scope) <= 2 for scope, _ in part.linked_scopes),
        direct="Seidl's evenly spaced particles" if spaced else None,
        verbatim=True,
        hardness=None if polynomial else _HARDNESS,
    )


def _common_table(part: Part, atoms: Array) -> Array | None:
    """The symmetric table, on some of the kept atoms, that every pair has; or None."""
    by_pair: dict[frozenset[int], list[Term]] = {}
    for term in part.terms:
        by_pair.setdefault(frozenset(part.scope(term.variables)), []).append(term)
    if len(by_pair) < math.comb(part.layout.k, 2):
        return None
    common = None
    for pair, terms in by_pair.items():
        ends = [part.variables[axis] for axis in sorted(pair)]
        grid = [part.atoms[variable][atoms] for variable in ends]
        with np.errstate(all="ignore"):
            table = np.sum([t.coefficient * tabulate(t.expr, ends, grid) for t in terms], axis=0)
            common = np.minimum(table, table.T) if common is None else common
            same = (table == common).all() or np.allclose(table, common, rtol=_SAME, atol=0)
            if not (same and table.min() > -np.inf):
                return None
    return common
