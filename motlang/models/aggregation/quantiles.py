"""The extreme quantiles of a sum of discrete risks.

Both cases ask for the greatest s that the total reaches with a given probability: the worst case
for the losses, and the best case for their negatives.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from motlang.language.variables import Marginal
from motlang.models.aggregation.brackets import MOST_SOLVES, Bracket, Effort, Portfolio
from motlang.oracles.sums.laws import Law, lowest_windows, scan
from motlang.oracles.sums.rearrangement import plan_of_cells, rearrange
from motlang.problem import maximize
from motlang_backends.plans import SparsePlan

_CELLS = 2_520
_NARROWEST_WINDOW = 1e-5
# A cell's least value is read this share of the way in, clear of rounding at its edge.
_INSET = 1e-4


def tail_masses(level: float, side: int) -> tuple[float, float]:
    """The probability with which the total must reach s, and a little more for a plan to aim at.

    A quantile jumps where a probability equals the level, so the level is lowered by a margin
    that is larger than the rounding in probabilities.
    """
    margin = min(1e-9, 1e-4 * min(level, 1 - level))
    needed = 1 - level + margin if side > 0 else level - margin
    return needed, needed + margin


def reached(portfolio: Portfolio, plan: SparsePlan, mass: float) -> float:
    """The greatest total that a plan reaches with probability `mass`."""
    totals, weights = portfolio.tail(plan)
    return float(totals[np.searchsorted(np.cumsum(weights[:-1]), mass)])


def rearranged(
    portfolio: Portfolio, mass: float, cells: int, rng: np.random.Generator
) -> SparsePlan:
    """A plan that joins the top `mass` of every risk, and evens out the total there."""
    edges = np.linspace(1 - mass, 1, cells + 1)
    inside = edges[:-1] + _INSET * mass / cells
    ranks = rearrange(np.array([law.quantile(inside) for law in portfolio.laws]), rng)
    with_body = np.pad(ranks + 1, [(0, 0), (1, 0)])
    return plan_of_cells(portfolio.layout, portfolio.laws, np.append(0.0, edges), with_body)


def ceiling(laws: Sequence[Law], mass: float) -> float:
    """A total that no coupling exceeds with probability `mass`."""

    def bound(width: float) -> float:
        return lowest_windows(laws, width, mass - width)[0]

    tops = [law.values[-1] for law in laws]
    # Somewhere on the event one risk is no higher than at the foot of its tail.
    corners = [law.quantile(1 - mass * (1 - 1e-12)) - top for law, top in zip(laws, tops)]
    return min(bound(scan(bound, _NARROWEST_WINDOW * mass, mass)), float(sum(tops) + min(corners)))


def oriented(portfolio: Portfolio, plan: SparsePlan, attained: float, bound: float) -> Bracket:
    """The bracket in the user's signs."""
    value, other = portfolio.side * attained + 0.0, portfolio.side * max(bound, attained) + 0.0
    return Bracket(min(value, other), max(value, other), value, portfolio.coupling(plan))


def bracket(risks: Sequence[Marginal], level: float, side: int, effort: Effort) -> Bracket:
    """Rearrange, bound, and then bisect on s by maximising the probability of reaching it."""
    portfolio, (needed, aimed) = Portfolio(risks, side), tail_masses(level, side)
    plan = rearranged(portfolio, aimed, _CELLS, effort.begin())
    low, high = reached(portfolio, plan, needed), ceiling(portfolio.laws, needed)
    total = side * sum(risks[1:], risks[0] + 0)
    for attempt in range(MOST_SOLVES):
        if effort.closes(low, high):
            break
        # Every other question is whether the plan at hand is the best, which ends the search.
        goal = max(math.nextafter(low, math.inf), (low + high) / 2 if attempt % 2 else low)
        solution = effort.solve(maximize(total >= goal), (aimed - needed) / 10, needed / 200)
        if solution is None:
            break
        found = portfolio.plan_of(solution)
        if (value := reached(portfolio, found, needed)) > low:
            plan, low = found, value
        if solution.upper < needed:
            high = math.nextafter(goal, -math.inf)
        elif value < goal and attempt % 2:
            break
    return oriented(portfolio, plan, low, high)
