"""What the commands print and write, and the options that they share."""

from __future__ import annotations

import argparse
import itertools
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from motlang.cli.arguments import Exit
from motlang.disk import writable
from motlang.extras import require
from motlang.files.readings import Reading
from motlang.files.tables import Dialect
from motlang.files.text import some
from motlang.language.errors import ModelError
from motlang.results.export import write_csv
from motlang.results.solution import FINISHED, Solution
from motlang.results.workbook import write_workbook
from motlang_backends.layout import Array

TABLES = (".csv", ".xlsx")
_SOLVE_OPTIONS = ("method", "structure", "rtol", "atol", "time_limit", "seed", "progress")
# Variables with one origin, and coordinates of a point, that the text shows. JSON has them all.
_SHOWN = 12


def solve_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `solve` that the user has given."""
    given = vars(arguments)
    return {name: given[name] for name in _SOLVE_OPTIONS if given.get(name) is not None}


def dialect_of(arguments: argparse.Namespace) -> Dialect:
    return Dialect(*(getattr(arguments, name) for name in Dialect._fields))


def output_path(out: str | None, inputs: Iterable[str | Path], kinds: Sequence[str]) -> Path | None:
    """Checked before the solve, so that a typing error does not waste it."""
    if out is None:
        return None
    target, kind = writable(out), Path(out).suffix.lower()
    if any(os.path.realpath(each) == str(target) for each in inputs):
        raise ModelError(f"--out would overwrite the input {out}")
    if kind not in kinds:
        raise ModelError(f"--out must end in {' or '.join(filter(None, kinds))}, but it is {out}")
    if kind == ".xlsx":
        require("openpyxl")
    return Path(out)


def write_table(
    out: Path, title: str, columns: Mapping[str, Array], fields: Mapping[str, Any]
) -> None:
    """CSV, or a workbook whose second sheet holds the report's `fields`."""
    if out.suffix.lower() == ".csv":
        write_csv(columns, out)
        return
    values = [", ".join(v) if isinstance(v, list) else v for v in fields.values()]
    report = {"field": np.array(list(fields), object), "value": np.array(values, object)}
    write_workbook({title: columns, "summary": report}, out)


def summary(solution: Solution, scale: float = 1.0) -> dict[str, Any]:
    names = "value", "lower", "upper", "gap"
    numbers = {name: scale * float(getattr(solution, name)) for name in names}
    return {**numbers, "status": solution.status, "method": solution.method}


def report(fields: Mapping[str, Any], as_json: bool, readings: Sequence[Reading] = ()) -> Exit:
    show(fields, as_json, readings)
    if fields["status"] in FINISHED:
        return Exit.SOLVED
    print(f"motlang: unfinished ({fields['status']}); the bounds still hold", file=sys.stderr)
    return Exit.UNFINISHED


def show(fields: Mapping[str, Any], as_json: bool, readings: Sequence[Reading] = ()) -> None:
    if as_json:
        read = {"read": [each.fields() for each in readings]} if readings else {}
        print(json.dumps(_finite({**fields, **read}), allow_nan=False))
        return
    for name, value in fields.items():
        text = ", ".join(value) if isinstance(value, list) else value
        print(f"{name:<8}{number(value) if isinstance(value, float) else text}")
    for origin, group in itertools.groupby(readings, lambda reading: reading.origin):
        members, columns = list(group), f": {some(origin.columns)}" if origin.columns else ""
        weights = f", weighted by {origin.weights!r}" if origin.weights else ""
        print(f"\nread    {origin.source}{columns}{weights}")
        lines = [_described(each.fields()) for each in members[:_SHOWN]]
        lines += [f"and {len(members) - _SHOWN:,} more"] * (len(members) > _SHOWN)
        for line in (*lines, *(f"skipped {each}" for each in origin.skipped)):
            print(f"        {line}")


def show_table(columns: Mapping[str, Array]) -> None:
    texts = []
    for name, column in columns.items():
        is_text = column.dtype == object
        cells = [name, *((printable if is_text else number)(c) for c in column.tolist())]
        width = max(map(len, cells))
        texts.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    print("", *map("  ".join, zip(*texts)), sep="\n")


def printable(label: str) -> str:
    """A label on one line, with nothing in it that a terminal would obey."""
    text = " ".join(label.split())
    return text if text.isprintable() else repr(text)


def number(value: float) -> str:
    return f"{value:.12g}"


def _described(fields: Mapping[str, Any]) -> str:
    def shown(value: Any) -> str:
        if not isinstance(value, list):
            return f"{value:.8g}"
        return f"({', '.join(map(shown, value[:_SHOWN]))}{', ...' * (len(value) > _SHOWN)})"

    start = f"{printable(fields['name'])}: {fields['atoms']:,} atom{'s' * (fields['atoms'] > 1)}"
    if "labels" in fields:
        return f"{start}, the labels {fields['labels']}"
    mean = f", mean {shown(fields['mean'])}" if "mean" in fields else ""
    return f"{start} from {shown(fields['least'])} to {shown(fields['greatest'])}{mean}"


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
