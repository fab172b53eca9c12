"""A power of the distance between two points, whose matrix is never formed."""

from __future__ import annotations

import math

import numpy as np

from motlang.compiler.gaps import as_power, gap_in, is_plain_pair
from motlang.compiler.part import Part
from motlang.compiler.structures import Structure
from motlang.language.expression import Expr
from motlang.oracles.clouds.geometry import Metric
from motlang.oracles.clouds.oracle import CloudOracle
from motlang_backends.instance import SOLVED_BY_TRANSPORT

NAME = "clouds"
# Loading the kernels is worth this many steps, which leaves small clouds to their matrix.
_OVERHEAD = 2.5e6
# The scan compares this many coordinates in the time that a table takes for one step.
_COORDINATES_PER_STEP = 16
# The candidate pairs of a point and their temporaries, and the copies of a coordinate.
_BYTES_PER_POINT, _BYTES_PER_COORDINATE = 2_000.0, 48.0
# Potentials are sums of costs, and must not overflow.
_LARGEST_COST = 1e290


def recognise(part: Part) -> Structure | None:
    if len(part.terms) != 1 or not is_plain_pair(part):
        return None
    difference, norm, power = _as_distance(part.terms[0].expr) or (None, 0.0, 0.0)
    gap = None if difference is None else gap_in(difference, part)
    if gap is None or power <= 0:
        return None
    metric = Metric(part.terms[0].coefficient, norm, power)
    first, second = gap.points(part)
    with np.errstate(all="ignore"):
        if not abs(metric.extreme(first, second)) < _LARGEST_COST:
            return None
    dimension = first.shape[1]
    return Structure(
        f"ℓ{norm:g} distance to the power {power:g} in dimension {dimension}, priced on the fly",
        CloudOracle.provides,
        _OVERHEAD + math.prod(part.layout.sizes) * (1 + dimension / _COORDINATES_PER_STEP),
        part.layout.total * (_BYTES_PER_POINT + _BYTES_PER_COORDINATE * dimension),
        lambda: CloudOracle(first, second, metric),
        traits=frozenset({SOLVED_BY_TRANSPORT}),
    )


def _as_distance(expr: Expr) -> tuple[Expr, float, float] | None:
    """The difference, norm and power for which `expr` is ‖difference‖^power."""
    outer = 1.0
    while powered := as_power(expr):
        expr, outer = powered[0], outer * powered[1]
    if expr.op in ("sqdist", "dist"):
        norm, power = (2.0, 2.0) if expr.op == "sqdist" else (expr.data, 1.0)
        return expr.args[0] - expr.args[1], norm, power * outer
    if expr.op == "dot" and expr.args[0] is expr.args[1]:
        return expr.args[0], 2.0, 2 * outer
    if expr.op == "absolute":
        return expr.args[0], 1.0, outer
    if expr.op == "coordinate_sum":
        base, norm = as_power(expr.args[0]) or (expr.args[0], 1.0)
        if norm >= 1 and (base.op == "absolute" or norm % 2 == 0):
            return base.args[0] if base.op == "absolute" else base, norm, norm * outer
    return None
