"""Sums of one-variable terms that lie below a pairwise cost, whatever the size of the problem.

Each is a vector of potentials under which no reduced cost is negative, so its mean under the
marginals bounds the transport problem.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from motlang.structures.pairwise.model import PairCost
from motlang_backends.layout import Array
from motlang_backends.numerics.pot import emd
from motlang_backends.numerics.tolerances import EPSILON

# With fewer entries in all, HiGHS is done before POT is imported.
_WORTH_POT = 100_000
# An eigenvalue of this order takes a small fraction of a second.
_MOST_SPECTRAL_ATOMS = 1_000
# The share of a matrix's norm that covers the error of its computed eigenvalues.
_EIGENVALUE_ERROR = 1e-12
# The shares of the pairs, times k, whose cost is lowered in each try.
_LOWERED = np.array([0.0, 0.25, 0.5, 1.0])


def best(cost: PairCost, masses: Array, stop: Callable[[], bool], *, tangents: bool) -> Array:
    """The greatest in the mean of `edgewise` and, with `tangents`, of `spectral`."""
    found = []
    for each in cost.ever_lower():
        found.append(edgewise(each, masses, stop))
        if tangents and not stop():
            with np.errstate(all="ignore"):
                tangent = spectral(each, masses)
            found += [tangent] if tangent is not None and np.isfinite(tangent).all() else []
    return max(found, key=lambda minorant: float(minorant @ masses))


def edgewise(cost: PairCost, masses: Array, stop: Callable[[], bool]) -> Array:
    """The duals of the two-marginal transport on each edge: the local-marginal relaxation."""
    layout, laws = cost.layout, cost.layout.split(masses)
    minorant = _capped(cost.unary).copy()
    for (tail, head), values in cost.pairs.items():
        values = _capped(values)
        near = np.zeros(len(values))
        if not stop():
            near = _transport_dual(values, laws[tail], laws[head], stop, cost.size > _WORTH_POT)
        # Taking the least makes the pair feasible, however good the first potential is.
        for axis, potential in [(tail, near), (head, (values - near[:, None]).min(axis=0))]:
            # Huge potentials of two edges may cancel, so each gives up its last digit.
            minorant[layout.block(axis)] += potential - 2 * EPSILON * np.abs(potential)
    return minorant


def spectral(cost: PairCost, masses: Array) -> Array | None:
    """The tangent at `masses` to the cost as a quadratic form in indicators, once made convex.

    For indicators x, the cost is ½ xᵀ(M + D)x − ½ diag(D)·x with any diagonal D. Here
    D = λ / masses, with the least λ that makes the form convex along the marginals' simplices.
    """
    layout = cost.layout
    if layout.total > _MOST_SPECTRAL_ATOMS:
        return None
    form = np.zeros((layout.total, layout.total))
    for (tail, head), values in cost.pairs.items():
        form[layout.block(tail), layout.block(head)] = _capped(values)
    form += form.T
    roots = np.sqrt(masses)
    owners = layout.per_atom(np.arange(layout.k))
    projection = np.eye(layout.total) - np.outer(roots, roots) * (owners[:, None] == owners)
    diagonal = _convexifier(roots[:, None] * form * roots, projection) / masses
    slope = form @ masses + diagonal * masses
    return _capped(cost.unary) + slope - diagonal / 2 - (masses @ slope) / (2 * layout.k)


def mean_field(table: Array, law: Array, k: int) -> Array | None:
    """As `spectral`, for k exchangeable variables that exclude each other; one potential (n,).

    Occupation numbers are then 0 or 1, so the table's infinite diagonal may be replaced at will.
    """
    n = len(law)
    if n > _MOST_SPECTRAL_ATOMS or (np.diag(table) < np.inf).any():
        return None
    found, apart = [], _capped(table)[~np.eye(n, dtype=bool)]
    # A few close pairs would need a huge diagonal, so it pays to lower the greatest entries.
    for cap in np.quantile(apart, 1 - _LOWERED / k) if n > 1 else [0.0]:
        form = np.minimum(table, cap)
        np.fill_diagonal(form, 0.0)
        self_energy = _convexifier(form, np.eye(n) - 1 / n)
        slope = k * (form @ law + self_energy * law)
        found.append(slope - self_energy / 2 - (law @ slope) / 2)
    return max(found, key=lambda potential: float(potential @ law))


def _convexifier(form: Array, projection: Array) -> float:
    """A λ ≥ 0 that makes form + λI positive semidefinite on the range of `projection`."""
    least = np.linalg.eigvalsh(projection @ form @ projection)[0]
    return max(-float(least), 0.0) + _EIGENVALUE_ERROR * float(np.abs(form).sum(axis=1).max())


def _capped(values: Array) -> Array:
    """Lowering inf to a high finite cost keeps a minorant valid."""
    allowed = values < np.inf
    if allowed.all():
        return values
    finite = values[allowed] if allowed.any() else np.zeros(1)
    return np.where(allowed, values, finite.max() + np.ptp(finite))


def _transport_dual(
    values: Array, near_law: Array, far_law: Array, stop: Callable[[], bool], by_pot: bool
) -> Array:
    """An optimal potential for the rows of a two-marginal transport."""
    if max(values.shape) <= 2:
        # An optimal plan fills a whole column, and the potential matches the cost on it.
        def worth(near: Array) -> float:
            return float(near @ near_law + (values - near[:, None]).min(axis=0) @ far_law)

        return max(values.T, key=worth)
    span = np.ptp(values) or 1.0
    scaled = np.ascontiguousarray((values - values.min()) / span)
    if by_pot:
        found = emd(near_law, far_law, scaled, stop)
        return np.zeros(len(values)) if found is None else span * found.row_duals
    import scipy.sparse

    from motlang_backends.numerics.highs import solve_once

    laws = np.concatenate([near_law, far_law])
    rows = (np.indices(values.shape).reshape(2, -1).T + [0, len(values)]).ravel()
    matrix = scipy.sparse.csc_array((np.ones(len(rows)), rows, np.arange(0, len(rows) + 1, 2)))
    outcome = solve_once(scaled.ravel(), matrix, laws, laws, stop)
    solved = outcome.status == "optimal"
    return span * outcome.dual[: len(values)] if solved else np.zeros(len(values))
