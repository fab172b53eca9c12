"""Ufuncs of NumPy and SciPy that other operations can spell."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from motlang.language.expression import Expr, selection
from motlang.language.variables import variables_in
from motlang.ops.record import (
    TOUCHY,
    Facts,
    Latitude,
    Op,
    always,
    build,
    constant_of,
    register,
    times,
    ufunc_record,
)
from motlang.ops.spans import CONVEX, Span, hull
from motlang_backends.layout import Array


def _synonym(
    ufunc: np.ufunc,
    latitude: Latitude,
    spelling: Callable[..., Any] | None,
    partials: Callable[..., list[Any]] | None = None,
    **rules: Any,
) -> None:
    """Register a ufunc by a spelling that needs some `latitude`, and by its partial derivatives."""
    if spelling:
        rules["canonical"] = lambda n, facts: (
            spelling(*n.args) if facts.latitude >= latitude else None
        )
    if partials:
        rules["pullback"] = lambda n, args, slope: [times(slope, p) for p in partials(*args)]
    ufunc_record(ufunc, **rules)


def _step(x: Expr, at_zero: Expr) -> Expr:
    value = constant_of(at_zero)
    plain = value == 1 or (value == 0 and not np.signbit(value))
    return (x >= 0 if value else x > 0) if plain else selection(x == 0, at_zero, x > 0)


def _signed(size: Expr, sign: Expr) -> Expr | None:
    value = constant_of(sign)
    return None if value is None else -abs(size) if np.signbit(value) else abs(size)


for _ufunc, _factor in {
    **dict.fromkeys((np.radians, np.deg2rad), np.pi / 180),
    **dict.fromkeys((np.degrees, np.rad2deg), 180 / np.pi),
}.items():
    _synonym(_ufunc, Latitude.ROUNDING, lambda x, c=_factor: c * x, lambda x, c=_factor: [c])
_synonym(np.tan, Latitude.ALGEBRA, lambda x: np.sin(x) / np.cos(x), lambda x: [np.cos(x) ** -2.0])
_synonym(
    np.arctan2, Latitude.NOTHING, None, lambda y, x: [x / (x * x + y * y), -y / (x * x + y * y)]
)
_synonym(
    np.heaviside,
    Latitude.NOTHING,
    _step,
    lambda x, at_zero: [0.0, x == 0],
    steps=range(1),
)
_synonym(
    np.copysign,
    Latitude.NOTHING,
    _signed,
    lambda size, sign: [np.sign(size) * np.copysign(1, sign), 0.0],
    steps=range(1, 2),
)


def _huber(delta: Expr, r: Expr) -> Expr:
    loss = selection(abs(r) <= delta, r**2 / 2, delta * (abs(r) - delta / 2))
    return selection(delta < 0, np.inf, loss)


def _x_log_x(x: Array) -> Array:
    return x * np.log(np.where(x == 0, 1.0, x))


def _x_log_x_span(node: Expr, args: list[Span]) -> Span:
    low, high = (np.maximum(end, 0.0) for end in args[0].ends)
    return Span(*hull(map(_x_log_x, (low, high, np.clip(1 / np.e, low, high)))), args[0].low < 0)


X_LOG_X = register(
    Op(
        "xlogx",
        lambda node, args: _x_log_x(args[0]),
        elementwise=True,
        interval=_x_log_x_span,
        slopes=lambda node, args: [(np.log(args[0].low) + 1, np.log(args[0].high) + 1)],
        curvature=always(CONVEX),
        derivatives=lambda node: [np.log(*node.args) + 1],
        latitude=TOUCHY,
        show=lambda node, args: f"xlogy({args[0]}, {args[0]})",
    )
)


def _x_log_y(facts: Facts, x: Expr, y: Expr) -> Expr | None:
    if facts.same(x, y):
        return build(X_LOG_X, x)
    return x * np.log(y) if facts.least(y) > 0 else None


def _relative_entropy(facts: Facts, x: Expr, y: Expr) -> Expr | None:
    return y * build(X_LOG_X, x / y) if facts.least(x) >= 0 and (constant_of(y) or 0) > 0 else None


# These have the values of their namesakes where the operands are tame, and in the domain.
_GUARDED: dict[str, Callable[..., Expr | None]] = {
    "xlogy": _x_log_y,
    "xlog1py": lambda facts, x, y: x * np.log1p(y) if facts.least(y) > -1 else None,
    "entr": lambda facts, x: -build(X_LOG_X, x) if facts.least(x) >= 0 else None,
    "rel_entr": _relative_entropy,
}
# Each has the value of its namesake in scipy.special, up to rounding.
_ACCURATE: dict[str, Callable[..., Any]] = {
    "huber": _huber,
    "exp10": lambda x: 10.0**x,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "log_expit": lambda x: -np.logaddexp(0, -x),
}
# These may lose digits, or be NaN at the edge of their domain. They serve proofs of convexity.
_SPECIAL: dict[str, Callable[..., Any]] = _ACCURATE | {
    "pseudo_huber": lambda d, r: d * (np.hypot(np.sqrt(d) ** 2, r) - d),
    "xlogy": lambda x, y: x * np.log(y),
    "xlog1py": lambda x, y: x * np.log1p(y),
    "entr": lambda x: -x * np.log(x),
    "rel_entr": lambda x, y: x * (np.log(x) - np.log(y)),
    "kl_div": lambda x, y: x * (np.log(x) - np.log(y)) - x + y,
    "logit": lambda x: np.log(x) - np.log1p(-x),
}


def special_spelling(node: Expr, facts: Facts) -> Expr | None:
    """SciPy's ufuncs have no records, as importing them is slow."""
    name = node.data.__name__
    if name not in _SPECIAL or getattr(sys.modules.get("scipy.special"), name, 0) is not node.data:
        return None
    if facts.latitude >= (Latitude.ROUNDING if name in _ACCURATE else Latitude.ALGEBRA):
        return _SPECIAL[name](*node.args)
    # A function of one variable is a table to every structure, however it is spelled.
    guarded = name in _GUARDED and variables_in(node)[1:] and all(map(facts.may_round, node.args))
    return _GUARDED[name](facts, *node.args) if guarded else None
