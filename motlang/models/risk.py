"""Risk aggregation: what known marginals imply for a sum or product, whatever the dependence."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from motlang.language import alignment, inputs, roles
from motlang.language.atoms import prod
from motlang.language.errors import IntractableError, ModelError
from motlang.language.expression import Expr
from motlang.language.variables import Marginal
from motlang.limits import bytes_text, count_text, ensure_room, memory_limit
from motlang.models.aggregation import continuous, quantiles, shortfalls
from motlang.models.aggregation.brackets import CELLS, Bracket, Effort
from motlang.models.aggregation.distributions import median_of
from motlang.problem import Problem, minimize
from motlang.structures.sums.laws import Law
from motlang_backends.numerics.tolerances import SAME_MASS

# About forty arrays of a risk's cells are alive at once; four risks' worth more go on one's tail.
_BYTES_PER_CELL = 320
# A variable and its law, however short; and an index of a plan, in the copies that build it.
_RISK_BYTES, _INDEX_BYTES = 1_000, 16


@dataclass(frozen=True)
class RiskBounds:
    """The greatest (`worst`) and least (`best`) risk of a total loss, over all couplings."""

    worst: Bracket
    best: Bracket


def worst_case_return(returns: Iterable[Any], holdings: Any = None) -> Problem:
    """Minimise the expected final value Σ_stocks holding · Π_years return.

    `returns` lists one stock's gross return in each year, or has one such list for each stock. A
    return is a `Marginal`, or an array of equally likely values. `holdings` are 1 by default.
    A stock may be a DataFrame with a column for each year, and the stocks a dict, by whose keys
    `holdings` may then be given.
    """
    if isinstance(returns, Mapping) and all(map(_is_stock, returns.values())):
        holdings = alignment.by_key(holdings, list(returns), "holdings", "the stocks")
    items = _listed(returns, "returns")
    stocks = [_listed(item, "returns") for item in items] if all(map(_is_stock, items)) else [items]
    units = inputs.numeric([1.0] * len(stocks) if holdings is None else holdings, "holdings")
    if units.size != len(stocks) or units.ndim > 1:
        raise ModelError(f"holdings need one number for each of the {len(stocks)} stocks")
    values = []
    for number, stock in enumerate(stocks):
        prefix = f"stock{number}_" if len(stocks) > 1 else ""
        values.append(
            prod(
                each if isinstance(each, Expr) else Marginal(each, name=f"{prefix}year{year}")
                for year, each in enumerate(stock)
            )
        )
    return minimize(sum(unit * value for unit, value in zip(units.ravel().tolist(), values)))


def value_at_risk(
    marginals: Iterable[Any],
    level: float,
    *,
    n: int = 1000,
    rtol: float = 1e-6,
    time_limit: float | None = None,
    seed: int = 0,
) -> RiskBounds:
    """Bracket the greatest and least `level`-quantile of the sum of the losses `marginals`.

    They are `Marginal`s or frozen SciPy distributions, whose relevant tail is cut into `n` cells,
    or the columns of a DataFrame, each of equally likely losses.
    For `Marginal`s, exact solves narrow a bracket to `rtol` if they are cheap, or else for as
    long as `time_limit` allows.
    """
    risks, level, n = _risks(marginals), _level(level), inputs.count(n, "n")
    effort = Effort(rtol, time_limit, seed)
    if all(isinstance(risk, Marginal) for risk in risks):
        _check_plan(risks)
        return RiskBounds(*(quantiles.bracket(risks, level, side, effort) for side in (1, -1)))
    _check_cells(n, len(risks))
    return RiskBounds(*continuous.quantile(risks, level, n, effort))


def expected_shortfall(
    marginals: Iterable[Any],
    level: float,
    *,
    n: int = 5000,
    rtol: float = 1e-6,
    time_limit: float | None = None,
    seed: int = 0,
) -> RiskBounds:
    """Bracket the greatest and least mean of the total loss over its worst `1 − level` of cases.

    The arguments are those of `value_at_risk`, except that the `n` cells cover a whole law.
    """
    risks, level, n = _risks(marginals), _level(level), inputs.count(n, "n", 2)
    effort = Effort(rtol, time_limit, seed)
    if all(isinstance(risk, Marginal) for risk in risks):
        _check_plan(risks)
        return RiskBounds(shortfalls.greatest(risks, level), shortfalls.least(risks, level, effort))
    _check_cells(n, len(risks))
    return RiskBounds(*continuous.shortfall(risks, level, n, effort))


def _listed(items: Any, what: str) -> list[Any]:
    """The members of a list or a dict, or a variable for each column of a DataFrame."""
    if len(alignment.axes_of(items)) == 2:
        roles.doubt_frame(
            items, inputs.numeric(items, what, relative=True), what, "taken as a risk"
        )
        items = [
            Marginal(column, inputs.uniform(len(column)), name=str(name))
            for name, column in items.items()
        ]
    elif isinstance(items, Mapping):
        items = items.values()
    if isinstance(items, (Expr, str)) or not isinstance(items, Iterable):
        raise ModelError(f"{what} must be a list, not {items!r:.60}")
    ensure_room(operator.length_hint(items), what, _RISK_BYTES)
    if not (listed := list(items)):
        raise ModelError(f"{what} must not be empty")
    return listed


def _is_stock(item: Any) -> bool:
    if len(alignment.axes_of(item)) == 2:
        return True
    if isinstance(item, Expr) or not hasattr(item, "__len__") or not len(item):
        return False
    return all(isinstance(each, (Expr, Iterable)) for each in item)


def _level(level: Any) -> float:
    level = inputs.number(level, "the level")
    if not 0 < level < 1:
        raise ModelError(f"the level must lie strictly between 0 and 1, not {level}")
    return level


def _risks(marginals: Any) -> list[Any]:
    risks, seen = _listed(marginals, "marginals"), set()
    for place, risk in enumerate(risks):
        if len(alignment.axes_of(risk)) == 1:
            risks[place] = risk = Marginal(risk, name=None if risk.name is None else str(risk.name))
        if isinstance(risk, Marginal):
            if risk.shape or risk.is_label:
                raise ModelError(f"the values of {risk} must be numbers to be a loss")
            if id(risk) in seen:
                raise ModelError(f"{risk} is given twice; make one Marginal for each risk")
            seen.add(id(risk))
            continue
        _check_distribution(risk, place)
    return risks


def _check_distribution(risk: Any, place: int) -> None:
    try:
        median = np.asarray(median_of(risk), float)
    except (TypeError, ValueError):
        median = np.array(math.nan)
    if median.ndim:
        raise ModelError(
            f"risk {place} is a batch of distributions, with parameters of shape {median.shape}; "
            "list one distribution for each risk"
        )
    if not np.isfinite(median):
        raise ModelError(
            f"risk {place} is neither a Marginal nor a frozen SciPy distribution with valid "
            f"parameters: {risk!r:.60}"
        )


def _check_plan(risks: list[Marginal]) -> None:
    """A plan has a tuple for each cell, and for each level at which some risk changes its atom."""
    levels = np.concatenate([Law(risk.values, risk.weights).ends for risk in risks])
    tuples = CELLS + np.count_nonzero(np.diff(np.sort(levels)) > SAME_MASS)
    ensure_room(int(tuples) * len(risks), f"a coupling of {len(risks):,} risks", _INDEX_BYTES)


def _check_cells(n: int, count: int) -> None:
    needed, limit = _BYTES_PER_CELL * min(n, 10**100) * (count + 4), memory_limit()
    if needed > limit:
        raise IntractableError(
            f"n = {count_text([n])} cells for each of {count} risks need {bytes_text(needed)}, "
            f"and the limit is {bytes_text(limit)}; lower n, or raise MOTLANG_MEMORY_GB"
        )
