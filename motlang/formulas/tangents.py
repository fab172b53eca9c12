"""A sum of one-variable terms that lies below a formula, and touches its convex parts at the mean.

The mean of that sum is Jensen's bound: for a schedule, the critical path of the mean durations.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from motlang.formulas.evaluate import tabulate
from motlang.formulas.intervals import Intervals, KeptAtoms
from motlang.formulas.linear import constant_of, linear_form
from motlang.language.expression import Expr
from motlang.language.variables import Variable, variables_in
from motlang_backends.layout import Array
from motlang_backends.partial import OPEN

_DEEPEST = 40


class Separable(NamedTuple):
    """constant + Σ terms[variable][atom], with its `mean`, which is -inf if it bounds nothing."""

    constant: float
    terms: Mapping[Variable, Array]
    mean: float


_NOTHING = Separable(-math.inf, {}, -math.inf)


class Tangents:
    def __init__(self, atoms: KeptAtoms, laws: Mapping[Variable, Array]) -> None:
        self._atoms, self._laws = atoms, laws
        self._known: dict[tuple[int, float], Separable] = {}

    def below(self, expr: Expr, scale: float = 1.0, depth: int = 0) -> Separable:
        """A minorant of `scale · expr`, for a scalar `expr`."""
        form = linear_form(expr, scale)
        pieces = []
        for weight, node, variables, _ in form.terms:
            key = (id(node), math.copysign(1.0, weight))
            if key not in self._known:
                with np.errstate(all="ignore"):
                    found = self._node(node, key[1], depth + 1 if len(variables) > 1 else 0)
                self._known[key] = found if math.isfinite(found.mean) else _NOTHING
            pieces.append((abs(weight), self._known[key]))
        return _combined(form.constant, pieces)

    def _node(self, node: Expr, sign: float, depth: int) -> Separable:
        variables = variables_in(node)
        if len(variables) == 1:
            values = sign * tabulate(node, variables, [self._atoms[variables[0]]])
            return Separable(0.0, {variables[0]: values}, float(values @ self._laws[variables[0]]))
        tangent = self._tangent(node, sign, depth) if depth < _DEEPEST else _NOTHING
        if tangent.mean > -math.inf:
            return tangent
        low, high = Intervals(node, variables, self._atoms)(np.full((1, len(variables)), OPEN))
        floor = float(low[0] if sign > 0 else -high[0])
        return Separable(floor, {}, floor)

    def _tangent(self, node: Expr, sign: float, depth: int) -> Separable:
        if node.op == ("maximum" if sign > 0 else "minimum"):
            return _best(self.below(arg, sign, depth) for arg in node.args)
        if sign < 0:
            return _NOTHING
        if node.op == "absolute":
            return _best(self.below(node.args[0], side, depth) for side in (1.0, -1.0))
        if node.op == "longest_path":
            return _critical_path(node, [self.below(arg, 1.0, depth) for arg in node.args])
        power = constant_of(node.args[1]) if node.op == "power" else None
        power = 2.0 if node.op == "square" else power
        if node.op != "exp" and not (power and power > 0 and power % 2 == 0):
            return _NOTHING
        options = [_NOTHING if node.op == "exp" else Separable(0.0, {}, 0.0)]
        for side in (1.0,) if node.op == "exp" else (1.0, -1.0):
            inner = self.below(node.args[0], side, depth)
            point = np.float64(inner.mean)
            value = point**power if power else np.exp(point)
            slope = power * point ** (power - 1) if power else value
            if 0 < slope < np.inf:
                options.append(_combined(float(value - slope * point), [(float(slope), inner)]))
        return _best(options)


def _best(options: Iterable[Separable]) -> Separable:
    return max(options, key=lambda option: option.mean)


def _combined(constant: float, pieces: list[tuple[float, Separable]]) -> Separable:
    """constant + Σ weight · piece, for weights that are not negative."""
    mean = constant + sum(weight * piece.mean for weight, piece in pieces)
    if not math.isfinite(mean):
        return _NOTHING
    terms: dict[Variable, Array] = {}
    for weight, piece in pieces:
        constant += weight * piece.constant
        for variable, values in piece.terms.items():
            terms[variable] = terms.get(variable, 0.0) + weight * values
    return Separable(constant, terms, mean)


def _critical_path(node: Expr, durations: list[Separable]) -> Separable:
    """The sum along the path, from a first event to a last, of the greatest mean duration."""
    ends = node.data.ends
    finish: dict[int, tuple[float, int]] = {}
    for task, (tail, head) in enumerate(ends):
        arrival = finish.get(tail, (0.0, 0))[0] + durations[task].mean
        if head not in finish or arrival > finish[head][0]:
            finish[head] = (arrival, task)
    last = sorted(set(finish) - {tail for tail, _ in ends})
    event, path = max(last, key=finish.__getitem__), []
    while event in finish:
        path.append((1.0, durations[finish[event][1]]))
        event = ends[finish[event][1]][0]
    return _combined(0.0, path)
