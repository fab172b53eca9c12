"""Coordinates, inner products and distances."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from motlang.language.expression import Expr, as_expression, elementwise
from motlang.language.printing import constant_text
from motlang.language.variables import variables_in
from motlang.ops.arithmetic import ADD, MULTIPLY, SUBTRACT
from motlang.ops.matrices import composed, gram_root, peeled
from motlang.ops.piecewise import EXTREMES
from motlang.ops.record import (
    CONSTANT,
    STEADY,
    Facts,
    Latitude,
    Norm,
    Op,
    build,
    constant_of,
    lifted,
    lifted_spans,
    monotone,
    multiple_of,
    power_of,
    register,
    times,
)
from motlang.ops.spans import Span, hull, product, separation
from motlang_backends.layout import Array

# A distance under this share of the longest loses over half its digits in a matrix product.
_SHORT = 1e-7


def _record(name: str, value: Callable[..., Array], **rules: Any) -> Op:
    return register(Op(name, value, **{"interval": monotone(), "latitude": STEADY, **rules}))


def _coordinate(node: Expr, facts: Facts) -> Expr | None:
    """A coordinate of a coordinatewise formula is that formula of coordinates."""
    (point,) = node.args
    if node.shape:
        return None
    if point.rules is STACK:
        return point.args[node.data]
    if point.rules is COORDINATE:
        return point.args[0][point.data[node.data]]
    if not point.rules.elementwise or sum(bool(a.shape and a.args) for a in point.args) > 1:
        return None
    return Expr(point.op, [arg[node.data] if arg.shape else arg for arg in point.args], point.data)


def _show_index(node: Expr, args: list[str]) -> str:
    point = f"({args[0]})" if node.args[0].rules.symbol else args[0]
    return f"{point}[{np.array(node.data).tolist()}]"


def _total(node: Expr, facts: Facts) -> Expr | None:
    (point,) = node.args
    exponent, base = power_of(point)
    factor, rest = multiple_of(point)
    if rest is not point and facts.may_round(point) and facts.may_round(rest):
        return factor * rest.sum()
    if point.rules is MULTIPLY and all(arg.shape for arg in point.args):
        return build(DOT, *point.args)
    if exponent == 2 and facts.latitude >= Latitude.ROUNDING:
        return build(SQDIST, base, 0)
    return point[0] if point.shape == (1,) and facts.latitude else None


def _sum_of_powers(point: Expr, weights: Any = 1.0) -> Norm | None:
    """Σ weights · point, where each coordinate is a power of a magnitude."""
    point, matrix = peeled(point)
    p, base = power_of(point)
    if inner := base.rules.norm(base):
        base = inner.coordinates[0]
    if np.ndim(matrix) == 2 or not (base.shape and p >= 1 and (inner or p % 2 == 0)):
        return None
    if not np.all(((weights := weights * matrix) >= 0) & (weights < np.inf)):
        return None
    return Norm([base if np.all(weights == 1) else weights ** (1 / p) * base], p, p)


@np.errstate(all="ignore")
def _quadratic_form(node: Expr) -> Norm | None:
    """A weighted sum of powers, or u·S·u for a positive definite S, if u is one node."""
    for weights, point in (node.args, node.args[::-1]):
        if weights.rules is CONSTANT:
            return _sum_of_powers(point, weights.data)
    (point, left), (other, right) = map(peeled, node.args)
    if point is not other or not point.shape:
        return None
    gram = composed(left, np.transpose(right))
    if (root := gram_root(gram / 2 + np.transpose(gram) / 2)) is None:
        return None
    return Norm([point @ root if root.ndim == 2 else as_expression(root) * point], 2, 2)


def _selection(node: Expr) -> tuple[Expr, Array] | None:
    (point,) = node.args
    return (point, 1.0 * (np.arange(point.shape[0])[:, None] == node.data)) if node.shape else None


def _dot_span(node: Expr, args: list[Span]) -> Span:
    return Span(*(end.sum(axis=-1) for end in product(*args).ends))


def _with_itself(node: Expr, facts: Facts) -> Expr | None:
    return (node.args[0] ** 2).sum() if facts.same(*node.args) else None


def _image_span(node: Expr, args: list[Span]) -> Span:
    terms = hull(np.asarray(end)[..., None] * node.data for end in args[0].ends)
    return Span(*(end.sum(axis=-2) for end in terms))


def _dimension(node: Expr) -> int:
    return max((arg.shape[0] for arg in node.args if arg.shape), default=0)


def _distance(node: Expr, args: list[Array]) -> Array:
    """One coordinate at a time, which needs no array d times the size of the result."""
    (first, second), p = lifted(node, args), node.data or 2
    steps: Any = (
        first[..., c % first.shape[-1]] - second[..., c % second.shape[-1]]
        for c in range(_dimension(node))
    )
    steps = steps if _dimension(node) else [first - second]
    if node.rules is DIST and (p == np.inf or _dimension(node) < 2):
        return functools.reduce(np.maximum, map(np.abs, steps))
    if p != 2:
        return functools.reduce(np.add, (np.abs(step) ** p for step in steps)) ** (1 / p)
    squares = functools.reduce(np.add, map(np.square, steps))
    return np.sqrt(squares) if node.rules is DIST else squares


def _distance_pullback(node: Expr, args: list[Array], slope: Array) -> list[Array]:
    first, second = lifted(node, args) if _dimension(node) else [arg[..., None] for arg in args]
    pulls = None
    for turn in (1, -1) if slope.ndim == 2 and node.data in (None, 2) else ():
        rows, columns = (first, second)[::turn]
        (n, m), d = slope.shape, rows.shape[-1]
        if (rows.shape, columns.shape) == ((n, 1, d), (1, m, d)):
            weights = slope if node.rules is SQDIST else _over_twice(slope, _distance(node, args))
            pulls = _pulls_by_products(rows[:, 0], columns[0], weights)[::turn]
    if pulls is None or not all(np.isfinite(each).all() for each in pulls):
        pull = times(slope[..., None], _direction(node, first - second))
        pulls = [pull, -pull]
    return [pull if arg.shape else pull.sum(axis=-1) for arg, pull in zip(node.args, pulls)]


def _over_twice(slope: Array, distances: Array) -> Array:
    """The slope in the squared distances; NaN if some are so short that products would cancel."""
    if distances.min() < _SHORT * distances.max():
        distances = np.where(
            distances > _SHORT * distances.max(), distances, np.where(distances, np.nan, np.inf)
        )
    return slope / (2 * distances)


def _direction(node: Expr, steps: Array) -> Array:
    """The gradient of the distance in its first point; zero where the points coincide."""
    if node.rules is SQDIST:
        return 2 * steps
    sizes, p = np.abs(steps), node.data
    top = sizes.max(axis=-1, keepdims=True)
    sizes /= np.where(top > 0, top, 1.0)
    if p == np.inf:
        return np.sign(steps) * (sizes == 1) / np.maximum((sizes == 1).sum(-1, keepdims=True), 1)
    powers = np.maximum((sizes**p).sum(axis=-1, keepdims=True), 1.0)
    return np.sign(steps) * sizes ** (p - 1) / powers ** (1 - 1 / p)


def _pulls_by_products(rows: Array, columns: Array, slope: Array) -> list[Array]:
    """For the squared distances between points (n, d) and (m, d): two matrix products."""
    # About the mean, little cancels.
    across = slope.sum(axis=0)
    origin = np.abs(across) @ columns / (np.abs(across).sum() or 1.0)
    rows, columns = rows - origin, columns - origin
    down = slope.sum(axis=1)[:, None] * rows - slope @ columns
    return [2 * down[:, None], 2 * (across[:, None] * columns - slope.T @ rows)[None]]


def _to_coordinates(node: Expr, args: list[Array], slope: Array) -> list[Array]:
    leading = slope.shape[: slope.ndim - len(node.shape)]
    spread = np.zeros((*leading, node.args[0].shape[0]))
    np.add.at(spread.T, node.data, slope.T)
    return [spread]


def _distance_span(node: Expr, args: list[Span]) -> Span:
    ends = separation(*lifted_spans(node, args)).ends
    point = next((place for place, arg in enumerate(node.args) if arg.shape), 0)
    origin = np.zeros(node.args[1 - point].shape)
    return Span(*(_distance(node, [end, origin][:: -1 if point else 1]) for end in ends))


def _between(node: Expr, facts: Facts) -> Expr | None:
    """A distance is between two points, and one between numbers is plain arithmetic."""
    first, second = node.args
    if constant_of(second) == 0 and first.rules is SUBTRACT:
        return Expr(node.op, first.args, node.data)
    if (first.shape or second.shape) and _dimension(node) > 1:
        # A list of numbers that several variables move is no point of a cloud.
        listed = any(arg.rules is STACK and variables_in(arg)[1:] for arg in node.args)
        if not listed:
            return None
        sides = (arg if arg.shape else [arg] * _dimension(node) for arg in node.args)
        steps, p = [a - b for a, b in zip(*sides)], node.data or 2
        if p == np.inf:
            return build(EXTREMES[1], *map(abs, steps))
        if p != 2:
            return build(ADD, *(abs(step) ** p for step in steps)) ** (1 / p)
        squares = build(ADD, *(step**2 for step in steps))
        return squares if node.rules is SQDIST else elementwise(np.sqrt, squares)
    first, second = first[0] if first.shape else first, second[0] if second.shape else second
    return abs(_gap(first, second)) if node.rules is DIST else _gap(first, second) ** 2


def _gap(first: Expr, second: Expr) -> Expr:
    return first if constant_of(second) == 0 else first - second


def _length(node: Expr, to: Any) -> Any:
    return to.fenced("‖", [node.args[0] - node.args[1]], "‖")


def _show_distance(node: Expr, args: list[str]) -> str:
    return f"dist({', '.join(args)}{f', p={constant_text(node.data)}' * (node.data != 2)})"


_DISTANCE = {
    "interval": _distance_span,
    "canonical": _between,
    "magnitude": True,
    "pullback": _distance_pullback,
}
COORDINATE = _record(
    "index",
    lambda node, args: args[0][..., node.data],
    canonical=_coordinate,
    show=_show_index,
    mapping=_selection,
    pullback=_to_coordinates,
)
_record(
    "linear_map",
    lambda n, args: (args[0][..., None] * n.data).sum(-2),
    interval=_image_span,
    mapping=lambda node: (node.args[0], node.data),
    pullback=lambda node, args, slope: [slope @ node.data.T],
)
STACK = _record(
    "stack",
    lambda node, args: np.stack(np.broadcast_arrays(*args), axis=-1),
    pullback=lambda node, args, slope: list(np.moveaxis(slope, -1, 0)),
    show=lambda node, args: f"[{', '.join(args)}]",
)
COORDINATE_SUM = _record(
    "coordinate_sum",
    lambda node, args: args[0].sum(axis=-1),
    pullback=lambda node, args, slope: [slope[..., None]],
    canonical=_total,
    show=lambda node, args: f"sum({args[0]})",
    norm=lambda node: _sum_of_powers(*node.args),
)
DOT = _record(
    "dot",
    lambda node, args: (args[0] * args[1]).sum(axis=-1),
    interval=_dot_span,
    pullback=lambda node, args, slope: [times(slope[..., None], arg) for arg in args[::-1]],
    canonical=_with_itself,
    norm=_quadratic_form,
    symbol="@",
    typeset=lambda node, to: to.fenced("⟨", node.args, "⟩"),
    precedence=6,
)
SQDIST = _record(
    "sqdist",
    _distance,
    typeset=lambda node, to: to.power(_length(node, to), 2),
    norm=lambda node: Norm([_gap(*node.args)], 2, 2),
    **_DISTANCE,
)
DIST = _record(
    "dist",
    _distance,
    show=_show_distance,
    typeset=lambda node, to: to.subscript(_length(node, to), node.data),
    norm=lambda node: Norm([_gap(*node.args)], node.data, 1),
    **_DISTANCE,
)
