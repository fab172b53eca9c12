"""The user's own functions, of which only the values are known."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from motlang.language.errors import ModelError
from motlang.language.expression import Expr
from motlang.language.printing import brief
from motlang.ops.record import Op, register
from motlang_backends.layout import Array


def _broadcast(shapes: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    """As np.broadcast_shapes, which stops at 32 axes."""
    axes = itertools.zip_longest(*(shape[::-1] for shape in set(shapes)), fillvalue=1)
    return tuple(max(sizes) if min(sizes) else 0 for sizes in axes)[::-1]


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


def _apply(node: Expr, args: list[Array]) -> Array:
    shape = _broadcast(v.shape[: v.ndim - len(arg.shape)] for arg, v in zip(node.args, args))
    # The copies are the function's to change.
    values = [
        np.array(np.broadcast_to(value, shape + arg.shape)).reshape(-1, *arg.shape)
        for arg, value in zip(node.args, args)
    ]
    return returned(node.data(*values), len(values[0]), brief(node)).reshape(shape)


def _custom(node: Expr, indices: list[Array]) -> Array:
    tuples, shape = stacked(indices)
    return returned(node.data.cost(tuples), len(tuples), "the cost of custom").reshape(shape)


def shown_call(node: Expr, args: list[str]) -> str:
    name = getattr(node.data, "__name__", "apply").replace("<lambda>", "apply")
    return f"{name}({', '.join(args)})"


APPLY = register(Op("apply", _apply, show=shown_call))
CUSTOM = register(Op("custom", _custom, by_index=True))
