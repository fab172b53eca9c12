"""Constraints evaluated on a list of tuples, straight from their definitions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from motlang.formulas.evaluate import evaluate_at
from motlang.formulas.martingales import drift
from motlang.language.constraints import Always, Constraint, LawBound, Martingale, Moment
from motlang.language.model import Model
from motlang.language.variables import Variable, Variables
from motlang_backends.full_lp import Rows, indicator
from motlang_backends.layout import Array
from motlang_backends.plans import distinct_rows


def allowed(model: Model, tuples: Array) -> Array:
    """Which tuples (m, k) meet every `always`."""
    mask = np.ones(len(tuples), bool)
    for constraint in model.constraints:
        if isinstance(constraint, Always):
            mask &= evaluate_at(constraint.condition, model.variables, tuples) != 0
    return mask


def rows_of(constraint: Constraint, variables: Variables, tuples: Array) -> list[Rows]:
    """The constraint's rows on `tuples`, scaled to about 1; a martingale's use the whole past."""
    if isinstance(constraint, Moment):
        values = evaluate_at(constraint.expr, variables, tuples)
        size = min(abs(constraint.bound), 1e300) if math.isfinite(constraint.bound) else 0.0
        scale = max(float(np.abs(values).max(initial=0.0)), size) or 1.0
        matrix = indicator(np.zeros(len(tuples), int), 1, values / scale)
        return [_compared(matrix, constraint.sense, np.array([constraint.bound / scale]))]
    if isinstance(constraint, LawBound):
        cells = _columns(constraint.variables, variables, tuples)
        flat = np.ravel_multi_index(tuple(cells.T), constraint.bound.shape)
        bound = constraint.bound.ravel()
        return [_compared(indicator(flat, len(bound)), constraint.sense, bound)]
    groups = []
    for step in range(len(constraint.variables) - 1) if isinstance(constraint, Martingale) else ():
        assert isinstance(constraint, Martingale)
        first, past = distinct_rows(_columns(constraint.variables[: step + 1], variables, tuples))
        scale = float(np.ptp(np.concatenate([v.values for v in constraint.variables]))) or 1.0
        for moves in _increments(constraint, step, variables, tuples).reshape(len(tuples), -1).T:
            matrix = indicator(past, len(first), moves / scale)
            groups.append(_compared(matrix, "==", np.zeros(len(first))))
    return groups


def weighted_excess(
    constraint: Constraint, dual: Any, variables: Variables, tuples: Array
) -> Array:
    """Σ dual · (row − bound) at each tuple (m,)."""
    if isinstance(constraint, Moment) and dual:
        return dual * (evaluate_at(constraint.expr, variables, tuples) - constraint.bound)
    if isinstance(constraint, LawBound):
        cells = _columns(constraint.variables, variables, tuples)
        return dual[tuple(cells.T)] - np.sum(dual * constraint.bound)
    total = np.zeros(len(tuples))
    if isinstance(constraint, Martingale):
        for step, holdings in enumerate(dual):
            dates = holdings.ndim - len(constraint.variables[0].shape)
            past = _columns(constraint.variables[step + 1 - dates : step + 1], variables, tuples)
            gains = holdings[tuple(past.T)] * _increments(constraint, step, variables, tuples)
            total += gains.reshape(len(tuples), -1).sum(axis=1)
    return total


def _increments(martingale: Martingale, step: int, variables: Variables, tuples: Array) -> Array:
    current, following = martingale.variables[step : step + 2]
    return evaluate_at(following - current - drift(current, following), variables, tuples)


def _columns(group: Sequence[Variable], variables: Variables, tuples: Array) -> Array:
    return tuples[:, [variables.index(variable) for variable in group]]


def _compared(matrix: Any, sense: str, bound: Array) -> Rows:
    infinite = np.full(len(bound), np.inf)
    return Rows(matrix, -infinite if sense == "<=" else bound, infinite if sense == ">=" else bound)
