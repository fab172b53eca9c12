"""Small tables of many terms at once, where they are one formula on different variables."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from motlang.formulas.linear import Term
from motlang.language.expression import Expr
from motlang.language.variables import Variable
from motlang.ops.record import constant_of
from motlang_backends.deadline import poll
from motlang_backends.layout import Array

# A table of more entries takes longer to fill than to set up, so it gains nothing from company.
_SMALL_ENTRIES = 2_000
# A batch and its temporaries stay in cache.
_BATCH_ENTRIES = 200_000
# Formulas are compared as trees, whose size may be exponential in their depth.
_DEEPEST = 6


def batches(
    terms: Sequence[Term], values: Callable[[Variable], Array]
) -> Iterator[tuple[list[int], Array]]:
    """The places of some like `terms`, and their tables (places, *sizes) with their coefficients.

    `values` gives the atoms of a variable. Terms that are not small formulas of ufuncs on numbers
    are left out.
    """
    groups = defaultdict[tuple[Hashable, tuple[int, ...]], list[int]](list)
    for place, term in enumerate(terms):
        slots = [*map(id, term.variables)]
        if (form := _form(term.expr, slots, _DEEPEST)) is not None:
            groups[form, tuple([len(values(v)) for v in term.variables])].append(place)
    for (_, sizes), places in groups.items():
        if len(places) < 2 or math.prod(sizes) > _SMALL_ENTRIES:
            continue
        step = _BATCH_ENTRIES // math.prod(sizes)
        for start in range(0, len(places), step):
            poll()
            some = places[start : start + step]
            yield some, _stack([terms[place] for place in some], sizes, values)


def _form(node: Expr, slots: list[int], depth: int) -> Hashable | None:
    """What like formulas share: all but their variables and constants."""
    if node.shape or node.is_label:
        return None
    if isinstance(node, Variable):
        return slots.index(id(node))
    if not node.args:
        return None if constant_of(node) is None else ()
    if not depth or not isinstance(node.data, np.ufunc) or not node.rules.elementwise:
        return None
    forms = [_form(arg, slots, depth - 1) for arg in node.args]
    return None if None in forms else (node.op, node.data, *forms)


@np.errstate(all="ignore")
def _stack(terms: list[Term], sizes: tuple[int, ...], values: Callable[[Variable], Array]) -> Array:
    slots, column = [*map(id, terms[0].variables)], (len(terms), *[1] * len(sizes))

    def evaluated(nodes: list[Expr]) -> Array:
        first = nodes[0]
        if isinstance(first, Variable):
            slot, shape = slots.index(id(first)), list(column)
            shape[1 + slot] = sizes[slot]
            return np.concatenate([values(term.variables[slot]) for term in terms]).reshape(shape)
        if not first.args:
            constants = np.array([node.data for node in nodes], float)
            # NumPy has exact shortcuts for a single exponent, which each term alone would take.
            same = constants.tobytes() == constants[:1].tobytes() * len(nodes)
            return constants[0, ...] if same else constants.reshape(column)
        operands = ([node.args[turn] for node in nodes] for turn in range(len(first.args)))
        return first.rules.at(first, [*map(evaluated, operands)])

    coefficients = np.array([term.coefficient for term in terms]).reshape(column)
    tables = coefficients * evaluated([term.expr for term in terms])
    return np.broadcast_to(tables, (len(terms), *sizes)).copy()
