"""The extreme expected shortfalls of a sum of discrete risks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from motlang.language.atoms import maximum
from motlang.language.variables import Marginal
from motlang.models.aggregation.brackets import CELLS, MOST_SOLVES, Bracket, Effort, Portfolio
from motlang.models.aggregation.losses import Loss, Share
from motlang.problem import minimize
from motlang.structures.sums.laws import Law, best_windows
from motlang.structures.sums.rearrangement import common_denominator, mixing_plan
from motlang_backends.core.plans import SparsePlan
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# Every round scans all the retentions, and a finer grid of them would not show in the bracket.
_MOST_TOTALS = 200_000


def shortfall_of(portfolio: Portfolio, plan: SparsePlan, level: float) -> tuple[float, float]:
    """A plan's shortfall, and the least total that counts in it."""
    law = Law(portfolio.totals(plan), plan.weights)
    inside = law.split(1 - level, level)[0]
    return float(inside @ law.values / inside.sum()), float(law.values[inside > 0][0])


def _attained(portfolio: Portfolio, plan: SparsePlan, level: float) -> float:
    """A plan's shortfall, and the most that moving its marginals onto the true ones can add."""
    value, retention = shortfall_of(portfolio, plan, level)
    tops, drift = np.array([law.values[-1] for law in portfolio.laws]), 0.0
    for axis, (law, loads) in enumerate(zip(portfolio.laws, portfolio.layout.split(plan.loads()))):
        # Below this, a risk keeps the total under the retention whatever the others do.
        values = np.maximum(law.values, retention - np.delete(tops, axis).sum())
        missing = law.masses - loads[law.atoms]
        from_top, from_bottom = np.cumsum(missing[::-1])[::-1][1:], -np.cumsum(missing)[:-1]
        rising = np.where(law.depths[1:-1] <= 0.5, from_top, from_bottom)
        drift += float(np.maximum(rising, 0.0) @ np.diff(values))
    return value + drift / (1 - level)


def comonotone(portfolio: Portfolio, level: float) -> SparsePlan:
    top = Share(1 - level, level)
    return portfolio.completed(
        portfolio.joined(top, *map(portfolio.comonotone, portfolio.bands(top)))
    )


def greatest(risks: Sequence[Marginal], level: float) -> Bracket:
    """Expected shortfall is subadditive, and additive on comonotone risks."""
    portfolio = Portfolio(risks)
    value = math.fsum(Loss(risk).top_mean(1, Share(1 - level, level), 0)[0] for risk in risks)
    return Bracket(value, value, value, portfolio.coupling(comonotone(portfolio, level)))


def floor(laws: Sequence[Law], level: float, effort: Effort) -> float:
    """A bound below every coupling's shortfall, from the best of a few choices of tops."""
    alone = [law.split(1 - level, level)[0] @ (law.values - law.values[0]) for law in laws]
    choices = [
        best_windows(laws, max(level, SHORT_ROUNDING), stop=effort.hurry())[1],
        (1 - level) * (np.arange(len(laws)) == np.argmax(alone)),
        np.full(len(laws), (1 - level) / len(laws)),
        np.zeros(len(laws)),
    ]
    return max(_floor_at(laws, level, cuts) for cuts in choices)


def _floor_at(laws: Sequence[Law], level: float, cuts: Array) -> float:
    """The mean total on an event of mass 1 − level that holds the top `cuts[i]` of each risk i.

    At the least, a risk is at its bottom while the others are at their tops, and at the mean of
    what remains on the rest of the event. No term is larger than the event, so none cancels.
    """
    mass, slack = 1 - level, 4 * len(laws) * SHORT_ROUNDING
    cuts = cuts * (mass / max(mass, cuts.sum()))
    spare, total = max(mass - cuts.sum(), 0.0), 0.0
    for axis, law in enumerate(laws):
        top, others = law.split(cuts[axis], math.inf)
        bottom = np.minimum(law.split(math.inf, np.delete(cuts, axis).sum())[1], others)
        middle = others - bottom
        weights = top + bottom + middle * (spare / max(middle.sum(), level))
        total += weights @ (law.values - slack * np.abs(law.values)) / mass
    return float(total)


def least(risks: Sequence[Marginal], level: float, effort: Effort) -> Bracket:
    """The shortfall is the least over K of K + E(S − K)₊ / (1 − level).

    A solve at one K bounds the least stop-loss at every K, since that falls with a slope of at
    most 1. Each solve is made where the bound so far is lowest.
    """
    portfolio = Portfolio(risks)
    whole = common_denominator(portfolio.laws, _MOST_TOTALS) or 1
    cells = whole * max(CELLS // whole, 1)
    plan = mixing_plan(portfolio.layout, portfolio.laws, cells, effort.begin(), effort.hurry())
    plan = portfolio.completed(plan)
    low, high = floor(portfolio.laws, level, effort), _attained(portfolio, plan, level)
    retentions, spacing = _totals(portfolio.laws)
    # Rounding in a premium is divided by 1 − level, so it is taken off first.
    sizes = sum(law.masses @ np.abs(law.values) for law in portfolio.laws) + np.abs(retentions)
    slack = len(risks) * SHORT_ROUNDING * sizes
    premiums = np.maximum(sum(law.mean for law in portfolio.laws) - retentions - slack, 0.0)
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
        found, solved[place] = portfolio.completed(portfolio.plan_of(solution)), True
        if (value := _attained(portfolio, found, level)) < high:
            plan, high = found, value
        beyond = np.maximum(retentions - retentions[place], 0.0)
        premiums = np.maximum(premiums, solution.lower - beyond - slack)
    return least_bracket(portfolio, plan, level, low, high, greatest(risks, level))


def least_bracket(
    portfolio: Portfolio, plan: SparsePlan, level: float, low: float, high: float, worst: Bracket
) -> Bracket:
    """The best case's bracket, with the worst case's coupling if `plan` proves no better."""
    if worst.upper < high:
        return Bracket(
            min(low, worst.upper),
            worst.upper,
            max(worst.value, min(low, worst.upper)),
            worst.coupling,
        )
    low, value = min(low, high), shortfall_of(portfolio, plan, level)[0]
    if low == math.inf or math.isclose(value, high):
        value = high
    return Bracket(low, high, min(max(value, low), high), portfolio.coupling(plan))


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
