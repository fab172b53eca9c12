"""Brackets for SciPy distributions, from discrete laws that lie below and above them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from motlang.language.variables import Marginal
from motlang.models.aggregation import quantiles, shortfalls
from motlang.models.aggregation.brackets import Bracket, Effort, Portfolio
from motlang.oracles.sums.laws import Law
from motlang.oracles.sums.rearrangement import mixing_plan
from motlang_backends.layout import Array

# Tail probabilities at which u · quantile is compared, when SciPy gives no mean.
_FAR, _FARTHER = 1e-8, 1e-12
# A quantile changes fast in the last few of the n cells, so those are cut finer.
_OUTERMOST, _GRADED, _GRADED_CELLS = 0.01, 50.0, 400


class _Tails:
    """A risk by the depth into one tail: `side · risk` exceeds `at(side, u)` with probability u."""

    def __init__(self, risk: Any, place: int) -> None:
        self._risk = risk
        self.name = risk.name if isinstance(risk, Marginal) else f"risk{place}"

    def at(self, side: int, depths: Any) -> Array:
        risk = self._risk
        if isinstance(risk, Marginal):
            return side * Law(risk.values, risk.weights).quantile(
                1 - depths if side > 0 else depths
            )
        with np.errstate(all="ignore"):
            if side < 0:
                return -np.asarray(risk.ppf(depths), float)
            return np.asarray(
                risk.isf(depths) if hasattr(risk, "isf") else risk.ppf(1 - depths), float
            )

    def mean(self, side: int, depth: float) -> tuple[float, float]:
        """The mean of `side · risk` over its top `depth`, and the quadrature's error in that."""
        from scipy.integrate import quad

        risk = self._risk
        if isinstance(risk, Marginal):
            return float(Law(side * risk.values, risk.weights).average(1 - depth, depth)), 0.0
        with np.errstate(all="ignore"):
            whole = float(risk.mean()) if hasattr(risk, "mean") else math.nan
        if not math.isfinite(whole):
            far, farther = (u * float(self.at(side, u)) for u in (_FAR, _FARTHER))
            if far > 0 and farther > 0.999 * far:
                return math.inf, 0.0
        found = quad(lambda u: self.at(side, u * depth), 0, 1, epsabs=0, limit=200, full_output=1)
        return float(found[0]), float(found[1])


def _with_body(tails: _Tails, side: int, cells: Array, mass: float) -> Marginal:
    """The risk with `side · cells` sharing its tail of `mass`, and one atom for the rest."""
    values = np.append(min(float(tails.at(side, (1 + mass) / 2)), cells.min()), cells)
    weights = np.append(1 - mass, np.full(len(cells), mass / len(cells)))
    return Marginal(side * values, weights, name=tails.name)


def quantile(risks: Sequence[Any], level: float, side: int, n: int, effort: Effort) -> Bracket:
    """A plan for the tails rounded down gives one end; a bound for them rounded up, the other."""
    tails = [_Tails(risk, place) for place, risk in enumerate(risks)]
    needed, aimed = quantiles.tail_masses(level, side)
    depths = np.arange(n, 0, -1) / n
    below = Portfolio([_with_body(t, side, t.at(side, aimed * depths), aimed) for t in tails], side)
    plan = quantiles.rearranged(below, aimed, n, effort.begin())
    mass = 1 - level if side > 0 else level
    feet, tops = (np.array([t.at(side, depth) for t in tails]) for depth in (mass, 0.0))
    # Off an event of less than `mass`, every risk is below its top mass/k.
    bound = float(sum(t.at(side, mass * (1 - 1e-9) / len(tails)) for t in tails))
    if side > 0 or not any(isinstance(risk, Marginal) or hasattr(risk, "pmf") for risk in risks):
        others = [np.delete(tops, place).sum() for place in range(len(tails))]
        bound = min(bound, float(np.min(feet + others)))
    # A risk past its cap takes the total past `bound` anyway, so capping it loses nothing.
    caps = bound - (feet.sum() - feet)
    above = [
        _with_body(t, side, np.minimum(t.at(side, mass * (depths - 1 / n)), max(cap, foot)), mass)
        for t, cap, foot in zip(tails, caps, feet)
    ]
    bound = min(bound, quantiles.ceiling(Portfolio(above, side).laws, mass))
    return quantiles.oriented(below, plan, quantiles.reached(below, plan, needed), bound)


def shortfall(
    risks: Sequence[Any], level: float, n: int, effort: Effort
) -> tuple[Bracket, Bracket]:
    """The worst and the best case."""
    tails = [_Tails(risk, place) for place, risk in enumerate(risks)]
    return _greatest_shortfall(tails, level, n), _least_shortfall(tails, level, n, effort)


def _greatest_shortfall(tails: list[_Tails], level: float, n: int) -> Bracket:
    """The sum of the risks' own shortfalls. Each top atom keeps its tail's mean exact."""
    marginals, low, high = [], 0.0, 0.0
    for each in tails:
        mean, error = each.mean(1, 1 - level)
        cells = each.at(1, (1 - level) * np.arange(n, 0, -1) / n)
        if mean < math.inf:
            cells[-1] += max(n * (mean - error - cells.mean()), 0.0)
        marginals.append(_with_body(each, 1, cells, 1 - level))
        low, high = low + (cells.mean() if mean < math.inf else mean), high + mean + error
    portfolio = Portfolio(marginals)
    coupling = portfolio.coupling(shortfalls.comonotone(portfolio))
    return Bracket(float(low), float(max(low, high)), float(low), coupling)


def _least_shortfall(tails: list[_Tails], level: float, n: int, effort: Effort) -> Bracket:
    """Cells go to their ends, except the outermost, which go to their means.

    Averaging a cell can only lower a shortfall. For the upper end, what lies past the top
    cell's foot is charged to the tail in full.
    """
    depths = _depths(n)
    half = np.diff(np.concatenate([[0.0], depths, [0.5]]))
    masses, outermost = np.append(half, half[::-1]), float(depths[0])
    edges = [np.append(-t.at(-1, depths), t.at(1, np.append(0.5, depths[::-1]))) for t in tails]
    highs, lows = (np.array([each.mean(side, outermost) for each in tails]) for side in (1, -1))
    excess = np.maximum(highs.sum(axis=1) - [each[-1] for each in edges], 0.0)
    capped = Portfolio([Marginal(np.append(each, each[-1]), masses) for each in edges])
    plan = mixing_plan(capped.layout, capped.laws, n, effort.begin())
    high = shortfalls.shortfall_of(capped, plan, level)
    high += float(excess.sum()) * outermost / (1 - level)
    above = Portfolio(
        [
            Marginal(np.append(each, each[-1] + extra), masses, name=t.name)
            for t, each, extra in zip(tails, edges, np.where(excess < math.inf, excess, 0.0))
        ]
    )
    if np.isinf(lows).any():
        # An infinite mean gain in one risk can offset any loss in another.
        low = -math.inf
    elif np.isinf(highs).any():
        low = math.inf
    else:
        below = [
            np.concatenate([[-bottom.sum()], each[:-1], [top[0] - top[1]]])
            for each, bottom, top in zip(edges, lows, highs)
        ]
        low = shortfalls.floor([Law(each, masses) for each in below], level)
    value = min(shortfalls.shortfall_of(above, plan, level), high) if high < math.inf else high
    return Bracket(min(low, high), high, value, above.coupling(plan))


def _depths(n: int) -> Array:
    """Cell edges up to, but without, 1/2: 1/n apart, and closer towards the end of the tail."""
    even = np.arange(1, (n + 1) // 2) / n
    near = np.geomspace(_OUTERMOST / n, min(_GRADED / n, 0.5), _GRADED_CELLS, endpoint=False)
    return np.unique(np.concatenate([near, even]))
