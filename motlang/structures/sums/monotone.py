"""Guesses for a monotone function of one sum, such as a threshold or a layer of cover.

The first joins the laws' tails by rearrangement. Later ones merge atoms into intervals. With each
interval at its better end, the small program's duals bound the true one; at its worse end, its
plan is attained. The intervals that account for the difference are then split.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from motlang.structures.sums.aggregates import NEGLIGIBLE
from motlang.structures.sums.laws import Law, best_windows, laws_of
from motlang.structures.sums.outer import Cells, Outer, Sums
from motlang.structures.sums.rearrangement import common_denominator, plan_of_cells, rearrange
from motlang.structures.sums.small_program import solve_on_lattice
from motlang_backends.core.oracle import Request, Start
from motlang_backends.core.plans import SparsePlan
from motlang_backends.core.rounding import corner_plan, round_sparse
from motlang_backends.layout import INDEX, Array, Layout
from motlang_backends.numerics.tolerances import PROMISED, ROUNDING

# Points at which f is read. Each zoom on an end of its fall gains 12 of a float's 53 bits.
_READ, _ZOOMS = 4_097, 5
# Cells to rearrange in all variables together, and in each where masses share no denominator.
_MOST_ENTRIES, _CELLS = 200_000, 1_000
# Each takes a rearrangement. These find a share of the mass to 1.5e-5, and later rounds refine it.
_BISECTIONS = 16
# A second rearrangement cuts each sample into pieces, which lets a plan share it among tuples.
_PIECES = 8
# A cell's least value is read this share of the way in, clear of rounding at its edge.
_INSET = 1e-6
# With fewer atoms, the true program is as small as a merged one.
_FEW_ATOMS = 100
# Each round's most intervals, and the points of its lattice for each variable.
_ROUNDS = ((100, 1_000), (200, 3_000), (300, 5_000), (450, 8_000))
# With fewer intervals for each variable, a round proves nothing.
_FEWEST_RUNS = 8
# The share of its say in the next intervals that the past keeps.
_MEMORY = 0.25
# Values that differ by this share of f's range are one level, but for rounding.
_LEVEL = 1e-12
# Clipped terms keep this many times the room that they need, so that a lattice loses none of it.
_CLEARANCE = 1.01


class _Falling:
    """f, turned so that it falls as the sum of `terms` (total,) goes from `first` to `last`.

    Each term is clipped where more of it, or less, could change nothing.
    """

    def __init__(self, layout: Layout, sums: Sums, outer: Outer, sign: float) -> None:
        self.layout, self._outer, self._sign, self.slack = layout, outer, sign, sums.slack[0]
        terms = sign * sums.terms[0]
        least, most = -layout.maxima(-terms), layout.maxima(terms)
        #: More than the rounding in any sum of the terms, even of those taken to be on a lattice.
        self.blur = layout.k * (
            ROUNDING * (abs(least) + abs(most)).sum() + NEGLIGIBLE * sums.units[0]
        )
        self._ends = least.sum() - self.blur, most.sum() + self.blur
        self.first = _last_level(self.cost, least.sum(), most.sum())
        self.last = _last_level(self.cost, most.sum(), least.sum())
        room = _CLEARANCE * (self.last - least.sum()) + 2 * self.blur
        terms = np.minimum(terms, layout.per_atom(least + room))
        most = layout.maxima(terms)
        room = _CLEARANCE * max(most.sum() - self.first, 0.0) + 2 * self.blur
        self.terms = np.maximum(terms, layout.per_atom(most - room))

    def cost(self, totals: Array) -> Array:
        return self._outer.values(self._sign * totals[None])

    def floors(self, totals: Array) -> Array:
        """Proven bounds on f for tuples whose `terms` add up to at most each of rising `totals`.

        They hold even if f only looked monotone.
        """
        edges = np.where(totals >= self.last, np.inf, totals + self.blur)
        edges = self._sign * np.append(-np.inf, edges).clip(*self._ends)
        low, high = np.sort([edges[:-1], edges[1:]], axis=0)
        cells = Cells(self._outer, low[None], high[None], np.array([self.slack]))
        return np.minimum.accumulate(cells.floor(0.0))


def refinements(
    layout: Layout, sums: Sums, outer: Outer, masses: Array, request: Request
) -> Iterator[Start]:
    """Ever finer plans, and potentials whose sum never exceeds f; none unless f looks monotone."""
    if len(sums.terms) > 1 or not masses.all() or layout.total < _FEW_ATOMS:
        return
    ends = -layout.maxima(-sums.terms[0]).sum(), layout.maxima(sums.terms[0]).sum()
    values = outer.values(np.linspace(*ends, _READ)[None])
    fall = values[0] - values[-1]
    rise = (np.sign(fall) * np.diff(values)).max()
    if np.isfinite(values).all() and fall and rise <= _LEVEL * abs(fall):
        falling = _Falling(layout, sums, outer, np.sign(fall))
        yield from _guesses(falling, masses, float(sums.units[0]), request)


def _last_level(cost: Callable[[Array], Array], start: float, end: float) -> float:
    """The last point from `start` towards `end` where a monotone cost has not yet changed."""
    level, other = cost(np.array([start, end]))
    for _ in range(_ZOOMS):
        points = np.linspace(start, end, _READ)
        changed = max(int(np.argmax(abs(cost(points) - level) > _LEVEL * abs(other - level))), 1)
        start, end = points[changed - 1 : changed + 1]
    return float(start)


def _guesses(falling: _Falling, masses: Array, unit: float, request: Request) -> Iterator[Start]:
    layout = falling.layout
    laws = laws_of(layout, falling.terms, masses)
    whole, share = common_denominator(laws, _MOST_ENTRIES // layout.k), 0.0
    plan = corner_plan(layout, masses, [law.atoms for law in laws])
    for size in [whole, whole * _PIECES] if whole else [None]:
        if share * (size or 0) * layout.k > _MOST_ENTRIES:
            break
        high = min(share + 2 / whole, 1.0) if whole and size != whole else 1.0
        share, plan = _joined_tails(falling, laws, size, share, high, request) or (share, plan)
        plan, ramps = round_sparse(plan, masses), _ramps(falling, laws, share or masses.min())
        yield Start(plan.tuples, plan.weights, ramps)
    falls = [
        -np.diff(own[law.atoms], prepend=own[law.atoms[0]])
        for own, law in zip(layout.split(ramps), laws)
    ]
    need = _blended(
        np.concatenate([_towards_ends(size) for size in layout.sizes]),
        np.sqrt(np.concatenate([law.masses * fall for law, fall in zip(laws, falls)])),
    )
    pool = layout.no_tuples()
    for rows, points in _ROUNDS:
        if rows < _FEWEST_RUNS * layout.k:
            continue
        merged = _Merged(falling, laws, _cuts(layout, need, rows), points, unit)
        hoped = merged.solve(np.vstack([pool, plan.tuples]), request, better=True)
        if hoped is None:
            return
        pool, potentials = hoped[0].tuples, hoped[1][merged.groups]
        yield Start(plan.tuples, plan.weights, potentials)
        assured = merged.solve(np.vstack([pool, plan.tuples]), request, better=False)
        if assured is None:
            return
        plan = round_sparse(assured[0], masses)
        yield Start(plan.tuples, plan.weights, potentials)
        need = _blended(need, merged.need(hoped[1], assured[1]))


def _tops(laws: list[Law], share: float) -> list[Law]:
    """Each law, given that it is in its top `share`."""
    parts = [np.bincount(law.atoms, law.split(share, 1 - share)[0]) for law in laws]
    return [Law(law.values[np.argsort(law.atoms)], p / p.sum()) for law, p in zip(laws, parts)]


def _joined_tails(
    falling: _Falling, laws: list[Law], size: int | None, low: float, high: float, request: Request
) -> tuple[float, SparsePlan] | None:
    """The greatest top share of the laws that rearranging brings to the least cost, and its plan.

    It lies in (low, high], and is a multiple of 1/`size` if that is given.
    """
    layout, best = falling.layout, None

    def enough(totals: Array) -> bool:
        return totals.min() >= falling.last or request.stop()

    for attempt in range(_BISECTIONS):
        share = (low + high) / 2 if attempt else high
        cells = int(share * size + PROMISED) if size else min(_CELLS, _MOST_ENTRIES // layout.k + 1)
        share = cells / size if size else share
        if share <= low or request.stop():
            break
        tops, levels = _tops(laws, share), np.arange(cells) / cells + _INSET / cells
        feet = np.array([law.quantile(levels) for law in tops])
        if feet.mean(axis=1).sum() >= falling.last:
            ranks = rearrange(feet, request.rng, enough)
            if np.take_along_axis(feet, ranks, 1).sum(axis=0).min() >= falling.last:
                low, best = share, (tops, ranks)
                continue
        high = share
    if best is None:
        return None
    top = plan_of_cells(layout, *best)
    return low, SparsePlan(layout, top.tuples, low * top.weights)


def _ramps(falling: _Falling, laws: list[Law], share: float) -> Array:
    """Potentials under f, from Σ clip((x_i − a_i) / D, 0, 1) ≥ 1 when Σx ≥ Σa + D.

    This is the dual bound of Puccetti and Rüschendorf, with a_i read from tails of mass `share`.
    """
    layout, tops = falling.layout, _tops(laws, share)
    width, cuts = best_windows(tops)
    feet = np.array([law.quantile(1 - cut - width) for law, cut in zip(tops, cuts)])
    safe = falling.first - 3 * falling.blur - falling.slack
    above, run = falling.terms - layout.per_atom(feet), safe - feet.sum()
    ramps = np.clip(above / run, 0.0, 1.0) if run > 0 else np.full(layout.total, 1 / layout.k)
    dear, cheap = falling.floors(np.array([safe + falling.blur, np.inf]))
    return dear / layout.k - (dear - cheap) * ramps


def _towards_ends(size: int) -> Array:
    """Shares of a run's atoms that fall away from its ends, where its next cuts are best made."""
    shares = 1 / np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1))
    return shares / shares.sum()


def _blended(old: Array, new: Array) -> Array:
    """Duals are seldom unique, so what earlier ones asked for is forgotten slowly."""
    return _MEMORY * old / old.sum() + (1 - _MEMORY) * new / (new.sum() or 1.0)


def _cuts(layout: Layout, need: Array, rows: int) -> list[Array]:
    """The edges of about `rows` runs of sorted atoms, with equal shares of `need` (total,)."""
    ranked = np.sort(need)[::-1]
    # The neediest atoms are runs by themselves, and the others share the rows that are left.
    factor = ((rows - np.arange(len(need))) / np.cumsum(ranked[::-1])[::-1])[:rows].max()
    shares = np.minimum(need * factor, 1.0) if rows < len(need) else np.ones(len(need))
    runs = [np.floor(np.cumsum(each) - each / 2) for each in layout.split(shares)]
    return [np.flatnonzero(np.diff(each, prepend=-1, append=np.inf)) for each in runs]


class _Merged:
    """The problem on runs of sorted atoms. `groups` (total,) has each atom's run, counted flat."""

    def __init__(
        self, falling: _Falling, laws: list[Law], cuts: list[Array], points: int, unit: float
    ) -> None:
        self._falling, self._laws, self._cuts = falling, laws, cuts
        self.layout = layout = Layout(len(each) - 1 for each in cuts)
        self.masses = np.concatenate(
            [np.add.reduceat(x.masses, c[:-1]) for x, c in zip(laws, cuts)]
        )
        self.groups = np.concatenate(
            [
                start + np.searchsorted(each, np.argsort(law.atoms), "right") - 1
                for start, law, each in zip(layout.starts, laws, cuts)
            ]
        )
        self._spacing = max(unit, np.mean([np.ptp(law.values) for law in laws]) / points)

    def solve(
        self, pool: Array, request: Request, *, better: bool
    ) -> tuple[SparsePlan, Array] | None:
        """With each run at its `better` or worse end: a plan on true atoms, and the runs' duals."""
        layout, laws, true = self.layout, self._laws, self._falling.layout
        ends = [each[1:] - 1 if better else each[:-1] for each in self._cuts]
        heights = np.concatenate([law.values[e] - law.values[0] for law, e in zip(laws, ends)])
        # A term on the lattice stays in place, whichever way it was rounded.
        steps, play = heights / self._spacing, self._falling.blur / self._spacing / 2 / layout.k
        play = min(play, 0.5)
        jumps = (np.ceil(steps - play) if better else np.floor(steps + play)).astype(np.int64)
        totals = np.arange(layout.maxima(jumps).sum() + 1) * self._spacing
        totals += sum(law.values[0] for law in laws)
        costs = self._falling.floors(totals) if better else self._falling.cost(totals)
        known = (self.groups[pool + true.starts] - layout.starts).astype(INDEX)
        if (found := solve_on_lattice(layout, jumps, costs, self.masses, known, request)) is None:
            return None
        plan, duals = found
        return plan_of_cells(true, laws, plan.tuples.T, plan.weights), duals

    def need(self, hoped: Array, assured: Array) -> Array:
        """The runs that each sorted atom (total,) deserves, up to a factor.

        A run loses its mass times the fall in the duals across it, and 1/m of that in m pieces.
        """
        shares = []
        for cuts, masses, up, low in zip(
            self._cuts, *map(self.layout.split, (self.masses, hoped, assured))
        ):
            falls = abs(np.diff(up, prepend=up[0])) + abs(np.diff(low, append=low[-1]))
            losses = zip(np.sqrt(masses * falls), np.diff(cuts))
            shares += [root * _towards_ends(size) for root, size in losses]
        return np.concatenate(shares)
