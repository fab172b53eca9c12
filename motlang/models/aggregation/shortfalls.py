"""The extreme expected shortfalls of a sum of discrete risks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from motlang.language.atoms import maximum
from motlang.language.variables import Marginal
from motlang.models.aggregation.brackets import MOST_SOLVES, Bracket, Effort, Portfolio
from motlang.oracles.sums.laws import Law, lowest_windows, scan
from motlang.oracles.sums.rearrangement import common_denominator, mixing_plan
from motlang.problem import minimize
from motlang_backends.layout import Array
from motlang_backends.plans import SparsePlan
from motlang_backends.rounding import corner_plan

_CELLS = 2_520
_MOST_TOTALS = 200_000


def shortfall_of(portfolio: Portfolio, plan: SparsePlan, level: float) -> float:
    totals, weights = portfolio.tail(plan)
    inside = np.clip(1 - level - (np.cumsum(weights) - weights), 0.0, weights)
    return float(inside @ totals / inside.sum())


def comonotone(portfolio: Portfolio) -> SparsePlan:
    masses = np.concatenate([risk.weights for risk in portfolio.risks])
    return corner_plan(portfolio.layout, masses, [law.atoms for law in portfolio.laws])


def greatest(risks: Sequence[Marginal], level: float) -> Bracket:
    """Expected shortfall is subadditive, and additive on comonotone risks."""
    portfolio = Portfolio(risks)
    plan = comonotone(portfolio)
    value = shortfall_of(portfolio, plan, level)
    return Bracket(value, value, value, portfolio.coupling(plan))


def floor(laws: Sequence[Law], level: float) -> float:
    """A bound below every coupling's shortfall: the mean, less the most the other cases hold."""

    def body(width: float) -> float:
        return lowest_windows(laws, width, 1 - width)[0]

    return (sum(law.mean for law in laws) - level * body(scan(body, level, 1.0))) / (1 - level)


def least(risks: Sequence[Marginal], level: float, effort: Effort) -> Bracket:
    """The shortfall is the least over K of K + E(S − K)₊ / (1 − level).

    A solve at one K bounds the least stop-loss at every K, since that falls with a slope of at
    most 1. Each solve is made where the bound so far is lowest.
    """
    portfolio = Portfolio(risks)
    whole = common_denominator(portfolio.laws, _MOST_TOTALS) or 1
    plan = mixing_plan(
        portfolio.layout, portfolio.laws, whole * max(_CELLS // whole, 1), effort.begin()
    )
    low, high = floor(portfolio.laws, level), shortfall_of(portfolio, plan, level)
    retentions, spacing = _totals(portfolio.laws)
    premiums = np.maximum(sum(law.mean for law in portfolio.laws) - retentions, 0.0)
    solved = np.zeros(len(retentions), bool)
    for remaining in reversed(range(MOST_SOLVES + 1)):
        bounds = retentions + premiums / (1 - level)
        place = int(bounds.argmin())
        low = max(low, float(bounds[place]) - spacing)
        if effort.closes(low, high) or solved[place] or not remaining:
            break
        problem = minimize(maximum(sum(risks[1:], risks[0]) - retentions[place], 0))
        atol, rough = (1 - level) * effort.rtol * abs(high) / 4, (1 - level) * (high - low) / 10
        if (solution := effort.solve(problem, atol, max(atol, rough))) is None:
            break
        found, solved[place] = portfolio.plan_of(solution), True
        if (value := shortfall_of(portfolio, found, level)) < high:
            plan, high = found, value
        beyond = np.maximum(retentions - retentions[place], 0.0)
        premiums = np.maximum(premiums, solution.lower - beyond)
    return Bracket(min(low, high), high, high, portfolio.coupling(plan))


def _totals(laws: Sequence[Law]) -> tuple[Array, float]:
    """Every possible total, one of which is the best K; or else a grid, with its spacing."""
    totals = np.zeros(1)
    for law in laws:
        if len(totals) * len(law.values) > 10 * _MOST_TOTALS:
            ends = (sum(each.values[end] for each in laws) for end in (0, -1))
            grid = np.linspace(next(ends), next(ends), _MOST_TOTALS)
            return grid, float(grid[1] - grid[0])
        totals = np.unique(np.add.outer(totals, law.values))
    return totals, 0.0
