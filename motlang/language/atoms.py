"""The general-purpose atoms."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from motlang.language import alignment, inputs
from motlang.language.errors import ModelError
from motlang.language.expression import Expr, as_expression, operands, selection
from motlang.language.parameters import Entries, as_vector, is_adjustable
from motlang.language.variables import Variable, variable_list
from motlang.limits import ensure_room
from motlang_backends.layout import Array

# The least that a term takes: its own node, and the one that adds it.
_TERM_BYTES = 400


class Stored(NamedTuple):
    """The data of a sparse table: `values` at sorted row-major `places`, and else `missing`."""

    shape: tuple[int, ...]
    places: Array
    values: Array
    missing: float


def table(array: Any, *variables: Variable, missing: float = 0.0) -> Expr:
    """`array[j_1, …, j_m]`, by atom index. One more axis at the end makes the result a point.

    A SciPy sparse array stays sparse, and is `missing` where it stores nothing. A pandas object
    is matched by label, and a Series with a level for each variable is `missing` where it lists
    nothing. The array may be a `Parameter`.
    """
    args = variable_list(variables, "table")
    what = f"the table on ({', '.join([variable.name for variable in args])})"
    sizes, missing = tuple([v.size for v in args]), inputs.number(missing, "missing", infinite=True)
    if type(array) is np.ndarray and array.shape == sizes:
        return Expr("table", args, inputs.numeric(array, what, infinite=True))
    if is_adjustable(array := as_vector(array)):
        given = Entries.of(array, lambda p: alignment.aligned(p, args, what, absent=-1), missing)
        names = alignment.named(array.axes[-1]) if getattr(array, "axes", None) else None
        shape = alignment.point_shape(_beyond(given.shape, sizes, what), names)
        return Expr("parameter_table", [*args, array], given, shape)
    if hasattr(array, "tocoo") and array.shape == sizes:
        entries = array.tocoo(copy=True)
        entries.sum_duplicates()
        places = np.ravel_multi_index(entries.coords, sizes)
        order = np.argsort(places, kind="stable")
        values = inputs.numeric(entries.data[order], what, infinite=True)
        return Expr("sparse_table", args, Stored(sizes, places[order], values, missing))
    array = alignment.aligned(array, args, what, absent=missing)
    fits = tuple(np.shape(array)[: len(args)]) == sizes if hasattr(array, "tocoo") else True
    values = inputs.numeric(array, what, infinite=True) if fits else array
    shape, names = _beyond(values.shape, sizes, what), alignment.labels_of(array, len(args))
    return Expr("table", args, values, alignment.point_shape(shape, names))


def _beyond(shape: tuple[int, ...], sizes: tuple[int, ...], what: str) -> tuple[int, ...]:
    """The shape of a table's entries."""
    if shape[: len(sizes)] != sizes or len(shape) > len(sizes) + 1 or 0 in shape:
        raise ModelError(f"{what} has shape {shape}, but their atoms need shape {sizes}")
    return shape[len(sizes) :]


def apply(fn: Callable[..., Any], *expressions: Any) -> Expr:
    """`fn` of the expressions' values. It gets arrays (m,) or (m, d), and returns (m,)."""
    if not callable(fn):
        raise ModelError(f"apply takes a function first, not {fn!r}")
    if not expressions:
        raise ModelError("apply needs at least one expression")
    return Expr("apply", map(as_expression, expressions), fn)


def maximum(*expressions: Any) -> Expr:
    """The greatest of the arguments, or of the items of a single iterable."""
    return _folded(np.maximum, "maximum", expressions)


def minimum(*expressions: Any) -> Expr:
    """The least of the arguments, or of the items of a single iterable."""
    return _folded(np.minimum, "minimum", expressions)


def prod(iterable: Iterable[Any]) -> Expr:
    """The product of the items, from left to right; 1 if there are none."""
    if not isinstance(iterable, Iterable) or (isinstance(iterable, Expr) and not iterable.shape):
        raise ModelError("prod takes a list of expressions, as in prod([x, y])")
    return _folded(np.multiply, "prod", (list(iterable) or [1.0],))


def where(condition: Any, if_true: Any, if_false: Any) -> Expr:
    """`if_true` where the condition is not 0, and `if_false` elsewhere."""
    return selection(condition, if_true, if_false)


def sqdist(a: Any, b: Any) -> Expr:
    """The squared Euclidean distance between two points or numbers."""
    return Expr("sqdist", operands([a, b], "sqdist")[0])


def dist(a: Any, b: Any, p: float = 2) -> Expr:
    """The ℓp distance between two points or numbers, for 1 ≤ p ≤ inf."""
    p = inputs.number(p, "the p of dist", infinite=True)
    if p < 1:
        raise ModelError(f"the p of dist must be at least 1, not {p}")
    return Expr("dist", operands([a, b], "dist")[0], p)


def pairwise(fn: Callable[[Any, Any], Any], variables: Any, edges: Any = None) -> Expr:
    """The sum of `fn(a, b)` over edges: pairs of positions or a networkx graph; else all pairs.

    `variables` is a sequence, or a dict from node to variable. A graph whose nodes are not
    positions in the sequence is matched to it in the graph's order of nodes.
    """
    if not callable(fn):
        raise ModelError(f"pairwise takes a function first, not {fn!r}")
    members = dict(variables) if isinstance(variables, dict) else dict(enumerate(variables))
    if edges is None:
        ensure_room(len(members) ** 2 // 2, "the terms on all pairs", _TERM_BYTES)
        edges = itertools.combinations(members, 2)
    elif hasattr(edges, "edges"):
        nodes = list(edges.nodes)
        by_order = not isinstance(variables, dict) and not all(node in members for node in nodes)
        if by_order and len(nodes) == len(members):
            members = dict(zip(nodes, members.values()))
        edges = edges.edges()
    total = as_expression(0)
    for edge in edges:
        ends = () if isinstance(edge, numbers.Number) else tuple(edge)
        if len(ends) != 2 or not all(end in members for end in ends):
            raise ModelError(f"edge {edge!r} does not join two of the {len(members)} variables")
        total = total + fn(members[ends[0]], members[ends[1]])
    return total


def _folded(ufunc: np.ufunc, op: str, values: tuple[Any, ...]) -> Expr:
    single = len(values) == 1 and isinstance(values[0], Iterable)
    if single and not (isinstance(values[0], Expr) and not values[0].shape):
        values = tuple(values[0])
    if not values:
        raise ModelError(f"{op} needs at least one argument")
    args, shape = operands(values, op)
    return args[0] if len(args) == 1 else Expr(op, args, ufunc, shape)
