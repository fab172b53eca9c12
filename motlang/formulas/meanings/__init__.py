"""The value of each atom. Every module in this package is loaded and registers its own."""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

from motlang.language.expression import Expr
from motlang_backends.layout import Array

#: Maps a node and one array for each operand to its values. The arrays broadcast against each
#: other, and a point has one more axis at the end.
Function = Callable[[Expr, list[Array]], Array]


class Meaning(NamedTuple):
    """With `by_index`, the operands are variables, and the function gets their atom indices."""

    function: Function
    by_index: bool


_MEANINGS: dict[str, Meaning] = {}


def meaning(op: str, *, by_index: bool = False) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        _MEANINGS[op] = Meaning(function, by_index)
        return function

    return register


@functools.cache
def all_meanings() -> dict[str, Meaning]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return _MEANINGS
