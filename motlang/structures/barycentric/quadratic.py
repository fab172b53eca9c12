"""Read a sum of squared distances as a barycenter's cost, plus one-variable terms.

With f_i a point that depends on variable i alone, the sum is a quadratic form Σ Q_ij ⟨f_i, f_j⟩.
It is a barycenter's cost exactly when Q_ij = −⟨u_i, u_j⟩ off the diagonal, for some vectors u_i.
The clouds are then the points u_i ⊗ f_i. The residual of a least-squares fit is such a form, and
its u_i have one coordinate for each coefficient that is fitted.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from motlang.compiler.canonical import Twins
from motlang.compiler.part import Part
from motlang.formulas.evaluate import evaluate
from motlang.formulas.linear import Term, linear_form
from motlang.language.expression import Expr, postorder
from motlang.limits import memory_limit
from motlang.ops.matrices import WORST_CONDITION, composed, gram_root, mapped, peeled
from motlang.ops.points import COORDINATE, DOT
from motlang.ops.record import multiple_of
from motlang.structures.barycentric.roots import SAME, root_of
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import sum_error

# The quadratic form, and the five copies that fitting its root takes.
_BYTES_PER_PAIR = 48.0
# In widths of a cloud: means this close are not worth aligning, nor a mean this near 0 removing.
_CONCENTRIC, _OFFSET = 1e-3, 16.0


class Quadratic(NamedTuple):
    """Σ terms = min_y Σ_i weights_i · ‖points_i − y‖² + Σ_i unary_i, on flat atoms.

    The two sides differ by at most miss · (Σ_i ‖points_i‖)², beyond rounding. The points
    have `rank` times as many coordinates as the variables. If the terms are all `differences`
    of two variables, an offset in the atoms costs no digit.
    """

    points: Array
    weights: Array
    unary: Array
    miss: float
    rank: int
    differences: bool


class _Affine(NamedTuple):
    """constant + Σ factors · f[places]."""

    places: list[int]
    factors: Array
    constant: Array

    @property
    def is_difference(self) -> bool:
        opposite = len(self.places) == 2 and self.factors[0] == -self.factors[1]
        return opposite and not self.constant.any()


class _Sum(NamedTuple):
    """Σ coefficient · left·gram·right over the `products`; `form` is (k, k) in the features."""

    features: dict[int, Expr]
    products: list[tuple[float, _Affine, _Affine]]
    form: Array
    gram: Any


def centred(part: Part, clouds: list[Array]) -> tuple[Array, Array]:
    """Clouds (n_i, d) as flat points (total, d) round their own centres, and those (k, d).

    A move rounds the points, so clouds that are concentric already move together, if at all.
    """
    means, widths = [], []
    for cloud, law in zip(clouds, part.layout.split(part.masses)):
        origin, weights = cloud[law.argmax()], law if law.any() else None
        means.append(origin + np.average(cloud - origin, axis=0, weights=weights))
        widths.append(np.average(np.abs(cloud - means[-1]), axis=0, weights=weights).max())
    centres = np.array(means)
    if np.ptp(centres, axis=0).max() <= _CONCENTRIC * min(widths):
        centres[:] = centres[0] * (np.abs(centres[0]) > _OFFSET * min(widths))
    return np.vstack([cloud - centre for cloud, centre in zip(clouds, centres)]), centres


@np.errstate(all="ignore")
def as_barycenter(part: Part, dimensions: int) -> Quadratic | None:
    """The clouds may have more coordinates than the variables, up to `dimensions`."""
    k = len(part.variables)
    if sum(math.comb(len(term.variables), 2) for term in part.terms) < math.comb(k, 2):
        return None
    if _BYTES_PER_PAIR * k * k > memory_limit():
        return None
    sums = []
    for terms in _by_coordinate(part.terms):
        own = _sum_of_products(part, terms, _unscaled) or _sum_of_products(part, terms, peeled)
        if own is None:
            return None
        sums.append(own)
    # Coordinates may differ in weight, which is to stretch them.
    form = sums[0].form
    place = np.abs(form).argmax()
    ratios = [1.0] + [each.form.flat[place] / form.flat[place] for each in sums[1:]]
    for ratio, each in zip(ratios[1:], sums[1:]):
        close = np.abs(each.form - ratio * form) <= sum_error(k) * np.abs(each.form)
        if not (0 < ratio < np.inf and close.all()):
            return None
    widths = [math.prod(each.features[0].shape) for each in sums]
    gram = sums[0].gram if len(sums) == 1 else np.repeat(ratios, widths)
    if (stretch := gram_root(gram)) is None or (sums[1:] and any(np.ndim(s.gram) for s in sums)):
        return None
    found = root_of(np.diag(np.diag(form)) - form, dimensions // sum(widths))
    if found is None:
        return None
    root = np.hypot.reduce(found.vectors, axis=1, initial=0.0)
    clouds = [
        np.column_stack([part.tabulate(each.features[i], [v]) for each in sums])
        for i, v in enumerate(part.variables)
    ]
    if not all(np.isfinite(cloud).all() for cloud in clouds):
        return None
    points, means = centred(part, clouds)
    weights = root * root.sum()
    # A sum of squared differences has no squares left over, and rounding must not invent any.
    curvature, size = np.diag(form) + root**2 - weights, np.abs(np.diag(form)) + weights
    curvature = part.layout.per_atom(curvature * (np.abs(curvature) > sum_error(k) * size))
    columns = np.split(means, np.cumsum(widths), axis=1)
    gradients, values = zip(*(_expansion(each, at) for each, at in zip(sums, columns)))
    slopes = np.repeat(np.hstack(gradients), part.layout.sizes, axis=0)
    slopes += curvature[:, None] * mapped(points, gram)
    unary = np.einsum("nd,nd->n", points, slopes) + sum(values) / k
    directions = np.where(root[:, None] > 0, found.vectors / root[:, None], 1.0)
    bound, points = mapped(np.abs(points), np.abs(stretch)), mapped(points, stretch)
    # A matrix rounds its image of a point by as much more as the sums in it cancel.
    cancelling = np.fmax.reduce((bound**2).sum(axis=1) / (points**2).sum(axis=1), initial=1.0)
    if cancelling > WORST_CONDITION:
        return None
    inexact = (np.ndim(gram) > 0) * 2 * sum_error(k + sum(widths)) * cancelling
    miss = found.miss + inexact * float(np.abs(form).max())
    lifted = np.repeat(directions, part.layout.sizes, axis=0)[:, :, None] * points[:, None]
    sides = {id(side): side for each in sums for _, *pair in each.products for side in pair}
    differences = all(side.is_difference for side in sides.values())
    rank = directions.shape[1]
    return Quadratic(lifted.reshape(len(points), -1), weights, unary, miss, rank, differences)


def _by_coordinate(terms: list[Term]) -> list[list[Term]]:
    """The terms on each coordinate, if every one is on a single coordinate; else all together."""
    groups: dict[int, list[Term]] = {}
    for term in terms:
        nodes = [node for node in postorder(term.expr) if node.rules is COORDINATE]
        if any(node.shape for node in nodes) or len({node.data for node in nodes}) != 1:
            return [terms]
        groups.setdefault(nodes[0].data, []).append(term)
    return list(groups.values())


def _unscaled(side: Expr) -> tuple[Expr, Any]:
    factor, rest = multiple_of(side)
    return rest, factor


def _sum_of_products(
    part: Part, terms: list[Term], peel: Callable[[Expr], tuple[Expr, Any]]
) -> _Sum | None:
    """`peel` takes linear maps off the sides. Those must give each product the same metric."""
    k, features, products = len(part.variables), dict[int, Expr](), []
    known: dict[Expr, _Affine | None] = {}
    twins = Twins()
    shared: Any = None
    for term in terms:
        if (sides := _sides(term.expr, twins)) is None:
            return None
        (one, first), (other, second) = map(peel, sides)
        if one.shape != other.shape:
            return None
        scale, gram = _normalised(composed(first, np.transpose(second)))
        shared = gram if shared is None else shared
        if gram is not shared and not _alike(gram, shared):
            return None
        for side in (one, other):
            if side not in known:
                known[side] = _affine(part, side, features, twins)
        coefficient, left, right = scale * term.coefficient, known[one], known[other]
        if left is None or right is None or not math.isfinite(coefficient):
            return None
        products.append((coefficient, left, right))
    if np.ndim(shared) == 2 and not _alike(shared, np.transpose(shared)):
        return None
    if len(features) < k or len({feature.shape for feature in features.values()}) > 1:
        return None
    form = np.zeros((k, k))
    for coefficient, left, right in products:
        if len(left.places) == len(right.places) == 1:
            form[left.places[0], right.places[0]] += (
                coefficient * left.factors[0] * right.factors[0]
            )
        else:
            block = np.outer(coefficient * left.factors, right.factors)
            form[np.ix_(left.places, right.places)] += block
    return _Sum(features, products, (form + form.T) / 2, shared)


def _normalised(gram: Any) -> tuple[float, Any]:
    """A number and a matrix of trace 1, or the number 1, whose product is `gram`."""
    if not np.ndim(gram):
        return float(gram), 1.0
    trace = float(np.trace(gram) if gram.ndim == 2 else gram.sum())
    return trace, gram / trace


def _alike(gram: Any, other: Any) -> bool:
    """Whether two metrics differ only by rounding, in the units of their coordinates."""
    if np.shape(gram) != np.shape(other):
        return False
    sizes = np.sqrt(np.outer(np.diag(gram), np.diag(gram))) if np.ndim(gram) == 2 else np.abs(gram)
    return bool((np.abs(gram - other) <= 2 * sum_error(len(np.atleast_1d(gram))) * sizes).all())


def _sides(node: Expr, twins: Twins) -> tuple[Expr, Expr] | None:
    """Two expressions whose inner product is `node`."""
    node = twins.of(node) if node.rules is DOT else node
    if (norm := node.rules.norm(node)) and norm[1:] == (2, 2) and len(norm.coordinates) == 1:
        return norm.coordinates[0], norm.coordinates[0]
    factors = [(1.0, arg) for arg in node.args] if node.rules is DOT else node.rules.factors(node)
    powers = [power for power, _ in factors]
    return (factors[0][1], factors[-1][1]) if powers in ([2], [1, 1]) else None


def _affine(part: Part, expr: Expr, features: dict[int, Expr], twins: Twins) -> _Affine | None:
    """`expr` in terms of one feature for each variable, which `features` collects."""
    offset, terms = _summands(expr)
    factors, constant = dict[int, float](), np.full(expr.shape, offset)
    for factor, feature, variables, _ in terms:
        if not variables:
            constant = constant + factor * evaluate(feature, {})
            continue
        place = part.positions[variables[0]]
        if len(variables) > 1 or feature.shape != expr.shape:
            return None
        if features.setdefault(place, feature := twins.of(feature)) is not feature:
            return None
        factors[place] = factors.get(place, 0.0) + factor
    values = np.array(list(factors.values()))
    finite = np.isfinite(constant).all() and np.isfinite(values).all()
    return _Affine(list(factors), values, constant) if factors and finite else None


def _summands(expr: Expr) -> tuple[float, list[Term]]:
    """`linear_form`, which also takes a coordinate of a sum of points as a sum of coordinates."""
    (constant, terms), found = linear_form(expr), []
    for term in terms:
        if term.expr.rules is not COORDINATE or term.expr.shape or len(term.variables) < 2:
            found.append(term)
            continue
        offset, inner = linear_form(term.expr.args[0], term.coefficient)
        constant += offset
        found += [t._replace(expr=t.expr[term.expr.data]) if t.expr.shape else t for t in inner]
    return constant, found


def _expansion(total: _Sum, at: Array) -> tuple[Array, float]:
    """The gradient (k, d) and the value of the sum of products, at the points `at` (k, d)."""

    def level(side: _Affine) -> Array:
        # Where the factors sum to zero, an offset that all the points share must cancel exactly.
        net = side.factors.sum()
        net = net if abs(net) > SAME * np.abs(side.factors).sum() else 0.0
        origin = at[side.places[0]]
        return side.factors @ (at[side.places] - origin) + (net * origin + side.constant)

    gradient, value = np.zeros(at.shape), 0.0
    for coefficient, left, right in total.products:
        first, second = level(left), mapped(level(right), total.gram)
        gradient[left.places] += np.outer(coefficient * left.factors, second)
        gradient[right.places] += np.outer(coefficient * right.factors, mapped(first, total.gram))
        value += coefficient * float(first @ second)
    return gradient, value
