"""Multiply a formula out into a sum of products of one-variable factors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from motlang.compiler.summands import CONSTANT, SEVERAL, Pieces
from motlang.formulas.linear import Term, constant_of, linear_parts
from motlang.language.expression import Expr, postorder
from motlang.oracles.low_rank.factors import Factors
from motlang_backends.layout import Array

#: A coefficient, and the factor (n,) of each variable that it involves, by position.
Component = tuple[float, dict[int, Array]]


class RankTooHigh(Exception):
    """The formula is a sum of products, but of more than were allowed."""


def factorise(pieces: Pieces, terms: Sequence[Term], most: int) -> Factors | None:
    """Σ terms as at most `most` products; None if it is no sum of finite products."""
    roots, layout = [term.expr for term in terms], pieces.layout
    nodes = postorder(*roots, descend=lambda node: pieces.owner(node) == SEVERAL and _opens(node))
    if any(n.shape or (pieces.owner(n) == SEVERAL and not _is_known(pieces, n)) for n in nodes):
        return None
    known: dict[Expr, list[Component]] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            known[node] = _components(pieces, node, known, most)
        components = _combined([(term.coefficient, term.expr) for term in terms], known, most)
    entries = np.ones((max(len(components), 1), layout.total))
    for row, (_, factors) in zip(entries, components):
        for axis, factor in factors.items():
            row[layout.block(axis)] = factor
    coefficients = np.array([coefficient for coefficient, _ in components] or [0.0])
    if not (np.isfinite(entries).all() and np.isfinite(coefficients).all()):
        return None
    return Factors(layout, coefficients, entries)


def _opens(node: Expr) -> bool:
    return node.op in ("multiply", "prod", "divide", "square", "power") or bool(linear_parts(node))


def _is_known(pieces: Pieces, node: Expr) -> bool:
    if node.op == "power":
        return constant_of(node.args[1]) in (1, 2, 3, 4)
    if node.op == "divide":
        return pieces.owner(node.args[1]) != SEVERAL
    return node.op == "low_rank" or _opens(node)


def _components(
    pieces: Pieces, node: Expr, known: dict[Expr, list[Component]], most: int
) -> list[Component]:
    owner = pieces.owner(node)
    if owner != SEVERAL:
        values = pieces.values(node)
        return [(float(values), {})] if owner == CONSTANT else [(1.0, {owner: values})]
    if node.op == "low_rank":
        return [(1.0, dict(enumerate(pieces.layout.split(row)))) for row in pieces.factors_of(node)]
    if parts := linear_parts(node):
        return _combined(parts, known, most)
    operands = [known[arg] for arg in node.args]
    if node.op == "divide":
        scale, divisors = operands[1][0]
        operands[1] = [(np.divide(1, scale), {axis: 1 / each for axis, each in divisors.items()})]
    elif node.op in ("square", "power"):
        operands = operands[:1] * (2 if node.op == "square" else int(node.args[1].data))
    product = operands[0]
    for operand in operands[1:]:
        if len(product) * len(operand) > most:
            raise RankTooHigh
        product = [_times(left, right) for left in product for right in operand]
    return product


def _combined(
    parts: list[tuple[float, Expr]], known: dict[Expr, list[Component]], most: int
) -> list[Component]:
    if sum(len(known[node]) for _, node in parts) > most:
        raise RankTooHigh
    return [(weight * c, factors) for weight, node in parts for c, factors in known[node]]


def _times(left: Component, right: Component) -> Component:
    shared = {axis: left[1][axis] * each for axis, each in right[1].items() if axis in left[1]}
    return left[0] * right[0], left[1] | right[1] | shared
