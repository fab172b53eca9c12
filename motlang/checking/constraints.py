"""How closely a coupling must meet a constraint: to a share of the entries that it uses."""

from __future__ import annotations

import numpy as np

from motlang.formulas.evaluate import evaluate
from motlang.formulas.intervals import KeptAtoms
from motlang.formulas.linear import linear_form
from motlang.formulas.precision import Support
from motlang.language.constraints import MapRows, Residual, Rows
from motlang.language.expression import Expr
from motlang.language.variables import variables_in
from motlang_backends.numerics.tolerances import (
    FEASIBILITY,
    PROMISED,
    ROUNDING,
    SHORT_ROUNDING,
    ordinary_size,
    row_ceiling,
)

# Random tuples that show the ordinary values of a row.
_SAMPLED_TUPLES = 256
# The greatest share of a light tuple's mass that may be rounding.
_ROUGHEST = 1e-6


def allowance(rows: Rows | MapRows, support: Support, atoms: KeptAtoms) -> float:
    """The violation that rounding in a coupling's masses, and in the rows' values, explains."""
    if isinstance(rows, MapRows):
        # Their residuals are relative to each row's own entries.
        return PROMISED
    constant, terms = (0.0, [(1.0, rows.value)]) if rows.shape else linear_form(rows.value)
    rng, allowed, samples, levels = np.random.default_rng(0), 0.0, [], [np.zeros(0)]
    for coefficient, expr, *_ in terms:
        used, weights = support(variables_in(expr))
        drawn = {variable: rng.choice(atoms[variable], _SAMPLED_TUPLES) for variable in used}
        samples.append(coefficient * _numbers(expr, drawn, _SAMPLED_TUPLES))
        values = coefficient * _numbers(expr, used, len(weights))
        centre = 0.0 if rows.shape else values[weights.argmax()]
        # A solve rounds a mass as if it were 1, but that excuses no dust on a far entry.
        known = np.clip(SHORT_ROUNDING, PROMISED * weights, _ROUGHEST * weights)
        allowed += float(known @ np.abs(values - centre) + ROUNDING * weights @ np.abs(values))
        levels.append(np.abs(samples[-1] - centre))
    sizes = np.concatenate(levels)
    ceiling = np.inf if rows.shape else row_ceiling(samples, float(rows.bound) - constant)
    return allowed + FEASIBILITY * len(terms) * min(ordinary_size(sizes[sizes < np.inf]), ceiling)


def meets(rows: Rows, support: Support, atoms: KeptAtoms) -> bool:
    """Whether a plan meets a single row, by its formula."""
    used, weights = support(variables_in(rows.value))
    excess = weights @ (_numbers(rows.value, used, len(weights)) - rows.bound)
    return Residual.of(excess, rows.sense).violation <= allowance(rows, support, atoms)


def _numbers(expr: Expr, atoms: KeptAtoms, count: int) -> np.ndarray:
    """The values (count,); of a point, the size of the largest coordinate."""
    values = np.broadcast_to(evaluate(expr, atoms), (count, *expr.shape))
    return np.abs(values).max(axis=1) if expr.shape else values
