"""Variables and couplings as tables of atoms and masses."""

from __future__ import annotations

from typing import Any

import numpy as np

from motlang.display.markup import block, counted, ends, escaped, faint, grid, mass
from motlang.display.typesetting import symbol
from motlang.language.variables import Variable
from motlang.results.coupling import Coupling
from motlang.results.export import row_labels

# What a notebook's cell shows without scrolling.
_MOST_ROWS, _MOST_COLUMNS, _MOST_COORDINATES = 10, 8, 5


def variable_table(variable: Variable) -> str:
    weights, labels = variable.weights, row_labels(variable)
    greatest = 1.0 if weights is None else weights.max()

    def row(atom: int) -> list[str]:
        cells = [faint(escaped(atom if labels is None else labels[atom])), _value(variable, atom)]
        return cells if weights is None else [*cells, mass(weights[atom], greatest)]

    heads = ["atom", "value", "weight"][: 2 if weights is None else 3]
    kind = "label" if variable.is_label else "point" if variable.shape else "number"
    title = f"{'a free law' if weights is None else 'a law'} on {counted(variable.size, kind)}"
    if variable.shape:
        title += f" of dimension {variable.shape[0]:,}"
    elif not variable.is_label:
        title += f" from {variable.values.min():.6g} to {variable.values.max():.6g}"
        title += "" if weights is None else f", with mean {weights @ variable.values:.6g}"
    rows = ends(range(variable.size), _MOST_ROWS, row, ["⋮"] * len(heads))
    return block(f"{symbol(variable.name).html()}: {title}") + grid(heads, rows)


def coupling_table(coupling: Coupling) -> str:
    """The heaviest tuples of the first few variables. An implicit coupling is left uncomputed."""
    variables = coupling.variables
    title = f"coupling of {counted(len(variables), 'variable')}"
    if not coupling.is_sparse:
        advice = "It lists no tuples: read it with <code>marginal</code>, <code>expect</code>"
        return block(f"An implicit {title}: {names(variables)}") + block(
            faint(f"{advice} or <code>sample</code>.")
        )
    axes = tuple(range(min(len(variables), _MOST_COLUMNS)))
    tuples, weights = coupling.plan.support(axes)
    if partial := len(axes) < len(variables):
        tuples, group = np.unique(tuples, axis=0, return_inverse=True)
        weights = np.bincount(group.ravel(), weights)
    heaviest = np.argsort(-weights, kind="stable")[:_MOST_ROWS]
    rows = (
        [_label(variables[axis], coupling.atoms[axis][tuples[row, axis]]) for axis in axes]
        + [mass(weights[row], weights[heaviest[0]])]
        for row in heaviest
    )
    title += f", whose first {len(axes)} lie" * partial + f" on {counted(len(weights), 'tuple')}"
    if len(heaviest) < len(weights):
        title += f"; the heaviest {len(heaviest)} carry {weights[heaviest].sum():.3g} of the mass"
    heads = [symbol(variables[axis].name).html() for axis in axes]
    return block(f"A sparse {title}") + grid([*heads, "weight"], rows)


def names(variables: Any) -> str:
    return ", ".join(ends(variables, _MOST_COLUMNS, lambda each: symbol(each.name).html(), "…"))


def _label(variable: Variable, atom: int) -> str:
    labels = row_labels(variable)
    return _value(variable, atom) if labels is None else escaped(labels[atom])


def _value(variable: Variable, atom: int) -> str:
    value = variable.values[atom]
    if variable.is_label:
        return escaped(value)
    numbers = ", ".join(ends(np.ravel(value), _MOST_COORDINATES, "{:.6g}".format, "…"))  # type: ignore[arg-type]
    return f"({numbers})" if variable.shape else numbers
