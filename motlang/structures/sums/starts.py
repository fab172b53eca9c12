"""First plans and potentials for a convex function of one sum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from motlang.structures.sums.laws import Law, best_windows, laws_of
from motlang.structures.sums.outer import Outer, Sums, slopes_at
from motlang.structures.sums.peeling import evened, peeled
from motlang.structures.sums.rearrangement import common_denominator, mixing_plan
from motlang_backends.core.oracle import Request, Start
from motlang_backends.core.plans import SparsePlan
from motlang_backends.core.rounding import corner_plan
from motlang_backends.layout import Array, Layout

# An ascent ends when it stops gaining; this only guards against a slow creep.
_ASCENTS = 20
# Peeling takes time quadratic in the number of atoms.
_PEELED_ATOMS = 20_000
# Rearranging a few cells is cheap and often stuck, so it is repeated up to this many entries.
_RESTART_ENTRIES, _MOST_RESTARTS = 3_000, 4


def guess(
    layout: Layout, sums: Sums, outer: Outer, masses: Array, request: Request
) -> Start | None:
    """A plan, and potentials whose sum never exceeds f; None unless f is convex."""
    if len(sums.terms) > 1 or not masses.all() or not outer.convex:
        return None
    terms = sums.terms[0]
    laws = laws_of(layout, terms, masses)
    with np.errstate(all="ignore"):
        options = _tangent(layout, laws, terms, outer), _hinge(layout, laws, terms, outer, masses)
        potentials = max(options, key=lambda p: np.nan_to_num(p @ masses, nan=-np.inf))
        plan = _mixed(layout, laws, terms, masses, outer, float(potentials @ masses), request)
    return Start(plan.tuples, plan.weights, potentials if np.isfinite(potentials).all() else None)


def _tangent(layout: Layout, laws: list[Law], terms: Array, outer: Outer) -> Array:
    """Jensen's inequality: the tangent at the mean of the sum."""
    means = np.array([law.mean for law in laws])
    centre = means.sum(keepdims=True)
    slope, value = slopes_at(outer, centre)[0], outer.values(centre[None])[0]
    return slope * (terms - layout.per_atom(means)) + value / layout.k


def _hinge(layout: Layout, laws: list[Law], terms: Array, outer: Outer, masses: Array) -> Array:
    """Potentials under the greater of f's tangents at its two ends, which is all of a stop-loss.

    They allow for what Jensen's inequality misses: one term may be too large, or too small,
    for the others to offset.
    """
    least = np.array([law.values[0] for law in laws])
    ends = np.array([least.sum(), sum(law.values[-1] for law in laws)])
    (left, right), values = slopes_at(outer, ends), outer.values(ends[None])
    kink = ends[0] + (values[0] - values[1] + right * (ends[1] - ends[0])) / (right - left)
    if not (right > left and ends[0] < kink < ends[1]):
        return np.full(layout.total, np.nan)
    level = values[0] + left * (kink - ends[0])
    if abs(outer.values(np.array([[kink]]))[0] - level) > 1e-9 * (right - left) * np.ptp(ends):
        return np.full(layout.total, np.nan)
    excess = terms - layout.per_atom(least) - (kink - ends[0]) / layout.k
    # (S − K)₊ = (S − K) + (K − S)₊, and the last is a stop-loss of the negated terms.
    options = [_stop_loss(layout, excess, masses), excess + _stop_loss(layout, -excess, masses)]
    return level / layout.k + left * excess + (right - left) * max(options, key=masses.__matmul__)


def _stop_loss(layout: Layout, terms: Array, masses: Array) -> Array:
    """Potentials min(x − a_i, 0) + (x − a_i − D)₊ under (Σx)₊, for D = −Σa ≥ 0.

    With no term above its a_i + D they sum to at most 0, and otherwise to at most Σx.
    """
    laws = laws_of(layout, terms, masses)
    starts = best_windows(laws, by_mass=True)[1], _widest_first(layout, laws, terms, masses)
    return max((_ascend(layout, laws, terms, masses, t) for t in starts), key=masses.__matmul__)


def _widest_first(layout: Layout, laws: list[Law], terms: Array, masses: Array) -> Array:
    """The best top masses (k,) that take atoms in order of their height above their law's least."""
    order = np.argsort(layout.per_atom([law.values[0] for law in laws]) - terms, kind="stable")
    order = order[np.cumsum(masses[order]) < 1]
    owners, events = layout.per_atom(np.arange(layout.k))[order], np.cumsum(masses[order])
    gains = np.cumsum((masses * terms)[order])
    for axis, law in enumerate(laws):
        rest = np.maximum(events - np.cumsum(masses[order] * (owners == axis)), 1e-300)
        gains += rest * law.average(0.0, rest)
    taken = int(np.append(0.0, gains).argmax())
    return np.bincount(owners[:taken], masses[order[:taken]], layout.k)


def _ascend(layout: Layout, laws: list[Law], terms: Array, masses: Array, tops: Array) -> Array:
    """Alternate between the best a for the mass `tops` (k,) above a + D, and the reverse."""
    best = np.zeros(layout.total)
    for _ in range(_ASCENTS):
        floors = np.array([law.quantile(tops.sum() - top) for law, top in zip(laws, tops)])
        floors -= max(floors.sum(), 0.0) / layout.k
        above = terms - layout.per_atom(floors)
        potentials = np.minimum(above, 0.0) + np.maximum(above + min(floors.sum(), 0.0), 0.0)
        if potentials @ masses <= best @ masses:
            break
        best, tops = potentials, layout.sums(masses * (potentials > 0))
    return best


def _mixed(
    layout: Layout,
    laws: list[Law],
    terms: Array,
    masses: Array,
    outer: Outer,
    bound: float,
    request: Request,
) -> SparsePlan:
    """The best of a few plans with even sums, stopping at one that is close enough to `bound`."""
    vertex = layout.total - layout.k + 1
    whole = common_denominator(laws, vertex)

    def value_of(plan: SparsePlan) -> float:
        return float(plan.weights @ outer.values(layout.gather(terms, plan.tuples)[None]))

    # A relative tolerance was sized on an earlier plan, which may have been as dear as this one.
    dearest = value_of(corner_plan(layout, masses, [law.atoms for law in laws]))
    error = request.error * (abs(bound / dearest) if abs(bound) < abs(dearest) else 1.0)

    def enough(totals: Array) -> bool:
        return outer.values(totals[None]).mean() - bound <= error / 2 or request.stop()

    def attempts() -> Iterator[SparsePlan]:
        sizes = [vertex]
        if whole is not None:
            repeats = int(np.clip(_RESTART_ENTRIES // (whole * layout.k), 1, _MOST_RESTARTS))
            sizes = [whole] * repeats + [whole * max(vertex // whole // n, 1) for n in (4, 1)]
        elif layout.total <= _PEELED_ATOMS and (
            plan := peeled(layout, terms, masses, request.stop)
        ):
            yield plan
            yield evened(plan, terms, request.stop)
        for size in sizes:
            yield mixing_plan(layout, laws, size, request.rng, enough)

    plans = []
    for plan in attempts():
        value = value_of(plan)
        plans.append((value if value < np.inf else np.inf, plan))
        if value - bound <= error or request.stop():
            break
    return min(plans, key=lambda entry: entry[0])[1]
