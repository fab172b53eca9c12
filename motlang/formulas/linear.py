"""A formula as a constant plus a weighted sum of terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from motlang.formulas.evaluate import evaluate
from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variables, variables_in
from motlang.ops.record import Operands, constant_of


class Term(NamedTuple):
    """`coefficient · expr`, where `expr` is no sum or multiple and involves `variables`.

    `source` is the constraint that the term stands for, if it is not part of the cost.
    """

    coefficient: float
    expr: Expr
    variables: Variables
    source: Any = None


class LinearForm(NamedTuple):
    constant: float
    terms: list[Term]


def weighted_leaves(
    root: Expr, operands_of: Callable[[Expr], Operands], scale: float = 1.0
) -> Operands:
    """The nodes under `root` that have no parts, each with the total weight of the paths to it."""
    leaves: dict[Expr, float] = {}
    inner, waiting = set(), [(scale, root)]
    while waiting:
        weight, node = waiting.pop()
        if not (own := operands_of(node)):
            leaves[node] = leaves.get(node, 0.0) + weight
        elif node in inner:
            return _by_nodes(root, operands_of, scale)
        else:
            inner.add(node)
            for factor, arg in reversed(own):
                waiting.append((weight * factor, arg))
    return list(zip(leaves.values(), leaves))


def _by_nodes(root: Expr, operands_of: Callable[[Expr], Operands], scale: float) -> Operands:
    """The same in time linear in the nodes, where sharing may give exponentially many paths."""
    order = postorder(root, descend=operands_of)
    weights, found = {root: scale}, []
    for node in reversed(order):
        if node in weights:
            for factor, arg in (own := operands_of(node)):
                weights[arg] = weights.get(arg, 0.0) + weights[node] * factor
            if not own:
                found.append((weights[node], node))
    return found[::-1]


def linear_form(expr: Expr, scale: float = 1.0) -> LinearForm:
    """Flatten `scale · expr` in time linear in its number of distinct nodes.

    A term whose coefficient cancels to 0 stays, so that 0 · inf is still found to be NaN.
    """
    constants, terms = exact_form(expr, scale)
    return LinearForm(total(constants), terms)


def exact_form(expr: Expr, scale: float) -> tuple[list[float], list[Term]]:
    """`linear_form`, with numbers whose exact sum is the constant."""
    constants, terms = [], []
    for weight, node in weighted_leaves(expr, lambda node: node.rules.linear(node), scale):
        if (variables := variables_in(node)) or node.shape:
            terms.append(Term(weight, node, variables))
            continue
        value = constant_of(node) or float(evaluate(node, {}))
        constants.append(product := weight * value)
        if abs(weight) != 1 and math.isfinite(product):
            constants.append(float(Fraction(weight) * Fraction(value) - Fraction(product)))
    return constants, terms


def total(pieces: Sequence[float]) -> float:
    """The sum, rounded once."""
    try:
        return math.fsum(pieces)
    except (OverflowError, ValueError):
        return sum(pieces)
