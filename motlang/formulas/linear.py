"""A formula as a constant plus a weighted sum of terms."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from motlang.formulas.evaluate import evaluate
from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variables, variables_in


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


def constant_of(node: Expr) -> float | None:
    """The value of a node that is a finite numeric constant."""
    if node.op == "constant" and not node.shape and not node.is_label and math.isfinite(node.data):
        return node.data
    return None


def linear_parts(node: Expr) -> list[tuple[float, Expr]]:
    """The weighted operands whose sum is `node`; none if it is not a linear operation."""
    if node.op == "add":
        return [(1.0, arg) for arg in node.args]
    if node.op == "subtract":
        return [(1.0, node.args[0]), (-1.0, node.args[1])]
    if node.op in ("negative", "positive"):
        return [(-1.0 if node.op == "negative" else 1.0, node.args[0])]
    if node.op == "multiply":
        for factor, other in (node.args, node.args[::-1]):
            if (value := constant_of(factor)) is not None:
                return [(value, other)]
    if node.op == "divide" and (value := constant_of(node.args[1])) and math.isfinite(1 / value):
        return [(1 / value, node.args[0])]
    return []


def linear_form(expr: Expr, scale: float = 1.0) -> LinearForm:
    """Flatten `scale · expr` in time linear in its number of distinct nodes.

    A term whose coefficient cancels to 0 stays, so that 0 · inf is still found to be NaN.
    """
    nodes = postorder(expr, descend=lambda node: bool(linear_parts(node)))
    weights = {id(expr): scale}
    constants, terms = [], []
    for node in reversed(nodes):
        if id(node) not in weights:
            continue
        weight = weights[id(node)]
        if parts := linear_parts(node):
            for factor, arg in parts:
                weights[id(arg)] = weights.get(id(arg), 0.0) + weight * factor
        elif (variables := variables_in(node)) or node.shape:
            terms.append(Term(weight, node, variables))
        else:
            constants.append(weight * float(evaluate(node, {})))
    finite = all(map(math.isfinite, constants))
    return LinearForm(math.fsum(constants) if finite else sum(constants), terms[::-1])
