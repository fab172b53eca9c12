"""Multiply out small polynomials, such as (a + b + c)**2, into terms on fewer variables."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from motlang.formulas.evaluate import tabulate
from motlang.formulas.linear import Term, linear_form
from motlang.language.expression import Expr, as_expression, postorder
from motlang.language.variables import Variable, variables_in
from motlang.ops.points import COORDINATE_SUM, DOT, SQDIST
from motlang.ops.record import constant_of
from motlang_backends.layout import Array

#: The sum of the values, grouped by the variables that they involve.
Polynomial = dict[frozenset[Variable], Expr]
# Higher powers give terms on five or more variables, whose tables are seldom a gain.
_HIGHEST_POWER = 4
# The nesting of products, and the pairs in one, that keep an attempt cheap when it fails.
_DEEPEST, _MOST_PRODUCTS = 6, 20_000
# A factor is tabulated to find its centre, while the plan may allocate nothing large.
_LARGEST_LEAF = 1_000_000


class _NotSmall(Exception):
    """The expansion would be too large, or would subtract infinities."""


def expanded(term: Term, atoms: Callable[[Variable], Array]) -> list[Term]:
    """Terms on fewer variables with the same sum; `[term]` if there are none."""
    if len(term.variables) < 3 or not any(map(_adds, postorder(term.expr))):
        return [term]
    try:
        polynomial = _Expander(atoms).product(term.expr, 0)
    except _NotSmall:
        return [term]
    if polynomial is None or max(map(len, polynomial)) == len(term.variables):
        return [term]
    # The constant rides on a variable, since every term needs one.
    return [
        Term(
            term.coefficient,
            expr,
            variables_in(expr) or variables_in(term.variables[0]),
            term.source,
        )
        for expr in polynomial.values()
    ]


def _adds(node: Expr) -> bool:
    """Without a sum of two formulas, a product has nothing to be multiplied out over."""
    moving = [arg for _, arg in node.rules.linear(node) if constant_of(arg) is None]
    return len(moving) > 1 or node.rules is SQDIST


class _Expander:
    def __init__(self, atoms: Callable[[Variable], Array]) -> None:
        self._atoms = atoms

    def product(self, node: Expr, depth: int) -> Polynomial | None:
        """The expansion of a product or power; None for any other node."""
        if depth > _DEEPEST:
            return None
        powers = node.rules.factors(node)
        if powers and all(p in range(1, _HIGHEST_POWER + 1) for p, _ in powers):
            if sum(power for power, _ in powers) > _HIGHEST_POWER:
                return None
            factors = [each for p, arg in powers for each in [self._sum(arg, depth)] * int(p)]
        elif node.rules is SQDIST:
            factors = [self._sum(node.args[0] - node.args[1], depth)] * 2
        elif node.rules in (DOT, COORDINATE_SUM):
            factors = [self._sum(arg, depth) for arg in node.args]
        else:
            return None
        result = factors[0]
        for factor in factors[1:]:
            result = _times(result, factor)
        return result if node.shape else {scope: expr.sum() for scope, expr in result.items()}

    def _sum(self, expr: Expr, depth: int) -> Polynomial:
        """The expansion of a sum. Each part is centred, or large offsets would cancel badly."""
        form = linear_form(expr)
        parts: Polynomial = {}
        for term in form.terms:
            inner = self.product(term.expr, depth + 1) if len(term.variables) > 1 else None
            for scope, part in (inner or {frozenset(term.variables): term.expr}).items():
                _add(parts, scope, term.coefficient * part)
        offset = np.full(expr.shape, form.constant)
        centred: Polynomial = {}
        for scope, part in parts.items():
            centre = np.broadcast_to(self._centre(part), expr.shape)
            offset = offset + centre
            if scope:
                centred[scope] = part - centre
        if not np.isfinite(offset).all():
            raise _NotSmall
        return {**centred, frozenset(): as_expression(offset)}

    def _centre(self, part: Expr) -> Array:
        variables = variables_in(part)
        atoms = [self._atoms(variable) for variable in variables]
        if math.prod(map(len, atoms)) > _LARGEST_LEAF or len(atoms) > 20:
            raise _NotSmall
        values = tabulate(part, variables, atoms).reshape(-1, *part.shape)
        if not np.isfinite(values).all():
            raise _NotSmall
        return np.median(values, axis=0)


def _add(polynomial: Polynomial, scope: frozenset[Variable], expr: Expr) -> None:
    polynomial[scope] = polynomial[scope] + expr if scope in polynomial else expr


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) * len(second) > _MOST_PRODUCTS:
        raise _NotSmall
    result: Polynomial = {}
    for left_scope, left in first.items():
        for right_scope, right in second.items():
            _add(result, left_scope | right_scope, left * right)
    return result
