"""Implicit plans as sums of tables, the form in which they are saved and exported."""

from __future__ import annotations

import numpy as np

from motlang.language.errors import IntractableError
from motlang.limits import MOST_AXES
from motlang_backends.core.adjusted import AdjustedGibbs
from motlang_backends.core.gibbs import Gibbs
from motlang_backends.core.plans import GibbsPlan, Plan
from motlang_backends.layout import Table

# A measure without tables is listed whole, up to a file of 80 MB.
_DENSE_ENTRIES = 10_000_000


def measure_of(plan: Plan) -> Gibbs | None:
    """A Gibbs plan's measure, as its structure holds it."""
    gibbs = plan.gibbs if isinstance(plan, GibbsPlan) else None
    while isinstance(gibbs, AdjustedGibbs):
        gibbs = gibbs.inner
    return gibbs


def log_tables(plan: Plan) -> list[Table]:
    """Tables on sorted scopes whose sum is the log of the plan, up to a constant."""
    tables = plan.gibbs.log_tables() if isinstance(plan, GibbsPlan) else None
    if tables is not None:
        ordered = [(tuple(sorted(map(int, table.scope))), table) for table in tables if table.scope]
        return [Table(scope, table.spread_over(scope)) for scope, table in ordered]
    axes = tuple(range(plan.layout.k))
    try:
        if plan.layout.count > _DENSE_ENTRIES or len(axes) > MOST_AXES:
            raise IntractableError
        law = plan.law(axes)
    except IntractableError:
        raise IntractableError(
            "this implicit coupling is not a product of small tables, and has too many tuples to "
            "list. The solution is unchanged: keep what you need from coupling.marginal or "
            "coupling.sample, or solve with method='colgen' or 'mwu' for a sparse coupling"
        ) from None
    with np.errstate(divide="ignore"):
        return [Table(axes, np.log(np.maximum(law, 0.0)))]
