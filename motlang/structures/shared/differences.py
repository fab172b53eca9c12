"""Formulas that see two variables only through the difference between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from motlang.compiler.part import Part
from motlang.formulas.linear import linear_form
from motlang.language.expression import Expr
from motlang.ops.matrices import mapped, peeled
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import sum_error


class Difference(NamedTuple):
    """Points (n, d) and (m, d), which may not be finite, and how far mapping them may be off."""

    first: Array
    second: Array
    blur: Array


def is_plain_pair(part: Part) -> bool:
    """Whether the part is classical transport: two given marginals, and no constraints."""
    given = all(variable.weights is not None for variable in part.variables)
    unconstrained = not part.blocks and all(term.source is None for term in part.terms)
    return len(part.variables) == 2 and given and unconstrained


@np.errstate(all="ignore")
def difference_in(expr: Expr, part: Part) -> Difference | None:
    """`expr` as first_i − second_j, if it is a constant linear map of a sum of pieces."""
    inner, matrix = peeled(expr)
    constant, terms = linear_form(inner)
    moving = sorted((term for term in terms if term.variables), key=lambda t: part.scope(t[2]))
    if [part.scope(term.variables) for term in moving] != [(0,), (1,)]:
        return None
    shift = sum((t.coefficient * part.tabulate(t.expr, []) for t in terms if not t[2]), constant)
    sides = [part.tabulate(term.expr, term.variables) for term in moving]
    sides = [side.reshape(len(side), -1) * np.ones(inner.shape) for side in sides]
    (a, b), plain = (term.coefficient for term in moving), np.ndim(matrix) == 0 and abs(matrix) == 1
    if a == -b and not (abs(a) == 1 and plain and not np.any(shift)):
        # A shared offset is taken off before it can round a product or a sum.
        origin = sides[0][np.abs(sides[0]).max(axis=1).argmin()]
        sides = [side - origin for side in sides]
    points = np.vstack([a * sides[0] + shift, -b * sides[1]])
    blur = (not plain) * sum_error(points.shape[1]) * mapped(np.abs(points), np.abs(matrix))
    first, second = np.split(mapped(points, matrix), [len(sides[0])])
    return Difference(first, second, blur)
