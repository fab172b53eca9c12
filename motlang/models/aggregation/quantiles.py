"""The extreme quantiles of a sum of discrete risks.

Both cases ask for the greatest s that the total reaches with a given probability: the worst case
for the losses, and the best case for their negatives.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from motlang.language.variables import Marginal
from motlang.models.aggregation.brackets import CELLS, MOST_SOLVES, Bracket, Effort, Portfolio
from motlang.models.aggregation.losses import Loss, Share
from motlang.problem import maximize
from motlang.structures.sums.laws import Law, best_windows
from motlang.structures.sums.rearrangement import plan_of_cells, rearrange
from motlang_backends.core.plans import SparsePlan
from motlang_backends.layout import Array
from motlang_backends.numerics.tolerances import SHORT_ROUNDING

# A window's mean is a difference over its width, so a narrower one loses digits.
_NARROWEST_WINDOW = 1e-5
# A cell's least value is read this share of the way in, clear of rounding at its edge.
_INSET = 1e-4
# A probability that misses the level by this share of the thinner side counts as reaching it.
_TIE = 1e-9
# How far past a tie the worst case's plan aims: absolutely, and as a share of the thinner side.
_CLEARANCE, _CLEARANCE_SHARE = 1e-9, 1e-4


class Target:
    """The probability with which the total must reach s.

    A quantile jumps where a probability equals the level, so for `needed` the level is lowered by
    more than the rounding in probabilities. `exact` is without that margin. A plan is `aimed` at
    a little more than is needed, and its cells are read as if it had the mass `read`.
    """

    def __init__(self, level: float, side: int) -> None:
        thinner = min(level, 1 - level)
        self.margin = min(_TIE * thinner + math.ulp(level), level / 4)
        self.exact = Share(1 - level, level) if side > 0 else Share(level, 1 - level)
        self.needed = self.exact.plus(side * self.margin)
        clearance = min(_CLEARANCE, _CLEARANCE_SHARE * thinner)
        self.aimed = self.needed.plus(clearance) if side > 0 else self.exact
        self.read = self.aimed if side > 0 else self.needed


def reached(portfolio: Portfolio, plan: SparsePlan, needed: Share) -> float:
    """A total that is reached with the probability `needed`, even if the plan overloads atoms."""
    totals, weights = portfolio.tail(plan)
    sums = np.cumsum(weights, dtype=np.longdouble)
    # What is overloaded on an event of twice the mass covers any event that could be chosen.
    foot = totals[np.searchsorted(sums[:-1], 2 * needed.mass)]
    inside = portfolio.totals(plan) >= foot
    loads = portfolio.layout.loads(plan.tuples[inside], plan.weights[inside])
    masses = np.concatenate([risk.weights for risk in portfolio.risks])
    doubt = np.maximum(loads - masses, 0.0).sum() + SHORT_ROUNDING * needed.mass
    place = np.searchsorted(sums, needed.mass + doubt)
    return float(totals[place]) if place < len(totals) and totals[place] >= foot else -math.inf


def least_total(cells: Array, ranks: Array) -> float:
    """The least sum of a column, when row i of `cells` is put in the order `ranks[i]`."""
    return float(np.min(sum(row[order] for row, order in zip(cells, ranks))))


def _rearranged(portfolio: Portfolio, target: Target, effort: Effort) -> tuple[SparsePlan, float]:
    """A plan that joins the risks' tops and evens out the total there, and what it reaches."""
    tops, bodies = portfolio.bands(target.aimed)
    edges = np.linspace(0, 1, CELLS + 1)
    inside = np.array([law.quantile(edges[:-1] + _INSET / CELLS) for law in tops])
    ranks = rearrange(capped(inside), effort.begin(), effort.hurry())
    upper = plan_of_cells(portfolio.layout, tops, ranks)
    plan = portfolio.joined(target.aimed, upper, portfolio.comonotone(bodies))
    depths, rests = (each[:-1] for each in target.read.edges(CELLS))
    feet = [Loss(r).quantile(portfolio.side, depths, rests, up=False) for r in portfolio.risks]
    return plan, max(least_total(np.array(feet), ranks), reached(portfolio, plan, target.needed))


def capped(cells: Array) -> Array:
    """Ascending rows without their far values, which would take all of a search's digits."""
    bound = sum(cells[:, -1 - cells.shape[1] // (len(cells) + 1)] - cells[:, 0])
    return np.minimum(cells - cells[:, :1], 2 * bound) if bound > 0 else cells


def corner(feet: Array, tops: Array) -> float:
    """Somewhere on an event one risk is at the foot of its tail; the others are at most `tops`."""
    return float(np.min(sum(np.where(np.eye(len(feet), dtype=bool), feet, tops).T)))


def ceiling(laws: Sequence[Law], effort: Effort) -> float:
    """A bound on the least total of any coupling of `laws`."""
    cuts = best_windows(laws, _NARROWEST_WINDOW, stop=effort.hurry())[1]
    # The search loses light atoms, so its windows are measured again, a little high and short.
    slack = 4 * len(laws) * SHORT_ROUNDING
    bound, width = 0.0, 1 - cuts.sum() - slack
    for law, cut in zip(laws, cuts * (1 - slack)):
        window = law.split(cut + width, math.inf)[0] - law.split(cut, math.inf)[0]
        bound += window @ (law.values + slack * np.abs(law.values) / width) / window.sum()
    feet, tops = (np.array([law.values[end] for law in laws]) for end in (0, -1))
    return min(float(bound), corner(feet, tops))


def oriented(portfolio: Portfolio, plan: SparsePlan, attained: float, bound: float) -> Bracket:
    """The bracket in the user's signs."""
    value, other = portfolio.side * attained + 0.0, portfolio.side * max(bound, attained) + 0.0
    return Bracket(min(value, other), max(value, other), value, portfolio.coupling(plan))


def bracket(risks: Sequence[Marginal], level: float, side: int, effort: Effort) -> Bracket:
    """Rearrange, bound, and then bisect on s by maximising the probability of reaching it."""
    portfolio, target = Portfolio(risks, side), Target(level, side)
    plan, low = _rearranged(portfolio, target, effort)
    needed, high = target.needed, ceiling(portfolio.bands(target.needed)[0], effort)
    total = side * sum(risks[1:], risks[0] + 0)
    for attempt in range(MOST_SOLVES):
        if effort.closes(low, high):
            break
        # Every other question is whether the plan at hand is the best, which ends the search.
        goal = max(math.nextafter(low, math.inf), (low + high) / 2 if attempt % 2 else low)
        solution = effort.solve(maximize(total >= goal), target.margin / 10, needed.mass / 200)
        if solution is None:
            break
        found = portfolio.plan_of(solution)
        if (value := reached(portfolio, found, needed)) > low:
            plan, low = found, value
        if solution.upper + len(risks) * SHORT_ROUNDING < needed.mass:
            high = math.nextafter(goal, -math.inf)
        elif value < goal and attempt % 2:
            break
    return oriented(portfolio, plan, low, high)
