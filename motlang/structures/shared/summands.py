"""Read formulas as sums and products of one-variable pieces."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from motlang.compiler.part import Part
from motlang.formulas.evaluate import evaluate
from motlang.formulas.linear import Term
from motlang.formulas.precision import is_datum
from motlang.language.expression import Expr, postorder
from motlang.language.variables import Variable
from motlang.ops.tensors import SPARSE
from motlang.structures.shared.listed import Listed
from motlang_backends.layout import Array

#: The owner of a node without variables, and of one with several.
CONSTANT, SEVERAL = -1, -2


class Pieces:
    """Tells which nodes involve one variable at most, and evaluates those on the kept atoms."""

    def __init__(self, part: Part) -> None:
        self.layout, self._positions = part.layout, part.positions
        self._variables, self._atoms = part.variables, part.atoms
        self._owners: dict[Expr, int] = {}
        self._values: dict[Expr, Array] = {}

    def owner(self, root: Expr) -> int:
        """The position of a node's only variable, or CONSTANT or SEVERAL."""
        owners = self._owners
        if isinstance(root, Variable):
            return self._positions[root]
        if root not in owners:
            for node in postorder(root, descend=lambda node: node not in owners):
                if isinstance(node, Variable):
                    owners[node] = self._positions[node]
                elif node not in owners:
                    found = {owners[arg] for arg in node.args} - {CONSTANT}
                    owners[node] = SEVERAL if len(found) > 1 else min(found, default=CONSTANT)
        return owners[root]

    def values(self, node: Expr) -> Array:
        """The values (n,) of a node of one variable, or the value of a constant."""
        if node not in self._values:
            owner = self.owner(node)
            if isinstance(node, Variable) and not (node.shape or node.is_label):
                self._values[node] = node.values[self._atoms[node]]
            elif owner == CONSTANT:
                self._values[node] = evaluate(node, {}).astype(float)
            else:
                variable = self._variables[owner]
                atoms = self._atoms[variable]
                values = evaluate(node, {variable: atoms}).astype(float)
                self._values[node] = np.broadcast_to(values, atoms.shape)
        return self._values[node]

    def are_computed(self, nodes: Iterable[Expr]) -> bool:
        """Whether each piece rounds for itself. Adding up bare atoms costs their last digits."""
        return not any(is_datum(node) and self.owner(node) != CONSTANT for node in nodes)

    def sums_in(self, nodes: Iterable[Expr]) -> set[Expr]:
        """Those of `nodes`, given operands first, that add up pieces of several variables."""
        sums: set[Expr] = set()
        for node in nodes:
            parts = node.rules.linear(node) if self.owner(node) == SEVERAL else []
            if parts and all(self.owner(arg) != SEVERAL or arg in sums for _, arg in parts):
                sums.add(node)
        return sums

    def factors_of(self, node: Expr) -> Array:
        """The factors (rank, total) of a low_rank node on the kept atoms."""
        factors = np.ones((len(node.data[0]), self.layout.total))
        for arg, factor in zip(node.args, node.data):
            owner = self.owner(arg)
            factors[:, self.layout.block(owner)] *= factor[:, self._atoms[self._variables[owner]]]
        return factors


_PIECES: weakref.WeakKeyDictionary[Part, Pieces] = weakref.WeakKeyDictionary()


def pieces_of(part: Part) -> Pieces:
    """The one `Pieces` of a part, which its recognisers share."""
    if part not in _PIECES:
        _PIECES[part] = Pieces(part)
    return _PIECES[part]


class Split(NamedTuple):
    """A part's `sparse` terms on all its variables, and its other terms."""

    sparse: list[Term]
    rest: list[Term]

    @property
    def entries(self) -> int:
        return sum(len(term.expr.data.values) for term in self.sparse)

    @property
    def note(self) -> str:
        return f", plus {self.entries} sparse entries" if self.sparse else ""

    def listed(self, part: Part) -> Listed:
        """The sum of the sparse terms on the kept atoms, checked as any cost is."""
        tuples, values = [part.layout.no_tuples()], [np.zeros(0)]
        for term in self.sparse:
            tuples.append(kept_tuples(part, term.expr.args, term.expr.data.tuples))
            values.append(part.cost(tuples[-1], [term]))
        return Listed(part.layout, np.vstack(tuples), np.concatenate(values))


def split_sparse(part: Part) -> Split:
    split = Split([], [])
    varying = sum(size > 1 for size in part.layout.sizes)
    for term in part.terms:
        whole = term.expr.rules is SPARSE and varying == sum(
            len(part.atoms[variable]) > 1 for variable in term.variables
        )
        (split.sparse if whole else split.rest).append(term)
    return split


def kept_tuples(part: Part, variables: Iterable[Expr], indices: Array) -> Array:
    """Rows of atom indices as the part's tuples, less those that no tuple of the part matches."""
    tuples = np.zeros((len(indices), part.layout.k), part.layout.starts.dtype)
    possible, seen = np.ones(len(indices), bool), set()
    for variable, column in zip(variables, indices.T):
        assert isinstance(variable, Variable)
        atoms, axis = part.atoms[variable], part.positions[variable]
        places = np.minimum(np.searchsorted(atoms, column), len(atoms) - 1)
        possible &= atoms[places] == column
        if axis in seen:
            possible &= tuples[:, axis] == places
        tuples[:, axis] = places
        seen.add(axis)
    return tuples[possible]
