"""The values of arithmetic and of the general-purpose atoms."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from motlang.formulas.meanings import meaning
from motlang.language.errors import ModelError
from motlang.language.expression import Expr
from motlang.language.printing import brief
from motlang_backends.layout import Array

_TRUTH_PREFIXES = ("less", "greater", "equal", "not_equal", "logical_")


def _broadcast(shapes: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    """As np.broadcast_shapes, which stops at 32 axes."""
    axes = itertools.zip_longest(*(shape[::-1] for shape in set(shapes)), fillvalue=1)
    return tuple(max(sizes) if min(sizes) else 0 for sizes in axes)[::-1]


def lifted(node: Expr, args: list[Array]) -> list[Array]:
    """Give numbers a last axis of length 1 if another operand is a point."""
    if not any(arg.shape for arg in node.args):
        return args
    return [value if arg.shape else value[..., None] for arg, value in zip(node.args, args)]


def flattened(node: Expr, args: list[Array]) -> tuple[list[Array], tuple[int, ...]]:
    """The operands as fresh arrays (m,) or (m, d), and the shape that their m entries fill."""
    shape = _broadcast(v.shape[: v.ndim - len(arg.shape)] for arg, v in zip(node.args, args))
    return [
        np.array(np.broadcast_to(value, shape + arg.shape)).reshape(-1, *arg.shape)
        for arg, value in zip(node.args, args)
    ], shape


def stacked(indices: list[Array]) -> tuple[Array, tuple[int, ...]]:
    """Atom indices as tuples (m, k), and the shape that the m tuples fill."""
    shape = _broadcast(index.shape for index in indices)
    columns = [np.broadcast_to(index, shape).ravel() for index in indices]
    return np.stack(columns, axis=1).astype(np.intp), shape


def returned(result: Any, count: int, who: str) -> Array:
    """What a user's function gave for `count` inputs, as floats (count,)."""
    array = np.asarray(result)
    if array.dtype.kind not in "biuf":
        try:
            array = np.array([float(item) for item in array.flat]).reshape(array.shape)
        except (TypeError, ValueError):
            raise ModelError(f"{who} must return real numbers, not {result!r:.60}") from None
    if array.shape != (count,):
        raise ModelError(
            f"{who} returned shape {array.shape} for {count} inputs; "
            f"it must be vectorised and return shape ({count},)"
        )
    return array.astype(float)


@meaning("ufunc")
def _ufunc(node: Expr, args: list[Array]) -> Array:
    args = lifted(node, args)
    try:
        result = (
            functools.reduce(node.data, args) if len(args) > node.data.nin else node.data(*args)
        )
    except TypeError:
        raise ModelError(f"{brief(node)}: this ufunc does not take real numbers") from None
    result = np.asarray(result, dtype=float)
    if node.op.startswith(_TRUTH_PREFIXES):
        # A comparison would otherwise turn NaN into a plain False, and hide the fault.
        for value in args:
            if value.dtype == float and np.isnan(value).any():
                result = np.where(np.isnan(value), np.nan, result)
    return result


@meaning("where")
def _where(node: Expr, args: list[Array]) -> Array:
    condition, if_true, if_false = lifted(node, args)
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


@meaning("table", by_index=True)
def _table(node: Expr, indices: list[Array]) -> Array:
    return node.data[tuple(indices)]


@meaning("apply")
def _apply(node: Expr, args: list[Array]) -> Array:
    values, shape = flattened(node, args)
    return returned(node.data(*values), len(values[0]), brief(node)).reshape(shape)


@meaning("custom", by_index=True)
def _custom(node: Expr, indices: list[Array]) -> Array:
    tuples, shape = stacked(indices)
    return returned(node.data.cost(tuples), len(tuples), "the cost of custom").reshape(shape)


@meaning("index")
def _index(node: Expr, args: list[Array]) -> Array:
    return args[0][..., node.data]


@meaning("stack")
def _stack(node: Expr, args: list[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*args), axis=-1)


@meaning("coordinate_sum")
def _coordinate_sum(node: Expr, args: list[Array]) -> Array:
    return args[0].sum(axis=-1)


@meaning("dot")
def _dot(node: Expr, args: list[Array]) -> Array:
    return (args[0] * args[1]).sum(axis=-1)


@meaning("linear_map")
def _linear_map(node: Expr, args: list[Array]) -> Array:
    return (args[0][..., None] * node.data).sum(axis=-2)


def _differences(node: Expr, args: list[Array]) -> Any:
    """One coordinate at a time, which needs no array d times the size of the result."""
    first, second = lifted(node, args)
    dimension = max((arg.shape[0] for arg in node.args if arg.shape), default=0)
    if not dimension:
        return [first - second]
    return (
        first[..., c % first.shape[-1]] - second[..., c % second.shape[-1]]
        for c in range(dimension)
    )


@meaning("sqdist")
def _sqdist(node: Expr, args: list[Array]) -> Array:
    return functools.reduce(np.add, (step * step for step in _differences(node, args)))


@meaning("dist")
def _dist(node: Expr, args: list[Array]) -> Array:
    if node.data == 2:
        return np.sqrt(_sqdist(node, args))
    steps = (np.abs(step) for step in _differences(node, args))
    if node.data == np.inf:
        return functools.reduce(np.maximum, steps)
    return functools.reduce(np.add, (step**node.data for step in steps)) ** (1 / node.data)
