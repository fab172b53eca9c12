"""Read a cost on two variables as a function of one difference, plus terms of one variable each."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from motlang.formulas.convexity import ARGUMENT
from motlang.language.expression import Expr, as_expression, postorder
from motlang.ops.logic import ordered
from motlang.ops.record import Operands
from motlang.structures.shared.summands import CONSTANT, SEVERAL, Pieces
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

#: The weights of one-variable pieces, each known by its variable's position and its values.
_Weights = dict[tuple[int, bytes], float]


class Reading(NamedTuple):
    """`formula` at ARGUMENT = sides[0][i] + sides[1][j], which are `exact` if not rounded."""

    formula: Expr
    sides: list[Array]
    exact: bool


class _Form(NamedTuple):
    """Σ weight · piece + constant + `rest`, a formula in ARGUMENT."""

    weights: _Weights
    constant: float = 0.0
    rest: Expr | None = None


class _NoFit(Exception):
    """The cost sees more of its variables than one difference."""


def read_cost(pieces: Pieces, terms: Operands) -> Reading | None:
    """Σ weight · term as a function of a difference, if it is one and each operation has slopes."""
    reader = _Reader(pieces)
    try:
        formula = reader.read(terms).rest
    except _NoFit:
        return None
    sides = [np.zeros(size) for size in pieces.layout.sizes]
    for (owner, values), weight in reader.difference.items():
        sides[owner] += weight * np.frombuffer(values)
    finite = np.isfinite(np.abs(sides[0]).max() + np.abs(sides[1]).max())
    weights = reader.difference.values()
    exact = len(weights) == 2 and all(abs(math.frexp(weight)[0]) == 0.5 for weight in weights)
    return Reading(formula, sides, exact) if formula is not None and finite else None


class _Reader:
    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        #: The first sum that an operation takes. Every other must be a multiple of it.
        self.difference: _Weights = {}
        self._forms: dict[Expr, _Form] = {}
        self._operands: dict[tuple[Expr, Expr | None], Expr] = {}

    def read(self, terms: Operands) -> _Form:
        def opens(node: Expr) -> bool:
            owner = self._pieces.owner(node)
            return owner == SEVERAL or (owner != CONSTANT and bool(node.rules.linear(node)))

        for node in postorder(*(root for _, root in terms), descend=opens):
            if node.shape or node.is_label:
                raise _NoFit
            if not opens(node):
                self._forms[node] = self._piece(node)
            else:
                parts = node.rules.linear(node)
                self._forms[node] = self._sum(parts) if parts else self._operation(node)
        return self._sum(terms)

    def _piece(self, node: Expr) -> _Form:
        owner, values = self._pieces.owner(node), self._pieces.values(node)
        if owner == CONSTANT and not np.isnan(values):
            return _Form({}, float(values))
        if not np.isfinite(values).all():
            raise _NoFit
        return _Form({(owner, values.tobytes()): 1.0})

    def _sum(self, parts: Operands) -> _Form:
        weights, constant, rest = defaultdict[tuple[int, bytes], float](float), 0.0, None
        for factor, node in parts:
            form = self._forms[node]
            for piece, weight in form.weights.items():
                weights[piece] += factor * weight
            constant += factor * form.constant
            if form.rest is not None:
                rest = _plus(rest, factor, form.rest)
        if not np.isfinite([constant, *weights.values(), *(factor for factor, _ in parts)]).all():
            raise _NoFit
        return _Form({piece: w for piece, w in weights.items() if w}, constant, rest)

    def _operation(self, node: Expr) -> _Form:
        if not (node.rules.interval and node.rules.slopes):
            raise _NoFit
        # An extreme moves with a shift of all its operands, and a comparison ignores one.
        shift = None
        if node.rules.extreme or ordered(node):
            alone = (a for a in node.args if {at for at, _ in self._forms[a].weights} == {0})
            shift = next(alone, None)
        formula = Expr(node.op, [self._operand(arg, shift) for arg in node.args], node.data)
        if shift is not None and node.rules.extreme:
            base = self._forms[shift]
            return base._replace(rest=_plus(base.rest, 1.0, formula))
        return _Form({}, 0.0, formula)

    def _operand(self, node: Expr, shift: Expr | None) -> Expr:
        """node − shift as a formula in ARGUMENT; the same one each time."""
        if (node, shift) not in self._operands:
            form = self._forms[node] if shift is None else self._sum([(1.0, node), (-1.0, shift)])
            formula = None if node is shift else form.rest
            if form.weights:
                formula = _plus(formula, self._multiple(form.weights), ARGUMENT)
            if form.constant or formula is None:
                formula = _plus(formula, 1.0, as_expression(form.constant))
            self._operands[node, shift] = formula
        return self._operands[node, shift]

    def _multiple(self, weights: _Weights) -> float:
        self.difference = self.difference or weights
        if weights.keys() != self.difference.keys():
            raise _NoFit
        first, *others = (weights[piece] / self.difference[piece] for piece in weights)
        if not (0 < abs(first) < np.inf and np.allclose(others, first, SHORT_ROUNDING, 0)):
            raise _NoFit
        return first


def _plus(total: Expr | None, factor: float, formula: Expr) -> Expr:
    scaled = formula if factor == 1 else factor * formula
    return scaled if total is None else total + scaled
