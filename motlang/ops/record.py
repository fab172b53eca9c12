"""The record that holds all that is known of one operation."""

from __future__ import annotations

import enum
import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from motlang.language.errors import ModelError
from motlang.language.expression import Expr, operands
from motlang.language.registry import RECORDS
from motlang.ops.spans import (
    AFFINE,
    ANYTHING,
    JUMP,
    UNKNOWN,
    Curvature,
    Range,
    Span,
    choose,
    common,
    either,
)
from motlang_backends.layout import Array

#: Operands, each with its weight in a sum or its exponent in a product.
Operands = list[tuple[float, Expr]]
#: Maps positions (m,) among each variable's kept atoms, or OPEN, to the span of the completions.
Reach = Callable[[list[Array]], Span]


class Latitude(enum.IntEnum):
    """What a rewrite may change. ALGEBRA may lose digits, so it serves proofs of convexity only."""

    NOTHING = 0
    SIGN_OF_ZERO = 1
    ROUNDING = 2
    ALGEBRA = 3


class Facts(Protocol):
    """What a canonical rule may ask."""

    @property
    def latitude(self) -> Latitude:
        """What a rewrite of the node at hand may change."""

    def size(self, node: Expr) -> float:
        """A bound on the node's magnitude over all tuples; NaN if the node may be NaN."""

    def least(self, node: Expr) -> float:
        """A bound under the node's values; NaN if it may be NaN."""

    def gathered(self, node: Expr) -> list[Expr]:
        """The operands of a nest of the node's operation, if it is the outermost; else none."""

    def same(self, first: Expr, second: Expr) -> bool:
        """Whether the two are one formula."""

    def shared(self, node: Expr) -> bool:
        """Whether the node is used more than once."""

    def may_round(self, node: Expr) -> bool:
        """Whether rounding may change, and the node is far from NaN, overflow and underflow."""


class Norm(NamedTuple):
    """The ℓ`p` norm of all the `coordinates`, which are numbers or points, to some `power`."""

    coordinates: list[Expr]
    p: float
    power: float


@dataclass(frozen=True, eq=False)
class Op:
    """An operation. Only `name` and `value` are needed, and each further rule lets more be proven.

    value: maps one array for each operand to the values. A point has one more axis at the end.
    arity: the number of operands, if that is fixed.
    ufunc: the ufunc that builds this operation.
    elementwise: it acts on each coordinate alone, and its rules get operands that broadcast.
    by_index: the operands are variables, and `value` gets their atom indices.
    interval: bounds the value on boxes where no operand is NaN. An end may be NaN if unknown.
        Unless it returns the whole line, the rule says where the operation itself makes NaN.
    absorbs_nan: NaN in an operand can give a number, so `interval` answers for that case too.
    reach: takes the place of `interval` by index, given the kept atoms of each operand.
    slopes: the range of the partial derivative in each operand over boxes; JUMP at a step.
    curvature: over one box, jointly in the operands that are not fixed.
    tangent: a subgradient at a point, where `slopes` cannot single one out.
    pullback: given the operands' values and a slope in the node's, that slope times the partial
        derivative in each operand. Without it, gradients take the middle of `slopes` at a point.
    derivatives: the partial derivative in each operand, as a formula, away from kinks and steps.
    steps: the operands in which it is constant between jumps.
    canonical: the preferred spelling of a node whose operands have theirs, or None.
    latitude: what may change in the operands, if no more than that may change in the value.
    symbol, precedence: as an operator in Python. show: any other way to print it.
    typeset: its notation in a notebook, built with the `Typesetter` that it is given.
    linear: the weighted operands whose sum it is. factors: the powers whose product it is.
    norm: the norm that it is a power of.
    mapping: the point that it is a constant linear map of, and the matrix, or else its diagonal.
    truth: it is 0 or 1. magnitude: it is never negative, nor the negative zero.
    extreme: 1 for the greatest operand, -1 for the least.
    junction: on operands of 0 or 1, it is True if it says "all", and False if it says "some".
    """

    name: str
    value: Callable[[Expr, list[Array]], Array]
    ufunc: np.ufunc | None = None
    elementwise: bool = False
    by_index: bool = False
    interval: Callable[[Expr, list[Span]], Span] | None = None
    absorbs_nan: bool = False
    reach: Callable[[Expr, list[Array]], Reach] | None = None
    slopes: Callable[[Expr, list[Span]], list[Range]] | None = None
    curvature: Callable[[Expr, list[Span]], Curvature] | None = None
    tangent: Callable[[Expr, list[float]], list[float]] | None = None
    canonical: Callable[[Expr, Facts], Expr | None] | None = None
    latitude: Callable[[Expr], Latitude] = lambda node: Latitude.NOTHING
    symbol: str | None = None
    precedence: int = 0
    show: Callable[[Expr, list[str]], str] | None = None
    linear: Callable[[Expr], Operands] = lambda node: []
    factors: Callable[[Expr], Operands] = lambda node: []
    norm: Callable[[Expr], Norm | None] = lambda node: None
    truth: bool = False
    magnitude: bool = False
    extreme: int = 0
    junction: bool | None = None
    arity: int | None = None
    pullback: Callable[[Expr, list[Array], Array], list[Array]] | None = None
    steps: range = range(0)
    typeset: Callable[[Expr, Any], Any] | None = None
    derivatives: Callable[[Expr], list[Any]] | None = None
    mapping: Callable[[Expr], tuple[Expr, Array] | None] = lambda node: None

    def __call__(self, *values: Any, data: Any = None) -> Expr:
        """The operation on expressions or numbers. Its first use registers it."""
        arity = self.ufunc.nin if self.ufunc else self.arity
        if not values or arity not in (None, len(values)):
            raise ModelError(f"{self.name} takes {arity or 'some'} argument(s), not {len(values)}")
        return build(register(self), *values, data=data)

    def at(self, node: Expr, args: list[Array]) -> Array:
        """The node's values from those of its operands."""
        return np.asarray(self.value(node, lifted(node, args) if self.elementwise else args))

    def span(self, node: Expr, args: list[Span]) -> Span:
        """The node's span from those of its operands."""
        if self.interval is None or any(arg.is_label for arg in node.args):
            return Span(np.float64(0), np.float64(1), np.True_) if self.truth else ANYTHING
        if any(arg.shape for arg in node.args):
            # A span that knows nothing may lack the axis of coordinates.
            args = [
                Span(low * np.ones(arg.shape), high * np.ones(arg.shape), nan)
                for arg, (low, high, nan) in zip(node.args, args)
            ]
        if self.elementwise and node.shape:
            args = lifted_spans(node, args)
        low, high, nan = self.interval(node, args)
        nan = nan | np.logical_not((low > -np.inf) | (high < np.inf))
        if (unknown := np.isnan(low) | np.isnan(high)).any():
            low, high, nan = np.fmax(low, -np.inf), np.fmin(high, np.inf), nan | unknown
        if not self.elementwise:
            # Infinities may cancel anywhere inside an operation on whole points or paths.
            spans = zip([node, *node.args], [Span(low, high, nan), *args])
            nan = either(np.atleast_1d(s.wild).any(-1) if e.shape else s.wild for e, s in spans)
            return Span(low, high, nan[..., None] if node.shape else nan)
        return Span(low, high, nan if self.absorbs_nan else nan | either(a.nan for a in args))

    def partials(self, node: Expr, args: list[Span], span: Span) -> list[Range]:
        """`slopes` on numbers, with a jump wherever the node's own `span` is not finite."""
        if self.slopes is None:
            return [JUMP] * len(args)
        found = [(np.fmax(a, -np.inf), np.fmin(b, np.inf)) for a, b in self.slopes(node, args)]
        wild = span.wild
        return [choose(wild, JUMP, each) for each in found] if wild.any() else found

    def composed(self, node: Expr, args: list[Span], inner: list[Curvature]) -> Curvature:
        """The node's curvature over one box, by the rules of composition."""
        span = self.span(node, args)
        if span.fixed:
            return AFFINE
        if self.curvature is None or span.wild or any(arg.nan for arg in args):
            return UNKNOWN
        found = [self.curvature(node, args)]
        for (least, most), each in zip(self.partials(node, args, span), inner):
            if each != AFFINE and (least or most):
                found.append(each if least >= 0 else each.times(-1) if most <= 0 else UNKNOWN)
        return common(found)


def register(record: Op) -> Op:
    """Make the record known by its name, and as the meaning of its ufunc on expressions."""
    keys: list[Any] = [record.name, *([record.ufunc] if record.ufunc else [])]
    for key in keys:
        if RECORDS.get(key, record) is not record:
            raise ModelError(f"the operation {key!r} is already registered")
    RECORDS.update(dict.fromkeys(keys, record))
    return record


def adopt(plugin: Any, record: Any) -> Op:
    """Register the object of an entry point."""
    if not (isinstance(record, Op) and isinstance(record.name, str) and callable(record.value)):
        raise TypeError(f"{record!r:.80} is not an Op with a name and a value")
    return register(record)


def build(record: Op, *values: Any, data: Any = None) -> Expr:
    """A node on expressions or numbers. It is a number, unless the record is elementwise."""
    args, shape = operands(values, record.name)
    data = record.ufunc if data is None else data
    return Expr(record.name, args, data, shape if record.elementwise else ())


def lifted(node: Expr, args: list[Array]) -> list[Array]:
    """Give numbers a last axis of length 1 if another operand is a point."""
    if not any(arg.shape for arg in node.args):
        return args
    return [v if arg.shape else np.asarray(v)[..., None] for arg, v in zip(node.args, args)]


def lifted_spans(node: Expr, args: list[Span]) -> list[Span]:
    return list(map(Span, *(lifted(node, list(field)) for field in zip(*args))))


def monotone(*trends: int, inner: Callable[[Span], Span] | None = None) -> Callable[..., Span]:
    """The interval rule of an operation that rises in each operand, or in `inner` of each.

    It falls in those whose trend is -1.
    """

    def rule(node: Expr, args: list[Span]) -> Span:
        ends = [(inner(arg) if inner else arg).ends for arg in args]
        ends[: len(trends)] = [each[::trend] for each, trend in zip(ends, trends)]
        return Span(*(node.rules.value(node, list(map(np.asarray, e))) for e in zip(*ends)))

    return rule


def always(answer: Any) -> Callable[..., Any]:
    return lambda *_: answer


#: All the operands, however many.
EVERY = range(sys.maxsize)
#: The latitudes of operations that rounding moves only by rounding, and of those that it may flip.
STEADY, TOUCHY = always(Latitude.ALGEBRA), always(Latitude.SIGN_OF_ZERO)


def times(slope: Array, partial: Any) -> Array:
    """A step of the chain rule, in which zero beats inf and NaN."""
    product = slope * partial
    if np.isnan(np.sum(product)):
        return np.where((slope == 0) | (partial == 0), 0.0, product)
    return product


def ufunc_value(node: Expr, args: list[Array]) -> Array:
    ufunc = node.data
    result = functools.reduce(ufunc, args) if len(args) > ufunc.nin else ufunc(*args)
    return np.asarray(result, dtype=float)


def ufunc_record(ufunc: np.ufunc, **rules: Any) -> Op:
    """Register an elementwise operation with the ufunc's name and values."""
    rules = {"name": ufunc.__name__, "value": ufunc_value, **rules}
    return register(Op(ufunc=ufunc, elementwise=True, **rules))


def constant_of(node: Expr) -> float | None:
    """The value of a node that is a finite numeric constant."""
    if node.rules is CONSTANT and not node.shape and not node.is_label and math.isfinite(node.data):
        return node.data
    return None


def power_of(node: Expr) -> tuple[float, Expr]:
    """The constant exponent and the base of a power; 1 and the node itself for any other."""
    factors = node.rules.factors(node)
    return factors[0] if len(factors) == 1 else (1.0, node)


def is_magnitude(node: Expr) -> bool:
    """Whether the node is never negative, nor the negative zero, whose reciprocal is -inf."""
    return node.rules.magnitude or power_of(node)[0] % 2 == 0


def multiple_of(node: Expr) -> tuple[float, Expr]:
    """The constant factor and the rest of a multiple; 1 and the node itself for any other."""
    parts = node.rules.linear(node)
    return parts[0] if len(parts) == 1 and parts[0][0] else (1.0, node)


def _constant(node: Expr, args: list[Array]) -> Array:
    if not node.is_label:
        return np.asarray(node.data)
    label = np.empty((), object)
    label[()] = node.data
    return label


CONSTANT = register(Op("constant", _constant))
PARAMETER = register(Op("parameter", _constant))
