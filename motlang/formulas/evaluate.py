"""Evaluate a formula exactly as it is written."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from motlang.language.errors import ModelError
from motlang.language.expression import Expr, postorder
from motlang.language.printing import brief
from motlang.language.variables import Variable, variables_in
from motlang_backends.deadline import poll
from motlang_backends.layout import Array

#: Atom indices by variable, in arrays that broadcast against each other.
Atoms = Mapping[Variable, Array]
# Tables are filled in slabs of this many entries, so temporaries stay in cache and small.
_SLAB_ENTRIES = 500_000


def evaluate(expr: Expr, atoms: Atoms, overflow: Any = "ignore") -> Array:
    """The values of `expr`, which broadcast to the shape of `atoms`. Truth values are 0 or 1."""
    if isinstance(expr, Variable):
        return expr.rules.at(expr, [np.asarray(atoms[expr])])
    return evaluate_all([expr], atoms, overflow=overflow)[expr]


def evaluate_all(
    roots: Sequence[Expr], atoms: Atoms, known: Mapping[Expr, Array] = {}, overflow: Any = "ignore"
) -> dict[Expr, Array]:
    """`evaluate` for several formulas in one walk. The `known` values stand for their nodes."""
    nodes = postorder(*roots, descend=lambda node: not (node.rules.by_index or node in known))
    # Each node's last user, after which its values are let go.
    last = {arg: node for node in nodes for arg in node.args} | dict.fromkeys([*roots, *known])
    values = dict(known)
    with np.errstate(all="ignore", over=overflow):
        for node in nodes:
            if node in known:
                continue
            if node.rules.by_index or isinstance(node, Variable):
                inputs = node.args or [node]
                args = [np.asarray(atoms[a]) for a in inputs if isinstance(a, Variable)]
            else:
                args = [values[arg] for arg in node.args]
            values[node] = node.rules.at(node, args)
            for arg in node.args:
                if last[arg] is node:
                    values.pop(arg, None)
    return values


def evaluate_at(
    expr: Expr, variables: Sequence[Variable], tuples: Array, overflow: Any = "ignore"
) -> Array:
    """The values (m,) or (m, d) at atom indices `tuples` (m, k)."""
    values = evaluate(expr, dict(zip(variables, tuples.T)), overflow)
    return np.broadcast_to(values, (len(tuples), *expr.shape))


def tabulate(expr: Expr, variables: Sequence[Variable], atoms: Sequence[Array]) -> Array:
    """The values on a grid, with one axis for each variable, running over its `atoms`."""
    shape = [len(each) for each in atoms]
    table = np.empty((*shape, *expr.shape), object if expr.is_label else float)
    grid = dict(zip(variables, np.ix_(*atoms)))
    dimension = max((math.prod(variable.shape) for variable in variables), default=1)
    leading = 0
    while leading < len(shape) - 1 and math.prod(shape[leading + 1 :]) > _SLAB_ENTRIES:
        leading += 1
    if not shape or table.size * dimension <= _SLAB_ENTRIES:
        table[...] = evaluate(expr, grid)
        return table
    step = max(1, _SLAB_ENTRIES // (math.prod(shape[leading + 1 :]) * min(dimension, 16)))
    for prefix in np.ndindex(*shape[:leading]):
        for start in range(0, shape[leading], step):
            poll()
            cuts = (*(slice(j, j + 1) for j in prefix), slice(start, start + step))
            slab = {
                variable: grid[variable][(slice(None),) * axis + (cut,)]
                for axis, (variable, cut) in enumerate(zip(variables, cuts))
            }
            table[cuts] = evaluate(expr, grid | slab)
    return table


def fault_at(expr: Expr, atoms: Mapping[Variable, int], fault: str, advice: str) -> ModelError:
    """An error that names the smallest subexpression that is NaN at one tuple, or else `expr`."""
    point = {variable: np.asarray(atom) for variable, atom in atoms.items()}
    culprit = _smallest(expr, lambda node: _is_nan(node, point)) if fault == "NaN" else expr
    shown = variables_in(culprit)[:6]
    where = ", ".join(f"{v.name} = {v.values[atoms[v]]}" for v in shown)
    return ModelError(f"{brief(culprit)} is {fault}{' at ' if where else ''}{where}; {advice}")


def _is_nan(node: Expr, point: Atoms) -> bool:
    return not node.is_label and bool(np.isnan(evaluate(node, point)).any())


def _smallest(expr: Expr, faulty: Callable[[Expr], bool]) -> Expr:
    # Each level costs one evaluation, so a very deep formula is blamed a little higher up.
    for _ in range(100):
        inner = next((arg for arg in reversed(expr.args) if faulty(arg)), None)
        if inner is None:
            break
        expr = inner
    return expr
