"""A cost that brings its own oracles."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from motlang.language.errors import ModelError
from motlang.language.expression import Expr
from motlang.language.variables import Variable, variable_list

Function = Callable[..., Any]


class CustomCost(NamedTuple):
    cost: Function
    argmin: Function | None
    min: Function | None
    amin: Function | None
    smin: Function | None

    @property
    def oracles(self) -> dict[str, Function]:
        """The oracles that were given, by name."""
        _, *named = self._asdict().items()
        return {name: function for name, function in named if function is not None}


def custom(
    variables: Iterable[Variable],
    cost: Function,
    *,
    argmin: Function | None = None,
    min: Function | None = None,
    amin: Function | None = None,
    smin: Function | None = None,
) -> Expr:
    """A cost with the user's own oracles, of which any one is enough.

    `cost` maps atom indices (m, k) to costs (m,). For a list `p` of k arrays, which may hold
    -inf, `argmin(p)` returns an index tuple that minimises cost − Σ p, `min(p)` that minimum,
    `amin(p, eps)` the same to ±eps, and `smin(p, eta)` its softmin.
    """
    functions = CustomCost(cost, argmin, min, amin, smin)
    for name, function in functions._asdict().items():
        if not callable(function) and (function is not None or name == "cost"):
            raise ModelError(f"the {name} of custom must be a function, not {function!r}")
    if not any(functions[1:]):
        raise ModelError("custom needs an oracle: argmin, min, amin or smin")
    return Expr("custom", variable_list(variables, "custom", distinct=True), functions)
