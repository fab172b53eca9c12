"""Formulas on two variables that are constant off the entries that their sparse tables store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variable
from motlang.ops.tensors import SPARSE_TABLE
from motlang_backends.layout import Array
from motlang_backends.numerics.flows import distinct_pairs


class Pattern(NamedTuple):
    """Sorted `pairs` (m, 2) of kept atoms, by position, off which each `flat` formula is constant.

    `outsider` (2,) is one of the other pairs, if there are any.
    """

    pairs: Array
    outsider: Array | None
    flat: list[bool]


def pattern_of(
    exprs: Sequence[Expr], variables: Sequence[Variable], atoms: Mapping[Variable, Array]
) -> Pattern | None:
    """None unless some formula sees the two `variables` only through sparse tables on both."""

    def is_table(node: Expr) -> bool:
        return node.rules is SPARSE_TABLE and sorted(map(id, node.args)) == both

    both, flat, tables = sorted(map(id, variables)), [], dict[Expr, None]()
    for expr in exprs:
        nodes = postorder(expr, descend=lambda node: not is_table(node))
        flat.append(not any(isinstance(node, Variable) for node in nodes))
        tables |= dict.fromkeys(filter(is_table, nodes) if flat[-1] else ())
    if not tables:
        return None
    height, width = (len(atoms[variable]) for variable in variables)
    pairs = distinct_pairs([_keys(table, variables, atoms) for table in tables], width)
    first_gap = np.count_nonzero(pairs @ np.array([width, 1]) == np.arange(len(pairs)))
    outsider = np.array(divmod(first_gap, width)) if first_gap < height * width else None
    return Pattern(pairs, outsider, flat)


def _keys(table: Expr, variables: Sequence[Variable], atoms: Mapping[Variable, Array]) -> Array:
    """The row-major places of a table's entries in the matrix of the kept atoms."""
    stored = np.divmod(table.data.places, table.data.shape[1])
    ends = []
    for variable, index in zip(variables, stored[:: 1 if table.args[0] is variables[0] else -1]):
        position = np.full(variable.size, -1)
        position[atoms[variable]] = np.arange(len(atoms[variable]))
        ends.append(position[index])
    return (ends[0] * len(atoms[variables[1]]) + ends[1])[(ends[0] >= 0) & (ends[1] >= 0)]
