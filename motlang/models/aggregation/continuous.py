"""Brackets for SciPy distributions, from discrete laws that lie below and above them.

The plans here are written down cell by cell, so their masses are exact however small.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from motlang.language.errors import ModelError
from motlang.language.variables import Marginal
from motlang.models.aggregation import quantiles, shortfalls
from motlang.models.aggregation.brackets import Bracket, Effort, Portfolio
from motlang.models.aggregation.losses import Loss, Share, losses_of
from motlang.structures.sums.laws import Law
from motlang.structures.sums.rearrangement import rearrange
from motlang_backends.core.plans import SparsePlan
from motlang_backends.layout import INDEX, Array
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# A quantile changes fast in the last few of the n cells, so each halving of the depth there is
# cut in this many. It is a power of two, which makes the cuts of different cells nest exactly.
_PER_OCTAVE = 64
# The plan grows as the cuts times the square of the number of risks, so more than this get fewer.
_MANY = 100
# The cuts end at this share of one cell, or of the shortfall's tail if that is thinner.
_OUTERMOST = 2.0**-9
# Readings of a tail for its mean, for each of the n cells, and the least that are worth making.
_READINGS, _LEAST_READINGS = 4, 2_000

T = TypeVar("T")


def _each(losses: Sequence[Loss], read: Callable[[Loss], T]) -> Array:
    """A row for each risk, read once for each distinct one."""
    return np.array(list(map(functools.cache(read), losses)))


def _portfolio(risks: Sequence[Any], rows: Array, masses: Array, side: int = 1) -> Portfolio:
    """The stand-ins for `side · risks`."""
    marginals = []
    for place, (risk, row) in enumerate(zip(risks, rows)):
        if not np.isfinite(row).all():
            raise ModelError(
                f"the quantiles of risk {place} overflow, or lie further out than SciPy resolves "
                "its distribution function; choose a less extreme level"
            )
        name = risk.name if isinstance(risk, Marginal) else f"risk{place}"
        marginals.append(Marginal(side * row, masses, name=name))
    return Portfolio(marginals, side)


def _over_body(
    risks: Sequence[Any], bodies: Array, cells: Array, ranks: Array, top: Share, side: int = 1
) -> tuple[Portfolio, SparsePlan]:
    """Stand-ins with equal `cells` in their `top` and one atom for the rest, joined by `ranks`."""
    masses = np.append(top.rest, np.full(cells.shape[1], top.mass / cells.shape[1]))
    rows = np.column_stack([np.minimum(bodies, cells.min(axis=1)), cells])
    portfolio = _portfolio(risks, rows, masses, side)
    tuples = np.pad(ranks + 1, [(0, 0), (1, 0)]).T.astype(INDEX)
    return portfolio, SparsePlan(portfolio.layout, tuples, masses)


def _bodies(losses: Sequence[Loss], side: int, top: Share) -> Array:
    """A typical value of each risk outside its `top`."""
    middle = top.plus(top.rest / 2)
    found = _each(losses, lambda loss: loss.quantile(side, *middle, up=False)[0])
    return np.where(np.isfinite(found), found, math.inf)


@np.errstate(all="ignore")
def quantile(risks: Sequence[Any], level: float, n: int, effort: Effort) -> list[Bracket]:
    """The worst and the best case."""
    losses = losses_of(risks)
    return [_quantile(risks, losses, level, side, n, effort) for side in (1, -1)]


def _quantile(
    risks: Sequence[Any], losses: list[Loss], level: float, side: int, n: int, effort: Effort
) -> Bracket:
    """A plan for the tails rounded down gives one end; a bound for them rounded up, the other."""
    target = quantiles.Target(level, side)

    def rounded_down(loss: Loss) -> Array:
        edges = (target.read if loss.discrete else target.aimed).edges(n)
        return np.sort(loss.quantile(side, *edges, up=False)[:-1])

    def rounded_up(loss: Loss) -> Array:
        # The margin for ties must not cost a continuous law its true quantile.
        top = target.needed if loss.discrete or side < 0 else target.exact
        apart = top.mass / len(losses) * (1 - 1 / n / 1e6)
        (depths, rests), clear = top.edges(n), top.plus(-1e-12 * min(top))
        depths[0], rests[0] = clear
        return loss.quantile(side, np.append(depths, apart), np.append(rests, 1 - apart), up=True)

    cells = _each(losses, rounded_down)
    ranks = rearrange(np.nan_to_num(quantiles.capped(cells)), effort.begin(), effort.hurry())
    bodies = _bodies(losses, side, target.aimed)
    below, plan = _over_body(risks, bodies, cells, ranks, target.aimed, side)
    above = _each(losses, rounded_up)
    feet, tops = above[:, 0], above[:, -2]
    # Off an event of less than the tail's mass, every risk is below its top mass/k.
    bound = min(float(above[:, -1].sum()), quantiles.corner(feet, tops))
    if math.isfinite(bound):
        # A risk past its cap takes the total past `bound` anyway, so capping it loses nothing.
        lows = cells[:, 0]
        caps = lows + max(bound - lows.sum(), 0.0) + len(lows) * SHORT_ROUNDING * np.abs(lows).sum()
        rows = np.minimum(above[:, 1:-1], caps[:, None])
        laws = [Law(row, np.full(n, 1 / n)) for row in rows]
        bound = min(bound, quantiles.ceiling(laws, effort))
    return quantiles.oriented(below, plan, quantiles.least_total(cells, ranks), bound)


@np.errstate(all="ignore")
def shortfall(
    risks: Sequence[Any], level: float, n: int, effort: Effort
) -> tuple[Bracket, Bracket]:
    """The worst and the best case."""
    losses = losses_of(risks)
    worst = _greatest_shortfall(risks, losses, level, n)
    return worst, _least_shortfall(risks, losses, level, n, effort, worst)


def _greatest_shortfall(risks: Sequence[Any], losses: list[Loss], level: float, n: int) -> Bracket:
    """The sum of the risks' own shortfalls. Each top atom makes up its tail's mean."""
    top, readings = Share(1 - level, level), max(_READINGS * n, _LEAST_READINGS)
    lows, highs = _each(losses, lambda loss: loss.top_mean(1, top, readings)).T
    cells = _each(losses, lambda loss: loss.quantile(1, *top.edges(n), up=False)[:-1])
    for row, low in zip(cells, lows):
        if math.isfinite(low):
            # The lowest cell is raised first, since its foot may lie far below its mean.
            row[0] = min(row[1], n * low - row[1:].sum())
            row[-1] += max(n * (low - row.mean()), 0.0)
    ranks = np.tile(np.arange(n), (len(risks), 1))
    portfolio, plan = _over_body(risks, _bodies(losses, 1, top), cells, ranks, top)
    low = math.inf if math.inf in lows else float(lows.sum())
    return Bracket(low, max(low, float(highs.sum())), low, portfolio.coupling(plan))


def _least_shortfall(
    risks: Sequence[Any], losses: list[Loss], level: float, n: int, effort: Effort, worst: Bracket
) -> Bracket:
    """Cells go to their ends, except the outermost, which go to their means.

    Averaging a cell can only lower a shortfall. For the upper end, what lies past the top
    cell's foot is charged to the tail in full.
    """
    rng = effort.begin()
    cuts, readings = _cuts(n, level, len(risks)), max(n, _LEAST_READINGS)
    outermost = Share(cuts[1] / n, 1 - cuts[1] / n)
    highs, lows = (
        _each(losses, functools.partial(Loss.top_mean, side=side, top=outermost, points=readings))
        for side in (1, -1)
    )
    if math.inf in lows[:, 1]:
        # An infinite mean gain in one risk can offset any loss in another.
        low = -math.inf
    elif math.inf in highs[:, 0]:
        low = math.inf
    else:
        low = _floor(losses, cuts[cuts < n / 2] / n, highs[:, 0], -lows[:, 1], level, effort)
    if len(risks) == 1:
        low = worst.lower
    depths, rests = cuts[1:-1] / n, (n - cuts[1:-1]) / n
    edges = _each(losses, lambda loss: loss.quantile(1, depths, rests, up=True))
    if not np.isfinite(edges).all():
        return Bracket(min(low, worst.upper), worst.upper, max(low, worst.value), worst.coupling)
    # The top cell's mean exceeds a point under its foot by at least its mean excess over any.
    feet = _each(losses, lambda loss: loss.quantile(1, *outermost, up=False)[0])
    excess = np.maximum(highs[:, 1] - feet, 0.0)
    rows, masses = np.column_stack([edges[:, 0], edges]), np.diff(cuts) / n
    capped = _portfolio(risks, rows, masses)
    plan = _mixed(capped, cuts, rng, effort)
    high = shortfalls.shortfall_of(capped, plan, level)[0]
    high += float(excess.sum()) * outermost.mass / (1 - level)
    rows[:, 0] += np.where(excess < math.inf, excess, 0.0)
    return shortfalls.least_bracket(_portfolio(risks, rows, masses), plan, level, low, high, worst)


def _floor(
    losses: list[Loss], depths: Array, tops: Array, bottoms: Array, level: float, effort: Effort
) -> float:
    """A bound from laws that are cut at `depths` from both ends, and rounded down."""
    half, inner = np.diff(np.append(depths, 0.5)), depths[1:]
    near, far = np.append(inner, 0.5), 1 - inner[::-1]
    edges = np.append(near, far), np.append(1 - near, inner[::-1])
    rows = _each(losses, lambda loss: loss.quantile(1, *edges, up=False))
    rows = np.column_stack([tops, rows[:, 1:], bottoms])
    if not np.isfinite(rows).all():
        return -math.inf
    return shortfalls.floor([Law(row, np.append(half, half[::-1])) for row in rows], level, effort)


def _cuts(n: int, level: float, count: int) -> Array:
    """Depths from 0 to n, in cells: the whole numbers, and finer cuts near the ends."""
    parts = max(_PER_OCTAVE >> max(math.ceil(2 * math.log2(count / _MANY)), 0), 1)
    least = math.floor(math.log2(_OUTERMOST * min(1.0, n * (1 - level))))
    octaves = 2.0 ** np.arange(least, math.log2(parts))
    fine = np.outer(octaves, 1 + np.arange(parts) / parts).ravel()
    fine = np.append(fine[fine < n // 2], np.arange(parts) / parts)
    # The bottom cell is cut evenly, so that the top cell has all of its cuts.
    mirrored = n - fine[fine * parts % 1 == 0]
    return np.unique(np.concatenate([fine, mirrored, np.arange(n + 1.0)]))


def _mixed(
    portfolio: Portfolio, cuts: Array, rng: np.random.Generator, effort: Effort
) -> SparsePlan:
    """Rearrange the n cells. Within a column the risks fall together, cut as its finest cell is."""
    n = int(cuts[-1])
    firsts, widths = np.searchsorted(cuts, np.arange(n + 1)), np.diff(cuts)
    means = [np.add.reduceat(risk.values * widths, firsts[:-1])[::-1] for risk in portfolio.risks]
    cells = n - 1 - rearrange(np.array(means), rng, effort.hurry())
    finest = cells[np.diff(firsts)[cells].argmax(axis=0), np.arange(n)]
    counts = np.diff(firsts)[finest]
    column = np.repeat(np.arange(n), counts)
    piece = np.arange(len(column)) + (firsts[finest] - np.cumsum(counts) + counts)[column]
    depths = cells[:, column] + (cuts[piece] - finest[column])
    tuples = (np.searchsorted(cuts, depths, "right") - 1).T.astype(INDEX)
    return SparsePlan(portfolio.layout, tuples, widths[piece] / n)
