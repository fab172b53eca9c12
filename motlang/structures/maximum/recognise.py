"""The least expected maximum of one-variable terms, and any monotone function of an extreme."""

from __future__ import annotations

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.language.expression import Expr
from motlang.ops.record import constant_of
from motlang.structures.longest_path import recognise as longest_path
from motlang.structures.maximum.levels import as_one_extreme
from motlang.structures.maximum.oracle import MaximumOracle
from motlang.structures.shared.summands import SEVERAL, pieces_of
from motlang_backends.core.oracle import AMIN, MIN

NAME = "maximum"
# The fixed cost of a call, in arithmetic steps.
_CALL_WORK = 3e4


def recognise(part: Part) -> Structure | None:
    # With side rows, the states of the running maximum serve the cost and the rows together.
    if (found := _of_extreme(part)) or part.blocks or (plain := as_one_extreme(part)) is None:
        return found
    made_long = plain.terms[0].coefficient < 0
    other = longest_path.recognise(plain) if made_long else _of_extreme(plain)
    return other if isinstance(other, Structure) else None


def _of_extreme(part: Part) -> Structure | None:
    scale, root, *_ = part.terms[0]
    if len(part.terms) > 1 or root.rules.extreme != (1 if scale > 0 else -1):
        return None
    layout, pieces = part.layout, pieces_of(part)
    values = np.full(layout.total, -np.inf)
    # Each entry stands for factor · node + shift, which is one of the maximum's operands.
    waiting = [(root, scale, 0.0)]
    seen: dict[Expr, tuple[float, float]] = {}
    while waiting:
        node, factor, shift = waiting.pop()
        owner = pieces.owner(node)
        if node in seen and owner == SEVERAL:
            if seen[node] != (factor, shift):
                return None
            continue
        seen[node] = factor, shift
        if owner != SEVERAL:
            own = values[layout.block(max(owner, 0))]
            with np.errstate(all="ignore"):
                np.maximum(own, factor * pieces.values(node) + shift, out=own)
        elif node.rules.extreme * factor > 0:
            waiting += [(arg, factor, shift) for arg in node.args]
        else:
            parts = [(factor * w, arg, constant_of(arg)) for w, arg in node.rules.linear(node)]
            shift += sum(weight * value for weight, _, value in parts if value is not None)
            moving = [(arg, weight, shift) for weight, arg, value in parts if value is None]
            if len(moving) != 1:
                return None
            waiting += moving
    # No maximum is below the greatest of the variables' least values.
    values = np.maximum(values, np.minimum.reduceat(values, layout.starts).max())
    if not np.isfinite(values).all():
        return None
    return Structure(
        f"a sweep over the levels of {layout.k} variables",
        frozenset({MIN, AMIN}),
        _CALL_WORK + float(layout.k * layout.total),
        64.0 * layout.total,
        lambda: MaximumOracle(layout, values),
        verbatim=True,
        direct="sorting",
    )
