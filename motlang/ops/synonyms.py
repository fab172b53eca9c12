"""Ufuncs of NumPy that other operations can spell."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from motlang.language.expression import Expr, selection
from motlang.ops.record import (
    Latitude,
    constant_of,
    times,
    ufunc_record,
)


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
