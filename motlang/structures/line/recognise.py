"""Costs on two numbers for which transport is a sort, such as convex ones of their difference."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from motlang.compiler.canonical import canonical, interned
from motlang.compiler.part import Part
from motlang.compiler.structure import Deferred, Structure
from motlang.formulas.convexity import composed_curvature, cross_curvature, piecewise_curvature
from motlang.language.expression import postorder
from motlang.ops.record import Latitude, Operands
from motlang.ops.spans import UNKNOWN, Curvature, Span
from motlang.structures.line.oracle import LineOracle
from motlang.structures.line.reading import Reading, read_cost
from motlang.structures.shared.differences import is_plain_pair
from motlang.structures.shared.summands import pieces_of
from motlang_backends.layout import Array

NAME = "line"
# A search makes a few dozen NumPy calls a level, which leaves tiny problems to their matrix.
_OVERHEAD = 2e4
# The orders, the plan, the duals and the temporaries of a search: some 25 arrays.
_BYTES_PER_ATOM = 200.0
# A proof by cutting boxes takes as long as the solve of a table with this many entries.
_WORTH_A_PROOF = 50_000


def recognise(part: Part) -> Structure | Deferred | None:
    if not is_plain_pair(part):
        return None
    pieces, roots = pieces_of(part), [term.expr for term in part.terms]
    # The atoms are sorted by the values of one-variable pieces, so those must lose no digits.
    kept = (node for node in postorder(*roots) if pieces.owner(node) >= 0)
    roots = canonical(roots, part.atoms, Latitude.ALGEBRA, kept)
    terms = [(term.coefficient, root) for term, root in zip(part.terms, interned(roots))]
    with np.errstate(all="ignore"):
        found = read_cost(pieces, terms)
        if found and any(curvature := composed_curvature(found.formula, _span(found))):
            return _of_difference(part, curvature, found)

    @np.errstate(all="ignore")
    def search(rival: Structure | None) -> Structure | None:
        if rival is not None and part.layout.count < _WORTH_A_PROOF:
            return None
        if found is None:
            return _by_cross_slope(part, terms)
        curvature = piecewise_curvature(found.formula, _span(found), np.concatenate(found.sides))
        return _of_difference(part, curvature, found)

    return Deferred(search)


def _span(found: Reading) -> Span:
    first, second = found.sides
    return Span(first.min() + second.min(), first.max() + second.max())


def _of_difference(part: Part, curvature: Curvature, found: Reading) -> Structure | None:
    shape = "convex" if curvature.convex else "concave"
    return _sorting(
        part, curvature, found.sides, f"a {shape} function of a difference", found.exact
    )


def _by_cross_slope(part: Part, terms: Operands) -> Structure | None:
    """The condition of Spence and Mirrlees, which a product of the two numbers meets."""
    first, *others = (weight * root for weight, root in terms)
    cost = sum(others, first)
    nodes = postorder(cost)
    if any(n.shape or n.is_label or (n.args and not n.rules.slopes) for n in nodes):
        return None
    values = list(map(part.values, part.variables))
    curvature = cross_curvature(cost, part.variables, list(map(np.unique, values)))
    shape = "supermodular" if curvature.convex else "submodular"
    return _sorting(part, curvature, values, f"a {shape} function of two numbers", True)


def _sorting(
    part: Part, curvature: Curvature, sides: Sequence[Array], detail: str, exact: bool
) -> Structure | None:
    if curvature == UNKNOWN:
        return None
    # A convex function of a sum pairs the least of one side with the greatest of the other.
    keys = sides[0], -sides[1] if curvature.convex else sides[1]
    return Structure(
        f"{detail}, solved by sorting",
        LineOracle.provides,
        _OVERHEAD + part.layout.total * math.log10(part.layout.total),
        _BYTES_PER_ATOM * part.layout.total,
        lambda: LineOracle(part.cost, (np.argsort(keys[0]), np.argsort(keys[1]))),
        direct="sorting",
        exact_atoms=exact,
    )
