"""A power of the distance between two points, or their inner product, with no matrix formed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from motlang.compiler.canonical import interned
from motlang.compiler.part import Part
from motlang.compiler.structure import Structure
from motlang.formulas.linear import linear_form
from motlang.language.expression import Expr
from motlang.limits import WORK_LIMIT
from motlang.ops.record import Norm, Operands, multiple_of, power_of
from motlang.structures.clouds.geometry import Metric
from motlang.structures.clouds.oracle import CloudOracle
from motlang.structures.clouds.products import AdjustedPair, embedded
from motlang.structures.shared.differences import difference_in, is_plain_pair
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import sum_error

NAME = "clouds"
# Loading the kernels is worth this many steps, which leaves small clouds to their matrix.
_OVERHEAD = 2.5e6
# The scan compares this many coordinates in the time that a table takes for one step.
_COORDINATES_PER_STEP = 16
# In few dimensions it skips all but about this share of the pairs.
_LOW_DIMENSION, _SCANNED = 3, 1 / 16
# The candidate pairs of a point and their temporaries, and the copies of a coordinate.
_BYTES_PER_POINT, _BYTES_PER_COORDINATE = 2_000.0, 48.0
# Potentials are sums of costs, and must not overflow.
_LARGEST_COST = 1e290
# No wording of a distance nests more powers than this, and deeper ones would recurse too far.
_DEEPEST = 8


@np.errstate(all="ignore")
def recognise(part: Part) -> Structure | None:
    return (_of_distance(part) or _of_products(part)) if is_plain_pair(part) else None


def _of_distance(part: Part) -> Structure | None:
    scale, roots = part.terms[0].coefficient, interned([term.expr for term in part.terms])
    weights = [term.coefficient / scale for term in part.terms] if scale else [0.0]
    found = _as_distance(list(zip(weights, roots)))
    gaps = [difference_in(each, part) for each in found.coordinates] if found else []
    if found is None or found.power <= 0 or not all(gaps):
        return None
    metric = Metric(scale, float(found.p), float(found.power))
    first, second, blur = map(np.hstack, zip(*filter(None, gaps)))

    def loss(tuples: Array) -> Array:
        sizes = np.abs(first[tuples[:, 0]] - second[tuples[:, 1]])
        blurred = sizes + blur[tuples + part.layout.starts].sum(axis=1)
        return np.abs(metric.of(blurred) - metric.of(sizes))

    return _structure(part, first, second, metric, loss if blur.any() else None)


def _of_products(part: Part) -> Structure | None:
    if (found := embedded(part)) is None:
        return None
    first, second, unary, sizes = found
    share, metric = sum_error(first.shape[1]), Metric(1.0, 2.0, 2.0)
    plain = _structure(
        part, first, second, metric, lambda at: share * part.layout.gather(sizes, at)
    )
    return plain and replace(
        plain,
        detail=f"inner products, as the {plain.detail}",
        build=lambda: AdjustedPair(CloudOracle(first, second, metric), unary, 1.0),
    )


def _structure(
    part: Part, first: Array, second: Array, metric: Metric, loss: Callable[[Array], Array] | None
) -> Structure | None:
    if not abs(metric.extreme(first, second)) < _LARGEST_COST:
        return None
    _, norm, power = metric
    dimension = first.shape[1]
    scanned = math.prod(part.layout.sizes) * (_SCANNED if dimension <= _LOW_DIMENSION else 1.0)
    work = _OVERHEAD + scanned * (1 + dimension / _COORDINATES_PER_STEP)
    return Structure(
        f"ℓ{norm:g} distance to the power {power:g} in dimension {dimension}, priced on the fly",
        CloudOracle.provides,
        min(work, WORK_LIMIT),
        part.layout.total * (_BYTES_PER_POINT + _BYTES_PER_COORDINATE * dimension),
        lambda: CloudOracle(first, second, metric),
        # A scan can stop at any point, so under a time limit no size is too large.
        needs_time_limit=work > WORK_LIMIT,
        loss=loss,
        exact_atoms=True,
        direct="the network simplex on ever finer clouds",
    )


def _as_distance(terms: Operands, depth: int = 0) -> Norm | None:
    """Σ terms as a power of one norm, whose coordinates take in the weights."""
    norms = []
    for weight, expr in terms:
        if not 0 < weight < math.inf or not (norm := _as_norm(expr, depth)) or norm.power <= 0:
            return None
        stretch = float(np.power(weight, 1 / norm.power))
        stretched = [stretch * each for each in norm.coordinates]
        norms.append(norm if weight == 1 else norm._replace(coordinates=stretched))
    if len(norms) < 2:
        return norms[0] if norms else None
    p = norms[0].power
    return _joined(norms, p, p) if p >= 1 and all(norm.power == p for norm in norms) else None


def _joined(norms: list[Norm], p: float, power: float) -> Norm | None:
    """The ℓp norm of ℓp norms is one, and a single number has every norm."""
    alike = all(n.p == p or not (n.coordinates[1:] or n.coordinates[0].shape) for n in norms)
    return Norm([each for norm in norms for each in norm.coordinates], p, power) if alike else None


def _as_norm(expr: Expr, depth: int) -> Norm | None:
    exponent, base = power_of(expr)
    if expr.shape or depth > _DEEPEST:
        return None
    if norm := base.rules.norm(base):
        inner = [_as_distance([multiple_of(each)], depth + 1) for each in norm.coordinates]
        norms = [
            n if n and n.power == 1 else Norm([each], norm.p, 1)
            for n, each in zip(inner, norm.coordinates)
        ]
        norm = _joined(norms, norm.p, norm.power)
    elif base is not expr:
        constant, terms = linear_form(base)
        norm = None if constant else _as_distance([term[:2] for term in terms], depth + 1)
        norm = norm or (Norm([base], 2, 1) if exponent % 2 == 0 else None)
    return norm and norm._replace(power=norm.power * exponent)
