"""Take points on a product grid apart, and with them the terms that are sums over coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from motlang.compiler.part import Part
from motlang.formulas.linear import Term
from motlang.language.expression import Expr
from motlang.language.variables import Variable
from motlang.ops.points import COORDINATE, COORDINATE_SUM, DOT, STACK
from motlang.ops.record import power_of
from motlang.structures.graphical.axes import MOST_CELLS_PER_ATOM, Axes, Grid
from motlang_backends.layout import Array, Scope, Table


class Placed(NamedTuple):
    """A term, and the axes on which it depends."""

    term: Term
    scope: Scope


class Separated(NamedTuple):
    """The same sum of terms, as `placed` on the `axes` of the variables."""

    part: Part
    axes: Axes
    placed: list[Placed]

    def table(self, placed: Placed) -> Table:
        """The term's own values, at one atom for each position on the axes that it reads."""
        part, axes, (term, scope) = self.part, self.axes, placed
        if scope == axes.scope(part.scope(term.variables)):
            return axes.on_axes(part.table(term))
        atoms = {}
        for variable, position in zip(term.variables, part.scope(term.variables)):
            read = [at for at, axis in enumerate(axes.scopes[position]) if axis in scope]
            atoms[variable] = part.atoms[variable][: None if read else 1]
            if read and position in axes.grids:
                atoms[variable] = atoms[variable][axes.grids[position].atoms_along(read).ravel()]
        values = Part(term.variables, atoms, part.sign).table(term).values
        return Table(scope, values.reshape([axes.sizes[axis] for axis in scope]))


def separated(part: Part, terms: Sequence[Term]) -> Separated | None:
    """None unless some variable lies on a grid."""
    found = {v: fit for v in part.variables if v.shape and (fit := _grid_of(part.values(v)))}
    if not found:
        return None
    axes = Axes(part.layout, {part.positions[v]: grid for v, (grid, _) in found.items()})
    placed = []
    for term in terms:
        for each in [term] if part.verbatim else _summands(term):
            read, scope = _coordinates_read(each.expr), list[int]()
            for variable in read:
                own = axes.scopes[part.positions[variable]]
                if variable in found and None not in read[variable]:
                    own = tuple(a for a, c in zip(own, found[variable][1]) if c in read[variable])
                scope += own
            # A term that reads only coordinates which never vary still needs an axis.
            scope = scope or [axes.scopes[part.positions[each.variables[0]]][0]]
            placed.append(Placed(each, tuple(sorted(scope))))
    return Separated(part, axes, placed)


def _grid_of(points: Array) -> tuple[Grid, list[int]] | None:
    """The grid of distinct `points` (n, d), and the coordinates that vary along its axes."""
    shape, places, varying = [], [], []
    for coordinate, column in enumerate(points.T):
        # Comparing bits keeps 0.0 and -0.0 apart, as some formulas do.
        levels, place = np.unique(column.astype(float).view(np.int64), return_inverse=True)
        if len(levels) > 1:
            shape.append(len(levels))
            places.append(place)
            varying.append(coordinate)
        if math.prod(shape) > MOST_CELLS_PER_ATOM * len(points):
            return None
    if len(shape) < 2:
        return None
    cells = np.ravel_multi_index(places, shape)
    return (Grid(tuple(shape), cells), varying) if np.bincount(cells).max() == 1 else None


def _summands(term: Term) -> list[Term]:
    """One term for each coordinate that the term sums over; `[term]` if it is no such sum."""
    expr, (exponent, base) = term.expr, power_of(term.expr)
    if expr.rules is COORDINATE_SUM:
        parts = list(expr.args)
    elif expr.rules is DOT:
        parts = [expr.args[0] * expr.args[1]]
    elif (norm := base.rules.norm(base)) and norm.power * exponent == norm.p < math.inf:
        parts = [abs(each) ** norm.p for each in norm.coordinates]
    else:
        return [term]
    summands = (each for part in parts for each in (part if part.shape else [part]))
    return [term._replace(expr=each) for each in summands]


def _coordinates_read(expr: Expr) -> dict[Variable, set[int | None]]:
    """The coordinates of each variable on which a number depends. None stands for all of them."""
    read: dict[Variable, set[int | None]] = {}
    waiting: list[tuple[Expr, int | None]] = [(expr, None)]
    seen = set()
    while waiting:
        node, coordinate = waiting.pop()
        if (id(node), coordinate) in seen:
            continue
        seen.add((id(node), coordinate))
        if isinstance(node, Variable):
            read.setdefault(node, set()).add(coordinate)
        elif node.rules is COORDINATE:
            picked = np.atleast_1d(node.data if coordinate is None else node.data[coordinate])
            waiting += [(node.args[0], int(each)) for each in picked]
        elif node.rules is STACK and coordinate is not None:
            waiting.append((node.args[coordinate], None))
        else:
            passed = coordinate if node.rules.elementwise else None
            waiting += [(arg, passed if arg.shape == node.shape else None) for arg in node.args]
    return read
