"""Ufuncs without a record, and the spellings that SciPy's have among them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from motlang.language.errors import ModelError
from motlang.language.expression import Expr, selection
from motlang.language.printing import brief
from motlang.language.variables import variables_in
from motlang.ops.functions import smooth_rules
from motlang.ops.opaque import shown_call
from motlang.ops.record import (
    TOUCHY,
    Facts,
    Latitude,
    Op,
    always,
    build,
    constant_of,
    register,
    ufunc_value,
)
from motlang.ops.spans import CONCAVE, CONVEX, Span, hull
from motlang_backends.layout import Array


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
        derivatives=lambda node: [np.log(node.args[0]) + 1],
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


def _divergence(facts: Facts, x: Expr, y: Expr) -> Expr | None:
    entropy = _relative_entropy(facts, x, y)
    return None if entropy is None else entropy - x + y


def _sigmoid(name: str, height: float, width: float) -> Op:
    """The record of a ufunc whose derivative is height · exp(−x² / width)."""
    bends = (CONVEX, CONCAVE) if height > 0 else (CONCAVE, CONVEX)
    rules = smooth_rules(lambda x: height * np.exp(-(x**2) / width), bends)
    return register(Op(f"special_{name}", ufunc_value, elementwise=True, show=shown_call, **rules))


SIGMOIDS = {
    "erf": _sigmoid("erf", 2 / np.pi**0.5, 1.0),
    "erfc": _sigmoid("erfc", -2 / np.pi**0.5, 1.0),
    "ndtr": _sigmoid("ndtr", (2 * np.pi) ** -0.5, 2.0),
}
# These have the values of their namesakes where the operands are tame, and in the domain.
_GUARDED: dict[str, Callable[..., Expr | None]] = {
    "xlogy": _x_log_y,
    "xlog1py": lambda facts, x, y: x * np.log1p(y) if facts.least(y) > -1 else None,
    "entr": lambda facts, x: -build(X_LOG_X, x) if facts.least(x) >= 0 else None,
    "rel_entr": _relative_entropy,
    "kl_div": _divergence,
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


def _spelling(node: Expr, facts: Facts) -> Expr | None:
    """SciPy's ufuncs have no records: they are slow to import, and plug-ins may claim them."""
    name = node.data.__name__
    if getattr(sys.modules.get("scipy.special"), name, None) is not node.data:
        return None
    if name in SIGMOIDS:
        return build(SIGMOIDS[name], *node.args, data=node.data)
    if name in _SPECIAL and facts.latitude >= (
        Latitude.ROUNDING if name in _ACCURATE else Latitude.ALGEBRA
    ):
        return _SPECIAL[name](*node.args)
    # A function of one variable is a table to every structure, however it is spelled.
    guarded = name in _GUARDED and variables_in(node)[1:] and all(map(facts.may_round, node.args))
    return _GUARDED[name](facts, *node.args) if guarded else None


def _value(node: Expr, args: list[Array]) -> Array:
    try:
        return ufunc_value(node, args)
    except TypeError:
        raise ModelError(f"{brief(node)}: this ufunc does not take real numbers") from None


register(Op("opaque_ufunc", _value, elementwise=True, show=shown_call, canonical=_spelling))
