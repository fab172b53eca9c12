"""A formula's mean under a plan, and how much of it is rounding in the terms that carry mass."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from motlang.formulas.evaluate import Atoms, evaluate
from motlang.formulas.intervals import Intervals, KeptAtoms
from motlang.formulas.linear import Term, total
from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variable
from motlang.ops.points import COORDINATE
from motlang.ops.record import lifted, lifted_spans
from motlang.ops.spans import Span
from motlang_backends.core.partial import OPEN
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import EPSILON, sum_error

#: Maps variables to the atoms on which they have mass, in arrays (m,), and to those masses (m,).
Support = Callable[[Sequence[Variable]], tuple[Atoms, Array]]
# Bounds are widened by the rounding once, and a solver stops a few roundings short of the optimum.
_ROUNDINGS = 8
# Rounding varies little from tuple to tuple, so it is followed through the formula at this many.
_FOLLOWED = 32
# A value that moves by less than this share has met no step and no infinite slope.
_SMOOTH = 1e-12


class Mean(NamedTuple):
    """`pieces` add up, exactly, to the mean of some terms; `size` is the mean of their sizes."""

    pieces: list[float]
    size: float

    @property
    def value(self) -> float:
        return total(self.pieces)


@np.errstate(over="ignore", invalid="ignore")
def mean_of(terms: Sequence[Term], support: Support) -> Mean:
    pieces, size = [], 0.0
    for coefficient, expr, variables, _ in terms:
        atoms, weights = support(variables)
        values = np.broadcast_to(evaluate(expr, atoms), weights.shape)
        mean, offset = float(weights @ values), float(values[weights.argmax()])
        size += abs(coefficient) * float(weights @ np.abs(values))
        if abs(mean - offset) < abs(offset) / 8 and math.isfinite(rounded := coefficient * offset):
            # An offset may cancel against another term's, so it is kept apart, and exact.
            pieces += [rounded, float(Fraction(coefficient) * Fraction(offset) - Fraction(rounded))]
            mean = float(weights @ (values - offset))
        pieces.append(coefficient * mean)
    return Mean(pieces, size)


def running_error(terms: Sequence[Term], support: Support, *, exact_atoms: bool = False) -> float:
    """The mean error that rounding inside the terms may cause, and in atoms that are not exact."""
    error = 0.0
    for coefficient, expr, variables, _ in terms:
        atoms, weights = support(variables)
        levels = (np.arange(_FOLLOWED) + 0.5) / _FOLLOWED
        rows = np.minimum(np.searchsorted(np.cumsum(weights), levels), len(weights) - 1)
        errors = _errors(
            expr, {variable: each[rows] for variable, each in atoms.items()}, exact_atoms
        )
        error += abs(coefficient) * float(np.mean(errors))
    return error


def is_datum(node: Expr) -> bool:
    """Whether its values were given and not computed: a constant, a variable or a coordinate."""
    return not node.args or (node.rules is COORDINATE and is_datum(node.args[0]))


@np.errstate(all="ignore")
def _errors(expr: Expr, atoms: Atoms, exact_atoms: bool) -> Array:
    """Each operation rounds once, unless its value is whole, and passes on its operands' errors."""
    values: dict[Expr, Array] = {}
    errors: dict[Expr, Array] = {}
    for node in postorder(expr):
        leaf, args = node.rules.by_index or not node.args, [values[arg] for arg in node.args]
        values[node] = value = evaluate(node, atoms) if leaf else node.rules.at(node, args)
        if node.is_label:
            continue
        whole = (value == np.rint(value)) & (np.abs(value) <= 2.0**53)
        error = np.where(whole | (exact_atoms and is_datum(node)), 0.0, EPSILON / 2 * np.abs(value))
        if not leaf and any(errors[arg].any() for arg in node.args if not arg.is_label):
            error = error + _passed_on(node, args, [errors.get(arg, 0.0) for arg in node.args])
        errors[node] = np.where(np.isfinite(error), error, 0.0)
    return errors[expr]


def _passed_on(node: Expr, args: list[Array], errors: list[Any]) -> Any:
    """How far the node moves with its operands. A step that rounding may flip passes on nothing."""
    rules = node.rules
    if rules.truth or any(arg.is_label for arg in node.args):
        return 0.0
    spans = [Span(arg - 2 * error, arg + 2 * error) for arg, error in zip(args, errors)]
    span, still = rules.span(node, spans), rules.span(node, [Span(arg, arg) for arg in args])
    # An interval rule may be loose even at a point, and that much of its width is not rounding.
    width = np.maximum((span.high - still.high) + (still.low - span.low), 0.0) / 4
    if rules.elementwise and (width > _SMOOTH * np.abs(still.low)).any():
        slopes = rules.partials(node, lifted_spans(node, spans), span)
        for slope, error in zip(slopes, lifted(node, errors)):
            width = np.where((error > 0) & np.isinf(slope[1] - slope[0]), 0.0, width)
    return width


def least_value(terms: Sequence[Term], atoms: KeptAtoms) -> float:
    """A bound under Σ terms at every tuple, from their intervals."""
    least = []
    for coefficient, expr, variables, _ in terms:
        ends = Intervals(expr, variables, atoms)(np.full((1, len(variables)), OPEN))
        least.append(coefficient and coefficient * float(ends[coefficient < 0][0]))
    bound = total(least) - sum_error(len(least)) * sum(map(abs, least))
    return bound if bound < math.inf else -math.inf


def excused_gap(
    value: float, size: float, error: float, count: int, reach: Callable[[], float]
) -> float:
    """The gap that rounding excuses, where `count` numbers of total `size` add up to `value`.

    `error` is their `running_error`. If the value itself is no more than rounding, the terms say
    nothing of the scale, and rounding in the potentials counts too, up to their size `reach()`.
    """
    excused = _ROUNDINGS * (sum_error(count) * size + error)
    return excused + _ROUNDINGS * sum_error(count) * reach() if abs(value) <= excused else excused
