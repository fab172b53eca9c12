"""The whole program of a small model, through cvxpy, as a second opinion."""

from __future__ import annotations

from typing import Any

import numpy as np

from motlang.checking.reduced import Lagrangian
from motlang.formulas.evaluate import evaluate_at
from motlang.language.constraints import MapRows, Rows
from motlang.language.errors import IntractableError, MotlangError
from motlang.language.model import Model
from motlang_backends.core.penalties import Weighted
from motlang_backends.core.plans import distinct_rows
from motlang_backends.layout import Array, Layout
from motlang_backends.methods import full_lp
from motlang_backends.numerics.tolerances import PROMISED, ordinary_size

# cvxpy takes about a second for this many unknowns, picked from at most so many indices.
_MOST_TUPLES, _LISTED_INDICES = 50_000, 10_000_000
# With wild numbers it may never end.
_SECONDS = 10.0


def solve_in_full(model: Model) -> tuple[float, float]:
    """The mean of sign · cost under cvxpy's coupling, and the mean of its size.

    Raises IntractableError if the program is too large, or if that coupling is not feasible.
    """
    tuples, costs = _allowed_tuples(model)
    groups = [full_lp.Rows(full_lp.indicator(np.zeros(len(costs), int), 1), np.ones(1), np.ones(1))]
    for variable, column in zip(model.variables, tuples.T):
        if (law := variable.weights) is not None:
            groups.append(full_lp.Rows(full_lp.indicator(column, variable.size), law, law))
    soft = []
    for rows in (rows for clause in model.clauses for rows in clause.rows()):
        if not isinstance(rows, MapRows):
            groups += _stated(rows, model, tuples)
            continue
        matrix, offset, units = (
            _mapped(rows, model, tuples),
            rows.map.offset.ravel(),
            rows.map.units(),
        )
        ends = (-np.inf if rows.sense == "<=" else 0.0, np.inf if rows.sense == ">=" else 0.0)
        if rows.penalty is not None:
            soft.append(full_lp.SoftRows(matrix, Weighted(rows.penalty, 1.0, units, offset)))
            ends = rows.penalty.domain
        lower, upper = ((end - offset) / units for end in ends)
        groups.append(full_lp.Rows(matrix, lower, upper))
    try:
        optimum = full_lp.solve_lp(costs, groups, _SECONDS, soft)
    except MotlangError as error:
        raise IntractableError(f"cvxpy found no coupling ({error})") from None
    if optimum is None:
        raise IntractableError("cvxpy ran out of time or iterations")
    for matrix, lower, upper in groups:
        level, size = matrix @ optimum.weights, abs(matrix) @ optimum.weights
        if (np.maximum(lower - level, level - upper) > PROMISED * size).any():
            raise IntractableError("cvxpy's coupling misses a light atom or a row")
    value, size = float(costs @ optimum.weights), float(np.abs(costs) @ optimum.weights)
    penalties = np.array([each.value(matrix @ optimum.weights).sum() for matrix, each in soft])
    return value + float(penalties.sum()), size + float(np.abs(penalties).sum())


def _mapped(rows: MapRows, model: Model, tuples: Array) -> Any:
    """The matrix (rows, tuples) of a map, each row in its own unit."""
    columns: list[Any] = []
    for scope, matrix in rows.map.matrices.items():
        atoms = tuple(tuples[:, model.variables.index(variable)] for variable in scope)
        columns.append(matrix[:, np.ravel_multi_index(atoms, [v.size for v in scope])])
    return sum(columns[1:], columns[0]).multiply(1 / rows.map.units()[:, None]).tocsr()


def _allowed_tuples(model: Model) -> tuple[Array, Array]:
    support = Lagrangian(model, {}, [], support_only=True)
    layout = Layout(map(len, support.atoms.values()))
    if layout.count * layout.k <= _LISTED_INDICES:
        columns = [kept[j] for kept, j in zip(support.atoms.values(), layout.all_tuples().T)]
        allowed = support.at(dict(zip(model.variables, columns))) == 0
        tuples = np.stack(columns, axis=1)[np.broadcast_to(allowed, layout.count)]
        costs = model.sign * evaluate_at(model.cost, model.variables, tuples)
        if len(tuples) <= _MOST_TUPLES:
            return tuples[costs < np.inf], costs[costs < np.inf]
    raise IntractableError(f"it has more than {_MOST_TUPLES:,} unknowns")


def _stated(rows: Rows, model: Model, tuples: Array) -> list[full_lp.Rows]:
    """Each coordinate's rows, scaled to about 1. Without a bound, only the groups that occur."""
    cells = tuples[:, [model.variables.index(variable) for variable in rows.given]]
    values = evaluate_at(rows.value, model.variables, tuples).reshape(len(tuples), -1)
    if np.any(rows.bound) and rows.given:
        groups = np.ravel_multi_index(tuple(cells.T), rows.shape[: len(rows.given)])
        bounds = np.broadcast_to(rows.bound, rows.shape).reshape(-1, values.shape[1])
    else:
        first, groups = distinct_rows(cells)
        bounds = np.broadcast_to(0.0 if rows.given else rows.bound, (len(first), values.shape[1]))
    stated = []
    for column, bound in zip(values.T, bounds.T):
        if not rows.given and np.ptp(column) < np.abs(column).min():
            # The masses add up to 1, so an offset can go, which would drown the row.
            column, bound = column - column[0], bound - column[0]
        scale, infinite = ordinary_size(np.abs(column)) or 1.0, np.full(len(bound), np.inf)
        lower = -infinite if rows.sense == "<=" else bound / scale
        upper = infinite if rows.sense == ">=" else bound / scale
        stated.append(
            full_lp.Rows(full_lp.indicator(groups, len(bound), column / scale), lower, upper)
        )
    return stated
