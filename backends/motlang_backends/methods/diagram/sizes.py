"""How large a diagram and its lists of arcs are, from the outline alone."""

from __future__ import annotations

import functools
import math

from motlang_backends.core.instance import Outline

# A list of arcs has this many paths through each row, which fit its dual to about a tenth.
_PATHS_PER_ROW = 100
# A list that misleads may grow this many times, up to some hundreds of megabytes.
_WIDENING, _MOST_WIDENED = 8, 2e6
#: A larger dense factor takes over a gigabyte and some seconds.
MOST_DENSE_ROWS = 11_000


@functools.lru_cache(1)
def size_of(outline: Outline) -> tuple[float, float]:
    """The numbers of states and arcs in the whole model."""
    if outline.diagram is not None:
        return outline.diagram
    states, arcs, seen = 0.0, 0.0, set[int]()
    for bag in outline.bags or ():
        count = math.prod(float(outline.sizes[axis]) for axis in bag if axis in seen)
        for axis in (axis for axis in bag if axis not in seen):
            states, count = states + count, count * outline.sizes[axis]
            arcs += count
        seen.update(bag)
    return states, arcs


def paths_of(outline: Outline) -> float:
    """The paths that a list starts with. A free variable's atoms have no duals to fit."""
    given = [size for size, free in zip(outline.sizes, outline.free) if not free]
    side = outline.side_rows / max(sum(outline.free), 1)
    return _PATHS_PER_ROW * max(1, *given, min(side, max(outline.sizes)))


def listed_arcs(outline: Outline) -> float:
    return min(size_of(outline)[1], len(outline.sizes) * paths_of(outline))


def widened(arcs: float) -> float:
    """The most that a list of so many arcs may grow to."""
    return max(arcs, min(_WIDENING * arcs, _MOST_WIDENED))


def has_crowded_states(outline: Outline) -> bool:
    """Whether the model is one table, and most rows are on its states, with several to each."""
    lone = len(outline.bags or ()) == 1 and not outline.penalised_rows
    return lone and outline.linking_terms > 1 and outline.linking_rows > sum(outline.sizes)
