"""A convex or concave function of the gap between two numbers, for which transport is a sort."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from motlang.compiler.gaps import Gap, as_power, gap_in, is_plain_pair
from motlang.compiler.part import Part
from motlang.compiler.structures import Structure
from motlang.formulas.evaluate import evaluate_at
from motlang.formulas.linear import constant_of, linear_form
from motlang.language.expression import Expr
from motlang.oracles.line import LineOracle
from motlang_backends.instance import SOLVED_BY_TRANSPORT

NAME = "line"
# A search makes a few dozen NumPy calls a level, which leaves tiny problems to their matrix.
_OVERHEAD = 2e4
_BYTES_PER_ATOM = 200.0
_DEEPEST = 8


class _Convex(NamedTuple):
    """A convex function of each of `gaps`."""

    gaps: list[Gap]
    nonnegative: bool


def recognise(part: Part) -> Structure | None:
    if not is_plain_pair(part) or len({term.coefficient > 0 for term in part.terms}) != 1:
        return None
    found = _all_convex([term.expr for term in part.terms], part, 0)
    if found is None or not found.gaps or not all(_parallel(found.gaps[0], g) for g in found.gaps):
        return None
    first, second = (side[:, 0] for side in found.gaps[0].points(part))
    convex = part.terms[0].coefficient > 0
    # A concave cost pairs the least of one variable with the greatest of the other.
    keys = first, second if convex else -second
    if not (
        np.isfinite(first).all() and np.isfinite(second).all() and _finite(part, first, second)
    ):
        return None
    return Structure(
        f"a {'convex' if convex else 'concave'} function of a difference, solved by sorting",
        LineOracle.provides,
        _OVERHEAD + part.layout.total * math.log10(part.layout.total),
        _BYTES_PER_ATOM * part.layout.total,
        lambda: LineOracle(part.cost, (np.argsort(keys[0]), np.argsort(keys[1]))),
        traits=frozenset({SOLVED_BY_TRANSPORT}),
    )


def _convex(expr: Expr, part: Part, depth: int) -> _Convex | None:
    """`expr` as a convex function of gaps, by the usual rules of composition."""
    if (value := constant_of(expr)) is not None:
        return _Convex([], value >= 0)
    if expr.shape or depth > _DEEPEST:
        return None
    if gap := gap_in(expr, part):
        return _Convex([gap], False)
    base, exponent = as_power(expr) or (expr, 0.0)
    if expr.op in ("sqdist", "dist"):
        return _of_gap(expr.args[0] - expr.args[1], part)
    if expr.op == "absolute":
        return _of_gap(expr.args[0], part)
    if exponent >= 1:
        inner = _convex(base, part, depth + 1)
        if inner and inner.nonnegative:
            return inner
        return _of_gap(base, part) if exponent % 2 == 0 else None
    if expr.op == "exp":
        inner = _convex(expr.args[0], part, depth + 1)
        return inner and _Convex(inner.gaps, True)
    if expr.op == "maximum":
        inner = _all_convex(list(expr.args), part, depth + 1)
        floored = any(value is not None and value >= 0 for value in map(constant_of, expr.args))
        return inner and _Convex(inner.gaps, inner.nonnegative or floored)
    form = linear_form(expr)
    if any(term.expr is expr or term.coefficient <= 0 for term in form.terms):
        return None
    inner = _all_convex([term.expr for term in form.terms], part, depth + 1)
    return inner and _Convex(inner.gaps, inner.nonnegative and form.constant >= 0)


def _of_gap(expr: Expr, part: Part) -> _Convex | None:
    gap = gap_in(expr, part) if expr.shape in ((), (1,)) else None
    return gap and _Convex([gap], True)


def _all_convex(exprs: list[Expr], part: Part, depth: int) -> _Convex | None:
    gaps, nonnegative = [], True
    for expr in exprs:
        if (found := _convex(expr, part, depth)) is None:
            return None
        gaps += found.gaps
        nonnegative &= found.nonnegative
    return _Convex(gaps, nonnegative)


def _parallel(gap: Gap, other: Gap) -> bool:
    """Whether each gap is an affine function of the other."""
    same = gap.first.expr is other.first.expr and gap.second.expr is other.second.expr
    ratios = [each.first.coefficient / each.second.coefficient for each in (gap, other)]
    return same and ratios[0] == ratios[1]


def _finite(part: Part, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the cost is finite at the two widest gaps, where a convex function is greatest."""
    ends = [[first.argmin(), first.argmax()], [second.argmax(), second.argmin()]]
    pairs = np.array([part.atoms[v][end] for v, end in zip(part.variables, ends)]).T
    with np.errstate(all="ignore"):
        costs = [t.coefficient * evaluate_at(t.expr, part.variables, pairs) for t in part.terms]
        return bool(np.isfinite(np.sum(costs, axis=0)).all())
