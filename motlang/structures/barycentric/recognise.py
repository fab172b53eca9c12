"""The cost of a Wasserstein barycenter, written as `barycenter_cost` or as squared distances."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Declined, Structure
from motlang.language.variables import variable_list
from motlang.limits import WORK_LIMIT
from motlang.ops.barycentric import BARYCENTER
from motlang.structures.barycentric.clouds import Clouds
from motlang.structures.barycentric.quadratic import as_barycenter, centred
from motlang_backends.core.adjusted import Adjusted
from motlang_backends.core.oracle import AMIN, MIN, Oracle
from motlang_backends.layout import Array
from motlang_backends.methods.colgen.pools import LOOSE_DUALS
from motlang_backends.numerics.tolerances import sum_error

NAME = "barycentric"
# The boxes, and the corners of each, grow exponentially with the dimension.
_MOST_DIMENSIONS = 4
_HARDNESS = "Barycenters in high dimension are NP-hard (Altschuler, Transport and Beyond, 2022)."
# The work that loading compiled code is worth, so that small problems go to a dense table.
_OVERHEAD = 3e4
# For p ≠ 2 every entry of a dense table takes Newton's method, so few entries are affordable.
_MOST_TABULATED = 200_000
# With more atoms, improving a plan that no proof can end takes many minutes.
_MOST_UNTIMED_ATOMS = 2_000


def recognise(part: Part) -> Structure | Declined | None:
    term = part.terms[0]
    if len(part.terms) == 1 and term.expr.rules is BARYCENTER:
        if len(term.variables) < len(part.variables) or not math.isfinite(term.coefficient):
            return None
        if term.coefficient <= 0:
            return Declined("barycenter_cost has an oracle only where it is minimised")
        clouds, unary, moved = _from_atom(part)
        return replace(_structure(part, clouds, unary, "", moved=moved), exact_atoms=True)
    found = as_barycenter(part, _MOST_DIMENSIONS)
    if found is None:
        return None
    clouds = Clouds(part.layout, found.points, found.weights, 2.0)
    origin, moved = ", derived from a quadratic cost", bool(found.unary.any() or found.miss)
    structure = _structure(part, clouds, found.unary, origin, moved=moved, miss=found.miss)
    structure = replace(structure, exact_atoms=found.differences)
    # Each cloud then sees only a projection of y, and many potentials nearly cancel in the sum.
    return replace(structure, traits=frozenset({LOOSE_DUALS})) if found.rank > 1 else structure


def _from_atom(part: Part) -> tuple[Clouds, Array, bool]:
    """The clouds, terms on one variable to add, and whether `Clouds.blur` applies."""
    term, layout = part.terms[0], part.layout
    weights, p = np.empty(layout.k), term.expr.data.p
    places = part.scope(variable_list(term.expr.args, "barycenter_cost"))
    weights[list(places)] = term.coefficient * term.expr.data.weights
    values = [part.values(v).reshape(size, -1) for v, size in zip(part.variables, layout.sizes)]
    points, means = centred(part, values)
    if p != 2:
        points, unary = np.vstack(values) - np.median(means, axis=0), np.zeros(layout.total)
    else:
        # Moving each cloud to the origin shrinks the search, and changes one-variable terms only.
        shifts = means - means[0]
        shifts = np.repeat(shifts - weights @ shifts / weights.sum(), layout.sizes, axis=0)
        unary = layout.per_atom(weights) * np.einsum("nd,nd->n", 2 * points + shifts, shifts)
    return Clouds(layout, points, weights, p), unary, bool(means.any())


def _structure(
    part: Part, clouds: Clouds, unary: Array, origin: str, *, moved: bool, miss: float = 0.0
) -> Structure:
    layout, dimension = clouds.layout, clouds.points.shape[1]
    detail = f"barycenter of {layout.k} clouds in dimension {dimension}, p={clouds.p:g}{origin}"

    def shifted(make: Callable[[], Oracle]) -> Callable[[], Oracle]:
        return lambda: Adjusted(make(), unary, 1.0) if unary.any() else make()

    def lost(tuples: Array) -> Array:
        """Moving the clouds together rounds their points, and the terms that make up for it."""
        rounded = clouds.blur(tuples) + sum_error(dimension) * layout.gather(np.abs(unary), tuples)
        if not miss:
            return rounded
        return rounded + miss * layout.gather(np.linalg.norm(clouds.points, axis=1), tuples) ** 2

    loss = lost if moved else None
    flat = clouds.flattened(_MOST_DIMENSIONS)
    if flat is None or _search_work(flat) > WORK_LIMIT:
        untabulated = clouds.p != 2 and layout.k > 2 and layout.count > _MOST_TABULATED
        return Structure(
            f"{detail}: local search, with a bound from pairwise transports",
            frozenset({AMIN}),
            float(layout.total) ** 2,
            8.0 * layout.total * (3 * dimension + 6 * max(layout.sizes)),
            shifted(lambda: _pairs_oracle(clouds, part.masses)),
            exact=False,
            needs_time_limit=layout.total > _MOST_UNTIMED_ATOMS,
            exclusive=untabulated,
            loss=loss,
            hardness=_HARDNESS,
        )
    span = flat.points.shape[1]
    method = "a sort" if span == 1 else "branch and bound on boxes"
    return Structure(
        f"{detail}: {method}" + (f", in a span of dimension {span}" if span < dimension else ""),
        frozenset({MIN, AMIN}),
        _search_work(flat),
        layout.total * (64.0 * layout.k + 24 * dimension + (300 if span == 1 else 5_000)),
        shifted(lambda: _box_oracle(clouds, flat)),
        # Two clouds are an ordinary transport, which the network simplex solves from a table.
        last_resort=layout.k == 2 and span > 1,
        loss=loss,
        direct="sorting" if span == 1 else None,
    )


def _search_work(flat: Clouds) -> float:
    """k power diagrams cut each other into about total · k^(d−1) cells, of 2^d corners a box."""
    layout, span = flat.layout, flat.points.shape[1]
    work = _OVERHEAD + float(layout.total) * layout.k**span * 4**span
    # A dense table costs far more than its size suggests when each entry takes Newton's method.
    return work if flat.p == 2 or work > WORK_LIMIT else min(work, _OVERHEAD)


def _box_oracle(clouds: Clouds, flat: Clouds) -> Oracle:
    from motlang.structures.barycentric.oracle import BoxOracle

    return BoxOracle(clouds, flat)


def _pairs_oracle(clouds: Clouds, masses: Array) -> Oracle:
    from motlang.structures.barycentric.pairs import PairsOracle

    return PairsOracle(clouds, masses)
