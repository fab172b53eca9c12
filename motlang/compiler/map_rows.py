"""The rows of a linear map of laws, as a block for the backends."""

from __future__ import annotations

from typing import Any

import numpy as np

from motlang.compiler.rows import Atoms, Numbers, RowBlock
from motlang.language.constraints import Constraint, MapRows
from motlang.limits import ensure_room
from motlang_backends.layout import Array


class MapBlock(RowBlock):
    """A term puts each tuple in one row, so a scope has a term for each entry of a full column."""

    def __init__(self, constraint: Constraint, rows: MapRows, atoms: Atoms) -> None:
        self.constraint, self.rows, self._atoms = constraint, rows, atoms
        self.sense, self.count, self.penalised = rows.sense, rows.map.size, rows.penalty is not None
        self.multiplied_out, self.terms, self.scopes = False, [], []
        self._columns: list[tuple[Any, tuple[int, ...]]] = []
        for scope, matrix in rows.map.matrices.items():
            kept = np.ravel_multi_index(
                np.ix_(*map(atoms.__getitem__, scope)), [v.size for v in scope]
            )
            columns = matrix.tocsc()[:, kept.ravel()]
            depth = max(int(np.diff(columns.indptr).max()), 1)
            ensure_room(2 * depth * kept.size, f"the rows of {constraint}")
            self._columns.append((columns, (depth, *kept.shape)))
            self.scopes += [scope] * depth

    def verbatim(self) -> RowBlock:
        return self

    def numbers(self, used: float = np.inf) -> Numbers:
        linear = self.rows.map
        scale, terms = linear.units(), list[tuple[Array, Array]]()
        for columns, shape in self._columns:
            column = np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr))
            places = (np.arange(columns.nnz) - columns.indptr[column]) * columns.shape[1] + column
            rows, values = np.zeros(shape, np.int32), np.zeros(shape)
            rows.flat[places] = columns.indices
            values.flat[places] = columns.data / scale[columns.indices]
            terms += zip(rows, values)
        bound = -linear.offset.ravel()
        if not self.penalised:
            least, most = linear.reach()
            bound = np.clip(bound, least - scale, most + scale)
        return Numbers(terms, bound / scale, scale, 0.0)


def block_of(constraint: Constraint, rows: Any, atoms: Atoms) -> RowBlock:
    return (MapBlock if isinstance(rows, MapRows) else RowBlock)(constraint, rows, atoms)
