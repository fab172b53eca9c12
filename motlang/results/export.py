"""Sparse couplings as tables: one row for each tuple."""

from __future__ import annotations

import csv
import io
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from motlang.disk import replacing
from motlang.extras import require
from motlang.language.variables import Variable, Variables
from motlang_backends.layout import Array

# A spreadsheet runs a cell that starts with one of these, or with its full-width form.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
# Cells become Python objects, so a large table is written a few megabytes at a time.
_ROWS_AT_ONCE = 50_000


def write_csv(columns: Mapping[str, Array], path: Any) -> None:
    """UTF-8 with every digit kept. A byte-order mark is added only where Excel needs one."""
    names = list(map(_inert, columns))
    texts = (str(label) for c in columns.values() if c.dtype == object for label in c)
    plain = "".join([*names, *texts]).isascii()
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8" if plain else "utf-8-sig", "replace", newline="")
        # Quoted, a label stays one cell for a spreadsheet that splits at semicolons.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(names)
        for start in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            writer.writerows(zip(*(_cells(column[rows]) for column in columns.values())))
        text.detach()


def distinct_names(names: Iterable[str]) -> list[str]:
    """The names, with .1, .2 and so on after the repeats, as pandas has it."""
    repeats: dict[str, int] = {}
    for name in names:
        chosen = name
        while chosen in repeats:
            repeats[name] += 1
            chosen = f"{name}.{repeats[name]}"
        repeats[chosen] = 0
    return list(repeats)


def columns_of(variables: Variables, indices: Array, weights: Array) -> dict[str, Array]:
    """The values at the tuples `indices` (m, k), and their `weights` (m,), by column name."""
    names, columns = [], []
    for variable, atoms in zip(variables, indices.T):
        values = variable.values[atoms]
        if (labels := row_labels(variable)) is not None:
            names.append(f"{variable.name}.{labels.name or 'label'}")
            columns.append(labels.to_numpy(object)[atoms])
        if variable.shape:
            names += [f"{variable.name}[{axis}]" for axis in range(variable.shape[0])]
            columns += list(values.T)
        else:
            names.append(variable.name)
            columns.append(values)
    weight, *names = distinct_names(["weight", *names])
    return {**dict(zip(names, columns)), weight: weights.copy()}


def labelled_law(variables: Sequence[Variable], law: Array) -> Any:
    """An array with an axis for each variable, as a DataFrame if there are two, or a Series."""
    pandas, axes = require("pandas"), []
    for variable in variables:
        if (labels := row_labels(variable)) is None:
            labels = map(tuple, variable.values.tolist()) if variable.shape else variable.values
        axes.append(pandas.Index(list(labels), name=variable.name, tupleize_cols=False))
    if len(axes) == 2:
        return pandas.DataFrame(law, *axes)
    index = axes[0] if len(axes) == 1 else pandas.MultiIndex.from_product(axes)
    return pandas.Series(law.ravel(), index, name="weight")


def row_labels(variable: Variable) -> Any:
    """The index that numbers or points came with, unless it holds row numbers or their values."""
    index = None if variable.is_label else variable.index
    if index is None or (index.names == [None] and index.dtype.kind == "i"):
        return None
    return None if index.tolist() == variable.values.tolist() else index


def _cells(column: Array) -> list[Any]:
    return list(map(_inert, column)) if column.dtype == object else column.tolist()


def _inert(label: Any) -> Any:
    if isinstance(label, numbers.Real):
        return label
    text = str(label)
    dangerous = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if dangerous else text
